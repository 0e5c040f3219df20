"""Hosting capacity."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Uncertainty
from ..._search.hosting.brackets import NO_TIME
from ..pipeline import Study, summary
from .brief import Brief, bus_names, read_brief
from .endings import UNSUPPLIED, WORDS, Survey, count_limits
from .resupplied import resupplied
from .series import survey_series
from .shape import Shape
from .snapshot import survey_snapshot

_OUT_OF_TIME = "The time was up before {names} had been studied, so only 0 MW is proved there. Raise time_limit_s."


def hosting_capacity(
    net: pp.pandapowerNet,
    buses: Iterable[int] | None = None,
    *,
    kind: Literal["generation", "load"] = "generation",
    power_factor: float = 1.0,
    q_model: Any = None,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outages: Mapping[str, Mapping[str, Any]] | Literal["all"] | None = None,
    resupply: bool = False,
    shape: Shape = None,
    max_voltage_change_pu: float | None = None,
    existing_violations: Literal["raise", "no_worse"] = "raise",
    allowance: float = 0.0,
    three_phase: bool = False,
    phase: Literal["abc", "a", "b", "c"] = "abc",
    uncertainty: Uncertainty = None,
    time_limit_s: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> pd.DataFrame:
    """For each bus on its own, the most generation or load that can be connected there.

    Everything else stays at its present set-point. Each figure is proved feasible in every case and after every
    outage, and lies within 0.01 % of where the first limit is reached, or with `uncertainty` of where its proved bound
    is. The net is not changed.

    Args:
        net: The net.
        buses: The buses to study. All of them if not given.
        kind: What is connected. It has constant power, even beside a load that depends on the voltage.
        power_factor: Positive if its Q has the sign of its P, so that a load draws and a generator feeds in reactive
            power. Negative for the opposite.
        q_model: In place of that, a Q model of pandapower's `DERController`, such as `QModelQVCurve`. It goes by an
            `sn_mva` that equals the plant's size.
        cases: Profiles as for `run_profiles`, with a row for each study case or time step. They take the place of the
            net as it stands.
        outages: "all" for each line and transformer, or such as `{"line": {"index": [3, 4]}}`.
        resupply: Operate the controllable switches after each outage. It must then be as well supplied as the
            function `resupply` has it without the connection.
        shape: The plant's power in each case, as a share of its size: a Series by the cases' labels, or an array.
        max_voltage_change_pu: The most that the connection may move any voltage by, in each case and outage.
        existing_violations: With "no_worse", a limit that is already broken is held at its present value.
        allowance: With "no_worse", each limit is at least this far beyond its value without the connection: in pu, or
            as a share of a branch's rating.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        phase: With `three_phase`, where the new plant is connected: evenly on all phases, or from one to earth.
        uncertainty: As for `runopp`. Each figure then holds for every power of the fixed elements in its range.
        time_limit_s: Study no more buses after this time. Those that are left get 0, and the limit "time limit".
        executor: A `concurrent.futures.Executor` that shares out the work on cases and outages.
        progress: Show a progress bar.
        pandapower_keywords: As for `runopp`.

    Returns:
        By bus: `p_mw`, and the `limit` that ends it. With `cases` or `outages`, also the `case` or the `outage` in
        which it does. `attrs` has the `notes`, `binding`, `summary`, `options` and `version`.

    Raises:
        InfeasibleError: The net breaks a limit before anything is connected. It names the case and the outage.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.hosting_capacity(pr.networks.three_node(), [1, 2]).round(1)  # doctest: +NORMALIZE_WHITESPACE
             p_mw            limit
        bus
        1    11.0  bus 1 max_vm_pu
        2     5.5  bus 2 max_vm_pu
    """
    study = Study(
        "hosting_capacity",
        pandapower_keywords,
        kind=kind,
        power_factor=power_factor,
        q_model=q_model,
        cases=cases,
        outages=outages,
        resupply=resupply,
        shape=shape,
        max_voltage_change_pu=max_voltage_change_pu,
        existing_violations=existing_violations,
        allowance=allowance,
        three_phase=three_phase,
        phase=phase,
        uncertainty=uncertainty,
        time_limit_s=time_limit_s,
        executor=executor,
        progress=progress,
    )
    brief = resupplied(read_brief(study, net, buses))
    is_snapshot = not (brief.has_situations or brief.has_nominal_change or brief.curve)
    survey = survey_snapshot(brief) if is_snapshot else survey_series(brief)
    table = _table(brief, survey)
    study.note(_findings(brief, table))

    binding = count_limits(table.limit)
    timed_out = (table.limit == WORDS[NO_TIME]).any()
    return study.report_table(
        table,
        survey.certificates,
        f"Hosting capacity for {kind} at {summary.counted(len(table), 'bus', 'buses')}",
        summary.span("Capacity", table.p_mw.to_numpy(float), "MW"),
        "The time was up." if timed_out else summary.often_binding(binding, "bus", "buses"),
        summary.scope(study.options, "these powers and one new unit"),
        binding=binding,
    )


def _table(brief: Brief, survey: Survey) -> pd.DataFrame:
    by_site = [*survey.endings, UNSUPPLIED]  # the last serves the site -1
    endings = [by_site[site] for site in brief.site_of_bus.tolist()]
    rows = [(ending.size * brief.base_mva, ending.limit) for ending in endings]
    table = pd.DataFrame(rows, brief.buses, ["p_mw", "limit"])
    labels = brief.situations.label_columns([ending.situation for ending in endings])
    return table.assign(**labels) if labels else table


def _findings(brief: Brief, table: pd.DataFrame) -> Iterator[Finding]:
    yield from brief.scaled_findings((table.p_mw > 0).to_numpy())
    is_left = (table.limit == WORDS[NO_TIME]).to_numpy()
    if is_left.any():
        yield Finding(_OUT_OF_TIME, bus_names(table.index[is_left]))
