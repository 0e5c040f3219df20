"""Read untidy cells into a clean working copy of the net. The user's tables are never written to."""

import contextlib
import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from .. import private
from .schema import TABLES, TEXT_COLUMNS, Table

_EMPTY = {"", "nan", "none", "null", "<na>", "n/a", "na"}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "on", "1", "1.0", "wahr"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "off", "0", "0.0", "falsch"), 0.0),
}
_TAP_TEXT = ("tap_side", "tap_changer_type", "tap2_side", "tap2_changer_type")


def working_copy(net: pp.pandapowerNet, faults: list[str]) -> pp.pandapowerNet:
    """A shallow copy of the net whose tables have plain types. What cannot be read is added to `faults`."""
    work = copy.copy(net)
    for name, table in TABLES.items():
        if isinstance(net.get(name), pd.DataFrame):
            work[name] = _Reader(name, net[name], faults).clean(table)
        else:
            faults.append(f"net.{name} is not a table. Load the net with pandapower's own readers.")
    for name, frame in private.other_elements(net):
        # These are refused if in service, but pandapower still indexes with their columns.
        if frame.in_service.dtype != bool or frame.index.dtype.kind != "i":
            labels = tuple(column for column in frame if column.removesuffix("_dc").endswith("bus"))
            work[name] = _Reader(name, frame.infer_objects(), faults).clean(Table(labels))
            work[name] = (
                work[name]
                if len(frame)
                else work[name].astype(dict.fromkeys(frame.columns.difference([*labels, "in_service"]), float))
            )
    for name in ("profiles", "loadcases", "output_writer", "_ppc"):  # large, and of no use to a power flow
        work.pop(name, None)
    if isinstance(net.get("controller"), pd.DataFrame) and len(net.controller):
        work["controller"] = net.controller.iloc[:0].copy()
    for name in ("sn_mva", "f_hz"):
        work[name] = _number(net.get(name))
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


def is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _EMPTY
    return pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def _number(cell: Any) -> float | None:
    try:
        return np.nan if is_empty(cell) else float(cell)
    except (TypeError, ValueError):
        return None


def flag(cell: Any) -> float | None:
    """1.0, 0.0, NaN for an empty cell, or None for anything else."""
    return np.nan if is_empty(cell) else _FLAGS.get(str(cell).strip().lower())


def _typed_if_empty(name: str, frame: pd.DataFrame, table: Table) -> pd.DataFrame | None:
    """Most tables are empty, and as pandapower made them. Reading their columns one by one would be the larger cost."""
    kinds = dict(zip(frame.columns, (dtype.kind for dtype in frame.dtypes), strict=True))
    flags = [*table.flags, *(["in_service"] if table.in_service else [])]
    typed = all(kinds.get(column) == "b" for column in flags) and all(
        kinds.get(column, "f") in "fiu" for column in table.numbers
    )
    complete = all(
        column in kinds for column in (*table.buses, *table.required, *table.positive, *TEXT_COLUMNS.get(name, ()))
    )
    return frame.copy() if typed and complete and frame.index.dtype.kind == "i" else None


class _Reader:
    def __init__(self, name: str, frame: pd.DataFrame, faults: list[str]) -> None:
        self.name, self.frame, self.faults = name, frame, faults
        self.changed: dict[str, Array] = {}
        self.active = np.ones(len(frame), bool)

    def clean(self, table: Table) -> pd.DataFrame:
        frame = self.frame
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            self.faults.append(f"net.{self.name} has the column {twice} twice. Keep one.")
            frame = self.frame = frame.loc[:, ~frame.columns.duplicated()]
        if not len(frame) and (typed := _typed_if_empty(self.name, frame, table)) is not None:
            return typed
        if table.in_service:
            self.active = self._flags("in_service", None)
        for column, default in table.flags.items():
            self._flags(column, default)
        for column in (*table.buses, *table.required, *table.positive):
            self._required(column, table)
        for column in (*table.zero_if_empty, *table.optional):
            if column in frame:
                self._optional(column, column in table.zero_if_empty)
        for column in (*TEXT_COLUMNS.get(self.name, ()), *(c for c in _TAP_TEXT if c in frame)):
            self._text(column)
        clean = frame.copy()
        for column, values in self.changed.items():
            clean[column] = values
        clean.index = self._index()
        return clean

    def _fault(self, rows: Array, column: str, cure: str) -> None:
        for row in np.flatnonzero(rows):
            cell = self.frame[column].iloc[row]
            shown = "empty" if is_empty(cell) else repr(cell) if isinstance(cell, str) else cell
            self.faults.append(f"{self.name} {self.frame.index[row]}: {column} is {shown}. {cure}")

    def _present(self, column: str) -> bool:
        if column not in self.frame and len(self.frame):
            self.faults.append(f"net.{self.name} has no column {column}. Add it.")
        return column in self.frame

    def _keep(self, column: str, values: Array) -> None:
        before = self.frame[column]
        if before.dtype != np.float64 or not np.array_equal(before.to_numpy(), values, equal_nan=True):
            self.changed[column] = values

    def _numbers(self, column: str) -> tuple[Array, Array]:
        """The column as floats, and which of its cells could be read."""
        cells = self.frame[column].to_numpy()
        if cells.dtype.kind in "fiubO":
            with contextlib.suppress(TypeError, ValueError):
                return cells.astype(float, copy=False), np.ones(len(cells), bool)
        read = [_number(cell) for cell in cells]
        readable = np.array([value is not None for value in read], bool)
        self._fault(~readable & self.active, column, "Write a number, with a point for decimals.")
        return np.array(read, float), readable

    def _flags(self, column: str, default: bool | None) -> Array:
        if column not in self.frame:
            if default is None:
                self._present(column)
            values = np.full(len(self.frame), default is not False)
        elif self.frame[column].dtype == bool:
            return self.frame[column].to_numpy()
        else:
            read = [flag(cell) for cell in self.frame[column].to_numpy()]
            numbers = np.array(read, float)
            wrong = np.isnan(numbers) if default is None else np.array([value is None for value in read], bool)
            self._fault(wrong & self.active, column, "Set it to True or False.")
            values = np.where(np.isnan(numbers), bool(default), numbers == 1)
        self.changed[column] = values
        return values

    def _required(self, column: str, table: Table) -> None:
        is_label = column in table.buses or column == "element"
        if not self._present(column):
            self.changed[column] = np.ones(len(self.frame), int if is_label else float)
            return
        values, readable = self._numbers(column)
        wrong, needed = ~np.isfinite(values), self.active
        if is_label:
            wrong |= values != np.floor(values)
            self._fault(wrong & (readable | ~needed), column, "Set it to the index of an element.")
            if self.frame[column].to_numpy().dtype.kind not in "iu" or not isinstance(
                self.frame[column].dtype, np.dtype
            ):
                self.changed[column] = np.where(wrong, -1, values).astype(np.int64)
            return
        if column in table.positive:
            wrong |= values <= 0
        if wrong.any():
            is_start = column in ("p_mw", "q_mvar", "scaling") and "controllable" in table.flags
            if is_start:  # a controllable unit's present power is only where the search starts
                needed = needed & ~self._flags("controllable", table.flags["controllable"])
            cure = "Set it to a number above zero." if column in table.positive else "Set it to a finite number."
            self._fault(wrong & readable & needed, column, cure)
            # pandapower multiplies rows out of service by zero, which does not remove a NaN.
            values = np.where(wrong, 0.0 if is_start else 1.0, values)
        self._keep(column, values)

    def _optional(self, column: str, zero_if_empty: bool) -> None:
        values, _ = self._numbers(column)
        if zero_if_empty and not np.isfinite(values).all():
            self._fault(np.isinf(values) & self.active, column, "Set it to a finite number.")
            values = np.where(np.isfinite(values), values, 0.0)
        self._keep(column, values)

    def _text(self, column: str) -> None:
        cells = np.full(len(self.frame), None, object)
        if self._present(column):
            for row, cell in enumerate(self.frame[column].to_numpy()):
                text = cell.strip() if isinstance(cell, str) else cell
                cells[row] = None if is_empty(text) else text
        self.changed[column] = cells

    def _index(self) -> pd.Index:
        index = self.frame.index
        if not (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"):
            labels = np.array([_number(label) for label in index], float)
            if (labels == np.floor(labels)).all() and np.isfinite(labels).all():
                index = pd.Index(labels.astype(np.int64))
            elif not self.name.endswith("_cost"):
                label = index[np.flatnonzero(~np.isfinite(labels) | (labels != np.floor(labels)))[0]]
                self.faults.append(
                    f"{self.name} {label}: pandapower needs whole numbers as an index. Renumber the table."
                )
                return pd.RangeIndex(len(index))
        if index.has_duplicates and not self.name.endswith("_cost"):
            for label in index[index.duplicated()].unique():
                self.faults.append(f"{self.name} {label}: this index is used more than once. Give each row its own.")
        return index
