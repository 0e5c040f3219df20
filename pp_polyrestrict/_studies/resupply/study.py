"""Resupply after an outage."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Purpose, SwitchableNet, Uncertainty, element_index
from ..._errors import OptionError
from ..._proofs import Certificate
from ..hosting.endings import count_limits
from ..pipeline import Study, summary
from ..pipeline.summary import counted
from .judge import Planning
from .plans import NO_CASE, TIME_LIMIT, Outcome, broken_before, find_plans, switch_findings
from .verdict import nothing_connected

_PURPOSE = Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False, switches=True, resupply=True)

_BROKEN_BEFORE = (
    "With no outage, the net already breaks a limit that holds after one: {names}. "
    "Each plan has to mend that too, and may cut load off to do so. Mend it first, or ease that limit."
)
_NO_PLAN = (
    "No switching was found that keeps the limits after the outage of {names}, so unsupplied_mw is empty there. "
    "`limit` names what is broken if nothing is switched."
)
_OUT_OF_TIME = (
    "The time was up before {names} had been studied in full. Where unsupplied_mw is empty there is no plan, and "
    "elsewhere a better one may exist. Raise time_limit_s."
)


def resupply(
    net: pp.pandapowerNet,
    outages: Mapping[str, Mapping[str, Any]] | Literal["all"] = "all",
    *,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    three_phase: bool = False,
    uncertainty: Uncertainty = None,
    time_limit_s: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> pd.DataFrame:
    """For each outage, the controllable switches to close and to open, so that as much load as can be is supplied.

    Each plan adds no loop, and is proved to keep the limits that hold after an outage, in every case. The search is
    for the least load left dark, and then the fewest operations. That no better plan exists is not proved. All units
    stay at their present set-points, and the net is not changed.

    Args:
        net: The net. `net.switch.controllable` marks the switches that can be operated.
        outages: "all" for each line and transformer, or such as `{"line": {"index": [3, 4]}}`.
        cases: Profiles as for `run_profiles`. They take the place of the net as it stands, and one plan serves all.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        uncertainty: As for `runopp`. Each plan then holds for every power of the fixed elements in its range.
        time_limit_s: Search no more after this time. The outages that are left get no plan, and the limit "time limit".
        executor: A `concurrent.futures.Executor` that shares out the outages.
        progress: Show a progress bar.
        pandapower_keywords: As for `runopp`.

    Returns:
        By (et, element): the tuples of switches to `close` and to `open`, the `unsupplied_mw`, and the `limit` that
        keeps that load dark, or "no tie". With `cases`, also the `case` in which that limit would be broken.
        `attrs` has the `notes`, `binding`, `summary`, `options` and `version`.

    Example:
        >>> import pandapower as pp, pp_polyrestrict as pr
        >>> net = pp.create_empty_network()
        >>> buses = pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
        >>> grid = pp.create_ext_grid(net, 0)
        >>> loads = pp.create_loads(net, [1, 2], 1.5)
        >>> lines = pp.create_lines(net, [0, 1, 2], [1, 2, 0], 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
        >>> tie = pp.create_switch(net, 2, 2, "l", closed=False)
        >>> net.switch["controllable"] = True
        >>> pr.resupply(net)["close"].tolist()
        [(0,), (0,), ()]
    """
    study = Study(
        "resupply",
        pandapower_keywords,
        outages=outages,
        cases=cases,
        three_phase=three_phase,
        uncertainty=uncertainty,
        time_limit_s=time_limit_s,
        executor=executor,
        progress=progress,
    )
    if outages is None:
        raise OptionError('outages is None. Use "all", or a dict such as {"line": {"index": [3, 4]}}.')
    switchable = SwitchableNet(study.read_situations(net, _PURPOSE, chosen="", holds_q=True))
    study.note(switch_findings(switchable))
    if broken := broken_before(switchable):
        study.note([Finding(_BROKEN_BEFORE, (broken,))])
    study.warn()
    with study.progress(len(switchable.outages), "outage") as bar:
        outcomes = find_plans(study, Planning(switchable), bar)
    certificates = [_cross_check(study, switchable, outcome) for outcome in _most_telling(outcomes)]
    study.note(_findings(outcomes))

    table = _table(switchable, outcomes)
    binding = count_limits(outcome.limit for outcome in outcomes if outcome.is_ended_by_a_limit)
    return study.report_table(
        table,
        certificates,
        f"Resupply after {counted(len(table), 'outage')}",
        *_summary_lines(table),
        summary.often_binding(binding, "outage"),
        summary.scope({**study.options, "outages": None, "resupply": True}, "each plan at these powers"),
        binding=binding,
    )


def _most_telling(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """The plan that comes nearest to a limit, and the one with the most operations."""
    solved = [outcome for outcome in outcomes if outcome.nearest_case != NO_CASE]
    if not solved:
        return []
    nearest = max(solved, key=lambda outcome: outcome.excess)
    longest = max(solved, key=lambda outcome: (len(outcome.outage.operated), outcome.excess))
    return [nearest] if longest is nearest else [nearest, longest]


def _cross_check(study: Study, net: SwitchableNet, outcome: Outcome) -> Certificate:
    situations = net.situations.after([outcome.outage])
    reading = situations.reading(situations.case_count + outcome.nearest_case)
    point = reading.formulation.power_flow(reading.present)
    assert point is not None  # the same power flow has been proved
    study.cross_check(reading, point)
    return study.certify(reading, nothing_connected(point))


def _table(net: SwitchableNet, outcomes: Sequence[Outcome]) -> pd.DataFrame:
    rows = [(*net.operations(outcome.outage), outcome.unsupplied_mw, outcome.limit) for outcome in outcomes]
    index = element_index([outage.et for outage in net.outages], [outage.element for outage in net.outages])
    table = pd.DataFrame(rows, index, ["close", "open", "unsupplied_mw", "limit"])
    if net.situations.profiles is not None:
        table["case"] = net.situations.label_columns([outcome.case for outcome in outcomes])["case"]
    return table


def _findings(outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    for outcome in outcomes:
        yield from outcome.findings
        if outcome.limit == TIME_LIMIT:
            yield Finding(_OUT_OF_TIME, (outcome.outage.name,))
        elif outcome.flips is None:
            yield Finding(_NO_PLAN, (outcome.outage.name,))


def _summary_lines(table: pd.DataFrame) -> Iterator[str]:
    operations = table["close"].map(len) + table["open"].map(len)
    is_good = table.unsupplied_mw == 0
    if is_good.any():
        yield f"Made good: {is_good.sum()}, with at most {counted(operations[is_good].max(), 'operation')}"
    dark_mw = table.unsupplied_mw[table.unsupplied_mw > 0]
    yield summary.span(f"Load left dark by {len(dark_mw)}", dark_mw, "MW")
    if table.unsupplied_mw.isna().any():
        yield f"No plan: {table.unsupplied_mw.isna().sum()}"
