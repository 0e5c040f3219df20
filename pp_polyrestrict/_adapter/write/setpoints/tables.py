"""From the model's quantities to a set-point table."""

import numpy as np
import pandas as pd

from ...._model.arrays import Reals
from ...read.followers import droop_groups
from ...read.reading import Reading
from .cells import Cells, cells_of


def setpoint_table(reading: Reading, y: Reals) -> pd.DataFrame:
    """The table by (et, element). What follows from a power flow, such as a slack's power, is NaN where y is."""
    cells = cells_of(reading)
    return pd.DataFrame(_values(reading, cells, y).T, cells.index, cells.columns)


def setpoint_columns(reading: Reading, y: Reals) -> dict[str, Reals]:
    """The same as plain arrays, for callers with too many tables to build a DataFrame of each."""
    cells = cells_of(reading)
    return dict(zip(cells.columns, _values(reading, cells, y), strict=True))


def _values(reading: Reading, cells: Cells, y: Reals) -> Reals:
    """The table's numbers, as (columns, rows)."""
    terms = cells.coefficient * y[cells.entry] + cells.offset
    terms = np.where(cells.is_root, np.sqrt(np.abs(terms)), terms)
    values = np.full((len(cells.columns), len(cells.index)), np.nan)
    values[cells.column, cells.row] = 0.0
    np.add.at(values, (cells.column, cells.row), terms)
    if reading.source.droop_units.any():
        units = np.flatnonzero(reading.source.droop_units)
        values[cells.columns.get_loc("q_mvar"), reading.source.layout.row[units]] = droop_q_mvar(reading, y)[units]
    return values


def droop_q_mvar(reading: Reading, y: Reals) -> Reals:
    """By unit, the Q that follows its voltage, in its own sign."""
    problem = reading.problem
    at = problem.quantities
    q = np.zeros(len(problem.units))
    for _, unit, droops in droop_groups(reading.powers):
        drawn = droops.size_at(y[at.u]) * droops.curve(np.sqrt(y[at.v[droops.port]]))
        q[unit[unit >= 0]] = drawn[unit >= 0]
    return q * problem.units.sign * problem.network.base_mva + 0.0
