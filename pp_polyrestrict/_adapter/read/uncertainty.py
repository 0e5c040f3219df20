"""Ranges on the power of fixed elements."""

from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._errors import OptionError, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.problem import UncertainDemand
from .columns import limit_names, power_names
from .demand import SIGN, fixed_power
from .layout import is_unit
from .reading import Reading

Uncertainty: TypeAlias = "float | pd.DataFrame | pd.Series | None"

_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")


def with_uncertainty(reading: Reading, uncertainty: Uncertainty) -> Reading:
    """The reading, with limits that must hold wherever in its range each P and each Q lies."""
    if uncertainty is None:
        return reading
    problem, columns, grid = reading.problem, reading.columns, reading.source.grid
    table = checked_uncertainty(reading, uncertainty)
    ends = np.zeros((2, 2, len(problem.demand.power)))  # the least and the most extra P and Q at each port
    for et in _TABLES:
        rows = (grid.element_node[et] >= 0) & ~is_unit(columns, et)
        for phase in columns.phases_of(et) if rows.any() else ():
            change, ports = np.sort(SIGN[et] * _change(reading, et, table, phase), axis=0), grid.ports(et, phase)
            change /= problem.network.base_mva * len(ports)
            for end, part, k in np.ndindex(2, 2, len(ports)):
                np.add.at(ends[end, part], ports[k, rows], change[end, part, rows])
    if not ends.any():
        return reading
    ends *= _voltage_factor(reading, np.abs(ends).sum(axis=(0, 1)) > 0)
    low, high = ends[:, 0] + 1j * ends[:, 1]
    return replace(reading, problem=replace(problem, uncertain=UncertainDemand((low + high) / 2, (high - low) / 2)))


def checked_uncertainty(reading: Reading, uncertainty: Uncertainty) -> float | pd.DataFrame:
    if isinstance(uncertainty, Real) and not isinstance(uncertainty, bool) and 0 <= float(uncertainty) <= 1:
        return float(uncertainty)
    table = uncertainty.to_frame("share") if isinstance(uncertainty, pd.Series) else uncertainty
    columns = reading.columns
    known = ("share", *dict.fromkeys(name for phase in ("", *columns.phases) for name in limit_names(phase)))
    if not (
        isinstance(table, pd.DataFrame)
        and table.index.nlevels == 2
        and table.index.is_unique
        and table.columns.isin(known).all()
    ):
        raise OptionError(
            "uncertainty must be a share from 0 to 1, such as 0.1, or a table with one row for each (et, element) "
            f"and some of the columns {', '.join(known)}."
        )
    for et, element in table.index:
        if et not in _TABLES or element not in columns.index(et):
            raise OptionError(
                f"uncertainty names {et} {element}, which is no load, sgen or storage of the net. Drop that row."
            )
        if columns(et, "controllable", False)[columns.index(et).get_loc(element)]:
            raise OptionError(f"uncertainty names {et} {element}, which is controllable. Drop that row.")
    for et, rows in table.groupby(level=0):
        own = [name for phase in columns.phases_of(str(et)) for name in limit_names(phase)]
        if others := [name for name in rows.dropna(axis=1, how="all") if name not in ("share", *own)]:
            raise OptionError(f"uncertainty gives {others[0]} for net.{et}. Use share, or some of {', '.join(own)}.")
    try:
        return table.reindex(columns=known).astype(float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"uncertainty must hold numbers: {error}") from error


def _change(reading: Reading, et: str, table: float | pd.DataFrame, phase: str) -> Array:
    """How far each row's power may lie from its nominal one, as [low, high] by [P, Q]."""
    columns = reading.columns
    power = fixed_power(columns, et, reading.source.options, phase)
    nominal = np.array([power.real, power.imag])
    if isinstance(table, float):
        return np.array([-1, 1])[:, None, None] * np.abs(nominal) * (0.0 if et == "storage" else table)
    own = table.loc[table.index.get_level_values(0) == et, ["share", *limit_names(phase)]]
    cells = own.droplevel(0).reindex(columns.index(et)).to_numpy().T
    share, given = np.nan_to_num(cells[0], posinf=-1.0), cells[1:].reshape(2, 2, -1).swapaxes(0, 1)
    change = np.where(np.isnan(given), np.array([-1, 1])[:, None, None] * np.abs(nominal) * share, given - nominal)
    wrong = (
        (share < 0)
        | ~np.isfinite(change).all(axis=(0, 1))
        | (change[0] > 1e-12).any(axis=0)
        | (change[1] < -1e-12).any(axis=0)
    )
    if wrong.any():
        raise OptionError(
            f"uncertainty: the range of {et} {columns.index(et)[wrong][0]} must be finite and hold its present power "
            f"({' and '.join(power_names(phase))} times scaling). Correct the range."
        )
    return change


def _voltage_factor(reading: Reading, uncertain: Array) -> Array:
    """The most that voltage dependence can multiply a change in nominal demand by, while the limits hold."""
    shares, high = reading.source.shares, reading.voltage.vm[1, reading.problem.network.port_bus]
    dependent = shares.any(axis=(0, 1)) & uncertain
    unsafe = dependent & (np.isinf(high) | (shares < 0).any(axis=(0, 1)))
    if unsafe.any():
        text = (
            "uncertain voltage-dependent load needs a max_vm_pu at its bus, and no negative const_z or const_i share."
        )
        raise UnsupportedNetError(
            reading.columns.faults("bus", np.append(unsafe, False)[reading.source.grid.bus_node], text)
        )
    vm = np.where(dependent, np.maximum(high, 1.0), 1.0)
    return 1 + shares[0] * (vm - 1) + shares[1] * (vm**2 - 1)
