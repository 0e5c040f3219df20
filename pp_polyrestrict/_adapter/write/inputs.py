"""Write an answer's set-points and positions into a net's input tables."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import OptionError
from ..._model.arrays import Indices, Mask, Reals
from ..check.positions import POSITION_COLUMNS
from ..check.values import flag

# The columns of a set-point table that `pp.runpp` does not read, since they follow from the others.
_FOLLOWING = {
    "ext_grid": ("p_mw", "q_mvar"),
    "gen": ("q_mvar",),
    "dcline": ("q_from_mvar", "q_to_mvar"),
}
_MOST_NAMED = 10


def apply_setpoints(net: pp.pandapowerNet, setpoints: pd.DataFrame) -> None:
    """This writes set-points into the columns that `pp.runpp` reads, or nothing if an element is missing."""
    ets = setpoints.index.get_level_values(0).to_numpy()
    elements = setpoints.index.get_level_values(1).to_numpy()
    rows = {et: _rows_of(net[et], elements[ets == et]) for et in dict.fromkeys(ets)}
    missing = [f"{et} {element}" for et in rows for element in elements[ets == et][rows[et] < 0]]
    if missing:
        names = ", ".join(missing[:_MOST_NAMED])
        raise OptionError(f"This net has no {names}. Pass the net that was solved, or a copy of it.")
    columns = dict(zip(setpoints.columns, setpoints.to_numpy(float).T, strict=True))
    columns["scaling"] = np.ones(len(ets))
    for et in rows:
        table = net[et]
        is_slack = _is_slack(table, rows[et])
        for name, values in columns.items():
            if name in table and name not in _FOLLOWING.get(et, ()):
                # Of a slack gen, only the voltage is a set-point.
                own = values[ets == et] if name == "vm_pu" else np.where(is_slack, np.nan, values[ets == et])
                _write_numbers(table, name, rows[et], own)


def _rows_of(table: pd.DataFrame, labels: Any) -> Indices:
    """The row of each label, or -1. An index that was read from a file may hold its numbers as text."""
    index = pd.to_numeric(table.index, errors="coerce") if table.index.dtype.kind == "O" else table.index
    return index.get_indexer(labels)


def _is_slack(table: pd.DataFrame, rows: Indices) -> Mask:
    if "slack" not in table:
        return np.zeros(len(rows), bool)
    return np.array([flag(cell) == 1 for cell in table.slack.to_numpy()[rows]], bool)


def _write_numbers(table: pd.DataFrame, name: str, rows: Indices, values: Reals) -> None:
    """This replaces a column by one with these values in these rows. A NaN leaves its cell as it is."""
    known = ~np.isnan(values)
    if known.any():
        dtype = float if table[name].dtype.kind in "fiub" else object
        column = table[name].to_numpy(dtype, na_value=np.nan).copy()
        column[rows[known]] = values[known]
        table[name] = column


def position_cells(net: pp.pandapowerNet, positions: pd.Series) -> dict[tuple[str, str], Any]:
    """The columns that `apply` has to write, each in its own type where that can hold the positions."""
    cells = {}
    for et in positions.index.unique(0):
        chosen = positions[et]
        rows = _rows_of(net[et], chosen.index)
        if (rows < 0).any():
            missing = chosen.index[rows < 0][0]
            raise OptionError(f"This net has no {et} {missing}. Pass the net that was solved, or a copy.")
        name = "closed" if et == "switch" else POSITION_COLUMNS[et]
        cells[et, name] = _with_positions(net[et][name], rows, chosen.to_numpy(bool if et == "switch" else None))
    return cells


def _with_positions(column: pd.Series, rows: Indices, positions: Indices) -> Any:
    has_numpy_type = isinstance(column.dtype, np.dtype)
    values = column.to_numpy(None if has_numpy_type else object).copy()
    is_too_narrow = values.dtype.kind in "iub" and not np.array_equal(positions.astype(values.dtype), positions)
    if is_too_narrow:
        values = values.astype(np.int64)
    values[rows] = positions
    is_nullable = pd.api.types.is_numeric_dtype(column.dtype) and not has_numpy_type
    return pd.array(values, column.dtype) if is_nullable else values


def as_integers(table: pd.DataFrame) -> pd.DataFrame:
    """The positions by time step as integers. A step with no answer needs pandas' type for integers with gaps."""
    return table.astype("Int64" if table.isna().any(axis=None) else np.int64)
