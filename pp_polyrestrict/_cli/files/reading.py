"""Load a net from a file of either kind."""

import os
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.convert_format import convert_format

from ..._adapter import TABLES
from .guards import MAX_BUSES, MAX_BYTES, FileError, too_large
from .json_file import from_json

# The bytes that each kind of file starts with.
PICKLE = b"\x80"
OLD_OFFICE = b"\xd0\xcf\x11\xe0"
ZIP = b"PK"
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
_WHOLE_NUMBERS = ("element", "parallel", "max_step")  # beside the buses and the flags, pandapower casts these


def load(path: Path) -> pp.pandapowerNet:
    """The net in a JSON or Excel file, whichever its content is."""
    content = read_bytes(path)
    _check_kind(path, content)
    try:
        net = _from_excel(path, content) if content.startswith(ZIP) else from_json(path, content)
        _update_format(net)
    except FileError:
        raise
    except Exception as error:  # pandapower's readers raise whatever a damaged file leads them to
        raise FileError(f"{path} is not a net that pandapower can open ({type(error).__name__}: {error}).") from error
    if len(net.get("bus", ())) > MAX_BUSES:
        raise FileError(f"{path} has more than {MAX_BUSES:,} buses. Split the net by feeder, or call pr.runopp.")
    return net


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise too_large(path)
            content = file.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > MAX_BYTES:
        raise too_large(path)
    return content


def _check_kind(path: Path, content: bytes) -> None:
    if content.startswith(PICKLE) or path.suffix.lower() in _PICKLE_SUFFIXES:
        raise FileError(f"{path} is a pickle, and loading one can run any code. Save the net with pp.to_json.")
    if not content:
        raise FileError(f"{path} is empty. Save the net again.")
    if content.startswith(OLD_OFFICE):
        raise FileError(f"{path} is an .xls file, or has a password. Save it as a plain .xlsx file.")


def _from_excel(path: Path, content: bytes) -> pp.pandapowerNet:
    try:
        from .excel import from_excel
    except ImportError as error:
        raise FileError(f"Reading {path} needs openpyxl. Install it with: pip install openpyxl") from error
    return from_excel(path, content)


def _update_format(net: pp.pandapowerNet) -> None:
    """This converts an older net, but undoes the casts in which bus 1.5 becomes bus 1 and "no" becomes True."""
    before = _columns_at_risk(net)
    convert_format(net)
    for (name, column), cells in before.items():
        table = net[name]
        if column in table and cells.index.equals(table.index) and (cells != table[column]).any():
            table[column] = cells


def _columns_at_risk(net: pp.pandapowerNet) -> dict[tuple[str, str], pd.Series]:
    """A copy of each column of flags or whole numbers that holds floats or objects."""
    columns = {}
    for name, schema in TABLES.items():
        table = net.get(name)
        if not isinstance(table, pd.DataFrame):
            continue
        for column in (*schema.buses, *schema.flags, "in_service", *_WHOLE_NUMBERS):
            if column in table and table[column].dtype.kind in "fO":
                columns[name, column] = table[column].copy()
    return columns
