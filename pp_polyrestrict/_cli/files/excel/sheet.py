"""One sheet's cells as a table, wherever its headings and its index have been moved to."""

import difflib
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

from ...._adapter import TABLES, TAP_TEXT, TEXT_COLUMNS, is_empty, is_whole, number, plain_name, shown
from ..dtypes import in_saved_type
from ..guards import FileError
from .workbook import NoValue, Percentage, Rows

Dtypes: TypeAlias = dict[Any, str]  # as they were saved, by column

SETTINGS = ("dtypes", "parameters", "user_pf_options")
_FREE_TEXT = ("name", "type", "zone", "std_type")
_ALIKE = 0.85  # by difflib's ratio: a letter or two in a name of a dozen
_PERCENT_DIGITS = 12  # 100 * 0.07 is 7.000000000000001


class Renaming(NamedTuple):
    given: Any
    meant: str


def find_renaming(unknown: list[Any], absent: list[str], saved: Collection[str]) -> Renaming | None:
    """An unknown name may stand for an absent one that is spelt much the same, or for one that was saved."""
    for given in unknown:
        if close := difflib.get_close_matches(plain_name(given), absent, n=1, cutoff=_ALIKE):
            return Renaming(given, close[0])
    lost = [name for name in absent if name in saved]
    return Renaming(unknown[0], lost[0]) if unknown and lost else None


class _Place(NamedTuple):
    """Where a cell is."""

    column: int  # from 0
    row: int  # from 1, as the spreadsheet shows it

    def __str__(self) -> str:
        return f"cell {get_column_letter(self.column + 1)}{self.row}"


class Sheet:
    """The reader of the sheet that holds the table `name`. `where` names that sheet in errors."""

    def __init__(self, where: str, name: str, dtypes: Dtypes, usual_columns: Collection[str]) -> None:
        self._where = where
        self._name = name
        self._dtypes = dtypes
        self._read_columns = (*TABLES[name].columns, *TEXT_COLUMNS.get(name, ()), *TAP_TEXT) if name in TABLES else ()
        self._known_columns = {*self._read_columns, *usual_columns, *dtypes}

    def table(self, rows: Rows) -> pd.DataFrame:
        """The headings are in the first row that has a known one, below any title."""
        top = next((k for k, row in rows.items() if self._is_header(row)), next(iter(rows), 0))
        body = _padded({k: row for k, row in rows.items() if k >= top})
        header = body.pop(top, [None])
        used = [
            place for place in range(len(header)) if any(row[place] is not None for row in (header, *body.values()))
        ]
        index_place = self._index_place(header, used if body else [0])
        headings = self._headings({place: header[place] for place in used if place != index_place})
        labels = [self._label(row[index_place], _Place(index_place, k)) for k, row in body.items()]
        columns = {}
        for place, column in headings.items():
            cells = [self._cell(row[place], column, row[index_place], _Place(place, k)) for k, row in body.items()]
            columns[column] = in_saved_type(pd.Series(cells, dtype=object), self._dtype(column))
        index = pd.Index(labels, dtype=None if body else np.int64)
        return pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)

    def _is_header(self, row: list[Any]) -> bool:
        return not self._known_columns or any(plain_name(cell) in self._known_columns for cell in row[1:])

    def _index_place(self, header: list[Any], used: list[int]) -> int:
        """The index is the first column in use or, if the columns were moved, the only one without a heading."""
        first = used[0]
        if self._name not in TABLES or plain_name(header[first]) not in self._known_columns:
            return first
        headless = [place for place in used if header[place] is None]
        if len(headless) != 1:
            fault = f"the first column must hold the index, but it is {header[first]!r}. Put the index before it."
            raise FileError(f"{self._where}: {fault}")
        return headless[0]

    def _headings(self, header: dict[int, Any]) -> dict[int, Any]:
        """The name of each column, by its place."""
        names: dict[int, Any] = {}
        for place, heading in header.items():
            name = self._column_name(place, heading)
            if name in names.values():
                raise FileError(f"{self._where} has the column {name} twice. Keep one.")
            names[place] = name
        unknown = [name for name in names.values() if name not in self._known_columns]
        absent = [name for name in self._read_columns if name not in names.values()]
        if renaming := find_renaming(unknown, absent, self._dtypes):
            raise FileError(
                f"{self._where}: {renaming.given!r} is not a column that is read, and there is no column "
                f"{renaming.meant}. Name it {renaming.meant}, or add an empty column of that name."
            )
        return names

    def _column_name(self, place: int, heading: Any) -> Any:
        if heading is None:
            return f"column {get_column_letter(place + 1)}"
        name = _as_typed(heading)
        if name not in self._known_columns and plain_name(name) in self._known_columns:
            return plain_name(name)
        return name

    def _dtype(self, column: Any) -> str | None:
        is_free_text = column in _FREE_TEXT and self._name in TABLES
        return self._dtypes.get(column, "object" if is_free_text else None)

    def _label(self, cell: Any, place: _Place) -> Any:
        """A row's index, which must be whole: pandapower would cast 1.5 to 1."""
        label = _as_typed(cell)
        if self._name not in TABLES or self._name.endswith("_cost"):
            return label
        value = number(label)
        if value is None or not is_whole(np.array(value)):
            raise FileError(f"{self._where}, {place}: the index is {shown(label)}. Give the row a whole number.")
        return int(value)

    def _cell(self, cell: Any, column: Any, label: Any, place: _Place) -> Any:
        if isinstance(cell, NoValue):
            if self._bears_on_model(column):
                raise FileError(f"{self._where}, {place}: {column} of {self._name} {label} {cell.fault}.")
            return cell.text  # pp.to_excel saves a name such as "=E1" as a formula
        if isinstance(cell, Percentage):
            return round(100 * cell, _PERCENT_DIGITS) if "percent" in str(column) else float(cell)
        if cell is None or (column == "geo" and is_empty(cell)):
            return np.nan
        return cell

    def _bears_on_model(self, column: Any) -> bool:
        is_read_whole = self._name in SETTINGS or self._name.endswith(("_characteristic_table", "_curve_table"))
        return column in self._read_columns or (is_read_whole and column not in _FREE_TEXT)


def _padded(rows: Rows) -> Rows:
    """The rows, filled up with empty cells to one length."""
    width = max(map(len, rows.values()), default=1)
    return {k: row + [None] * (width - len(row)) for k, row in rows.items()}


def _as_typed(cell: Any) -> Any:
    return cell.text if isinstance(cell, NoValue) else cell
