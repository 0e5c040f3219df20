"""From a user's set-point table to the model's vector u."""

import numpy as np
import pandas as pd

from ...._errors import OptionError
from ...._model.arrays import Reals
from ...read.reading import Reading
from .cells import Cells, cells_of
from .labels import entry_labels

_MOST_NAMED = 10


def setpoint_vector(reading: Reading, table: pd.DataFrame, what: str) -> Reals:
    """The vector u of a table, which `what` names in errors. Cells may be left out only where a unit has no choice."""
    units = reading.problem.units
    layout = units.layout
    u = table_entries(reading, table, what)
    u[layout.q[reading.source.droop_units]] = 0.0  # their Q is no set-point
    u[layout.powers] /= reading.problem.network.base_mva
    u[layout.v] *= np.abs(u[layout.v])  # the square keeps its sign, so that a negative voltage is beyond its limits
    missing = units.free[~np.isfinite(u[units.free])]
    if len(missing):
        names = ", ".join("{} {} {}".format(*label) for label in entry_labels(reading, missing[:_MOST_NAMED]))
        raise OptionError(f"{what} lacks a finite number for {names}. Fill it in.")
    return np.where(np.isnan(u), units.project(np.nan_to_num(u)), u)


def table_entries(reading: Reading, table: pd.DataFrame, what: str) -> Reals:
    """A table's cells in the order of u and in the table's own units. An entry with no cell is NaN."""
    cells = cells_of(reading)
    _check_shape(cells, table, what)
    try:
        given = table.reindex(columns=cells.columns).astype(float).reindex(cells.index).to_numpy()
    except (TypeError, ValueError) as error:
        raise OptionError(f"{what} must hold numbers: {error}") from error
    quantities = reading.problem.quantities
    entries = np.full(quantities.size, np.nan)
    entries[cells.entry] = given[cells.row, cells.column]
    return entries[quantities.u]


def _check_shape(cells: Cells, table: pd.DataFrame, what: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.index.nlevels != 2 or not table.index.is_unique:
        raise OptionError(f"{what} must be a DataFrame with one row for each (et, element), like result.setpoints.")
    strangers = table.index[~table.index.isin(cells.index)]
    if len(strangers):
        names = ", ".join(f"{et} {element}" for et, element in strangers[:_MOST_NAMED])
        raise OptionError(f"{what} has rows for what is not a controllable unit in service: {names}. Drop them.")
    if not {"p_mw", "q_mvar", "vm_pu", *cells.columns} & set(table.columns):
        raise OptionError(f"{what} has none of the columns p_mw, q_mvar and vm_pu. Add one.")
