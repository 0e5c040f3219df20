"""What pandapower's results show for each limit column of the user's tables.

The limits are read afresh here, and not through the rows that the search and the proofs share. A fault in those rows,
such as a wrong rating, would otherwise confirm itself. A line of `LIMITS` that names its `result` needs no code here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp

from ...._model.arrays import Mask, Reals
from ...check.curves import read_curves
from ...check.schema import CURVE_FLAG, CURVE_TABLES, LIMITS, PHASE_TABLES, POWER_LIMITS, TABLES, UNIT_TABLES, Limit
from ...check.values import numbers
from ...read.limits.voltage import ASSUMED_VM_PU
from ...read.reading import Reading
from ..exchange import exchanges_3ph
from .tables import PHASES, SolvedTables, of_phase

ByPhase = dict[str, Reals]  # under "" for a quantity that is on no one phase


@dataclass(frozen=True, eq=False)
class Measurement:
    """One limit column beside what it bounds, by row of its table. A row with NaN in either is not limited."""

    et: str
    column: str
    phase: str
    limit: Reals
    value: Reals

    @property
    def is_lower(self) -> bool:
        return self.column.startswith("min_")

    @cached_property
    def excess(self) -> Reals:
        """How far each value lies beyond its limit."""
        with np.errstate(invalid="ignore"):  # inf - inf, which is no limit either
            return self.limit - self.value if self.is_lower else self.value - self.limit


def measure(reading: Reading, y: Reals, solved: pp.pandapowerNet) -> Iterator[Measurement]:
    """The limits that count in this study. The quantities y serve only where pandapower has no result."""
    tables = SolvedTables(reading, solved)
    used = {et for et in TABLES if tables.count(et)}
    for limit in LIMITS:
        if limit.column.startswith(("min_", "max_")):
            for et in limit.tables:
                yield from _bounds(tables, y, et, limit) if et in used else ()
    for et in (*UNIT_TABLES, *PHASE_TABLES):
        if et in used and tables.has(et, "cos_phi_fixed"):
            yield from _power_factors(tables, et)
        if et in used and reading.source.purpose.enforce_sn_mva:
            yield from _ratings(tables, et)
    if any(tables.flag(et, CURVE_FLAG).any() for et in CURVE_TABLES if et in used):
        yield from _curves(tables)


# Minima and maxima


def _bounds(tables: SolvedTables, y: Reals, et: str, limit: Limit) -> Iterator[Measurement]:
    bound = tables.number(et, limit.column)
    if et == "bus" and limit.result == "vm_pu":
        bound = _with_assumed_voltages(tables.reading, bound, limit)
    if not np.isfinite(bound).any():
        return
    bound = np.where(_limited_rows(tables, et, limit.column), bound, np.nan)
    if np.isfinite(bound).any():
        for phase, value in _values(tables, y, et, limit).items():
            yield Measurement(et, limit.column, phase, bound, value)


def _with_assumed_voltages(reading: Reading, bound: Reals, limit: Limit) -> Reals:
    """A study of a net with no voltage limits assumes some, at the buses whose voltage can move."""
    voltage = reading.voltage
    if not (voltage.assumed and reading.source.purpose.limits):
        return bound
    is_fixed = np.isin(reading.source.grid.bus_node, voltage.fixed_node)
    assumed = min(ASSUMED_VM_PU) if limit.is_lower else max(ASSUMED_VM_PU)
    return np.where(is_fixed | np.isfinite(bound), bound, assumed)


def _limited_rows(tables: SolvedTables, et: str, column: str) -> Mask:
    """The rows for which a limit counts. One on a power counts only where that power can change."""
    dispatch = tables.reading.source.purpose.dispatch
    is_on_q = "_q_" in column
    if et == "dcline" or (et == "gen" and column in POWER_LIMITS and is_on_q):
        if dispatch:
            return tables.is_live(et)
        return _holds_voltage(tables, et, column) & is_on_q
    if et in PHASE_TABLES or (et in UNIT_TABLES and column in POWER_LIMITS):
        is_set_by_controller = tables.reading.columns.is_follower(et) & is_on_q
        return (tables.is_unit(et) & ~is_set_by_controller) | _is_slack(tables, et)
    return tables.is_live(et)


def _is_slack(tables: SolvedTables, et: str) -> Mask:
    is_slack = tables.flag(et, "slack") & (et == "gen")
    return is_slack & tables.is_live(et) if is_slack.any() else is_slack


def _holds_voltage(tables: SolvedTables, et: str, column: str) -> Mask:
    """The rows that hold a voltage, at the end that a column such as "max_q_from_mvar" speaks of."""
    sources = tables.reading.source.sources
    end = next((end for end in ("_from", "_to") if end in column), "")
    holds = np.zeros(tables.count(et), bool)
    holds[sources.table_row[sources.held & (sources.et == et) & (sources.end == end)]] = True
    return holds


def _values(tables: SolvedTables, y: Reals, et: str, limit: Limit) -> ByPhase:
    """The quantity that a limit bounds."""
    if et == "gen" and limit.result == "vm_pu":
        return {"": tables.result("bus", "vm_pu")[tables.bus_rows("gen", "bus")]}
    if et == "impedance" and limit.result == "loading_percent":
        return _impedance_loadings_3ph(tables, y) if tables.three_phase else {"": _impedance_loadings(tables)}
    if et == "dcline" and limit.result == "p_mw":
        return {"": _dcline_power(tables, limit.column)}
    if et == "dcline" and not limit.result:  # it is on the Q that an end feeds in, and the results have what it draws
        return {"": -tables.result(et, limit.column.partition("_")[2])}
    if et == "ext_grid" and tables.three_phase and limit.column in POWER_LIMITS:
        power = exchanges_3ph(tables.reading, y, tables.solved).trusted
        return {"": power.real if limit.result == "p_mw" else power.imag}
    is_sum_of_phases = limit.column in POWER_LIMITS
    if tables.three_phase and not is_sum_of_phases and tables.has_result(et, of_phase(limit.result, "a")):
        return {phase: tables.result(et, of_phase(limit.result, phase)) for phase in PHASES}
    return {"": tables.result(et, limit.result)}


def _impedance_loadings(tables: SolvedTables) -> Reals:
    vn_kv = tables.number("bus", "vn_kv")
    currents_mva = []
    for end in ("from", "to"):
        end_kv = vn_kv[tables.bus_rows("impedance", f"{end}_bus")]
        currents_mva.append(np.sqrt(3) * end_kv * tables.result("impedance", f"i_{end}_ka"))
    return 100 * np.max(currents_mva, axis=0) / tables.number("impedance", "sn_mva")


def _impedance_loadings_3ph(tables: SolvedTables, y: Reals) -> ByPhase:
    """`pp.runpp_3ph` has no results for an impedance, so these currents are ours, at the voltages that it confirms."""
    problem = tables.reading.problem
    converted = tables.reading.source.grid.converted
    branches = np.flatnonzero(converted.branch_et == "impedance")
    by_phase_and_end = y[problem.quantities.l].reshape(len(PHASES), 2, -1)
    currents = np.sqrt(by_phase_and_end.max(axis=1)[:, branches])
    currents_mva = np.full((len(PHASES), tables.count("impedance")), np.nan)
    currents_mva[:, converted.branch_row[branches]] = currents * problem.network.base_mva
    return dict(zip(PHASES, 100 * currents_mva / tables.number("impedance", "sn_mva"), strict=True))


def _dcline_power(tables: SolvedTables, column: str) -> Reals:
    """Its limits are on the power that is sent in either direction, but for a negative minimum."""
    forwards = numbers(tables.solved.dcline.p_mw.to_numpy())[0]
    return np.where(tables.number("dcline", column) < 0, forwards, np.abs(forwards))


# Limits on P and Q together


def _powers(tables: SolvedTables, et: str, phase: str = "") -> tuple[Reals, Reals]:
    return tables.result(et, of_phase("p_mw", phase)), tables.result(et, of_phase("q_mvar", phase))


def _phases_of(tables: SolvedTables, et: str) -> tuple[str, ...]:
    return tables.phases if et in PHASE_TABLES else ("",)


def _ratings(tables: SolvedTables, et: str) -> Iterator[Measurement]:
    """A unit's apparent power. The phases in use share `sn_mva` evenly, unless one has a rating of its own."""
    is_unit = tables.is_unit(et)
    apparent = {phase: np.hypot(*_powers(tables, et, phase)) for phase in _phases_of(tables, et)}
    phases_in_use = np.maximum(np.count_nonzero(list(apparent.values()), axis=0), 1)
    even_share = tables.number(et, "sn_mva") / phases_in_use
    for phase, value in apparent.items():
        own = tables.number(et, of_phase("sn_mva", phase))
        rating = np.where(np.isfinite(own), own, even_share)
        yield Measurement(et, "sn_mva", phase, np.where(is_unit, rating, np.nan), value)


def _power_factors(tables: SolvedTables, et: str) -> Iterator[Measurement]:
    """How far a unit's Q lies from what its `cos_phi_fixed` gives at its P."""
    cos_phi = np.where(tables.is_unit(et), tables.number(et, "cos_phi_fixed"), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        tan_phi = np.sqrt(1 - cos_phi**2) / cos_phi
    for phase in _phases_of(tables, et):
        is_tied = np.isfinite(tan_phi)
        if phase:  # a phase whose P has no limits keeps its Q too
            p_limits = [tables.number(et, f"{end}_p_{phase}_mw") for end in ("min", "max")]
            is_tied &= ~np.isnan(p_limits).all(axis=0)
        p_mw, q_mvar = _powers(tables, et, phase)
        distance = np.abs(q_mvar - np.where(is_tied, tan_phi, np.nan) * p_mw)
        yield Measurement(et, "cos_phi_fixed", phase, np.zeros(len(distance)), distance)


def _curves(tables: SolvedTables) -> Iterator[Measurement]:
    """How far an element lies beyond its capability curve, between the user's own points."""
    for et, curves in read_curves(tables.reading.columns.net, True, [], []).items():
        has_free_p = _limited_rows(tables, et, "max_p_mw")
        has_free_q = _limited_rows(tables, et, "max_q_mvar")
        p_mw, q_mvar = _powers(tables, et)
        # pandapower reads the curve of a fixed gen at its p_mw, before scaling.
        p_mw = np.where(has_free_p, p_mw, tables.number(et, "p_mw"))
        distance = np.full(tables.count(et), np.nan)
        for row, curve in curves.items():
            if has_free_q[row]:
                lowest, highest = curve.q_range(p_mw[row])
                distance[row] = max(lowest - q_mvar[row], q_mvar[row] - highest)
            if has_free_p[row]:
                distance[row] = max(distance[row], curve.p_mw[0] - p_mw[row], p_mw[row] - curve.p_mw[-1])
        yield Measurement(et, CURVE_FLAG, "", np.zeros(len(distance)), distance)
