"""From the model's quantities to a set-point table."""

import numpy as np
import pandas as pd

from ...._model.arrays import Reals
from ...read.reading import Reading
from .cells import Cells, cells_of


def setpoint_table(reading: Reading, y: Reals) -> pd.DataFrame:
    """The table by (et, element). What follows from a power flow, such as a slack's power, is NaN where y is."""
    cells = cells_of(reading)
    return pd.DataFrame(_values(cells, y).T, cells.index, cells.columns)


def setpoint_columns(reading: Reading, y: Reals) -> dict[str, Reals]:
    """The same as plain arrays, for callers with too many tables to build a DataFrame of each."""
    cells = cells_of(reading)
    return dict(zip(cells.columns, _values(cells, y), strict=True))


def _values(cells: Cells, y: Reals) -> Reals:
    """The table's numbers, as (columns, rows)."""
    terms = cells.coefficient * y[cells.entry] + cells.offset
    terms = np.where(cells.is_root, np.sqrt(np.abs(terms)), terms)
    values = np.full((len(cells.columns), len(cells.index)), np.nan)
    values[cells.column, cells.row] = 0.0
    np.add.at(values, (cells.column, cells.row), terms)
    return values
