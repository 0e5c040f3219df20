"""Time series for the net's columns."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import OptionError, ProfileError
from ..._model.arrays import Array
from ..check.schema import PHASE_LIMITS, PHASE_POWERS, POLY_COLUMNS, POWER_LIMITS, VOLTAGE_LIMITS
from ..check.values import is_whole, number, numbers, plain_name, shown
from .columns import Columns
from .idle_profiles import IdleProfiles, Key

_UNIT = ("p_mw", "q_mvar", "scaling", *POWER_LIMITS)
_PHASES = (*PHASE_POWERS, "scaling", *PHASE_LIMITS)
_VARIABLE = {
    "load": _UNIT,
    "sgen": _UNIT,
    "storage": _UNIT,
    "gen": ("p_mw", "vm_pu", "scaling", *POWER_LIMITS),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "ext_grid": ("vm_pu", *POWER_LIMITS),
    "bus": VOLTAGE_LIMITS,
    "line": ("max_loading_percent", "max_i_ka"),
    "trafo": ("max_loading_percent",),
    "trafo3w": ("max_loading_percent",),
    "impedance": ("max_loading_percent",),
    "poly_cost": (*POLY_COLUMNS[0], *POLY_COLUMNS[1]),
}


@dataclass(frozen=True, eq=False)
class Profiles:
    steps: pd.Index
    values: dict[Key, tuple[Array, Array]]  # the rows of the table, and their values by step
    notes: tuple[str, ...] = ()  # on the profiles that can have no effect

    def __getitem__(self, steps: slice) -> "Profiles":
        values = {key: (rows, values[steps]) for key, (rows, values) in self.values.items()}
        return dataclasses.replace(self, steps=self.steps[steps], values=values)

    def replacements(self, columns: Columns) -> Iterator[dict[Key, Array]]:
        """For each step, the whole columns that it changes."""
        for step in range(len(self.steps)):
            replaced = {key: columns(*key).astype(float) for key in self.values}
            for key, (rows, values) in self.values.items():
                replaced[key][rows] = values[step]
            yield replaced


class _Unusable(Exception):
    """What is wrong with one profile."""


def read_profiles(
    columns: Columns,
    profiles: Mapping[Key, pd.DataFrame],
    *,
    options: Mapping[str, Any] | None = None,
    supplied: Array | None = None,
    holds_q: bool = False,
) -> Profiles:
    """Check the profiles against the net, and raise one error for all that is wrong with them.

    The keywords decide which profiles can have an effect: the power flow's `options`, whether a slack reaches each
    row of net.bus, and whether the study holds each unit's present Q in place of choosing it.
    """
    if not isinstance(profiles, Mapping):
        raise OptionError('profiles must be a dict of DataFrames, with keys such as ("load", "p_mw").')
    steps, values, faults = None, {}, []
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            faults.append(f'{key!r}: use a key such as ("load", "p_mw"), and a DataFrame of time steps by element.')
        elif frame.shape[1]:  # SimBench gives an empty frame for each table that the net does not use
            steps = frame.index if steps is None else steps
            try:
                values[key] = _read(columns, key, frame, steps)
            except _Unusable as fault:
                faults.append(f"{key!r}: {fault}")
    if faults or steps is None:
        raise ProfileError(faults or ["they are all empty."])
    supplied = columns("bus", "in_service") if supplied is None else supplied
    notes = IdleProfiles(columns, {key: rows for key, (rows, _) in values.items()}, options or {}, supplied, holds_q)
    return Profiles(steps, values, notes.texts())


def _read(columns: Columns, key: Key, frame: pd.DataFrame, steps: pd.Index) -> tuple[Array, Array]:
    table, column = key
    if column not in _VARIABLE.get(table, ()):
        others = f" In {table}, these can: {', '.join(_VARIABLE[table])}." if table in _VARIABLE else ""
        raise _Unusable(
            f"this column cannot vary, as the net is converted only once.{others} "
            "For any other, use run_timeseries(net, run=pr.runopp)."
        )
    if not frame.index.equals(steps):
        raise _Unusable("its time steps differ from those of the first profile. Give them all one index.")
    rows = _rows(columns.index(table), table, _element_labels(key, frame.columns))
    return rows, _values(key, frame, columns.index(table)[rows])


def _element_labels(key: Key, labels: pd.Index) -> pd.Index:
    """Leave out the levels that only repeat the key, as the first of a result's (et, element) does."""
    if labels.nlevels == 1:
        return labels.get_level_values(0)
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    levels = [level for level in levels if not all(plain_name(label) in key for label in level)]
    if len(levels) != 1:
        raise _Unusable(
            f"its columns have {labels.nlevels} levels, and are not all of net.{key[0]}. "
            f'Label them by element index alone, such as with frame["{key[0]}"].'
        )
    return levels[0]


def _rows(index: pd.Index, table: str, labels: pd.Index) -> Array:
    """A CSV file gives its labels as text."""
    if index.has_duplicates:  # only a cost table may
        raise _Unusable(f"net.{table} has two rows labelled {index[index.duplicated()][0]!r}. Give each its own label.")
    elements = np.array([number(label) for label in labels], float)
    rows = index.get_indexer(np.where(is_whole(elements), elements, np.nan))
    if index.dtype == object:
        rows = np.where(rows < 0, index.get_indexer(labels), rows)
    if (rows < 0).any():
        by = "the index of net.poly_cost, not by its elements" if table == "poly_cost" else "element index"
        raise _Unusable(
            f"{table} {labels[np.argmax(rows < 0)]!r} is not in the net. "
            f"Label the columns by {by}, and keep the time steps in the frame's index."
        )
    if (twice := pd.Index(rows).duplicated()).any():
        raise _Unusable(f"{table} {index[rows[twice][0]]} has two columns. Keep one.")
    return rows


def _values(key: Key, frame: pd.DataFrame, elements: pd.Index) -> Array:
    table, column = key
    cells = frame.to_numpy()
    values, unreadable = numbers(cells)
    wrong, cure = ~np.isfinite(values), "Give a finite number."
    if column.startswith(("min_", "max_")):
        # A gap in the data is far likelier than a step that is meant to have no limit.
        no_limit = -np.inf if column.startswith("min_") else np.inf
        wrong, cure = wrong & (values != no_limit), f"Give the limit, or {no_limit} for none."
    elif column == "vm_pu":
        wrong, cure = wrong | (values <= 0), "Give a number above zero."
    if wrong.any():
        step, k = np.argwhere(wrong)[0]
        cure = "Write a number, with a point for decimals." if unreadable[step, k] else cure
        more = f", and {wrong.sum() - 1} more cells cannot be used" if wrong.sum() > 1 else ""
        where = f"{table} {elements[k]} is {shown(cells[step, k])} at time step {frame.index[step]}"
        raise _Unusable(f"{where}{more}. {cure}")
    return values
