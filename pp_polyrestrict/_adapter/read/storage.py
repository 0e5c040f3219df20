"""The energy of the controllable storage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import InvalidNetError
from ..._model.arrays import Reals
from ..._model.horizon import Horizon
from ..._model.storage import Storage
from ..check.positions import POSITION_COLUMNS
from ..check.schema import SELF_DISCHARGE
from ..notes import Finding
from .columns import Columns
from .layout import is_unit
from .reading import Source

_HOURS_PER_DAY = 24
_ROUNDING = 1e-9  # the share by which a charge that was meant to be at its minimum may lie below it

_FRACTION = (
    "The efficiency_percent of {names} is at most 1, and was read as a fraction: 0.95 as 95 %. Write it in percent."
)
_NEVER_CHARGES = "{names} can never charge, as its max_p_mw is not above 0. Set it to the charging power."
_POSITIONS = (
    "The schedule keeps the position of {names} as it is, though it is controllable. "
    "pr.runopp and pr.run_profiles choose positions."
)


class _Energy(NamedTuple):
    """The columns on energy, with their defaults in the empty cells."""

    min_e_mwh: Reals
    max_e_mwh: Reals
    soc_percent: Reals
    efficiency_percent: Reals
    percent_lost_per_day: Reals


def read_storage(source: Source, steps: int, step_h: float, free_end: bool) -> Storage:
    """This raises one error for all that is wrong with the columns on energy."""
    layout = source.layout
    faults = list(_faults(source.columns))
    if faults:
        raise InvalidNetError(faults)
    unit = np.flatnonzero(layout.et == "storage")
    energy = _Energy(*(values[layout.table_row[unit]] for values in _energy(source.columns)))

    start = np.clip(energy.soc_percent / 100 * energy.max_e_mwh, energy.min_e_mwh, energy.max_e_mwh)
    floor = np.tile(energy.min_e_mwh, (steps, 1))
    if not free_end:
        floor[-1] = start
    floor[:, layout.node[unit] < 0] = 0.0  # nothing can make up for the self-discharge of a storage that is cut off

    is_fraction = energy.efficiency_percent <= 1
    efficiency = np.where(is_fraction, energy.efficiency_percent, energy.efficiency_percent / 100)
    retained = (1 - energy.percent_lost_per_day / 100) ** (step_h / _HOURS_PER_DAY)
    unit_mwh = source.grid.network.base_mva * step_h  # what a power of 1 pu gives in one time step
    return Storage(unit, start / unit_mwh, floor / unit_mwh, energy.max_e_mwh / unit_mwh, efficiency, retained)


def _energy(columns: Columns) -> _Energy:
    def column(name: str, if_empty: float = np.nan) -> Reals:
        values = columns("storage", name).astype(float)
        return np.where(np.isnan(values), if_empty, values)

    return _Energy(
        min_e_mwh=column("min_e_mwh", 0.0),
        max_e_mwh=column("max_e_mwh"),
        soc_percent=column("soc_percent"),
        efficiency_percent=column("efficiency_percent", 100.0),
        percent_lost_per_day=column(SELF_DISCHARGE, 0.0),
    )


def _faults(columns: Columns) -> Iterator[str]:
    used = is_unit(columns, "storage")
    least, most, soc, efficiency, lost = _energy(columns)
    has_capacity = np.isfinite(most) & (most > 0)
    has_charge = (soc >= 0) & (soc <= 100)
    has_range = (least >= 0) & ~(least > most)
    with np.errstate(invalid="ignore"):
        too_low = has_capacity & has_charge & has_range & (soc / 100 * most < least * (1 - _ROUNDING))
    for wrong, text in (
        (~has_capacity, "max_e_mwh is not a finite number above 0. Give the capacity, or set controllable to False."),
        (~has_charge, "soc_percent is empty, or not from 0 to 100. Give the charge at the start."),
        (~has_range, "min_e_mwh is not from 0 to max_e_mwh. Correct one of them."),
        (too_low, "its soc_percent of max_e_mwh is less than min_e_mwh. Raise soc_percent, or lower min_e_mwh."),
        ((efficiency <= 0) | (efficiency > 100), "efficiency_percent must be above 0 and at most 100. Correct it."),
        ((lost < 0) | (lost >= 100), f"{SELF_DISCHARGE} must be at least 0 and below 100. Correct it."),
    ):
        yield from columns.faults("storage", used & wrong, text)


def schedule_findings(source: Source, horizon: Horizon) -> Iterator[Finding]:
    columns = source.columns
    layout = source.layout
    unit = horizon.storage.unit
    is_fraction = columns("storage", "efficiency_percent")[layout.table_row[unit]] <= 1
    if is_fraction.any():
        yield Finding(_FRACTION, layout.names(unit[is_fraction]))
    _, most_power = horizon.power_range
    never_charges = (most_power <= 0).all(axis=0) & (layout.node[unit] >= 0)
    if never_charges.any():
        yield Finding(_NEVER_CHARGES, layout.names(unit[never_charges]))
    for table in POSITION_COLUMNS:
        chosen = columns(table, "controllable") & columns(table, "in_service")
        if chosen.any():
            yield Finding(_POSITIONS, columns.names(table, chosen))
