"""The profiles' frames, checked against the net."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import OptionError, ProfileError
from ...._model.arrays import Indices, Mask, Reals
from ...check.schema import LIMITS, PHASE_POWERS, POLY_COLUMNS, TABLES
from ...check.values import (
    ABSURD,
    LARGEST,
    NOT_A_NUMBER,
    SMALLEST,
    is_whole,
    number,
    numbers,
    plain_limits,
    plain_name,
    shown,
)
from ..columns import Columns, Key
from .idle import IdleProfiles

_POWER = ("p_mw", "q_mvar", "scaling")
# The columns that may vary besides the limits. Any other would change the network, which is converted only once.
_INPUTS = {
    "load": _POWER,
    "sgen": _POWER,
    "storage": _POWER,
    "gen": ("p_mw", "vm_pu", "scaling"),
    "asymmetric_load": (*PHASE_POWERS, "scaling"),
    "asymmetric_sgen": (*PHASE_POWERS, "scaling"),
    "ext_grid": ("vm_pu",),
    "line": ("max_i_ka",),
    "poly_cost": (*POLY_COLUMNS[0], *POLY_COLUMNS[1]),
}
_ENERGY_LIMITS = (("storage", "min_e_mwh"), ("storage", "max_e_mwh"))


class Profile(NamedTuple):
    rows: Indices  # of the table
    values: Reals  # (time steps, rows)


@dataclass(frozen=True, eq=False)
class Profiles:
    steps: pd.Index
    values: dict[Key, Profile]
    notes: tuple[str, ...] = ()  # on the profiles that can have no effect

    def __getitem__(self, steps: slice) -> "Profiles":
        values = {key: Profile(rows, values[steps]) for key, (rows, values) in self.values.items()}
        return replace(self, steps=self.steps[steps], values=values)

    def replacements(self, columns: Columns) -> Iterator[dict[Key, Reals]]:
        """For each time step, the whole columns that it changes."""
        for step in range(len(self.steps)):
            yield self.replacement(columns, step)

    def replacement(self, columns: Columns, step: int) -> dict[Key, Reals]:
        """The whole columns that one time step changes."""
        replaced = {}
        for key, (rows, values) in self.values.items():
            replaced[key] = columns(*key).astype(float)
            replaced[key][rows] = values[step]
        return replaced

    def cells(self, columns: Columns, key: Key, rows: Indices) -> Reals:
        """What these rows of a column hold, as time steps by rows. Those with no profile keep the table's value."""
        cells = np.tile(columns(*key).astype(float)[rows], (len(self.steps), 1))
        if key in self.values:
            own = self.values[key]
            place = pd.Index(own.rows).get_indexer(rows)
            cells[:, place >= 0] = own.values[:, place[place >= 0]]
        return cells

    def with_zeros(self, columns: Columns, key: Key, rows: Indices, where: Mask) -> "Profiles":
        """The same profiles, with 0 in some cells of these rows, which must be sorted."""
        if not where.any():
            return self
        varied = np.union1d(rows, self.values[key].rows) if key in self.values else rows
        cells = self.cells(columns, key, varied)
        own = np.searchsorted(varied, rows)
        cells[:, own] = np.where(where, 0.0, cells[:, own])
        return replace(self, values={**self.values, key: Profile(varied, cells)})


class _Unusable(Exception):
    """What is wrong with one profile."""


def read_profiles(
    columns: Columns,
    profiles: Mapping[Key, pd.DataFrame],
    *,
    options: Mapping[str, Any] | None = None,
    supplied: Mask | None = None,
    holds_q: bool = False,
    priced: bool = True,
    tracks_energy: bool = False,
) -> Profiles:
    """Check the profiles against the net, and raise one error for all that is wrong with them.

    The keywords decide which profiles can have an effect: the power flow's `options`, whether a slack reaches each
    row of net.bus, whether the study holds each unit's present Q in place of choosing it, whether it counts the
    prices of each step, and whether it tracks the energy in storage.
    """
    if not isinstance(profiles, Mapping):
        raise OptionError('profiles must be a dict of DataFrames, with keys such as ("load", "p_mw").')
    steps = None
    values = {}
    faults = []
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            faults.append(f'{key!r}: use a key such as ("load", "p_mw"), and a DataFrame of time steps by element.')
        elif key in _ENERGY_LIMITS and frame.shape[1] and not tracks_energy:
            faults.append(f"{key!r}: this study tracks no energy, so it cannot vary. Drop it, or use pr.schedule.")
        elif frame.shape[1]:  # SimBench gives an empty frame for each table that the net does not use
            steps = frame.index if steps is None else steps
            try:
                values[key] = _read_profile(columns, key, frame, steps)
            except _Unusable as fault:
                faults.append(f"{key!r}: {fault}")
    if faults or steps is None:
        raise ProfileError(faults or ["they are all empty."])
    idle = IdleProfiles(
        columns=columns,
        varied={key: profile.rows for key, profile in values.items()},
        options=options or {},
        supplied=columns("bus", "in_service") if supplied is None else supplied,
        holds_q=holds_q,
        priced=priced,
    )
    return Profiles(steps, values, idle.texts())


def _variable_columns(table: str) -> tuple[str, ...]:
    if table not in TABLES or table == "dcline":  # a dcline's limits decide which way its losses go
        return ()
    limits = (limit.column for limit in LIMITS if limit.varies and table in limit.tables)
    return (*_INPUTS.get(table, ()), *limits)


def _read_profile(columns: Columns, key: Key, frame: pd.DataFrame, steps: pd.Index) -> Profile:
    table, column = key
    variable = _variable_columns(table)
    if column not in variable and key not in _ENERGY_LIMITS:
        others = f" In {table}, these can: {', '.join(variable)}." if variable else ""
        raise _Unusable(
            f"this column cannot vary, as the net is converted only once.{others} "
            "For any other, use run_timeseries(net, run=pr.runopp)."
        )
    if not _in_utc(frame.index).equals(_in_utc(steps)):
        raise _Unusable("its time steps differ from those of the first profile. Give them all one index.")
    rows = _rows(columns.index(table), table, _element_labels(key, frame.columns))
    return Profile(rows, _values(key, frame, columns.index(table)[rows]))


def _in_utc(steps: pd.Index) -> pd.Index:
    """Prices often come in UTC and loads in local time. The same moments are the same steps."""
    is_zoned = isinstance(steps, pd.DatetimeIndex) and steps.tz is not None
    return steps.tz_convert("UTC") if is_zoned else steps


def _element_labels(key: Key, labels: pd.Index) -> pd.Index:
    """Leave out the levels that only repeat the key, as the first of a result's (et, element) does."""
    if labels.nlevels == 1:
        return labels.get_level_values(0)
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    telling = [level for level in levels if not all(plain_name(label) in key for label in level)]
    if len(telling) != 1:
        table, _ = key
        raise _Unusable(
            f"its columns have {labels.nlevels} levels, and are not all of net.{table}. "
            f'Label them by element index alone, such as with frame["{table}"].'
        )
    return telling[0]


def _rows(index: pd.Index, table: str, labels: pd.Index) -> Indices:
    """The table's row for each label, which a CSV file gives as text."""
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
    twice = pd.Index(rows).duplicated()
    if twice.any():
        raise _Unusable(f"{table} {index[rows[twice][0]]} has two columns. Keep one.")
    return rows


def _values(key: Key, frame: pd.DataFrame, elements: pd.Index) -> Reals:
    table, column = key
    cells = frame.to_numpy()
    values, unreadable = numbers(cells)
    if column.startswith(("min_", "max_")):
        values = plain_limits(values)
        # A gap in the data is far likelier than a step that is meant to have no limit.
        no_limit = -np.inf if column.startswith("min_") else np.inf
        usable = np.isfinite(values) | (values == no_limit)
        cure = f"Give the limit, or {no_limit} for none."
    elif column == "vm_pu":
        usable = (values >= SMALLEST) & (values <= LARGEST)
        cure = "Give a number above zero."
    else:
        usable = np.abs(values) <= LARGEST
        cure = "Give a finite number."
    if usable.all():
        return values

    wrong = np.argwhere(~usable)
    step, k = wrong[0]
    if unreadable[step, k]:
        cure = NOT_A_NUMBER
    elif LARGEST < abs(values[step, k]) < np.inf:
        cure = ABSURD
    more = f", and {len(wrong) - 1} more cells cannot be used" if len(wrong) > 1 else ""
    raise _Unusable(f"{table} {elements[k]} is {shown(cells[step, k])} at time step {frame.index[step]}{more}. {cure}")
