"""The cells of the user's tables and the results of a solved replay, as arrays by row."""

from typing import Any

import numpy as np
import pandapower as pp

from ...._model.arrays import Indices, Mask, Reals
from ... import private
from ...check.schema import PHASE_TABLES, TABLES
from ...check.values import numbers
from ...read.reading import Reading

PHASES = ("a", "b", "c")


class SolvedTables:
    """It reads the tidy tables by itself, and shares no array with the model but a time step's own columns."""

    def __init__(self, reading: Reading, solved: pp.pandapowerNet) -> None:
        self.reading = reading
        self.solved = solved
        self.three_phase = reading.source.purpose.three_phase
        self.phases = PHASES if self.three_phase else ("",)
        self._cells: dict[str, dict[str, Any]] = {}
        self._results: dict[str, dict[str, Any]] = {}
        self._live: dict[str, Mask] = {}

    def count(self, et: str) -> int:
        return len(self.reading.columns.net[et].index)

    def has(self, et: str, column: str) -> bool:
        return self._column(et, column) is not None

    def number(self, et: str, column: str) -> Reals:
        """A column of numbers, which is NaN if the table lacks it."""
        cells = self._column(et, column)
        return np.full(self.count(et), np.nan) if cells is None else numbers(np.asarray(cells))[0]

    def flag(self, et: str, column: str) -> Mask:
        """A column of flags, which is False if the table lacks it."""
        cells = self._column(et, column)
        return np.zeros(self.count(et), bool) if cells is None else np.asarray(cells, bool)

    def bus_rows(self, et: str, column: str) -> Indices:
        """The row of net.bus that each element names in a column."""
        return self.reading.columns.index("bus").get_indexer(self._column(et, column))

    def has_result(self, et: str, column: str) -> bool:
        return column in self._result_columns(et)

    def result(self, et: str, column: str) -> Reals:
        """A column of the results, which is NaN if pandapower does not give it."""
        values = self._result_columns(et).get(column)
        return np.full(self.count(et), np.nan) if values is None else np.asarray(values, float)

    def is_live(self, et: str) -> Mask:
        """The rows in service. An element at a bus must also be supplied, and a branch has NaN results if it is not."""
        if et not in self._live:
            live = self.flag(et, "in_service") if TABLES[et].in_service else np.ones(self.count(et), bool)
            buses = TABLES[et].buses
            if len(buses) == 1 or et == "dcline":
                supplied = np.isfinite(self.result("bus", of_phase("vm_pu", self.phases[0])))
                live = live & supplied[self.bus_rows(et, buses[0])]
            self._live[et] = live
        return self._live[et]

    def is_unit(self, et: str) -> Mask:
        """The live rows whose power the study chooses."""
        may_choose = self.reading.source.purpose.dispatch and (self.three_phase or et not in PHASE_TABLES)
        chosen = self.flag(et, "controllable") & ~self.flag(et, "slack") & may_choose
        return chosen & self.is_live(et) if chosen.any() else chosen

    def _column(self, et: str, column: str) -> Any:
        columns = self.reading.columns
        if (et, column) in columns.replaced:
            return columns.replaced[et, column]
        if et not in self._cells:
            self._cells[et] = private.column_arrays(columns.net[et])
        return self._cells[et].get(column)

    def _result_columns(self, et: str) -> dict[str, Any]:
        if et not in self._results:
            name = f"res_{et}_3ph" if self.three_phase else f"res_{et}"
            self._results[et] = private.column_arrays(self.solved[name]) if name in self.solved else {}
        return self._results[et]


def of_phase(column: str, phase: str) -> str:
    """The column of one phase, such as "vm_a_pu" for "vm_pu"."""
    return column.replace("_", f"_{phase}_", 1) if phase else column
