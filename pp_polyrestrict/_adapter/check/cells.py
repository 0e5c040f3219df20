"""Read untidy cells into a clean working copy of the net. The user's tables are never written to."""

import copy
import functools
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from .. import private
from .schema import TABLES, TAP_SIDES, TAP_TEXT, TEXT_COLUMNS, UNIT_TABLES, Table
from .values import flag, is_whole, number, numbers, plain_name, shown, texts

REFUSED = "refused"  # the working copy's column for what was in service, in the tables that are not modelled


def working_copy(net: pp.pandapowerNet, faults: list[str]) -> pp.pandapowerNet:
    """A shallow copy of the net whose tables have plain types. What cannot be read is added to `faults`."""
    work = copy.copy(net)
    for name, table in TABLES.items():
        frame = net.get(name)
        if not isinstance(frame, pd.DataFrame):
            faults.append(f"net.{name} is not a table. Load the net with pandapower's own readers.")
        elif len(frame.index):
            work[name] = _Reader(name, frame, faults).clean(table)
        else:
            work[name] = _empty_table(name, tuple(frame.columns.tolist())).copy(deep=False)
    for name, frame in private.other_elements(net):
        work[name] = _switched_off(name, frame, faults)
    for name in ("profiles", "loadcases", "output_writer", "_ppc"):  # large, and of no use to a power flow
        work.pop(name, None)
    if isinstance(net.get("controller"), pd.DataFrame) and len(net.controller):
        work["controller"] = net.controller.iloc[:0].copy()
    for name in ("sn_mva", "f_hz"):
        work[name] = number(net.get(name))
        if work[name] is None or not 0 < work[name] < np.inf:
            faults.append(f"net.{name} is {net.get(name)!r}. Set it to a positive number.")
    return work


def scratch_copy(work: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy that `pp.runpp` may be run on. For DC links, even out of service, it adds rows to two tables."""
    net = copy.copy(work)
    for link, helper in (("dcline", "gen"), ("vsc_stacked", "vsc"), ("b2b_vsc", "vsc")):
        if len(net.get(link, ())):
            net[helper] = net[helper].copy()
    return net


@functools.lru_cache(maxsize=256)
def _empty_table(name: str, columns: tuple[Any, ...]) -> pd.DataFrame:
    """Most tables are empty. With no cells to read, only the names of their columns matter."""
    frame = pd.DataFrame(index=pd.Index([], np.int64), columns=columns)
    return _Reader(name, frame, []).clean(TABLES[name]).copy()  # the copy joins its columns in a few blocks


@functools.lru_cache(maxsize=256)
def _misspelt(name: str, table: Table, columns: tuple[Any, ...]) -> tuple[str, ...]:
    """Limits, prices and flags may be missing, so nothing else would notice."""
    meant = {column: plain_name(column) for column in columns if plain_name(column) not in columns}
    text = "net.{} has a column {!r}, which is not read. Name it {}."
    return tuple(text.format(name, column, plain) for column, plain in meant.items() if plain in table.columns)


def _switched_off(name: str, frame: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    """A table that is not modelled, out of service so that the rest of the net can be read and refused with it.

    pandapower still indexes with its columns, so they need plain types.
    """
    if not len(frame.index) and frame.index.dtype.kind == "i" and frame["in_service"].dtype.kind == "b":
        return frame
    labels = tuple(column for column in frame if str(column).removesuffix("_dc").endswith("bus"))
    clean = _Reader(name, frame.infer_objects(), faults).clean(Table(labels))
    if not len(clean):
        return clean.astype(dict.fromkeys(frame.columns.difference([*labels, "in_service"]), float))
    return clean.assign(**{REFUSED: clean.in_service, "in_service": False})


class _Reader:
    """Works on plain arrays, and replaces only the columns that change: a step in pandas costs more than a check."""

    def __init__(self, name: str, frame: pd.DataFrame, faults: list[str]) -> None:
        self.name, self.index, self.faults = name, frame.index, faults
        if frame.columns.has_duplicates:
            twice = frame.columns.duplicated()
            faults.append(f"net.{name} has the column {frame.columns[twice][0]} twice. Keep one.")
            frame = frame.loc[:, ~twice]
        self.frame, self.own = frame, private.column_arrays(frame)
        self.given = dict(self.own)
        self.tidy: dict[str, Array] = {}
        self.active, self.no_rows = np.ones(len(self.index), bool), np.zeros(len(self.index), bool)

    def clean(self, table: Table) -> pd.DataFrame:
        self.faults += _misspelt(self.name, table, tuple(self.own))
        if self.name == "load":
            self._split_shares()
        if table.in_service:
            self.active = self._flags("in_service", None)
        for column, default in table.flags.items():
            self._flags(column, default)
        for column in (*table.buses, *table.required, *table.positive):
            self._required(column, table)
        for column, usual in (*((column, 0.0) for column in table.zero_if_empty), *table.usual.items()):
            if column in self.given:
                self._usual_if_empty(column, usual)
        for column in table.optional:
            if column in self.given:
                self._optional(column, column in table.limits)
        for column in TEXT_COLUMNS.get(self.name, ()):
            self._text(column)
        if self.name in TAP_SIDES:
            self._taps(table)
        clean = self.frame.copy()  # a region outlives the call, and must not follow later edits of the net
        if (index := self._index()) is not self.index:
            clean.index = index
        for column, values in self.tidy.items():
            if values is not self.own.get(column):
                clean[column] = values
        return clean

    def _cells(self, column: str) -> Array:
        return np.asarray(self.given[column])

    def _fault(self, rows: Array, column: str, cure: str) -> None:
        for row in rows.nonzero()[0]:
            self.faults.append(f"{self.name} {self.index[row]}: {column} is {shown(self._cells(column)[row])}. {cure}")

    def _present(self, column: str) -> bool:
        if column not in self.given and len(self.index):
            self.faults.append(f"net.{self.name} has no column {column}. Add it.")
        return column in self.given

    def _split_shares(self) -> None:
        """Older nets have one share of voltage dependence for P and Q together."""
        for kind in "zi" if private.SPLIT_LOAD_SHARES else ():
            for part in "pq":
                old = self.given.get(f"const_{kind}_percent", np.zeros(len(self.index)))
                self.given.setdefault(f"const_{kind}_{part}_percent", old)

    def _taps(self, table: Table) -> None:
        for column in TAP_TEXT:
            if column in self.given:
                self._text(column)
        splines = [self._flags(column, False).any() for column in table.old_flags if column in self.given]
        if any(splines) and "tap_dependency_table" not in self.given:
            # pandapower follows the splines of a 2.x net only while the newer column is missing.
            del self.tidy["tap_dependency_table"]

    def _numbers(self, column: str) -> tuple[Array, Array]:
        if (values := self._cells(column)).dtype == np.float64:
            return values, self.no_rows
        values, unreadable = numbers(values)
        self._fault(unreadable & self.active, column, "Write a number, with a point for decimals.")
        return values, unreadable

    def _flags(self, column: str, default: bool | None) -> Array:
        if column not in self.given:
            if default is None:
                self._present(column)
            values = np.full(len(self.index), default is not False)
        elif (values := self._cells(column)).dtype.kind != "b":
            read = [flag(cell) for cell in values]
            truth = np.array(read, float)
            wrong = np.isnan(truth) if default is None else np.array([value is None for value in read], bool)
            self._fault(wrong & self.active, column, "Set it to True or False.")
            values = np.where(np.isnan(truth), bool(default), truth == 1)
        self.tidy[column] = values
        return values

    def _required(self, column: str, table: Table) -> None:
        is_label = column in table.buses or column == "element"
        if not self._present(column):
            self.tidy[column] = np.ones(len(self.index), int if is_label else float)
        elif is_label:
            self._label(column)
        else:
            self._finite(column, column in table.positive)

    def _label(self, column: str) -> None:
        values = self._cells(column)
        if values.dtype.kind not in "iu":
            values, unreadable = self._numbers(column)
            wrong = ~is_whole(values)
            self._fault(wrong & ~(unreadable & self.active), column, "Set it to the index of an element.")
            values = np.where(wrong, -1, values)
        self.tidy[column] = values.astype(np.int64, copy=False)

    def _finite(self, column: str, positive: bool) -> None:
        values, unreadable = self._numbers(column)
        right = np.isfinite(values) & (values > 0) if positive else np.isfinite(values)
        if np.count_nonzero(right) < len(right):
            # A controllable unit's present power is only where the search starts.
            is_start = self.name in UNIT_TABLES and column in ("p_mw", "q_mvar", "scaling")
            needed = self.active & ~self.tidy["controllable"] if is_start else self.active
            cure = "Set it to a number above zero." if positive else "Set it to a finite number."
            self._fault(~right & ~unreadable & needed, column, cure)
            # pandapower multiplies rows out of service by zero, which does not remove a NaN.
            values = np.where(right, values, 0.0 if is_start else 1.0)
        self.tidy[column] = values

    def _usual_if_empty(self, column: str, usual: float) -> None:
        values, _ = self._numbers(column)
        if not np.isfinite(values).all():
            self._fault(np.isinf(values) & self.active, column, "Set it to a finite number.")
            values = np.where(np.isfinite(values), values, usual)
        self.tidy[column] = values

    def _optional(self, column: str, is_limit: bool) -> None:
        values = self.tidy[column] = self._numbers(column)[0]
        if is_limit and np.count_nonzero(unreachable := values == (np.inf if column.startswith("min") else -np.inf)):
            self._fault(unreachable & self.active, column, "Nothing can meet that. Leave it empty for no limit.")

    def _text(self, column: str) -> None:
        self.tidy[column] = texts(self._cells(column)) if self._present(column) else np.full(len(self.index), None)

    def _index(self) -> pd.Index:
        index, is_cost = self.index, self.name.endswith("_cost")
        if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"):
            labels = np.array([number(label) for label in index], float)
            if is_whole(labels).all():
                index = pd.Index(labels.astype(np.int64))
            elif not is_cost:
                label = index[np.argmin(is_whole(labels))]
                self.faults.append(
                    f"{self.name} {label}: pandapower needs whole numbers as an index. Renumber the table."
                )
                return pd.RangeIndex(len(index))
        if self.name == "trafo" and len(index) and np.array_equal(index, counted := pd.RangeIndex(len(index))):
            return counted  # with any other kind of index, pandas is slow at the masks of pandapower's tap code
        if index.has_duplicates and not is_cost:
            for label in index[index.duplicated()].unique():
                self.faults.append(f"{self.name} {label}: this index is used more than once. Give each row its own.")
        return index
