"""Hold an answer against `pp.runpp_3ph`, on a copy that counts what a plain call leaves out."""

import numpy as np
import pandapower as pp
import pandas as pd

from ...._equations.interface import Point
from ...._model.arrays import Complexes, sum_at
from ... import private
from ...check.cells import scratch_copy
from ...check.phases import TYPED_TABLES, has_type, without_idle_obstacles
from ...check.schema import PHASE_POWERS, PHASE_TABLES
from ...notes import Finding
from ...read.reading import Reading
from ..findings import exchange_findings
from ..setpoints import setpoint_table
from .comparison import Agreement, Comparison, Disagreement, compare_voltages
from .replay import NewPlant, add_rows, has_zero_reactance, replay_of, with_reactance
from .starts import NO_SOLUTION, Keywords, keyword_findings

_MOST_ITERATIONS = 200  # the alternation between the sequences converges linearly, and slowly near collapse
_MOST_RESTARTS = 30
_LEAST_PROGRESS = 0.9  # a restart that leaves more of the difference than this is heading for other voltages
# pandapower stops at a mismatch of 3e-8 pu. On these bases that is 3e-10 of the largest flow, or fifty times the
# rounding beside the shortest line.
_BASE_PER_FLOW = 1e-2
_BASE_PER_ADMITTANCE = 3e-7
_SAME_SOLUTION_PU = 1e-2  # a plain call can stop early, but not this far from the solution that it is heading for


def solve_phases(reading: Reading, point: Point, plant: NewPlant | None) -> Agreement:
    """The replay with our voltages in its results, or else this raises `Disagreement`."""
    replay = replay_of(reading, reading.columns.net, setpoint_table(reading, point.y))
    replay = _with_all_counted(reading, replay, plant)
    lacks_reactance = has_zero_reactance(replay)
    net = with_reactance(replay) if lacks_reactance else scratch_copy(replay)
    net["sn_mva"] = _small_base(reading)
    converged_plainly = _converges(reading, net, {})
    if not converged_plainly and not _converges(reading, net, {"max_iteration": _MOST_ITERATIONS}):
        raise Disagreement("pp.runpp_3ph does not converge from a cold start")
    comparison = _restart_until_agreed(reading, point, net)
    findings = [] if converged_plainly and not lacks_reactance else _start_findings(reading, point, replay)
    _drop_stand_ins(reading, net)
    return Agreement(net, comparison, [*findings, *exchange_findings(reading, point.y, net)])


def _converges(reading: Reading, net: pp.pandapowerNet, keywords: Keywords) -> bool:
    with_angles = reading.source.options["calculate_voltage_angles"]
    try:
        private.runpp_3ph(net, calculate_voltage_angles=with_angles, numba=False, **keywords)
    except NO_SOLUTION:
        return False
    return True


def _restart_until_agreed(reading: Reading, point: Point, net: pp.pandapowerNet) -> Comparison:
    """`pp.runpp_3ph` tests only the positive sequence's power, so it stops early where the phases cancel in that."""
    comparison = compare_voltages(reading, point.V, net.res_bus_3ph)
    for _ in range(_MOST_RESTARTS):
        if comparison.agrees or not np.isfinite(comparison.max_difference_pu):
            break
        if not _converges(reading, net, {"init": "results", "max_iteration": _MOST_ITERATIONS}):
            break
        before = comparison.max_difference_pu
        comparison = compare_voltages(reading, point.V, net.res_bus_3ph)
        if not comparison.max_difference_pu < _LEAST_PROGRESS * before:
            break
    if not comparison.agrees:
        raise Disagreement(comparison.mismatch("pp.runpp_3ph"))
    return comparison


def _start_findings(reading: Reading, point: Point, replay: pp.pandapowerNet) -> list[Finding]:
    """The warning for an answer that a plain call, on the user's own base, does not find."""

    def finds_answer(keywords: Keywords) -> bool:
        net = scratch_copy(replay)
        if not _converges(reading, net, keywords):
            return False
        return compare_voltages(reading, point.V, net.res_bus_3ph).max_difference_pu <= _SAME_SOLUTION_PU

    patience = {"max_iteration": _MOST_ITERATIONS}
    return keyword_findings(
        "pp.runpp_3ph", finds_answer, iter([patience, {"init": "flat"}, {"init": "flat", **patience}])
    )


def _small_base(reading: Reading) -> float:
    """The call stops at a fixed mismatch in per unit, so the base is as small as rounding allows."""
    network = reading.problem.network
    largest_flow = reading.problem.flow_scale.max()
    largest_admittance = 1 / np.abs(network.branches.impedance).min(initial=np.inf)
    return network.base_mva * max(_BASE_PER_FLOW * largest_flow, _BASE_PER_ADMITTANCE * largest_admittance)


def _with_all_counted(reading: Reading, replay: pp.pandapowerNet, plant: NewPlant | None) -> pp.pandapowerNet:
    """A copy with a type on each element, and wye loads for the powers that `pp.runpp_3ph` leaves out."""
    net = without_idle_obstacles(replay)
    net["user_pf_options"] = dict(reading.source.options)
    for table in TYPED_TABLES:
        types = np.where(has_type(net[table], "delta"), "delta", "wye").astype(object)
        net[table] = net[table].assign(type=types)
    drawn = np.tile(_left_out_demand(reading, net) / 3, (3, 1))
    if plant is not None:
        drawn[:, net.bus.index.get_loc(plant.bus)] += plant.demand_mva
    rows = np.flatnonzero(drawn.any(axis=0))
    if len(rows):
        powers = np.vstack([drawn.real, drawn.imag])[:, rows]
        loads = pd.DataFrame(powers.T, columns=list(PHASE_POWERS)).assign(bus=net.bus.index[rows], type="wye")
        net["asymmetric_load"] = net.asymmetric_load[[*loads.columns, "scaling", "in_service"]]
        add_rows(net, "asymmetric_load", loads)
    return net


def _left_out_demand(reading: Reading, net: pp.pandapowerNet) -> Complexes:
    """What storage, motors and wards draw at each row of net.bus, in MVA."""
    motor = net.motor
    motor_p_mw = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    motor_tan_phi = np.sqrt(np.abs(1 / motor.cos_phi**2 - 1))
    motors = _sum_by_bus(reading, motor, motor_p_mw * (1 + 1j * motor_tan_phi))
    wards = _sum_by_bus(reading, net.ward, net.ward.ps_mw + 1j * net.ward.qs_mvar)
    return _storage_demand(reading, net) + motors + wards


def _storage_demand(reading: Reading, net: pp.pandapowerNet) -> Complexes:
    storage = net.storage
    return _sum_by_bus(reading, storage, (storage.p_mw + 1j * storage.q_mvar) * storage.scaling)


def _sum_by_bus(reading: Reading, elements: pd.DataFrame, power: pd.Series) -> Complexes:
    buses = reading.columns.index("bus")
    used = elements.in_service.to_numpy()
    total = sum_at(buses.get_indexer(elements.bus[used]), power.to_numpy(complex)[used], len(buses))
    return np.where(reading.source.grid.bus_node >= 0, total, 0.0)


def _drop_stand_ins(reading: Reading, solved: pp.pandapowerNet) -> None:
    """This leaves the results of the net's own elements. `res_bus_3ph` has each storage twice until then."""
    for table in (*PHASE_TABLES, "shunt", "gen"):
        name = f"res_{table}_3ph"
        own = reading.columns.index(table)
        if name in solved and not solved[name].index.equals(own):
            solved[name] = solved[name].reindex(own)
    if len(solved.storage):
        per_phase = _storage_demand(reading, solved) / 3
        solved.res_bus_3ph[list(PHASE_POWERS)] -= np.repeat([per_phase.real, per_phase.imag], 3, axis=0).T
