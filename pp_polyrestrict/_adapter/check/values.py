"""What a cell or a heading means, however it was typed."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._model.arrays import Mask, Reals, Texts

Cells = NDArray[Any]  # a column as the user gave it, of any type

# Nothing in a grid is larger or smaller than these in pandapower's units, and products of several such numbers, or
# their squares, are still far from overflowing.
LARGEST = 1e15
SMALLEST = 1e-15
ABSURD = "No grid has such a value. Check the number and its unit."
NOT_A_NUMBER = "Write a number, with a point for decimals."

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
    """The cell's number is NaN if it is empty, and None if it holds something else."""
    if is_empty(cell):
        return np.nan
    if isinstance(cell, np.datetime64 | np.timedelta64 | np.complexfloating):  # `float` would take these
        return None
    try:
        return float(cell)
    except OverflowError:  # a whole number of hundreds of digits
        return np.inf if cell > 0 else -np.inf
    except (TypeError, ValueError):
        return None


def numbers(cells: Cells) -> tuple[Reals, Mask]:
    """The cells as floats, and which of them hold something else. Those and the empty ones are NaN."""
    if cells.dtype.kind in "fiubO":
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return cells.astype(float, copy=False), np.zeros(cells.shape, bool)
    read = [number(cell) for cell in cells.ravel()]
    unreadable = np.array([value is None for value in read], bool)
    return np.array(read, float).reshape(cells.shape), unreadable.reshape(cells.shape)


def plain_limits(values: Reals) -> Reals:
    """Other programs write 1e20 or 1e99 for no limit, so those become infinite. What is next to zero becomes zero."""
    values = np.where(np.abs(values) > LARGEST, np.copysign(np.inf, values), values)
    return np.where(np.abs(values) < SMALLEST, 0.0, values)


def texts(cells: Cells) -> Texts:
    """The cells without spaces around their text, and None for the empty ones. It is the same array if they are so."""
    with contextlib.suppress(TypeError):  # a list cannot be in a set
        if cells.dtype == object and all(_text(cell) is cell for cell in set(cells.tolist())):
            return cells
    return np.fromiter(map(_text, cells), object, len(cells))


def _text(cell: Any) -> Any:
    if is_empty(cell):
        return None
    return cell.strip() if isinstance(cell, str) else cell


def is_whole(values: Reals) -> Mask:
    """Whether each is a whole number that an index can hold."""
    return (np.abs(values) < 2.0**63) & (values == np.floor(values))


def flag(cell: Any) -> float | None:
    """The cell's truth is 1.0 or 0.0. It is NaN if the cell is empty, and None if it holds something else."""
    if is_empty(cell):
        return np.nan
    return _FLAGS.get(str(cell).strip().lower())


def shown(cell: Any) -> str:
    """The cell as a message quotes it."""
    if is_empty(cell):
        return "empty"
    return repr(cell) if isinstance(cell, str) else str(cell)


def plain_name(heading: Any) -> str:
    """The name of a table or a column in pandapower's spelling: " Max VM pu" is "max_vm_pu"."""
    return re.sub(r"\s+", "_", str(heading).strip().lower())
