"""Operating envelopes."""

from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Uncertainty, limit_name
from ..pipeline import summary
from ..pipeline.progress import counting_steps
from ..pipeline.study import Study
from ..secure.members import Members
from ..secure.rounds import solve_for_all
from .answer import Envelopes, Rule, envelope_purpose

_OUT_OF_TIME = (
    "The time was up before the envelopes were sized. They are proved, but those that end at the `time limit` may be "
    "far narrower than the net allows. Raise time_limit_s."
)


def operating_envelopes(
    net: pp.pandapowerNet,
    *,
    rule: Rule = "proportional",
    uncertainty: Uncertainty = None,
    enforce_sn_mva: bool = False,
    three_phase: bool = False,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outages: Mapping[str, Any] | Literal["all"] | None = None,
    executor: Executor | None = None,
    time_limit_s: float | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> pd.DataFrame:
    """A range of P for each controllable unit, such that any combination within the ranges is proved feasible.

    The ranges grow from no active power, or from the nearest feasible point if that breaks a limit. Each unit's Q
    stays at its present set-point (within its limits), or follows P if it has a `cos_phi_fixed`. A gen holds its
    voltage instead.

    Args:
        net: It is not changed.
        rule: "proportional" gives each unit the same share of its own range, and "equal" the same power. Both go on
            for the units whose part of the net can take more. "max_total" seeks the largest sum of the ranges.
        uncertainty: As for `runopp`.
        enforce_sn_mva: Keep each unit within its `sn_mva`.
        three_phase: Keep the limits on each phase, as `pp.runpp_3ph` has them.
        cases: Profiles with a row for each case in which the ranges hold, in place of the net as it stands.
        outages: The ranges hold after each of these too. As for `runopp`.
        executor: A `concurrent.futures.Executor`, on which the ranges are proved in the cases and outages.
        time_limit_s: Stop widening the ranges after this time. What is returned is still proved and cross-checked.
        progress: Show a progress bar, which counts the proofs.
        pandapower_keywords: As for `runopp`.

    Returns:
        By (et, element), in each element's own sign: `min_p_mw` and `max_p_mw`; `q_mvar`, NaN where it follows P or a
        `vm_pu` is held; and `min_limit` and `max_limit`, which name what ends the range on each side. An asymmetric
        unit has `min_p_a_mw`, `max_p_a_mw`, `q_a_mvar` and so on instead. `attrs` has the `notes`, `binding`,
        `summary`, `options` and `version`. With `cases` or `outages`, the columns `case` and `outage` say where the
        `max_limit` is met, and `min_case` and `min_outage` where the `min_limit` is.

    Example:
        >>> import pandapower as pp, pandapower.networks as pn, pp_polyrestrict as pr
        >>> net = pn.case33bw()
        >>> charger = pp.create_load(net, 17, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
        >>> pr.operating_envelopes(net).max_limit.item()
        'bus 17 min_vm_pu'
    """
    study = Study(
        "operating_envelopes",
        pandapower_keywords,
        rule=rule,
        uncertainty=uncertainty,
        enforce_sn_mva=enforce_sn_mva,
        three_phase=three_phase,
        cases=cases,
        outages=outages,
        executor=executor,
        time_limit_s=time_limit_s,
        progress=progress,
    )
    # The proportional rule refuses a unit with no limit on its P, so only the others have to warn of one.
    situations = study.read_situations(net, envelope_purpose(), chosen="" if rule == "proportional" else "p")

    def solve(members: Members, last: Envelopes | None) -> Envelopes:
        return Envelopes.of(members, rule, last, replace(study.budget(), on_step=counting_steps(bar)))

    with study.progress(None, "proof") as bar:
        envelopes = solve_for_all(study, situations, solve, Envelopes.exam, bar, shares_ranges=rule != "equal")
    study.note(envelopes.findings(checked=True))
    if envelopes.envelope.timed_out:
        study.note([Finding(_OUT_OF_TIME)])

    table = pd.DataFrame(envelopes.columns() | envelopes.limit_names(), situations.base.source.layout.index)
    binding = _count_ends(envelopes)
    return study.report_table(
        table,
        [envelopes.certificate],
        f"Operating envelopes of {summary.counted(len(table), 'unit')}, by the rule {rule!r}",
        _total_width(envelopes),
        "The time was up." if envelopes.envelope.timed_out else summary.often_binding(binding, "end"),
        summary.scope(study.options, "these ranges"),
        binding=binding,
    )


def _count_ends(envelopes: Envelopes) -> dict[str, int]:
    """How many ends of ranges each limit of the net sets. The most frequent comes first."""
    ended_by = envelopes.envelope.draft.ended_by
    counts = Counter[str]()
    for row, count in zip(*np.unique(ended_by[ended_by >= 0], return_counts=True), strict=True):
        counts[limit_name(envelopes.members.problem.limits, row)] += int(count)
    return dict(counts.most_common())


def _total_width(envelopes: Envelopes) -> str:
    total_mw = envelopes.envelope.widths.sum() * envelopes.reading.problem.network.base_mva
    return f"Sum of the ranges: {summary.figure(total_mw)} MW"
