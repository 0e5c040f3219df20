"""Solve an answer with `pp.runpp_3ph`, on a copy that counts what a plain call leaves out."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array, sum_at
from .. import private
from ..check.phases import TYPED_TABLES, has_type, without_idle_obstacles
from ..check.schema import PHASE_POWERS, PHASE_TABLES
from ..read.reading import Reading

_MAX_ITERATIONS = 200
_MAX_RESTARTS = 30


def solutions(
    reading: Reading, replay: pp.pandapowerNet, plant: tuple[int, Array] | None
) -> Iterator[pp.pandapowerNet]:
    """The net with its results from a cold start, and then from further rounds. `plant` is a bus and its demand in MVA.

    `pp.runpp_3ph` tests only the positive sequence's power, so it stops too early where the phases cancel in that.
    """
    net = _counting_all(reading, replay, plant)
    net["sn_mva"] = _small_base(reading)
    net["user_pf_options"] = dict(reading.source.options)
    for init in ("auto", *["results"] * _MAX_RESTARTS):
        try:
            private.runpp_3ph(
                net,
                calculate_voltage_angles=reading.source.options["calculate_voltage_angles"],
                init=init,
                max_iteration=_MAX_ITERATIONS,
                numba=False,
            )
        except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):
            return
        yield net


def _small_base(reading: Reading) -> float:
    """It stops at a fixed mismatch in per unit. So the base is as small as rounding beside the shortest line allows."""
    problem = reading.problem
    stiffest = 1 / np.abs(problem.network.branches.impedance).min(initial=np.inf)
    return problem.network.base_mva * max(1e-2 * problem.flow_scale.max(), 3e-7 * stiffest)


def _counting_all(reading: Reading, replay: pp.pandapowerNet, plant: tuple[int, Array] | None) -> pp.pandapowerNet:
    net = without_idle_obstacles(replay)
    for table in TYPED_TABLES:
        net[table] = net[table].assign(type=np.where(has_type(net[table], "delta"), "delta", "wye").astype(object))
    # Its start is a DC power flow, which divides by each reactance.
    for table, names in (("line", ["x_ohm_per_km"]), ("impedance", ["xft_pu", "xtf_pu"])):
        net[table] = net[table].assign(**{name: net[table][name].replace(0.0, 1e-11) for name in names})
    drawn = np.tile(_left_out(reading, net) / 3, (3, 1))
    if plant is not None:
        drawn[:, net.bus.index.get_loc(plant[0])] += plant[1]
    rows = np.flatnonzero(drawn.any(axis=0))
    if len(rows):
        loads, powers = net.asymmetric_load, np.vstack([drawn.real, drawn.imag])[:, rows]
        index = max(loads.index, default=-1) + 1 + np.arange(len(rows))
        stand_ins = pd.DataFrame(powers.T, index, list(PHASE_POWERS))
        stand_ins = stand_ins.assign(bus=net.bus.index[rows], scaling=1.0, in_service=True, type="wye")
        net["asymmetric_load"] = pd.concat([loads[stand_ins.columns], stand_ins]) if len(loads) else stand_ins
    return net


def _left_out(reading: Reading, net: pp.pandapowerNet) -> Array:
    """What storage, motors and wards draw at each row of net.bus, in MVA."""
    motor, ward = net.motor, net.ward
    p_mw = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    motors = _by_bus(reading, motor, p_mw * (1 + 1j * np.sqrt(np.abs(1 / motor.cos_phi**2 - 1))))
    return _stored(reading, net) + motors + _by_bus(reading, ward, ward.ps_mw + 1j * ward.qs_mvar)


def _stored(reading: Reading, net: pp.pandapowerNet) -> Array:
    storage = net.storage
    return _by_bus(reading, storage, (storage.p_mw + 1j * storage.q_mvar) * storage.scaling)


def _by_bus(reading: Reading, frame: pd.DataFrame, power: pd.Series) -> Array:
    buses, used = reading.columns.index("bus"), frame.in_service.to_numpy()
    total = sum_at(buses.get_indexer(frame.bus[used]), power.to_numpy(complex)[used], len(buses))
    return np.where(reading.source.grid.bus_node >= 0, total, 0.0)


def drop_stand_ins(reading: Reading, solved: pp.pandapowerNet) -> None:
    """Leave a row of results for each of the net's own elements. `res_bus_3ph` has each storage twice until then."""
    for table in (*PHASE_TABLES, "shunt", "gen"):
        if (name := f"res_{table}_3ph") in solved and not solved[name].index.equals(reading.columns.index(table)):
            solved[name] = solved[name].reindex(reading.columns.index(table))
    if len(solved.storage):
        stored = _stored(reading, solved) / 3
        solved.res_bus_3ph[list(PHASE_POWERS)] -= np.repeat([stored.real, stored.imag], 3, axis=0).T
