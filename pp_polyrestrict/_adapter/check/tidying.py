"""Read the untidy cells of one table, as its schema says."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from ..._model.arrays import Mask, Reals
from .. import private
from .schema import TAP_SIDES, TAP_TEXT, TEXT_COLUMNS, UNIT_TABLES, Table
from .values import (
    ABSURD,
    LARGEST,
    NOT_A_NUMBER,
    SMALLEST,
    Cells,
    flag,
    is_whole,
    number,
    numbers,
    plain_limits,
    plain_name,
    shown,
    texts,
)

_PRESENT_POWER = ("p_mw", "q_mvar", "scaling")
_RATINGS = ("sn_mva", "in_ka")  # where these are optional, a huge one means none


def tidy_table(name: str, frame: pd.DataFrame, table: Table, faults: list[str]) -> pd.DataFrame:
    """A copy of the frame with plain types. What cannot be read is added to `faults`."""
    return _Tidier(name, frame, table, faults).run()


@functools.lru_cache(maxsize=256)
def _misspellings(name: str, table: Table, columns: tuple[Any, ...]) -> tuple[str, ...]:
    """Limits, prices and flags may be missing, so nothing else would notice a misspelt one."""
    faults = []
    for column in columns:
        meant = plain_name(column)
        if meant not in columns and meant in table.columns:
            faults.append(f"net.{name} has a column {column!r}, which is not read. Name it {meant}.")
    return tuple(faults)


class _Tidier:
    """It works on plain arrays and replaces only the columns that change, as pandas costs more than the checks."""

    def __init__(self, name: str, frame: pd.DataFrame, table: Table, faults: list[str]) -> None:
        if frame.columns.has_duplicates:
            twice = frame.columns.duplicated()
            faults.append(f"net.{name} has the column {frame.columns[twice][0]} twice. Keep one.")
            frame = frame.loc[:, ~twice]
        self.name = name
        self.frame = frame
        self.table = table
        self.faults = faults
        self.index = frame.index
        self.original = private.column_arrays(frame)
        self.given = dict(self.original)  # with the columns that stand in for missing ones
        self.tidy: dict[str, Cells] = {}
        self.in_service = np.ones(len(self.index), bool)
        self.no_rows = np.zeros(len(self.index), bool)

    def run(self) -> pd.DataFrame:
        table = self.table
        self.faults += _misspellings(self.name, table, tuple(self.original))
        if self.name == "load" and private.SPLIT_LOAD_SHARES:
            self._split_shares()
        if table.in_service:
            self.in_service = self._read_flags("in_service", None)
        for column, default in table.flags.items():
            self._read_flags(column, default)
        for column in (*table.buses, *table.required, *table.positive):
            self._read_required(column)
        for column, usual in {**dict.fromkeys(table.zero_if_empty, 0.0), **table.usual}.items():
            if column in self.given:
                self._read_with_default(column, usual)
        for column in table.optional:
            if column in self.given:
                self._read_optional(column)
        for column in TEXT_COLUMNS.get(self.name, ()):
            self._read_text(column)
        if self.name in TAP_SIDES:
            self._read_taps()
        return self._tidy_frame()

    def _tidy_frame(self) -> pd.DataFrame:
        frame = self.frame.copy()  # a region outlives the call, and must not follow later edits of the net
        index = self._read_index()
        if index is not self.index:
            frame.index = index
        for column, values in self.tidy.items():
            if values is not self.original.get(column):
                frame[column] = values
        return frame

    def _cells(self, column: str) -> Cells:
        return np.asarray(self.given[column])

    def _report(self, rows: Mask, column: str, cure: str) -> None:
        for row in rows.nonzero()[0]:
            cell = shown(self._cells(column)[row])
            self.faults.append(f"{self.name} {self.index[row]}: {column} is {cell}. {cure}")

    def _require_column(self, column: str) -> bool:
        """Report the column if it is missing, and say whether it is there."""
        if column not in self.given and len(self.index):
            self.faults.append(f"net.{self.name} has no column {column}. Add it.")
        return column in self.given

    def _numbers(self, column: str) -> tuple[Reals, Mask]:
        """The column as floats, and the cells that hold something else. Those are reported."""
        cells = self._cells(column)
        if cells.dtype == np.float64:
            return cells, self.no_rows
        values, unreadable = numbers(cells)
        self._report(unreadable & self.in_service, column, NOT_A_NUMBER)
        return values, unreadable

    def _split_shares(self) -> None:
        """Older nets have one share of voltage dependence for P and Q together."""
        for kind in "zi":
            together = self.given.get(f"const_{kind}_percent", np.zeros(len(self.index)))
            for part in "pq":
                self.given.setdefault(f"const_{kind}_{part}_percent", together)

    def _read_taps(self) -> None:
        for column in TAP_TEXT:
            if column in self.given:
                self._read_text(column)
        splines = [self._read_flags(column, False).any() for column in self.table.old_flags if column in self.given]
        if any(splines) and "tap_dependency_table" not in self.given:
            # pandapower follows the splines of a 2.x net only while the newer column is missing.
            del self.tidy["tap_dependency_table"]

    def _read_flags(self, column: str, default: bool | None) -> Mask:
        if column not in self.given:
            if default is None:
                self._require_column(column)
            values = np.full(len(self.index), default is not False)
        else:
            values = self._cells(column)
        if values.dtype.kind != "b":
            read = [flag(cell) for cell in values]
            truth = np.array(read, float)
            wrong = np.isnan(truth) if default is None else np.array([value is None for value in read], bool)
            self._report(wrong & self.in_service, column, "Set it to True or False.")
            values = np.where(np.isnan(truth), bool(default), truth == 1)
        self.tidy[column] = values
        return values

    def _read_required(self, column: str) -> None:
        is_label = column in self.table.buses or column == "element"
        if not self._require_column(column):
            self.tidy[column] = np.ones(len(self.index), int if is_label else float)
        elif is_label:
            self._read_labels(column)
        else:
            self._read_finite(column, positive=column in self.table.positive)

    def _read_labels(self, column: str) -> None:
        labels = self._cells(column)
        if labels.dtype.kind not in "iu":
            values, unreadable = self._numbers(column)
            wrong = ~is_whole(values)
            reported = unreadable & self.in_service
            self._report(wrong & ~reported, column, "Set it to the index of an element.")
            labels = np.where(wrong, -1, values)
        self.tidy[column] = labels.astype(np.int64, copy=False)

    def _read_finite(self, column: str, positive: bool) -> None:
        values, unreadable = self._numbers(column)
        usable = np.abs(values) <= LARGEST
        if positive:
            usable &= values >= SMALLEST
        if np.count_nonzero(usable) < len(usable):
            # A controllable unit's present power is only where the search starts.
            is_start = self.name in UNIT_TABLES and column in _PRESENT_POWER
            needed = self.in_service & ~self.tidy["controllable"] if is_start else self.in_service
            absurd = ~usable & np.isfinite(values) & ((values > 0) | (not positive))
            cure = "Set it to a number above zero." if positive else "Set it to a finite number."
            self._report(~usable & ~absurd & ~unreadable & needed, column, cure)
            self._report(absurd & self.in_service, column, ABSURD)
            # pandapower multiplies rows out of service by zero, which does not remove a NaN.
            values = np.where(usable, values, 0.0 if is_start else 1.0)
        self.tidy[column] = values

    def _read_with_default(self, column: str, usual: float) -> None:
        values, _ = self._numbers(column)
        usable = np.abs(values) <= LARGEST
        if not usable.all():
            self._report(np.isinf(values) & self.in_service, column, "Set it to a finite number.")
            self._report(~usable & np.isfinite(values) & self.in_service, column, ABSURD)
            values = np.where(usable, values, usual)
        self.tidy[column] = values

    def _read_optional(self, column: str) -> None:
        values, _ = self._numbers(column)
        size = np.abs(values)
        if np.count_nonzero((size > LARGEST) | ((size < SMALLEST) & (size > 0))):
            values = plain_limits(values)
            if column in self.table.limits or column in _RATINGS:
                unreachable = values == (np.inf if column.startswith("min") else -np.inf)
                self._report(
                    unreachable & self.in_service, column, "Nothing can meet that. Leave it empty for no limit."
                )
            else:
                self._report(np.isinf(values) & self.in_service, column, ABSURD)
                values = np.where(np.isinf(values), np.nan, values)
        self.tidy[column] = values

    def _read_text(self, column: str) -> None:
        if self._require_column(column):
            self.tidy[column] = texts(self._cells(column))
        else:
            self.tidy[column] = np.full(len(self.index), None)

    def _read_index(self) -> pd.Index:
        index = self.index
        is_cost = self.name.endswith("_cost")  # nothing refers to a cost row, so any labels will do
        if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"):
            labels = np.array([number(label) for label in index], float)
            if is_whole(labels).all():
                index = pd.Index(labels.astype(np.int64))
            elif not is_cost:
                label = index[np.argmin(is_whole(labels))]
                text = "pandapower needs whole numbers as an index. Renumber the table."
                self.faults.append(f"{self.name} {label}: {text}")
                return pd.RangeIndex(len(index))
        if self.name == "trafo" and len(index) and np.array_equal(index, np.arange(len(index))):
            # With any other kind of index, pandas is slow at the masks of pandapower's tap code.
            return pd.RangeIndex(len(index))
        if index.has_duplicates and not is_cost:
            for label in index[index.duplicated()].unique():
                self.faults.append(f"{self.name} {label}: this index is used more than once. Give each row its own.")
        return index
