"""The table of the limits that bind at many points, such as time steps or the vertices of an area."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._adapter import limit_columns
from ..._model.arrays import Indices, Reals
from ..._model.limits import Limits
from .summary import BINDING

# The columns of one point's table, as plain arrays: a year has too many steps to build a DataFrame for each.
BindingRows: TypeAlias = dict[str, Any]

_COLUMNS = {"et": object, "element": np.int64, "column": object, "phase": object, "limit": float, "value": float}


def binding_rows(limits: Limits, y: Reals, excess: Reals) -> BindingRows:
    """The limits that bind at a point. `excess` is that of the worst case, where the demand is uncertain."""
    rows = np.flatnonzero(excess > -BINDING)
    return limit_columns(limits, rows, excess, y=y) if len(rows) else {}


def reached_rows(limits: Limits, rows: Indices) -> BindingRows:
    """The limits that end a range. Somewhere in that range each is reached, so its `value` is the limit."""
    if not len(rows):
        return {}
    columns = limit_columns(limits, rows, np.zeros(len(limits)))
    return {**columns, "value": columns["limit"]}


def binding_by(name: str, labels: pd.Index, points: Sequence[BindingRows]) -> pd.DataFrame:
    """A row for each limit at each point. The first column is called `name`, and has the point's label."""
    counts = [len(rows["et"]) if rows else 0 for rows in points]
    table = {name: labels.to_flat_index().repeat(counts)}
    has_phases = any("phase" in rows for rows in points)
    for column, dtype in _COLUMNS.items():
        if column != "phase" or has_phases:
            parts = [rows.get(column, np.full(len(rows["et"]), "")) for rows in points if rows]
            table[column] = np.concatenate([np.zeros(0, dtype), *parts])
    return pd.DataFrame(table)


def no_binding(name: str) -> pd.DataFrame:
    return binding_by(name, pd.RangeIndex(0), [])
