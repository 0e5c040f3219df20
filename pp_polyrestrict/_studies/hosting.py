"""Hosting capacity."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter import Finding, Purpose, Reading, Uncertainty, answer_findings, limit_name, limit_table
from .._equations.interface import Point
from .._errors import OptionError, UnsupportedNetError
from .._model.arrays import Complexes, Indices
from .._model.limits import TOLERANCE, LimitKind
from .._model.stack import stack
from .._proofs import Certificate, Connection, has_solution, is_feasible, proved_excess
from .._search.hosting.brackets import NO_LIMIT, NO_SOLUTION, NO_TIME
from .._search.hosting.capacities import Capacity, find_capacities
from .._search.hosting.easing import ease_broken_limits
from .pipeline import summary
from .pipeline.failures import infeasible
from .pipeline.study import Study

_PURPOSE = Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False)
_WORDS = {NO_SOLUTION: "voltage stability", NO_LIMIT: "none", NO_TIME: "time limit"}

_AT_Q_LIMIT = "it is at a Q limit, where enforce_q_lims lets its voltage go. Replace it by an sgen with that Q."
_SCALED = (
    "A new unit at {names} is taken at constant power, but pp.runpp would make it depend on the voltage, like the load "
    "there. To replay it, connect it at a bus of its own behind a short line."
)
_OUT_OF_TIME = "The time was up before {names} had been studied, so only 0 MW is proved there. Raise time_limit_s."


def hosting_capacity(
    net: pp.pandapowerNet,
    buses: Iterable[int] | None = None,
    *,
    kind: Literal["generation", "load"] = "generation",
    power_factor: float = 1.0,
    existing_violations: Literal["raise", "no_worse"] = "raise",
    three_phase: bool = False,
    phase: Literal["abc", "a", "b", "c"] = "abc",
    uncertainty: Uncertainty = None,
    time_limit_s: float | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> pd.DataFrame:
    """For each bus on its own, the most generation or load that can be connected there.

    Everything else stays at its present set-point. Each figure is proved feasible, and lies within 0.01 % of where
    the first limit is reached, or with `uncertainty` of where its proved bound is. The net is not changed.

    Args:
        net: The net.
        buses: The buses to study. All of them if not given.
        kind: What is connected. It has constant power, even beside a load that depends on the voltage.
        power_factor: Positive if its Q has the sign of its P, so that a load draws and a generator feeds in reactive
            power. Negative for the opposite.
        existing_violations: With "no_worse", a limit that is already broken is held at its present value.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        phase: With `three_phase`, where the new plant is connected: evenly on all phases, or from one to earth.
        uncertainty: As for `runopp`. Each figure then holds for every power of the fixed elements in its range.
        time_limit_s: Study no more buses after this time. Those that are left get 0, and the limit "time limit".
        progress: Show a progress bar.
        pandapower_keywords: As for `runopp`.

    Returns:
        By bus: `p_mw`, and the `limit` that ends it. `attrs` has the `notes`, `binding`, `summary`, `options` and
        `version`.

    Raises:
        InfeasibleError: The net breaks a limit before anything is connected.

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
        existing_violations=existing_violations,
        three_phase=three_phase,
        phase=phase,
        uncertainty=uncertainty,
        time_limit_s=time_limit_s,
        progress=progress,
    )
    if phase != "abc" and not three_phase:
        raise OptionError(f"phase={phase!r} needs a study of the phases. Pass three_phase=True.")
    reading = study.read(net, _PURPOSE, chosen="")
    sites = _find_sites(reading, buses)
    present = _present_state(reading, existing_violations)
    demand = _demand_by_phase(reading, kind, power_factor, phase)

    survey = _survey(study, reading, present.point, sites, demand)
    _cross_check(study, reading, present, sites, demand, survey.most_telling)
    table = pd.DataFrame([survey.rows[node] for node in sites.node.tolist()], sites.bus, ["p_mw", "limit"])
    study.note(_table_findings(reading, sites, table))

    binding = _count_buses(table)
    timed_out = (table.limit == _WORDS[NO_TIME]).any()
    return study.report_table(
        table,
        survey.certificates,
        f"Hosting capacity for {kind} at {summary.counted(len(table), 'bus', 'buses')}",
        summary.span("Capacity", table.p_mw.to_numpy(float), "MW"),
        "The time was up." if timed_out else summary.often_binding(binding, "bus", "buses"),
        summary.scope(study.options, "these powers and one new unit"),
        binding=binding,
    )


class _Sites(NamedTuple):
    """The buses to study. Fused buses have one node, and one that no slack reaches has -1."""

    bus: pd.Index
    node: Indices


class _Present(NamedTuple):
    """The net before anything is connected."""

    point: Point  # under the limits that a connection has to keep
    eased: pd.DataFrame | None  # the limits that "no_worse" has eased, and the `value` of each


class _Row(NamedTuple):
    p_mw: float
    limit: str


_NOT_SUPPLIED = _Row(0.0, "not supplied")


class _Sample(NamedTuple):
    """A capacity, and how far it moves the voltage at its own node."""

    node: int
    capacity: Capacity
    voltage_change: float


@dataclass(frozen=True, eq=False)
class _Survey:
    """A certificate holds a whole power flow, so only two are kept: the present state's and the most telling one's."""

    rows: dict[int, _Row]  # by node
    most_telling: _Sample | None
    certificates: list[Certificate]


def _find_sites(reading: Reading, buses: Iterable[int] | None) -> _Sites:
    every_bus = reading.columns.index("bus")
    if buses is None:
        buses = every_bus
    wanted = pd.Index(list(buses) if isinstance(buses, Iterable) else [buses], name="bus")
    unknown = wanted[~wanted.isin(every_bus)].tolist()
    if unknown:
        raise OptionError(f"buses names bus {unknown[0]!r}, which is not in the net. Leave it out.")
    return _Sites(wanted, reading.source.grid.bus_node[every_bus.get_indexer(wanted)])


def _demand_by_phase(reading: Reading, kind: str, power_factor: float, phase: str) -> Complexes:
    """What the new unit draws on each phase, for an active power of 1."""
    tan_phi = math.sqrt(1 - power_factor**2) / power_factor
    sign = 1 if kind == "load" else -1
    is_connected = np.array([name in phase for name in reading.problem.network.phase_names])
    return sign * complex(1, tan_phi) * is_connected / is_connected.sum()


def _present_state(reading: Reading, existing_violations: str) -> _Present:
    """The present state, or the error that says why it has no capacity to give."""
    point = reading.formulation.power_flow(reading.present)
    if point is None or not has_solution(point):
        lead = "The net has no capacity to give. Before anything is connected"
        raise infeasible(reading, point, lead, u=reading.present)

    excess = proved_excess(point)
    broken = np.flatnonzero(excess > TOLERANCE)
    if reading.source.options.get("enforce_q_lims"):
        _refuse_gens_at_q_limits(reading, broken)
    present = _Present(point, None)
    if len(broken) and existing_violations == "no_worse":
        eased = limit_table(reading.problem.limits, broken, excess, y=point.y)
        present = _Present(ease_broken_limits(point, excess), eased)
    if not is_feasible(present.point):
        cure = "" if existing_violations == "no_worse" else ', unless you pass existing_violations="no_worse"'
        raise infeasible(reading, point, f"The net has no capacity to give{cure}. Before anything is connected")
    return present


def _refuse_gens_at_q_limits(reading: Reading, broken: Indices) -> None:
    limits = reading.problem.limits
    is_on_q = np.isin(limits.kind[broken], (LimitKind.REACTIVE_EXCHANGE, LimitKind.CAPABILITY))
    rows = broken[is_on_q & (limits.et[broken] != "ext_grid")]
    if len(rows):
        raise UnsupportedNetError(f"{limits.et[row]} {limits.element[row]}: {_AT_Q_LIMIT}" for row in rows)


def _survey(study: Study, reading: Reading, base: Point, sites: _Sites, demand: Complexes) -> _Survey:
    """Find the capacity of each node, and note what its power flow shows."""
    network = reading.problem.network
    cases = stack([base.problem])
    nothing_connected = Connection(base, np.zeros(len(network.port_bus), complex), 0.0)
    certificates: list[Certificate] = [study.certify(cases, nothing_connected)]

    nodes = np.unique(sites.node[sites.node >= 0])
    capacities = find_capacities(cases, base, network.connection(nodes, demand), study.budget())
    rows = {-1: _NOT_SUPPLIED}
    most_telling = None
    with study.progress(len(nodes), "bus") as bar:
        for node, capacity in zip(nodes.tolist(), capacities, strict=True):
            limit = _WORDS.get(capacity.ended_by) or limit_name(base.problem.limits, capacity.ended_by)
            rows[node] = _Row(capacity.power * network.base_mva, limit)
            study.note(answer_findings(reading, capacity.point.y, energy=False))
            # Near a collapse pp.runpp may not converge, so only a capacity that a limit ends can be cross-checked.
            voltage_change = abs(capacity.point.V[node] - base.V[node])
            if capacity.ended_by >= 0 and (most_telling is None or voltage_change > most_telling.voltage_change):
                most_telling = _Sample(node, capacity, voltage_change)
            bar.update()
    if most_telling is not None:
        certificates.append(most_telling.capacity.certificate)
    return _Survey(rows, most_telling, certificates)


def _cross_check(
    study: Study, reading: Reading, present: _Present, sites: _Sites, demand: Complexes, sample: _Sample | None
) -> None:
    """Hold one capacity against pp.runpp, or the present state if no limit ends any."""
    if sample is None:
        study.cross_check(reading, present.point, eased=present.eased)
        return
    bus = sites.bus[sites.node == sample.node][0]
    study.cross_check(reading, sample.capacity.point, (bus, sample.capacity.power * demand), eased=present.eased)


def _table_findings(reading: Reading, sites: _Sites, table: pd.DataFrame) -> list[Finding]:
    # The entry that is appended serves the node -1.
    depends_on_voltage = np.append(reading.source.shares.any(axis=(0, 1)), False)[sites.node]
    concerned = {
        _SCALED: depends_on_voltage & (table.p_mw > 0).to_numpy(),
        _OUT_OF_TIME: (table.limit == _WORDS[NO_TIME]).to_numpy(),
    }
    return [
        Finding(text, tuple(f"bus {bus}" for bus in sites.bus[rows].unique()))
        for text, rows in concerned.items()
        if rows.any()
    ]


def _count_buses(table: pd.DataFrame) -> dict[str, int]:
    """At how many buses each limit of the net ends the capacity. The most frequent comes first."""
    words = {*_WORDS.values(), _NOT_SUPPLIED.limit}
    return dict(Counter(limit for limit in table.limit if limit not in words).most_common())
