"""Which sheet of a workbook is which table of the net."""

import warnings
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from ...._adapter import TABLES, plain_name
from ...._errors import PolyrestrictWarning
from ..guards import FileError, check_modules
from .sheet import SETTINGS, Dtypes, Sheet, find_renaming
from .workbook import Rows, read_workbook

_TABLE_ENDINGS = ("_std_types", "_profiles", "characteristic", "_characteristic_table", "_curve_table")
_OLD_GEODATA = ("bus_geodata", "line_geodata")  # pandapower 3 cannot take these
_DTYPE_COLUMNS = ["element", "column", "dtype"]


def from_excel(path: Path, content: bytes) -> pp.pandapowerNet:
    sheets = read_workbook(path, content)
    for rows in sheets.values():
        check_modules(path, list(rows.values()))
    net = pp.create_empty_network()
    saved = _saved_dtypes(path, sheets)
    tables = {}
    for name, title in _table_titles(path, sheets, saved, net).items():
        usual_columns = net[name].columns if isinstance(net.get(name), pd.DataFrame) else ()
        sheet = Sheet(f"{path}, sheet {title}", name, saved.get(name, {}), usual_columns)
        tables[name] = sheet.table(sheets[title])
    if list(tables.get("parameters", ())) == ["parameter"]:  # pandapower 1 has a row for each
        tables["parameters"] = tables["parameters"].T.reset_index(drop=True)
    tables.pop("dtypes", None)  # without the sheet of types, pandapower casts no column
    return from_dict_of_dfs(tables, net)


def _saved_dtypes(path: Path, sheets: dict[str, Rows]) -> dict[str, Dtypes]:
    """The types that the columns were saved with, by table."""
    saved: dict[str, Dtypes] = {}
    for title, rows in sheets.items():
        if plain_name(title) != "dtypes":
            continue
        table = Sheet(f"{path}, sheet {title}", "dtypes", {}, _DTYPE_COLUMNS).table(rows)
        for name, column, dtype in table.reindex(columns=_DTYPE_COLUMNS).dropna().to_numpy():
            saved.setdefault(name, {})[column] = dtype
    return saved


def _table_titles(
    path: Path, sheets: dict[str, Rows], saved: dict[str, Dtypes], net: pp.pandapowerNet
) -> dict[str, str]:
    """The title of each table's sheet."""
    known = {name for name in net if isinstance(net[name], pd.DataFrame)} | {*saved, *SETTINGS}
    titles: dict[str, str] = {}
    others = []
    for title, rows in sheets.items():
        name = title if title in known else plain_name(title)
        if not rows or name in _OLD_GEODATA:
            continue
        if name in titles:
            raise FileError(f"{path}: the sheets {titles[name]!r} and {title!r} are both net.{name}. Keep one.")
        if name in known or name.endswith(_TABLE_ENDINGS):
            titles[name] = title
        else:
            others.append(title)
    _check_titles(path, titles, others, saved)
    return titles


def _check_titles(path: Path, titles: dict[str, str], others: list[str], saved: dict[str, Dtypes]) -> None:
    """A sheet that is no table is left out, unless it seems to be one that was renamed."""
    absent = [name for name in (*TABLES, *SETTINGS) if name not in titles and name != "dtypes"]
    if renaming := find_renaming(others, absent, saved):
        raise FileError(
            f"{path}: the sheet {renaming.given!r} is no pandapower table, and there is no sheet {renaming.meant}. "
            f"Name it {renaming.meant}, or remove it."
        )
    if "bus" not in titles:
        raise FileError(f"{path} has no sheet named bus, so it is not a pandapower net. Save the net with pp.to_excel.")
    if others:
        text = f"{path}: left out, as no pandapower table has such a name: the sheet {', '.join(map(repr, others))}."
        warnings.warn(text, PolyrestrictWarning, stacklevel=2)
