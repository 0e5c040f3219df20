"""Time series for the net's columns."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import OptionError, PolyrestrictWarning
from ..._model.arrays import Array
from ..check.schema import POWER_LIMITS, UNIT_TABLES, VOLTAGE_LIMITS
from .columns import Columns

Key = tuple[str, str]

_UNIT = ("p_mw", "q_mvar", "scaling", *POWER_LIMITS)
_VARIABLE = {
    "load": _UNIT,
    "sgen": _UNIT,
    "storage": _UNIT,
    "gen": ("p_mw", "scaling", *POWER_LIMITS),
    "ext_grid": ("vm_pu", *POWER_LIMITS),
    "bus": VOLTAGE_LIMITS,
    "line": ("max_loading_percent", "max_i_ka"),
    "trafo": ("max_loading_percent",),
    "trafo3w": ("max_loading_percent",),
}


@dataclass(frozen=True, eq=False)
class Profiles:
    steps: pd.Index
    values: dict[Key, tuple[Array, Array]]  # the rows of the table, and their values by step

    def __getitem__(self, steps: slice) -> "Profiles":
        return Profiles(self.steps[steps], {key: (rows, values[steps]) for key, (rows, values) in self.values.items()})

    def replacements(self, columns: Columns) -> Iterator[dict[Key, Array]]:
        """For each step, the whole columns that it changes."""
        for step in range(len(self.steps)):
            replaced = {key: columns(*key).astype(float) for key in self.values}
            for key, (rows, values) in self.values.items():
                replaced[key][rows] = values[step]
            yield replaced


def read_profiles(columns: Columns, profiles: Mapping[Key, pd.DataFrame]) -> Profiles:
    """Check the profiles against the net, and raise one error for all that is wrong with them."""
    if not isinstance(profiles, Mapping):
        raise OptionError('profiles must be a dict of DataFrames, with keys such as ("load", "p_mw").')
    steps, values, faults = None, {}, []
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            faults.append(f'{key!r}: use a key such as ("load", "p_mw"), and a DataFrame of time steps by element.')
        elif frame.shape[1]:  # SimBench gives an empty frame for each table that the net does not use
            steps = frame.index if steps is None else steps
            if fault := _fault(columns, key, frame, steps):
                faults.append(f"{key!r}: {fault}")
            else:
                values[key] = (columns.index(key[0]).get_indexer(frame.columns), frame.to_numpy(float, na_value=np.nan))
    if faults or steps is None:
        raise OptionError("\n  - ".join(["The profiles cannot be used:", *(faults or ["they are all empty."])]))
    for table, column in itertools.product(UNIT_TABLES, ("p_mw", "scaling")):
        rows = values.get((table, column), [np.zeros(0, int)])[0]
        limited = [values[key][0] for key in ((table, "min_p_mw"), (table, "max_p_mw")) if key in values]
        rows = rows[columns(table, "controllable")[rows] & ~np.isin(rows, np.concatenate([[], *limited]))]
        if len(rows):
            warnings.warn(
                f"{table} {columns.index(table)[rows[0]]} is controllable, so its {column} profile does not bind it "
                f'({len(rows)} such units). To curtail, give what is available as ("{table}", "max_p_mw").',
                PolyrestrictWarning,
                stacklevel=3,
            )
    return Profiles(steps, values)


def _fault(columns: Columns, key: Key, frame: pd.DataFrame, steps: pd.Index) -> str | None:
    table, column = key
    if column not in _VARIABLE.get(table, ()):
        return "this column cannot vary, as the net is converted only once. Use run_timeseries(net, run=pr.runopp)."
    if not frame.index.equals(steps):
        return "its time steps differ from those of the first profile. Give them all one index."
    if len(unknown := frame.columns[~frame.columns.isin(columns.index(table)) | frame.columns.duplicated()]):
        return f"{table} {unknown.tolist()[0]!r} is not in the net, or has two columns. Label them by element index."
    try:
        cells = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        return f"it must hold numbers ({error})."
    if not column.startswith(("min_", "max_")):
        wrong = ~np.isfinite(cells) | ((cells <= 0) & (column == "vm_pu"))
        if wrong.any():
            step, element = np.argwhere(wrong)[0]
            return f"{table} {frame.columns[element]} is {cells[step, element]} at time step {steps[step]}. Correct it."
    return None
