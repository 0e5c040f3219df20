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
            check_modules(path, item)
