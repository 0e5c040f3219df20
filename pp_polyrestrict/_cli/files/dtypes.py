"""A file records each column's type. Cells that were edited since may no longer fit it."""

import numpy as np
import pandas as pd

from ..._adapter.check.values import flag, is_whole, numbers
from ..._model.arrays import Array


def fits(cells: Array, dtype: str) -> bool:
    """Whether a plain cast to a type of flags or integers would keep every cell's meaning."""
    kind = _kind(dtype)
    if kind not in "biu":
        return True
    if any(isinstance(cell, str) for cell in cells):
        return False
    values, unreadable = numbers(cells)
    if pd.api.types.is_extension_array_dtype(dtype):  # these can be empty
        values = values[~np.isnan(values)]
    lowest, highest = (0, 1) if kind == "b" else (np.iinfo(dtype.lower()).min, np.iinfo(dtype.lower()).max)
    return not unreadable.any() and bool((is_whole(values) & (values >= lowest) & (values <= highest)).all())


def typed(cells: pd.Series, dtype: str | None) -> pd.Series:
    """The cells in their saved type, if that loses nothing. Others stay as they are, to be read or named later."""
    if dtype == "object":
        return cells.where(cells.notna(), None)
    kind = _kind(dtype)
    if dtype is None or kind not in "biuf":
        return cells.astype(dtype) if dtype in ("string", "category") else cells.infer_objects()
    if kind == "b":
        read = [flag(cell) for cell in cells]
        values, unreadable = np.array(read, float), np.array([value is None for value in read])
    else:
        values, unreadable = numbers(cells.to_numpy())
    if unreadable.any():
        return cells
    floats = pd.Series(values, cells.index)
    return floats.astype(dtype) if fits(values, dtype) else cells if kind == "b" else floats


def _kind(dtype: str | None) -> str:
    try:
        return "O" if dtype is None else pd.api.types.pandas_dtype(dtype).kind
    except TypeError:
        return "O"
