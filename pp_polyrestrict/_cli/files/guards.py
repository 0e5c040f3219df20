"""What a file must not be: too large, or a way to import any module."""

import json
from pathlib import Path
from typing import Any

from ..._errors import PolyrestrictError

MAX_BYTES = 200_000_000  # also for an Excel file once it is unpacked
MAX_BUSES = 200_000
# pandapower's readers import whichever modules a file names.
_TRUSTED_MODULES = ("pandapower", "pandas", "numpy", "builtins", "networkx", "shapely", "geopandas", "geojson")


class FileError(PolyrestrictError):
    """A file cannot be read or written."""


def too_large(path: Path) -> FileError:
    return FileError(f"{path} holds more than {MAX_BYTES // 10**6} MB. Drop its profiles, or split the net by feeder.")


def check_modules(path: Path, value: Any) -> None:
    """This refuses a document that names a module or a function to import, however deep."""
    if isinstance(value, str):
        value = _nested_document(value)
    if isinstance(value, dict):
        _check_object(path, value)
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            if isinstance(item, str | dict | list):
                check_modules(path, item)


def _nested_document(text: str) -> Any:
    """Tables are JSON in strings. Only one that could name a module, in escapes too, is worth parsing."""
    looks_like_json = text.lstrip()[:1] in ("{", "[")
    if not looks_like_json or ("_module" not in text and "\\u" not in text):
        return None
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return None


def _check_object(path: Path, members: dict[Any, Any]) -> None:
    module = str(members.get("_module", "builtins"))
    name = members.get("_class")
    if module.split(".")[0] not in _TRUSTED_MODULES or name in ("function", "method"):
        raise FileError(
            f"{path} holds a {name} from the module {module}, which loading would import. "
            "If you trust the file, open it with pp.from_json and call pr.runopp."
        )
