"""The table of needs, checked against the net and the time steps."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import OptionError
from ...._model.arrays import Indices, Mask, Reals, Texts
from ...check.values import LARGEST, is_empty, number, plain_name, shown
from ..columns import Columns
from ..profiles.windows import Timeline, UnusableLabel

NEED_COLUMNS = ("element", "start", "end", "e_mwh")
_TABLES = ("load", "asymmetric_load")


@dataclass(frozen=True, eq=False)
class NeedTable:
    """The arrays have an entry for each row of the user's table."""

    given: pd.DataFrame
    et: Texts
    element: Indices
    table_row: Indices  # of the element, in its own table
    e_mwh: Reals
    steps: Mask  # needs by time steps

    def __len__(self) -> int:
        return len(self.e_mwh)

    def name(self, k: int) -> str:
        return f"{self.et[k]} {self.element[k]}"

    def fault(self, k: int, text: str) -> OptionError:
        return _row_fault(self.given, k, text)


class _Need(NamedTuple):
    et: str
    table_row: int
    start: float  # a moment of the timeline
    end: float
    e_mwh: float


class _Unusable(Exception):
    """What is wrong with one row."""


def read_needs(columns: Columns, table: pd.DataFrame, steps: pd.Index) -> NeedTable:
    """Raise an OptionError for the first row that makes no sense. Further columns, such as a name, are left alone."""
    timeline = Timeline(steps)
    needs = []
    for k, cells in enumerate(_rows(table)):
        try:
            needs.append(_read_need(columns, timeline, cells))
        except _Unusable as fault:
            raise _row_fault(table, k, str(fault)) from None
    read = NeedTable(
        given=table.copy(),
        et=np.array([need.et for need in needs], str),
        element=np.array([columns.index(need.et)[need.table_row] for need in needs], np.int64),
        table_row=np.array([need.table_row for need in needs], int),
        e_mwh=np.array([need.e_mwh for need in needs], float),
        steps=np.array([timeline.between(need.start, need.end) for need in needs], bool).reshape(-1, len(steps)),
    )
    _check_overlaps(read, needs)
    return read


def need_steps(table: pd.DataFrame, steps: pd.Index) -> list[tuple[tuple[str, int], Mask]]:
    """The (et, element) and the time steps of each row of a table that `read_needs` has taken."""
    timeline = Timeline(steps)
    found = []
    for cells in _rows(table):
        window = timeline.between(timeline.moment(cells["start"]), timeline.moment(cells["end"]))
        found.append(((_et(cells), int(float(cells["element"]))), window))
    return found


def needed_mwh(table: pd.DataFrame) -> Reals:
    """The energy of each row of a table that `read_needs` has taken."""
    return np.array([number(cells["e_mwh"]) for cells in _rows(table)], float)


def _row_fault(table: pd.DataFrame, k: int, text: str) -> OptionError:
    return OptionError(f"energy_needs, row {shown(table.index[k])}: {text}")


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    names = [plain_name(name) for name in table.columns]
    for name in (*NEED_COLUMNS, "et"):
        if names.count(name) > 1:
            raise OptionError(f"energy_needs has two columns {name}. Keep one.")
        if name not in names and name != "et" and len(table):
            wanted = ", ".join(NEED_COLUMNS)
            raise OptionError(f'energy_needs has no column {name}. Give {wanted}, and et if not "load".')
    return [dict(zip(names, cells, strict=True)) for cells in table.itertuples(index=False, name=None)]


def _read_need(columns: Columns, timeline: Timeline, cells: dict[str, Any]) -> _Need:
    et = _et(cells)
    table_row = _table_row(columns, et, cells["element"])
    e_mwh = number(cells["e_mwh"])
    if e_mwh is None or not 0 <= e_mwh <= LARGEST:
        raise _Unusable(f"e_mwh is {shown(cells['e_mwh'])}. Give a finite number, 0 or more.")

    start = _moment(timeline, cells, "start")
    end = _moment(timeline, cells, "end")
    window = f"its start of {cells['start']} and its end of {cells['end']}"
    if end <= start:
        raise _Unusable(f"no time lies between {window}. Let the end come after the start.")
    if e_mwh > 0 and not timeline.between(start, end).any():
        steps = timeline.steps
        raise _Unusable(
            f"no time step begins between {window}, as the profiles run from {steps[0]} to {steps[-1]}. "
            "Correct the times, or drop the row."
        )
    return _Need(et, table_row, start, end, e_mwh)


def _et(cells: dict[str, Any]) -> str:
    return "load" if is_empty(cells.get("et")) else plain_name(cells["et"])


def _table_row(columns: Columns, et: str, element: Any) -> int:
    if et not in _TABLES:
        storage = " A storage takes final_soc, or a profile of min_e_mwh." if et == "storage" else ""
        raise _Unusable(f'et is {et!r}. Use "load" or "asymmetric_load".{storage}')
    if et not in columns.unit_tables:
        raise _Unusable(f"a balanced study keeps the power of an {et} as it is. Pass three_phase=True.")
    label = None if isinstance(element, bool | np.bool_) else number(element)
    if label is None or label not in columns.index(et):
        raise _Unusable(f"element is {shown(element)}, which is not in net.{et}. Give the index of a controllable one.")
    row = columns.index(et).get_loc(label)
    name = f"{et} {columns.index(et)[row]}"
    if not columns(et, "controllable")[row]:
        raise _Unusable(f"{name} is not controllable. Set controllable to True, and give it a max_p_mw.")
    if not columns(et, "in_service")[row]:
        raise _Unusable(f"{name} is out of service. Put it in service, or drop the row.")
    return row


def _moment(timeline: Timeline, cells: dict[str, Any], column: str) -> float:
    try:
        return timeline.moment(cells[column])
    except UnusableLabel as fault:
        raise _Unusable(f"{column} {fault}") from None


def _check_overlaps(table: NeedTable, needs: list[_Need]) -> None:
    order = sorted(range(len(needs)), key=needs.__getitem__)
    for first, second in pairwise(order):
        if table.name(first) == table.name(second) and needs[second].start < needs[first].end:
            other = shown(table.given.index[first])
            raise table.fault(
                second, f"it overlaps row {other}, which is of {table.name(first)} too. Join or part them."
            )
