"""Copies of a net with an answer's set-points in their tables, for pandapower to solve."""

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from ..check.cells import scratch_copy
from ..check.schema import POWER_LIMITS, TABLES
from ..read.dclines import end_powers
from ..read.reading import Reading
from .results import apply_setpoints


def at_setpoints(
    reading: Reading, net: pp.pandapowerNet, setpoints: pd.DataFrame, extra: tuple[int, complex] | None = None
) -> pp.pandapowerNet:
    """A copy as `apply` leaves it, with a time step's columns. `extra` is a bus and a demand there, in per unit."""
    net, source = scratch_copy(net), reading.source
    net.update({name: net[name].copy() for name in TABLES if len(net[name])})
    for (table, column), values in reading.columns.replaced.items():
        net[table][column] = values
    apply_setpoints(net, setpoints)
    if source.options.get("enforce_p_lims") or source.options.get("enforce_q_lims"):
        # `validate` takes set-points beyond their limits as they are.
        for table in ("sgen", "gen") if not source.purpose.limits else ():
            rows = reading.columns(table, "controllable")
            for column in (column for column in POWER_LIMITS if column in net[table]):
                net[table][column] = net[table][column].mask(rows | (table == "gen" and "_q_" in column))
    if extra is not None:
        power = extra[1] * reading.problem.network.base_mva
        net["storage"] = net.storage.copy()
        pp.create_storage(net, extra[0], p_mw=power.real, q_mvar=power.imag, max_e_mwh=1.0)
    return net


def with_stand_ins(reading: Reading, replay: pp.pandapowerNet, y: Array) -> pp.pandapowerNet:
    """A copy in which each gen and each dcline that was given its Q gives way to sgens."""
    net = scratch_copy(replay)
    rows = []
    for et, end, position in _given_q(reading):
        power = [_power(reading, y, et, end, position, part) for part in (0, 1)]
        rows.append((net[et][f"{end[1:]}_bus" if end else "bus"].iat[position], *power))
        net[et] = net[et].assign(in_service=net[et].in_service.to_numpy() & (np.arange(len(net[et])) != position))
    stand_ins = pd.DataFrame(
        rows, max(net.sgen.index, default=-1) + 1 + np.arange(len(rows)), ["bus", "p_mw", "q_mvar"]
    )
    stand_ins = stand_ins.assign(scaling=1.0, in_service=True, reactive_capability_curve=False)
    net["sgen"] = pd.concat([net.sgen, stand_ins]) if len(net.sgen) else stand_ins
    return net


def restore_sources(reading: Reading, net: pp.pandapowerNet) -> None:
    """Move the results of the stand-ins to the elements that they stand for."""
    given = _given_q(reading)
    buses, results = net.sgen.bus.to_numpy()[-len(given) :], net.res_sgen.iloc[-len(given) :]
    for (et, end, position), bus, p_mw, q_mvar in zip(given, buses, results.p_mw, results.q_mvar, strict=True):
        sign, names = -1 if end else 1, [name.format(end) for name in ("p{}_mw", "q{}_mvar", "vm{}_pu", "va{}_degree")]
        voltage = net.res_bus.loc[bus, ["vm_pu", "va_degree"]]
        net[f"res_{et}"].loc[net[et].index[position], names] = [sign * p_mw, sign * q_mvar, *voltage]
    net.res_dcline["pl_mw"] = net.res_dcline.p_from_mw + net.res_dcline.p_to_mw
    net["res_sgen"] = net.res_sgen.iloc[: -len(given)].copy()


def _given_q(reading: Reading) -> list[tuple[str, str, int]]:
    """The et, end and position of each stand-in. A dcline gives way as a whole."""
    sources = reading.source.sources
    keys = list(zip(sources.et.tolist(), sources.end.tolist(), sources.position.tolist(), strict=True))
    elements = {(et, position) for (et, _, position), held in zip(keys, sources.held, strict=True) if not held}
    return [key for key in keys if (key[0], key[2]) in elements]


def _power(reading: Reading, y: Array, et: str, end: str, position: int, part: int) -> float:
    """What a source feeds in."""
    sources, problem = reading.source.sources, reading.problem
    k = np.flatnonzero((sources.et == et) & (sources.end == end) & (sources.position == position))
    power = problem.units.power(y[problem.quantities.u]) * problem.network.base_mva
    if part == 1 and sources.held[k]:
        entry, coefficient, offset = reading.powers.fed_in(k, 1)
        return float((coefficient * y[entry] + offset)[0])
    if part == 1 or et == "gen":
        own = power[reading.source.source_unit[k[0]]]
        return float(own.real if part == 0 else -own.imag if end else own.imag)
    layout, (slope, offset) = (
        reading.source.layout,
        (v[int(end == "_to"), position] for v in end_powers(reading.columns)),
    )
    return float(-slope * power[(layout.et == et) & (layout.position == position)][0].real - offset)
