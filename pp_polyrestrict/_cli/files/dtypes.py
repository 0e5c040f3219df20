"""A file records each column's type. Cells that were edited since may no longer fit it."""

import numpy as np
import pandas as pd

from ..._adapter import flag, is_whole, numbers
from ..._model.arrays import Array


def fits(cells: Array, dtype: str) -> bool:
    """Whether a plain cast to a type of flags or integers would keep every cell's meaning."""
    kind = _kind(dtype)
    if kind not in "biu":
        return True
    if any(isinstance(cell, str) for cell in cells):
        return False
    values, unreadable = numbers(cells)
    if unreadable.any():
        return False
    if pd.api.types.is_extension_array_dtype(dtype):  # these can be empty
        values = values[~np.isnan(values)]
    if kind == "b":
        return bool(np.isin(values, (0, 1)).all())
    bounds = np.iinfo(dtype.lower())
    return bool((is_whole(values) & (values >= bounds.min) & (values <= bounds.max)).all())


def in_saved_type(cells: pd.Series, dtype: str | None) -> pd.Series:
    """The cells in their saved type, if that loses nothing. Others stay as they are, to be read or named later."""
    if dtype == "object":
        return cells.where(cells.notna(), None)
    if dtype in ("string", "category"):
        return cells.astype(dtype)
    if dtype is None or _kind(dtype) not in "biuf":
        return cells.infer_objects()
    if _kind(dtype) == "b":
        return _as_flags(cells, dtype)
    values, unreadable = numbers(cells.to_numpy())
    if unreadable.any():
        return cells
    floats = pd.Series(values, cells.index)
    return floats.astype(dtype) if fits(values, dtype) else floats


def _as_flags(cells: pd.Series, dtype: str) -> pd.Series:
    flags = [flag(cell) for cell in cells]
    values = np.array(flags, float)
    if None in flags or not fits(values, dtype):
        return cells
    return pd.Series(values, cells.index).astype(dtype)


def _kind(dtype: str) -> str:
    """numpy's letter for a type, which is "O" for one that pandas does not know."""
    try:
        return pd.api.types.pandas_dtype(dtype).kind
    except TypeError:
        return "O"
