"""pandapower's JSON, which may have been edited by hand."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from ..._adapter.check.schema import TABLES
from .dtypes import fits
from .guards import FileError, check_modules


def from_json(path: Path, content: bytes) -> pp.pandapowerNet:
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
    check_modules(path, document)
    is_net = isinstance(document, dict) and (document.get("_class") == "pandapowerNet" or "bus" in document)
    if is_net and isinstance(tables := document.get("_object"), dict):
        loosened = [_loosen_dtypes(tables.get(name)) for name in TABLES]
        text = json.dumps(document) if any(loosened) else text
    net = pp.from_json(io.StringIO(text), convert=False) if is_net else None
    if not isinstance(net, pp.pandapowerNet):
        raise FileError(f"{path} is JSON, but not a pandapower net. Save the net with pp.to_json.")
    return net


def _loosen_dtypes(table: Any) -> bool:
    """pandas would cast 0.8 to 0 and "no" to True, to fit a column's saved type. Says whether any type was changed."""
    if not (isinstance(table, dict) and table.get("orient") == "split" and isinstance(table.get("dtype"), dict)):
        return False
    content, dtypes, changed = json.loads(table["_object"]), table["dtype"], False
    for k, column in enumerate(content["columns"]):
        cells = np.fromiter((row[k] if k < len(row) else None for row in content["data"]), object)
        if column in dtypes and not fits(cells, dtypes[column]):
            dtypes[column], changed = "object", True
    return changed
