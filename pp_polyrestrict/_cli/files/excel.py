"""pandapower's Excel files, which may have been edited by hand."""

import difflib
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from openpyxl.utils import get_column_letter
from pandapower.io_utils import from_dict_of_dfs

from ..._adapter.check.schema import TABLES, TAP_TEXT, TEXT_COLUMNS
from ..._adapter.check.values import is_empty, is_whole, number, plain_name, shown
from ..._errors import PolyrestrictWarning
from .dtypes import typed
from .guards import FileError, check_modules
from .workbook import NoValue, Percentage, Rows, read_workbook

_SETTINGS = ("dtypes", "parameters", "user_pf_options")
_ENDINGS = ("_std_types", "_profiles", "characteristic", "_characteristic_table", "_curve_table")
_FREE_TEXT = ("name", "type", "zone", "std_type")
Dtypes = dict[str, dict[Any, str]]  # as they were saved, by table and column


def from_excel(path: Path, content: bytes) -> pp.pandapowerNet:
    sheets, net = read_workbook(path, content), pp.create_empty_network()
    for rows in sheets.values():
        check_modules(path, list(rows.values()))
    saved = _saved_dtypes(path, sheets)
    tables = {}
    for name, title in _table_titles(path, sheets, saved, net).items():
        usual = net[name].columns if isinstance(net.get(name), pd.DataFrame) else ()
        tables[name] = _Sheet(f"{path}, sheet {title}", name, saved.get(name, {}), usual).table(sheets[title])
    if list(tables.get("parameters", ())) == ["parameter"]:  # pandapower 1 has a row for each
        tables["parameters"] = tables["parameters"].T.reset_index(drop=True)
    # Without the sheet of types, pandapower casts no column.
    return from_dict_of_dfs({name: table for name, table in tables.items() if name != "dtypes"}, net)


def _saved_dtypes(path: Path, sheets: dict[str, Rows]) -> Dtypes:
    saved: Dtypes = {}
    for title, rows in sheets.items():
        if plain_name(title) == "dtypes":
            table = _Sheet(f"{path}, sheet {title}", "dtypes", {}, ("element", "column", "dtype")).table(rows)
            for name, column, dtype in table.reindex(columns=["element", "column", "dtype"]).dropna().to_numpy():
                saved.setdefault(name, {})[column] = dtype
    return saved


def _table_titles(path: Path, sheets: dict[str, Rows], saved: Dtypes, net: pp.pandapowerNet) -> dict[str, str]:
    """The title of each table's sheet."""
    known = {*(name for name in net if isinstance(net[name], pd.DataFrame)), *saved, *_SETTINGS}
    titles, others = dict[str, str](), []
    for title in (title for title, rows in sheets.items() if rows):
        name = title if title in known else plain_name(title)
        if name in titles:
            raise FileError(f"{path}: the sheets {titles[name]!r} and {title!r} are both net.{name}. Keep one.")
        if name in ("bus_geodata", "line_geodata"):  # pandapower 3 cannot take these
            continue
        if name in known or name.endswith(_ENDINGS):
            titles[name] = title
        else:
            others.append(title)
    absent = [name for name in (*TABLES, *_SETTINGS[1:]) if name not in titles]
    if renamed := _renamed(others, absent, saved):
        raise FileError(
            f"{path}: the sheet {renamed[0]!r} is no pandapower table, and there is no sheet {renamed[1]}. "
            f"Name it {renamed[1]}, or remove it."
        )
    if "bus" not in titles:
        raise FileError(f"{path} has no sheet named bus, so it is not a pandapower net. Save the net with pp.to_excel.")
    if others:
        text = f"{path}: left out, as no pandapower table has such a name: the sheet {', '.join(map(repr, others))}."
        warnings.warn(text, PolyrestrictWarning, stacklevel=2)
    return titles


def _renamed(unknown: list[Any], absent: list[str], saved: Collection[str]) -> tuple[Any, str] | None:
    """An unknown name, and the absent one that it may stand for: it is spelt much the same, or that one was saved."""
    for given in unknown:
        if close := difflib.get_close_matches(plain_name(given), absent, 1, 0.85):
            return given, close[0]
    lost = [name for name in absent if name in saved]
    return (unknown[0], lost[0]) if unknown and lost else None


class _Sheet:
    def __init__(self, where: str, name: str, dtypes: dict[Any, str], usual: Collection[str]) -> None:
        self.where, self.name, self.dtypes = where, name, dtypes
        self.read = (*TABLES[name].columns, *TEXT_COLUMNS.get(name, ()), *TAP_TEXT) if name in TABLES else ()
        self.known = {*self.read, *usual, *dtypes}

    def table(self, rows: Rows) -> pd.DataFrame:
        """The headings are in the first row that has a known one, below any title."""
        top = next((k for k, row in rows.items() if self._is_header(row)), next(iter(rows), 0))
        width = max((len(row) for k, row in rows.items() if k >= top), default=1)
        padded = {k: row + [None] * (width - len(row)) for k, row in rows.items() if k >= top}
        header = padded.pop(top, [None])
        used = [j for j in range(len(header)) if any(row[j] is not None for row in (header, *padded.values()))]
        i = self._index_column(header, used if padded else [0])
        headings = self._headings({j: header[j] for j in used if j != i})
        index = pd.Index([self._label(row[i], i, k) for k, row in padded.items()], dtype=None if padded else np.int64)
        columns = {}
        for j, column in headings.items():
            cells = [self._cell(row[j], column, row[i], j, k) for k, row in padded.items()]
            dtype = self.dtypes.get(column, "object" if column in _FREE_TEXT and self.name in TABLES else None)
            columns[column] = typed(pd.Series(cells, dtype=object), dtype)
        return pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)

    def _is_header(self, row: list[Any]) -> bool:
        return not self.known or any(plain_name(cell) in self.known for cell in row[1:])

    def _index_column(self, header: list[Any], used: list[int]) -> int:
        """The first in use or, if the columns were moved, the only one without a heading."""
        if self.name not in TABLES or plain_name(header[used[0]]) not in self.known:
            return used[0]
        if len(headless := [j for j in used if header[j] is None]) != 1:
            text = f"the first column must hold the index, but it is {header[used[0]]!r}. Put the index before it."
            raise FileError(f"{self.where}: {text}")
        return headless[0]

    def _headings(self, header: dict[int, Any]) -> dict[int, Any]:
        """The name of each column, by its position."""
        names: dict[int, Any] = {}
        for j, given in header.items():
            name = f"column {get_column_letter(j + 1)}" if given is None else getattr(given, "text", given)
            name = plain_name(name) if name not in self.known and plain_name(name) in self.known else name
            if name in names.values():
                raise FileError(f"{self.where} has the column {name} twice. Keep one.")
            names[j] = name
        unknown = [name for name in names.values() if name not in self.known]
        if renamed := _renamed(unknown, [name for name in self.read if name not in names.values()], self.dtypes):
            raise FileError(
                f"{self.where}: {renamed[0]!r} is not a column that is read, and there is no column {renamed[1]}. "
                f"Name it {renamed[1]}, or add an empty column of that name."
            )
        return names

    def _place(self, j: int, row: int) -> str:
        return f"{self.where}, cell {get_column_letter(j + 1)}{row}"

    def _label(self, cell: Any, j: int, row: int) -> Any:
        """pandapower would cast the index 1.5 to 1."""
        label = getattr(cell, "text", cell)
        if self.name not in TABLES or self.name.endswith("_cost"):
            return label
        value = number(label)
        if value is None or not is_whole(np.array(value)):
            raise FileError(f"{self._place(j, row)}: the index is {shown(label)}. Give the row a whole number.")
        return int(value)

    def _cell(self, cell: Any, column: Any, label: Any, j: int, row: int) -> Any:
        if isinstance(cell, NoValue):
            bears_on_model = self.name in _SETTINGS or self.name.endswith("_characteristic_table")
            if column in self.read or (bears_on_model and column not in _FREE_TEXT):
                raise FileError(f"{self._place(j, row)}: {column} of {self.name} {label} {cell.fault}.")
            return cell.text  # pp.to_excel saves a name such as "=E1" as a formula
        if isinstance(cell, Percentage):
            return round(100 * cell, 12) if "percent" in str(column) else float(cell)
        return np.nan if cell is None or (column == "geo" and is_empty(cell)) else cell
