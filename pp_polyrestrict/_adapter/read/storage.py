"""The energy of the controllable storage."""

from collections.abc import Iterator

import numpy as np

from ..._errors import InvalidNetError
from ..._model.arrays import Array
from ..._model.horizon import Horizon
from ..._model.storage import Storage
from ..notes import Finding
from .columns import Columns
from .layout import is_unit
from .reading import Source

_SELF_DISCHARGE = "self-discharge_percent_per_day"  # SimBench's name

_FRACTION = (
    "The efficiency_percent of {names} is at most 1, and was read as a fraction: 0.95 as 95 %. Write it in percent."
)
_NEVER_CHARGES = "{names} can never charge, as its max_p_mw is not above 0. Set it to the charging power."
_POSITIONS = (
    "The schedule keeps the position of {names} as it is, though it is controllable. "
    "pr.runopp and pr.run_profiles choose positions."
)


def read_storage(source: Source, steps: int, step_h: float, free_end: bool) -> Storage:
    """Raises one error for all that is wrong with the columns on energy."""
    columns, layout = source.columns, source.layout
    if faults := list(_faults(columns)):
        raise InvalidNetError(faults)
    unit = np.flatnonzero(layout.et == "storage")
    least, most, soc, efficiency, leak = (values[layout.position[unit]] for values in _energy_columns(columns))
    start = np.clip(soc / 100 * most, least, most)
    floor = np.tile(least, (steps, 1))
    floor[-1] = least if free_end else start
    floor[:, layout.node[unit] < 0] = 0.0  # nothing can make up for the self-discharge of a storage that is cut off
    mwh = source.grid.network.base_mva * step_h
    efficiency = np.where(efficiency <= 1, efficiency, efficiency / 100)
    return Storage(unit, start / mwh, floor / mwh, most / mwh, efficiency, (1 - leak / 100) ** (step_h / 24))


def _energy_columns(columns: Columns) -> Iterator[Array]:
    empty = {"min_e_mwh": 0, "max_e_mwh": np.nan, "soc_percent": np.nan, "efficiency_percent": 100, _SELF_DISCHARGE: 0}
    for column, default in empty.items():
        values = columns("storage", column).astype(float)
        yield np.where(np.isnan(values), default, values)


def _faults(columns: Columns) -> Iterator[str]:
    used, (least, most, soc, efficiency, leak) = is_unit(columns, "storage"), _energy_columns(columns)
    sized, charged = np.isfinite(most) & (most > 0), (soc >= 0) & (soc <= 100)
    ranged = (least >= 0) & ~(least > most)
    with np.errstate(invalid="ignore"):
        too_low = sized & charged & ranged & (soc / 100 * most < least * (1 - 1e-9))
    for wrong, text in (
        (~sized, "max_e_mwh is not a finite number above 0. Give the capacity, or set controllable to False."),
        (~charged, "soc_percent is empty, or not from 0 to 100. Give the charge at the start."),
        (~ranged, "min_e_mwh is not from 0 to max_e_mwh. Correct one of them."),
        (too_low, "its soc_percent of max_e_mwh is less than min_e_mwh. Raise soc_percent, or lower min_e_mwh."),
        ((efficiency <= 0) | (efficiency > 100), "efficiency_percent must be above 0 and at most 100. Correct it."),
        ((leak < 0) | (leak >= 100), f"{_SELF_DISCHARGE} must be at least 0 and below 100. Correct it."),
    ):
        yield from columns.faults("storage", used & wrong, text)


def schedule_findings(source: Source, horizon: Horizon) -> Iterator[Finding]:
    columns, layout, unit = source.columns, source.layout, horizon.storage.unit
    fraction = columns("storage", "efficiency_percent")[layout.position[unit]] <= 1
    never = (horizon.power_range[1] <= 0).all(axis=0) & (layout.node[unit] >= 0)
    for text, named in ((_FRACTION, fraction), (_NEVER_CHARGES, never)):
        if named.any():
            yield Finding(text, layout.names(unit[named]))
    for table in ("trafo", "trafo3w", "shunt"):
        chosen = columns(table, "controllable", False).astype(bool) & columns(table, "in_service").astype(bool)
        if chosen.any():
            yield Finding(_POSITIONS, tuple(f"{table} {label}" for label in columns.index(table)[chosen]))
