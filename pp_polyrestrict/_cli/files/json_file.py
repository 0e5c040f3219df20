"""pandapower's JSON, which may have been edited by hand."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from ..._adapter import TABLES
from .dtypes import fits
from .guards import FileError, check_modules


def from_json(path: Path, content: bytes) -> pp.pandapowerNet:
    text = _decode(path, content)
    document = _parse(path, text)
    check_modules(path, document)
    not_a_net = FileError(f"{path} is JSON, but not a pandapower net. Save the net with pp.to_json.")
    if not isinstance(document, dict) or (document.get("_class") != "pandapowerNet" and "bus" not in document):
        raise not_a_net
    tables = document.get("_object")
    if isinstance(tables, dict):
        loosened = [_loosen_dtypes(tables.get(name)) for name in TABLES]
        if any(loosened):
            text = json.dumps(document)
    net = pp.from_json(io.StringIO(text), convert=False)
    if not isinstance(net, pp.pandapowerNet):
        raise not_a_net
    return net


def _decode(path: Path, content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        fault = f"byte {content[error.start]:#x} on line {line} is not UTF-8, and its code page cannot be known"
        raise FileError(f"{path}: {fault}. Save the net as UTF-8 JSON, or as .xlsx.") from error


def _parse(path: Path, text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}: {error.msg}"
        raise FileError(f"{path} is neither JSON nor an .xlsx file ({where}). Save the net with pp.to_json.") from error


def _loosen_dtypes(table: Any) -> bool:
    """This makes a column's type `object` where its cells no longer fit, and says whether any type was changed.

    pandas would cast 0.8 to 0 and "no" to True, to fit the saved type.
    """
    if not (isinstance(table, dict) and table.get("orient") == "split" and isinstance(table.get("dtype"), dict)):
        return False
    content = json.loads(table["_object"])
    dtypes = table["dtype"]
    changed = False
    for place, column in enumerate(content["columns"]):
        cells = np.fromiter((row[place] if place < len(row) else None for row in content["data"]), object)
        if column in dtypes and not fits(cells, dtypes[column]):
            dtypes[column] = "object"
            changed = True
    return changed
