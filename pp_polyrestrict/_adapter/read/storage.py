"""The energy of the controllable storage."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._errors import InvalidNetError, OptionError, ProfileError
from ..._model.arrays import Indices, Mask, Reals
from ..._model.horizon import Horizon
from ..._model.storage import Interval, Storage
from ..check.positions import POSITION_COLUMNS
from ..check.schema import SELF_DISCHARGE
from ..check.values import number, shown
from ..notes import Finding
from .columns import Columns
from .layout import is_unit
from .profiles import Profiles
from .reading import Source

FinalSoc: TypeAlias = "Literal['initial', 'free'] | float | pd.Series"

_LEAST = ("storage", "min_e_mwh")
_MOST = ("storage", "max_e_mwh")
_HOURS_PER_DAY = 24
_ROUNDING = 1e-9  # the share by which an energy that was meant to be at a limit may lie beyond it

_FRACTION = (
    "The efficiency_percent of {names} is at most 1, and was read as a fraction: 0.95 as 95 %. Write it in percent."
)
_NEVER_CHARGES = "{names} can never charge, as its max_p_mw is not above 0. Set it to the charging power."
_SOC_AS_FRACTION = "final_soc is in percent, so each storage may end at {figure} %. Write 80 for 80 %."
_NO_STORAGE = "final_soc has no effect, as the net has no controllable storage in service. Leave it out."
_NO_FINAL_SOC = (
    "final_soc has no effect on {names}, which is not controllable, is out of service, or is reached by no slack. "
    "Connect it and set controllable to True."
)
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


def read_storage(source: Source, profiles: Profiles, step_h: float, final_soc: FinalSoc) -> Storage:
    """This raises one error for all that is wrong with the columns on energy."""
    layout = source.layout
    columns = source.columns
    has_own_floor = np.zeros(len(columns.index("storage")), bool)
    if _LEAST in profiles.values:  # the table's min_e_mwh then counts for nothing
        has_own_floor[profiles.values[_LEAST].rows] = True
    every = _energy(columns, has_own_floor)
    faults = list(_faults(columns, every))
    if faults:
        raise InvalidNetError(faults)
    unit = np.flatnonzero(layout.et == "storage")
    rows = layout.table_row[unit]
    energy = _Energy(*(values[rows] for values in every))

    capacity = energy.max_e_mwh
    start = np.clip(energy.soc_percent / 100 * capacity, energy.min_e_mwh, capacity)
    floor, ceiling = _energy_limits(columns, profiles, rows, capacity)
    percent = _final_percent(columns, final_soc)[rows]
    final = np.where(np.isnan(percent), start, percent / 100 * capacity)
    # Nothing can change the energy of a storage that is cut off, or make up for its self-discharge.
    is_cut_off = layout.node[unit] < 0
    final[is_cut_off] = floor[:, is_cut_off] = 0.0
    ceiling[:, is_cut_off] = capacity[is_cut_off]
    for k in np.flatnonzero(final > (1 + _ROUNDING) * ceiling[-1])[:1].tolist():
        raise OptionError(
            f"final_soc asks {final[k]:.6g} MWh of storage {layout.label[unit[k]]}, but its max_e_mwh in the last time "
            f'step is {ceiling[-1, k]:.6g}. Give a lower final_soc, or pass final_soc="free".'
        )
    floor[-1] = np.clip(final, floor[-1], ceiling[-1])

    is_fraction = energy.efficiency_percent <= 1
    efficiency = np.where(is_fraction, energy.efficiency_percent, energy.efficiency_percent / 100)
    retained = (1 - energy.percent_lost_per_day / 100) ** (step_h / _HOURS_PER_DAY)
    unit_mwh = source.grid.network.base_mva * step_h  # what a power of 1 pu gives in one time step
    return Storage(
        unit=unit,
        start=start / unit_mwh,
        least=floor / unit_mwh,
        most=ceiling / unit_mwh,
        capacity=capacity / unit_mwh,
        efficiency=efficiency,
        retention=retained,
    )


def _energy_limits(columns: Columns, profiles: Profiles, rows: Indices, capacity: Reals) -> Interval:
    """The least and the most MWh at the end of each time step, for these rows of net.storage."""
    least = profiles.cells(columns, _LEAST, rows)
    most = profiles.cells(columns, _MOST, rows)
    least = np.where(np.isfinite(least), least, 0.0)
    most = np.where(np.isfinite(most), most, capacity)
    faults = []
    for wrong, text in (
        (least < 0, "its min_e_mwh is below 0. Correct it."),
        (least > (1 + _ROUNDING) * most, "its min_e_mwh is above its max_e_mwh. Correct one of them."),
        (
            most > (1 + _ROUNDING) * capacity,
            "its max_e_mwh is above that of net.storage, which soc_percent is a share of. Give the capacity there.",
        ),
    ):
        for k in np.flatnonzero(wrong.any(axis=0)).tolist():
            step = profiles.steps[wrong[:, k].argmax()]
            faults.append(f"storage {columns.index('storage')[rows[k]]}: at time step {step}, {text}")
    if faults:
        raise ProfileError(faults)
    most = np.minimum(most, capacity)
    return Interval(np.minimum(least, most), most)


def _final_percent(columns: Columns, final_soc: FinalSoc) -> Reals:
    """The least charge at the end, for each row of net.storage. NaN stands for the charge at the start."""
    index = columns.index("storage")
    if isinstance(final_soc, str):
        return np.full(len(index), 0.0 if final_soc == "free" else np.nan)
    if not isinstance(final_soc, pd.Series):
        return np.full(len(index), float(final_soc))

    percent = np.full(len(index), np.nan)
    is_named = np.zeros(len(index), bool)
    for label, cell in final_soc.items():
        if number(label) not in index:
            raise OptionError(
                f"final_soc names {label!r}, which is not in net.storage. Label it by that table's index."
            )
        row = index.get_loc(number(label))
        if is_named[row]:
            raise OptionError(f"final_soc names storage {label} twice. Keep one.")
        value = None if isinstance(cell, bool) else number(cell)
        if value is None or value < 0 or value > 100:
            raise OptionError(f"final_soc of storage {label} is {shown(cell)}. Give a percentage from 0 to 100.")
        percent[row] = value
        is_named[row] = True
    return percent


def _energy(columns: Columns, has_own_floor: Mask) -> _Energy:
    def column(name: str, if_empty: float = np.nan) -> Reals:
        values = columns("storage", name).astype(float)
        return np.where(np.isnan(values), if_empty, values)

    return _Energy(
        min_e_mwh=np.where(has_own_floor, 0.0, column("min_e_mwh", 0.0)),
        max_e_mwh=column("max_e_mwh"),
        soc_percent=column("soc_percent"),
        efficiency_percent=column("efficiency_percent", 100.0),
        percent_lost_per_day=column(SELF_DISCHARGE, 0.0),
    )


def _faults(columns: Columns, energy: _Energy) -> Iterator[str]:
    used = is_unit(columns, "storage")
    least, most, soc, efficiency, lost = energy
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


def schedule_findings(source: Source, horizon: Horizon, final_soc: FinalSoc) -> Iterator[Finding]:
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
    yield from _final_soc_findings(source, unit, final_soc)
    for table in POSITION_COLUMNS:
        chosen = columns(table, "controllable") & columns(table, "in_service")
        if chosen.any():
            yield Finding(_POSITIONS, columns.names(table, chosen))


def _final_soc_findings(source: Source, unit: Indices, final_soc: FinalSoc) -> Iterator[Finding]:
    if isinstance(final_soc, str):
        return
    layout = source.layout
    is_series = isinstance(final_soc, pd.Series)
    is_asked = _final_percent(source.columns, final_soc) > 0
    if not is_series:
        is_asked &= is_unit(source.columns, "storage")
    is_asked[layout.table_row[unit[layout.node[unit] >= 0]]] = False
    if is_asked.any():
        yield Finding(_NO_FINAL_SOC, source.columns.names("storage", is_asked))
    elif not len(unit):
        yield Finding(_NO_STORAGE)
    elif not is_series and 0 < final_soc < 1:
        yield Finding(_SOC_AS_FRACTION, figure=float(final_soc))
