"""Write chosen positions into a net."""

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import OptionError
from ..._model.arrays import Array
from ..check.positions import POSITION_COLUMNS


def position_cells(net: pp.pandapowerNet, positions: pd.Series) -> dict[tuple[str, str], Array]:
    """The columns that `apply` has to write, each in its own type where that can hold the positions."""
    cells = {}
    for et in positions.index.unique(0):
        own, table = positions[et], net[et]
        rows = pd.Index(pd.to_numeric(table.index, errors="coerce")).get_indexer(own.index)
        if (rows < 0).any():
            raise OptionError(
                f"This net has no {et} {own.index[rows < 0][0]}. Pass the net that was solved, or a copy."
            )
        column = table[POSITION_COLUMNS[et]]
        values = column.to_numpy(None if isinstance(column.dtype, np.dtype) else object).copy()
        if values.dtype.kind in "iub" and not np.array_equal(own.to_numpy().astype(values.dtype), own):
            values = values.astype(np.int64)
        values[rows] = own.to_numpy()
        is_nullable = pd.api.types.is_numeric_dtype(column.dtype) and not isinstance(column.dtype, np.dtype)
        cells[et, POSITION_COLUMNS[et]] = pd.array(values, column.dtype) if is_nullable else values
    return cells


def as_integers(table: pd.DataFrame) -> pd.DataFrame:
    """Positions by time step. A step with no answer needs pandas' type for integers with gaps."""
    return table.astype("Int64" if table.isna().any(axis=None) else np.int64)
