"""What pandapower's results show for each limit column of the user's tables.

The limits are read afresh here, and not through the rows that the search and the proofs share. A fault in those rows,
such as a wrong rating, would otherwise confirm itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp

from ...._model.arrays import Mask, Reals
from ... import private
from ...check.schema import PHASE_TABLES, TABLES, UNIT_TABLES
from ...check.values import numbers
from ...read.limits.voltage import ASSUMED_VM_PU
from ...read.reading import Reading
from ..exchange import exchanges_3ph

_PHASES = ("a", "b", "c")
_NOT_ON_RESULTS = ("min_e_mwh", "max_e_mwh", "max_step", "max_i_ka")


@dataclass(frozen=True, eq=False)
class Measurement:
    """One limit column beside what it bounds, by row of its table. A row with NaN in either is not limited."""

    et: str
    column: str
    phase: str
    limit: Reals
    value: Reals

    @cached_property
    def excess(self) -> Reals:
        """How far each value lies beyond its limit."""
        with np.errstate(invalid="ignore"):  # inf - inf, which is no limit either
            return self.limit - self.value if self.column.startswith("min") else self.value - self.limit


def measure(reading: Reading, y: Reals, solved: pp.pandapowerNet) -> Iterator[Measurement]:
    """The limits that count in this study. The quantities y serve only where pandapower has no result."""
    meter = Meter(reading, y, solved)
    for et, table in TABLES.items():
        for column in table.limits if len(reading.columns.index(et)) else ():
            if column not in _NOT_ON_RESULTS:
                yield from meter.against(et, column, column.partition("_")[2])
    if reading.source.purpose.dispatch:
        for et in (*UNIT_TABLES, *PHASE_TABLES):
            if meter.units(et).any():
                yield from meter.power_factors(et)
                yield from meter.ratings(et) if reading.source.purpose.enforce_sn_mva else ()


class Meter:
    """Reads the cells and the results of a solved replay, as arrays by row of the user's tables."""

    def __init__(self, reading: Reading, y: Reals, solved: pp.pandapowerNet) -> None:
        self._reading = reading
        self._y = y
        self._solved = solved
        self._three_phase = reading.source.purpose.three_phase
        self._cells: dict[str, dict[str, Reals]] = {}
        self._results: dict[str, dict[str, Reals]] = {}

    def against(self, et: str, column: str, quantity: str) -> Iterator[Measurement]:
        """One limit column against the quantity that it bounds, on each phase that has a value of its own."""
        limit = self._number(et, column)
        if (et, quantity) == ("bus", "vm_pu") and self._reading.source.purpose.limits:
            limit = self._with_assumed_voltages(limit, column)
        if not np.isfinite(limit).any():
            return
        limit = np.where(self._counts(et, quantity), limit, np.nan)
        if np.isfinite(limit).any():
            for phase, value in self._values(et, column, quantity).items():
                yield Measurement(et, column, phase, limit, value)

    def ratings(self, et: str) -> Iterator[Measurement]:
        """A unit's apparent power. The phases in use share `sn_mva` evenly, unless one has a rating of its own."""
        rating = np.where(self.units(et), self._number(et, "sn_mva"), np.nan)
        apparent = {phase: np.hypot(*self._powers(et, phase)) for phase in self._reading.columns.phases_of(et)}
        phases_in_use = np.maximum(np.count_nonzero(list(apparent.values()), axis=0), 1)
        for phase, value in apparent.items():
            own = np.where(self.units(et), self._number(et, f"sn_{phase}_mva"), np.nan)
            yield Measurement(et, "sn_mva", phase, np.where(np.isfinite(own), own, rating / phases_in_use), value)

    def power_factors(self, et: str) -> Iterator[Measurement]:
        """A `cos_phi_fixed` is a lower and an upper limit on Q, at the unit's P."""
        cos_phi = np.where(self.units(et), self._number(et, "cos_phi_fixed"), np.nan)
        if not np.isfinite(cos_phi).any():
            return
        with np.errstate(invalid="ignore", divide="ignore"):
            tan_phi = np.sqrt(1 - cos_phi**2) / cos_phi
        for phase in self._reading.columns.phases_of(et):
            p_mw, q_mvar = self._powers(et, phase)
            tied = np.isfinite(tan_phi)
            if phase:  # a phase whose P has no limits keeps its Q too
                ends = [self._number(et, f"{end}_p_{phase}_mw") for end in ("min", "max")]
                tied &= ~np.isnan(ends).all(axis=0)
            deviation = np.abs(q_mvar - np.where(tied, tan_phi, np.nan) * p_mw)
            yield Measurement(et, "cos_phi_fixed", phase, np.zeros(len(tied)), deviation)

    def units(self, et: str) -> Mask:
        """The rows whose power is chosen, of those that a slack reaches."""
        if not len(self._reading.columns.index(et)) or (et in PHASE_TABLES and not self._three_phase):
            return np.zeros(len(self._reading.columns.index(et)), bool)
        chosen = self._is_live(et) & self._flag(et, "controllable")
        return chosen & ~self._flag(et, "slack") if et == "gen" else chosen

    def _counts(self, et: str, quantity: str) -> Mask:
        """The rows for which a limit on this quantity counts."""
        dispatch = self._reading.source.purpose.dispatch
        if not quantity.startswith(("p_", "q_")) or et == "ext_grid":
            return self._is_live(et)
        if et in ("gen", "dcline") and quantity.startswith("q_"):
            return self._is_live(et) if dispatch else self._holds_voltage(et, quantity)
        if et == "dcline":
            return self._is_live(et) & dispatch
        chosen = self.units(et) & dispatch
        return chosen | (self._is_live(et) & self._flag(et, "slack")) if et == "gen" else chosen

    def _values(self, et: str, column: str, quantity: str) -> dict[str, Reals]:
        """The quantity by phase, or under "" if it is on no one phase."""
        if quantity == "vm_pu":
            rows = slice(None) if et == "bus" else self._bus_rows(et, "bus")
            return {phase: self._result("bus", _of_phase(quantity, phase))[rows] for phase in self._phases}
        if quantity == "unbalance_percent":
            return {"": self._result("bus", quantity)} if self._three_phase else {}
        if quantity == "loading_percent":
            return self._loadings(et)
        if et == "dcline":
            return {"": self._dcline_power(column, quantity)}
        if et == "ext_grid" and self._three_phase:
            power = exchanges_3ph(self._reading, self._y, self._solved).trusted
            return {"": power.real if quantity == "p_mw" else power.imag}
        return {"": self._result(et, quantity)}

    def _loadings(self, et: str) -> dict[str, Reals]:
        if et == "impedance":
            return self._impedance_loadings_3ph() if self._three_phase else {"": self._impedance_loadings()}
        by_phase = {phase: self._result(et, _of_phase("loading_percent", phase)) for phase in self._phases}
        if all(np.isnan(values).all() for values in by_phase.values()):  # older versions name no phase
            return {"": self._result(et, "loading_percent")}
        return by_phase

    def _impedance_loadings(self) -> Reals:
        vn_kv = self._number("bus", "vn_kv")
        ends_mva = [
            np.sqrt(3) * self._result("impedance", f"i_{end}_ka") * vn_kv[self._bus_rows("impedance", f"{end}_bus")]
            for end in ("from", "to")
        ]
        return 100 * np.max(ends_mva, axis=0) / self._number("impedance", "sn_mva")

    def _impedance_loadings_3ph(self) -> dict[str, Reals]:
        """`pp.runpp_3ph` has no results for an impedance, so these currents are ours, at its voltages."""
        problem = self._reading.problem
        case = self._reading.source.grid.case
        branches = np.flatnonzero(case.branch_et == "impedance")
        squared = self._y[problem.quantities.l].reshape(len(_PHASES), 2, -1).max(axis=1)
        current_mva = np.full((len(_PHASES), len(self._reading.columns.index("impedance"))), np.nan)
        current_mva[:, case.branch_position[branches]] = np.sqrt(squared[:, branches]) * problem.network.base_mva
        return dict(zip(_PHASES, 100 * current_mva / self._number("impedance", "sn_mva"), strict=True))

    def _dcline_power(self, column: str, quantity: str) -> Reals:
        """Its limits on Q are on what an end feeds in. Those on P are on what is sent, but for a negative minimum."""
        if quantity != "p_mw":
            return -self._result("dcline", quantity)
        forwards = numbers(self._solved.dcline.p_mw.to_numpy())[0]
        return np.where(self._number("dcline", column) < 0, forwards, np.abs(forwards))

    def _powers(self, et: str, phase: str) -> tuple[Reals, Reals]:
        return self._result(et, _of_phase("p_mw", phase)), self._result(et, _of_phase("q_mvar", phase))

    def _with_assumed_voltages(self, limit: Reals, column: str) -> Reals:
        """A study of a net with no voltage limits assumes some, at the buses whose voltage can move."""
        voltage = self._reading.voltage
        if not voltage.assumed:
            return limit
        fixed = np.isin(self._reading.source.grid.bus_node, voltage.held_node[~voltage.controllable])
        assumed = min(ASSUMED_VM_PU) if column.startswith("min") else max(ASSUMED_VM_PU)
        return np.where(fixed | np.isfinite(limit), limit, assumed)

    def _holds_voltage(self, et: str, quantity: str) -> Mask:
        sources = self._reading.source.sources
        end = quantity.removeprefix("q").removesuffix("_mvar")
        holds = np.zeros(len(self._reading.columns.index(et)), bool)
        holds[sources.position[sources.held & (sources.et == et) & (sources.end == end)]] = True
        return holds

    def _is_live(self, et: str) -> Mask:
        """The rows in service. An element at a bus must also be supplied, and a branch has NaN results if it is not."""
        in_service = self._flag(et, "in_service")
        if et == "bus" or (len(TABLES[et].buses) > 1 and et != "dcline"):
            return in_service
        supplied = np.isfinite(self._result("bus", _of_phase("vm_pu", self._phases[0])))
        return in_service & supplied[self._bus_rows(et, TABLES[et].buses[0])]

    @property
    def _phases(self) -> tuple[str, ...]:
        return _PHASES if self._three_phase else ("",)

    def _bus_rows(self, et: str, column: str) -> Reals:
        return self._reading.columns.index("bus").get_indexer(self._column(et, column))

    def _column(self, et: str, column: str) -> Reals | None:
        columns = self._reading.columns
        if (et, column) in columns.replaced:
            return columns.replaced[et, column]
        if et not in self._cells:
            self._cells[et] = private.column_arrays(columns.net[et])
        return self._cells[et].get(column)

    def _number(self, et: str, column: str) -> Reals:
        cells = self._column(et, column)
        if cells is None:
            return np.full(len(self._reading.columns.index(et)), np.nan)
        return numbers(np.asarray(cells))[0]

    def _flag(self, et: str, column: str) -> Mask:
        return np.asarray(self._column(et, column), bool)

    def _result(self, et: str, column: str) -> Reals:
        if et not in self._results:
            name = f"res_{et}_3ph" if self._three_phase else f"res_{et}"
            self._results[et] = private.column_arrays(self._solved[name]) if name in self._solved else {}
        count = len(self._reading.columns.index(et))
        values = self._results[et].get(column)
        return np.full(count, np.nan) if values is None else np.asarray(values, float)[:count]


def _of_phase(column: str, phase: str) -> str:
    """The column of one phase, such as "vm_a_pu" for "vm_pu"."""
    return column.replace("_", f"_{phase}_", 1) if phase else column
