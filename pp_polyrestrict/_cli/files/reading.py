"""Load a net from a file of either kind."""

import os
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format

from ..._adapter.check.schema import TABLES
from .guards import MAX_BUSES, MAX_BYTES, FileError, too_large
from .json_file import from_json

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def load(path: Path) -> pp.pandapowerNet:
    """Read a JSON or Excel file, whichever its content is."""
    try:
        with path.open("rb") as file:
            oversized = os.fstat(file.fileno()).st_size > MAX_BYTES
            content = b"" if oversized else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    if oversized or len(content) > MAX_BYTES:
        raise too_large(path)
    if content[:1] == b"\x80" or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise FileError(f"{path} is a pickle, and loading one can run any code. Save the net with pp.to_json.")
    if not content:
        raise FileError(f"{path} is empty. Save the net again.")
    if content.startswith(_OLD_OFFICE):
        raise FileError(f"{path} is an .xls file, or has a password. Save it as a plain .xlsx file.")
    try:
        net = _from_excel(path, content) if content[:2] == b"PK" else from_json(path, content)
        _update_format(net)
    except FileError:
        raise
    except Exception as error:  # pandapower's readers raise whatever a damaged file leads them to
        raise FileError(f"{path} is not a net that pandapower can open ({type(error).__name__}: {error}).") from error
    if len(net.get("bus", ())) > MAX_BUSES:
        raise FileError(f"{path} has more than {MAX_BUSES:,} buses. Split the net by feeder, or call pr.runopp.")
    return net


def _from_excel(path: Path, content: bytes) -> pp.pandapowerNet:
    try:
        from .excel import from_excel
    except ImportError as error:
        raise FileError(f"Reading {path} needs openpyxl. Install it with: pip install openpyxl") from error
    return from_excel(path, content)


def _update_format(net: pp.pandapowerNet) -> None:
    """For an older net, pandapower also casts the columns, so that bus 1.5 becomes bus 1 and "no" becomes True."""
    before = {
        (name, column): net[name][column].copy()
        for name, table in TABLES.items()
        if isinstance(net.get(name), pd.DataFrame)
        for column in (*table.buses, *table.flags, "in_service", "element", "parallel", "max_step")
        if column in net[name] and net[name][column].dtype.kind in "fO"
    }
    convert_format(net)
    for (name, column), cells in before.items():
        if column in net[name] and cells.index.equals(net[name].index) and (cells != net[name][column]).any():
            net[name][column] = cells
