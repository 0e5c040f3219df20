"""What a cell or a heading means, however it was typed."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._model.arrays import Array

_EMPTY = {"", "nan", "none", "null", "<na>", "n/a", "na"}
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "on", "1", "1.0", "wahr"), 1.0),
    **dict.fromkeys(("false", "no", "n", "f", "off", "0", "0.0", "falsch"), 0.0),
}


def is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _EMPTY
    return cell is None or (pd.api.types.is_scalar(cell) and bool(pd.isna(cell)))


def number(cell: Any) -> float | None:
    """NaN for an empty cell, or None for one that holds no number."""
    if is_empty(cell):
        return np.nan
    if isinstance(cell, np.datetime64 | np.timedelta64 | np.complexfloating):  # `float` would take these
        return None
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def numbers(cells: Array) -> tuple[Array, Array]:
    """The cells as floats, and which of them hold something else. Those and the empty ones are NaN."""
    if cells.dtype.kind in "fiubO":
        with contextlib.suppress(TypeError, ValueError):
            return cells.astype(float, copy=False), np.zeros(cells.shape, bool)
    read = [number(cell) for cell in cells.ravel()]
    unreadable = np.array([value is None for value in read], bool)
    return np.array(read, float).reshape(cells.shape), unreadable.reshape(cells.shape)


def texts(cells: Array) -> Array:
    """The cells without spaces around their text, and None for the empty ones. The same array if they are so."""
    with contextlib.suppress(TypeError):  # a list cannot be in a set
        if cells.dtype == object and all(_text(cell) is cell for cell in set(cells.tolist())):
            return cells
    return np.fromiter(map(_text, cells), object, len(cells))


def _text(cell: Any) -> Any:
    return None if is_empty(cell) else cell.strip() if isinstance(cell, str) else cell


def is_whole(values: Array) -> Array:
    return np.isfinite(values) & (values == np.floor(values))


def flag(cell: Any) -> float | None:
    """1.0, 0.0, NaN for an empty cell, or None for anything else."""
    return np.nan if is_empty(cell) else _FLAGS.get(str(cell).strip().lower())


def shown(cell: Any) -> str:
    return "empty" if is_empty(cell) else repr(cell) if isinstance(cell, str) else str(cell)


def plain_name(heading: Any) -> str:
    """The name of a table or a column in pandapower's spelling: " Max VM pu" is "max_vm_pu"."""
    return re.sub(r"\s+", "_", str(heading).strip().lower())
