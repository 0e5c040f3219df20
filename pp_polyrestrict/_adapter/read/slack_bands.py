"""A band on the voltage that a slack holds, from the table of the option `uncertainty`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import OptionError
from ..._model.arrays import Reals
from ..._model.units import Units
from .reading import Reading

SLACK_TABLES = ("ext_grid", "gen")
DELTA_VM = "delta_vm_pu"

_WIDEST_PU = 0.2  # a wider band is likelier a percentage, such as 2 for 0.02
_ROUNDING_PU = 1e-12  # a band that was meant to end at a limit may pass it by this much


def check_bands(table: pd.DataFrame) -> None:
    """Raise an OptionError for a slack's row that gives no sensible band."""
    for (et, element), cells in _slack_rows(table).iterrows():
        if (cells < 0).any() or not cells.sum() <= _WIDEST_PU:
            raise OptionError(
                f"uncertainty: the band on the voltage of {et} {element} must be from 0 to {_WIDEST_PU} pu. "
                "Write 0.02 for 2 %."
            )


def voltage_radius(reading: Reading, uncertainty: float | pd.DataFrame, held_vm: Reals) -> Reals | None:
    """How far each squared voltage of u may lie from its value, by cases. None if no slack has a band.

    `held_vm` are the voltages in the tables, as cases by held ports. The radius is that of the band's upper end, and so
    covers its lower end too.
    """
    vm = _highest_vm(reading, held_vm)
    delta = _half_widths(reading, uncertainty, vm)
    if not delta.any():
        return None
    _check_own_limits(reading, vm, delta)
    layout = reading.source.setpoints
    radius = np.zeros((layout.voltages, len(vm)))
    radius[layout.voltage_of_port] = ((vm + delta) ** 2 - vm**2).T
    return radius


def units_within_bands(reading: Reading, uncertainty: float | pd.DataFrame) -> Units:
    """The units, with each voltage that is chosen kept so far from its bus's limits that its band is within them."""
    voltage = reading.voltage
    units = reading.problem.units
    (delta,) = _half_widths(reading, uncertainty, _highest_vm(reading, voltage.set_vm[None]))
    ports = np.flatnonzero(voltage.controllable & (delta > 0))
    if not len(ports):
        return units
    entries = voltage.held_entry[ports]
    ends = voltage.held_vm()
    lower = units.lower.copy()
    upper = units.upper.copy()
    upper[entries] = (ends.highest - delta)[ports] ** 2
    lower[entries] = np.minimum((ends.lowest + delta)[ports] ** 2, upper[entries])
    return replace(units, lower=lower, upper=upper)


def _slack_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[table.index.get_level_values(0).isin(SLACK_TABLES), ["share", DELTA_VM]].fillna(0.0)


def _highest_vm(reading: Reading, held_vm: Reals) -> Reals:
    voltage = reading.voltage
    return np.where(voltage.controllable, voltage.held_vm().highest, held_vm)


def _half_widths(reading: Reading, uncertainty: float | pd.DataFrame, vm: Reals) -> Reals:
    """In pu, as cases by held ports. Of several slacks at one bus, the widest band counts."""
    delta = np.zeros(vm.shape)
    if isinstance(uncertainty, float):
        return delta
    sources = reading.source.sources
    labels = sources.labels(reading.columns)
    for (et, element), share, delta_vm in _slack_rows(uncertainty).itertuples():
        for port in sources.holder[(sources.et == et) & (labels == element) & sources.held].tolist():
            delta[:, port] = np.maximum(delta[:, port], share * vm[:, port] + delta_vm)
    return delta


def _check_own_limits(reading: Reading, vm: Reals, delta: Reals) -> None:
    """A held voltage that keeps its bus's limits has no limit row, so no proof would see its band pass them."""
    voltage = reading.voltage
    low, high = voltage.vm[:, voltage.held_node]
    has_rows = voltage.broken_by(vm) | (reading.problem.network.phases is not None)
    passes = np.array([vm - delta < low - _ROUNDING_PU, vm + delta > high + _ROUNDING_PU]) & ~has_rows
    is_too_wide = 2 * delta > high - low + _ROUNDING_PU
    fails = (delta > 0) & np.where(voltage.controllable, is_too_wide, passes.any(axis=0))
    for case, port in np.argwhere(fails)[:1].tolist():
        sources = reading.source.sources
        name = sources.names(reading.columns, sources.slack & (sources.holder == port))[0]
        around = "" if voltage.controllable[port] else f" around {vm[case, port]:g} pu"
        raise OptionError(
            f"uncertainty: the band of {delta[case, port]:g} pu either way{around} takes {name} beyond the voltage "
            f"limits of its own bus, {low[port]:g} to {high[port]:g} pu. Widen those, or narrow the band."
        )
