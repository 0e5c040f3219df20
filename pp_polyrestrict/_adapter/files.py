"""Nets in pandapower's JSON and Excel files."""

import io
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from .._errors import PolyrestrictError
from .check.cells import flag
from .check.schema import TABLES

MAX_BYTES = 200_000_000  # also for an Excel file once it is unpacked
MAX_BUSES = 200_000
# pandapower's readers import whichever modules a file names.
_TRUSTED_MODULES = ("pandapower", "pandas", "numpy", "builtins", "networkx", "shapely", "geopandas", "geojson")


class FileError(PolyrestrictError):
    """A file cannot be read or written."""


def load(path: Path) -> pp.pandapowerNet:
    """Read a JSON or Excel file, whichever its content is."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            content = b"" if too_large else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    if too_large or len(content) > MAX_BYTES:
        raise _too_large(path)
    if content[:1] == b"\x80" or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise FileError(f"{path} is a pickle, and loading one can run any code. Save the net with pp.to_json.")
    try:
        net = _from_excel(path, content) if content[:2] == b"PK" else _from_json(path, content)
    except FileError:
        raise
    except Exception as error:  # pandapower's readers raise whatever a damaged file leads them to
        raise FileError(f"{path} is not a net that pandapower can open ({type(error).__name__}: {error}).") from error
    if len(net.get("bus", ())) > MAX_BUSES:
        raise FileError(f"{path} has more than {MAX_BUSES:,} buses. Split the net by feeder, or call pr.runopp.")
    return net


def _too_large(path: Path) -> FileError:
    return FileError(f"{path} holds more than {MAX_BYTES // 10**6} MB. Drop its profiles, or split the net by feeder.")


def _from_json(path: Path, content: bytes) -> pp.pandapowerNet:
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = f"byte {content[error.start]:#x} on line {line} is not UTF-8, and its code page cannot be known"
        raise FileError(f"{path}: {text}. Save the net as UTF-8 JSON, or as .xlsx.") from error
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}: {error.msg}"
        raise FileError(f"{path} is neither JSON nor an .xlsx file ({where}). Save the net with pp.to_json.") from error
    _check_modules(path, document)
    is_net = isinstance(document, dict) and (document.get("_class") == "pandapowerNet" or "bus" in document)
    net = pp.from_json(io.StringIO(text)) if is_net else None
    if not isinstance(net, pp.pandapowerNet):
        raise FileError(f"{path} is JSON, but not a pandapower net. Save the net with pp.to_json.")
    return net


def _check_modules(path: Path, value: Any) -> None:
    """Tables are JSON in strings, so look inside those too."""
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "[") and ("_module" in value or "\\u" in value):
        try:
            value = json.loads(value)
        except json.JSONDecodeError:
            return
    if isinstance(value, dict):
        module, name = str(value.get("_module", "builtins")), value.get("_class")
        if module.split(".")[0] not in _TRUSTED_MODULES or name in ("function", "method"):
            raise FileError(
                f"{path} holds a {name} from the module {module}, which loading would import. "
                "If you trust the file, open it with pp.from_json and call pr.runopp."
            )
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        if isinstance(item, str | dict | list):
            _check_modules(path, item)


def _from_excel(path: Path, content: bytes) -> pp.pandapowerNet:
    try:
        import openpyxl  # noqa: F401
    except ImportError as error:
        raise FileError(f"Reading {path} needs openpyxl. Install it with: pip install openpyxl") from error
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, index_col=0, engine="openpyxl")
    if "bus" not in sheets:
        raise FileError(f"{path} has no sheet named bus, so it is not a pandapower net. Save the net with pp.to_excel.")
    for sheet in sheets.values():
        _check_modules(path, sheet.to_numpy(object).tolist())
    _tidy_sheets(sheets)
    with tempfile.TemporaryDirectory() as folder:
        with pd.ExcelWriter(tidied := Path(folder, "net.xlsx"), engine="openpyxl") as writer:
            for name, sheet in sheets.items():
                sheet.to_excel(writer, sheet_name=name)
        return pp.from_excel(str(tidied))


def _tidy_sheets(sheets: dict[str, pd.DataFrame]) -> None:
    """Undo what editing by hand does, and keep pandapower from casting cells that it would misread.

    It would read an empty flag or "no" as True. Left as they are, such cells are read or named like any untidy cell.
    """
    for name in sheets.keys() & TABLES.keys():
        sheet = sheets[name].rename(columns=lambda column: str(column).strip())
        sheet = sheet.rename(columns={c: c.lower() for c in sheet if c.lower() in TABLES[name].columns})
        sheets[name] = sheet[sheet.index.notna() | sheet.notna().any(axis=1)]
    if "dtypes" not in sheets:
        return
    castable = []
    for name, column, dtype in sheets["dtypes"][["element", "column", "dtype"]].to_numpy():
        cells = sheets[name].get(column) if name in sheets else None
        if cells is not None and dtype == "bool":
            flags = cells.map(flag)
            sheets[name][column] = flags == 1 if flags.notna().all() else cells
            castable.append(flags.notna().all())
        else:
            castable.append(cells is None or dtype == "object" or cells.dtype != object or name not in TABLES)
    sheets["dtypes"] = sheets["dtypes"][castable]


def check_writable(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise FileError(f"The output is pandapower JSON, so {path} should end in .json.")
    if not path.parent.is_dir() or path.is_dir():
        raise FileError(f"Cannot write {path}: its folder does not exist, or it is a folder itself.")


def save(net: pp.pandapowerNet, path: Path) -> None:
    """Write all of the file or none of it."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        partial.write_text(pp.to_json(net), encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        partial.unlink(missing_ok=True)
