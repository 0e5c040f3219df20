"""The option `uncertainty`: ranges on the power of fixed elements, and on the voltage of slacks."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._errors import OptionError, UnsupportedNetError
from ..._model.arrays import Indices, Mask, Reals
from ..._model.demand import UncertainDemand
from ..check.values import LARGEST
from .columns import Columns, limit_names, power_names
from .demand import SIGN, fixed_power
from .followers import with_following_q
from .layout import is_unit
from .reading import Reading
from .slack_bands import DELTA_VM, SLACK_TABLES, check_bands, units_within_bands, voltage_radius

Uncertainty: TypeAlias = "float | pd.DataFrame | pd.Series | None"

_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
_DOWN_AND_UP = np.array([-1, 1])[:, None, None, None]
_ROUNDING_MW = 1e-12  # a range that was meant to end at the present power may miss it by this much


def with_uncertainty(reading: Reading, uncertainty: Uncertainty) -> Reading:
    """The reading, with limits that must hold wherever in its range each P, each Q and each slack's voltage lies."""
    if uncertainty is None:
        return reading
    reading = replace(reading, uncertainty=uncertainty)
    uncertainty = checked_uncertainty(reading, uncertainty)
    by_case = uncertain_demand(reading, uncertainty)
    of_slacks = voltage_radius(reading, uncertainty, reading.voltage.set_vm[None])
    if not (by_case.centre.any() or by_case.radius.any() or of_slacks is not None):
        return reading
    by_case = replace(by_case, voltage_radius=with_regulators_bands(reading, of_slacks))
    problem = replace(reading.problem, uncertain=by_case.mapped(lambda values: values[:, 0]))
    if of_slacks is not None:
        problem = replace(problem, units=units_within_bands(reading, uncertainty))
    return replace(reading, problem=problem)


def with_regulators_bands(reading: Reading, of_slacks: Reals | None) -> Reals | None:
    """The slacks' `voltage_radius`, by cases, together with the bands that the reading's problem has already."""
    present = None if reading.problem.uncertain is None else reading.problem.uncertain.voltage_radius
    if present is None:
        return of_slacks
    return present[:, None] if of_slacks is None else np.where(of_slacks > 0, of_slacks, present[:, None])


def uncertain_demand(reading: Reading, uncertainty: float | pd.DataFrame, cases: int = 1) -> UncertainDemand:
    """The ranges as ports by cases. With several, the reading's replaced powers have a row for each."""
    extra = _extra_demand(reading, uncertainty, cases)
    extra *= _voltage_factor(reading, uncertain=np.abs(extra).sum(axis=(0, 1, 2)) > 0)[:, None]
    low, high = extra[:, 0] + 1j * extra[:, 1]
    return UncertainDemand(centre=(low + high).T / 2, radius=(high - low).T / 2)


def _extra_demand(reading: Reading, uncertainty: float | pd.DataFrame, cases: int) -> Reals:
    """What each port may draw on top of its nominal demand, as [low, high] by [P, Q] by cases by ports."""
    columns = reading.columns
    grid = reading.source.grid
    extra = np.zeros((2, 2, cases, len(grid.network.port_bus)))
    for table in _TABLES:
        rows = (grid.element_node[table] >= 0) & ~is_unit(columns, table)
        if not rows.any():
            continue
        for phase in columns.phases_of(table):
            ports = grid.ports(table, phase)
            deviations = with_following_q(columns, table, _deviations(reading, table, uncertainty, phase))
            drawn = np.sort(SIGN[table] * deviations, axis=0)
            drawn /= grid.network.base_mva * len(ports)
            for port in ports:
                extra += _sum_by_port(drawn[..., rows], port[rows], extra.shape[-1])
    return extra


def _sum_by_port(drawn: Reals, port: Indices, size: int) -> Reals:
    """The sums along the last axis, which goes by element and then by port."""
    sums = drawn.size // len(port)
    places = size * np.arange(sums)[:, None] + port
    totals = np.bincount(places.ravel(), drawn.ravel(), sums * size).astype(float, copy=False)
    return totals.reshape(*drawn.shape[:-1], size)


def checked_uncertainty(reading: Reading, uncertainty: Uncertainty) -> float | pd.DataFrame:
    """The result is a share, or a table of numbers that has all the columns."""
    if isinstance(uncertainty, Real) and not isinstance(uncertainty, bool) and not uncertainty < 0 and uncertainty <= 1:
        return float(uncertainty)
    table = uncertainty.to_frame("share") if isinstance(uncertainty, pd.Series) else uncertainty
    columns = reading.columns
    known = ["share", *_range_columns(dict.fromkeys(("", *columns.phases))), DELTA_VM]
    if not (isinstance(table, pd.DataFrame) and _has_usable_labels(table, known)):
        raise OptionError(
            "uncertainty must be a share from 0 to 1, such as 0.1, or a table with one row for each (et, element) "
            f"and some of the columns {', '.join(known)}."
        )
    _check_elements(columns, table)
    try:
        table = table.reindex(columns=known).astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise OptionError(f"uncertainty must hold numbers: {error}") from error
    check_bands(table)
    return table


def _range_columns(phases: Iterable[str]) -> list[str]:
    return [name for phase in phases for name in (*limit_names(phase), *_delta_names(phase))]


def _delta_names(phase: str) -> list[str]:
    """The columns of the half-widths of P and of Q."""
    return [f"delta_{power}" for power in power_names(phase)]


def _has_usable_labels(table: pd.DataFrame, known: list[str]) -> bool:
    has_rows = table.index.nlevels == 2 and table.index.is_unique
    has_columns = table.columns.is_unique and table.columns.isin(known).all()
    return bool(has_rows and has_columns)


def _check_elements(columns: Columns, table: pd.DataFrame) -> None:
    for et, element in table.index:
        is_known = et in (*_TABLES, *SLACK_TABLES) and element in columns.index(et)
        row = columns.index(et).get_loc(element) if is_known else None
        if not is_known or (et == "gen" and not columns(et, "slack")[row]):
            text = "which is no load, sgen, storage or slack of the net"
            raise OptionError(f"uncertainty names {et} {element}, {text}. Drop that row.")
        if et in _TABLES and columns(et, "controllable", False)[row]:
            raise OptionError(f"uncertainty names {et} {element}, which is controllable. Drop that row.")
    for et, rows in table.groupby(level=0, observed=True):
        own = [DELTA_VM] if et in SLACK_TABLES else _range_columns(columns.phases_of(str(et)))
        for name in rows.dropna(axis=1, how="all"):
            if name not in ("share", *own):
                raise OptionError(f"uncertainty gives {name} for net.{et}. Use share, or some of {', '.join(own)}.")


def _deviations(reading: Reading, table: str, uncertainty: float | pd.DataFrame, phase: str) -> Reals:
    """How far each row's power may lie from its nominal one, as [low, high] by [P, Q] by cases by rows."""
    columns = reading.columns
    power = np.atleast_2d(fixed_power(columns, table, reading.source.options, phase))
    nominal = np.array([power.real, power.imag])
    if isinstance(uncertainty, float):
        return _DOWN_AND_UP * np.abs(nominal) * (0.0 if table == "storage" else uncertainty)

    own = uncertainty.loc[uncertainty.index.get_level_values(0) == table].droplevel(0).reindex(columns.index(table))
    share = own["share"].fillna(0.0).to_numpy()
    min_p, max_p, min_q, max_q = own[list(limit_names(phase))].to_numpy().T
    ends = np.array([[min_p, min_q], [max_p, max_q]])[:, :, None]
    for followers in columns.followers:
        if followers.table == table:
            ends[:, 1, :, followers.rows] = np.nan  # their Q follows from their P
    usable = (share >= 0) & (share <= LARGEST) & ~(np.abs(ends) > LARGEST).any(axis=(0, 1, 2))
    delta = own[_delta_names(phase)].fillna(0.0).to_numpy().T[:, None]
    usable &= ((delta >= 0) & (delta <= LARGEST)).all(axis=(0, 1))
    half_width = np.abs(nominal) * np.where(usable, share, 0.0) + np.where(usable, delta, 0.0)
    deviations = np.where(np.isnan(ends), _DOWN_AND_UP * half_width, ends - nominal)
    usable &= (_DOWN_AND_UP * deviations >= -_ROUNDING_MW).all(axis=(0, 1, 2))
    if not usable.all():
        raise OptionError(
            f"uncertainty: the range of {columns.names(table, ~usable)[0]} must be finite, of an ordinary size, and "
            f"hold its present power ({' and '.join(power_names(phase))} times scaling). Correct the range, or give "
            f"a share or a {_delta_names(phase)[0]} of 0 or more, which follow the power."
        )
    return deviations


def _voltage_factor(reading: Reading, uncertain: Mask) -> Reals:
    """The most that voltage dependence can multiply a change in nominal demand by, while the limits hold."""
    shares = reading.source.shares
    _, max_vm = reading.voltage.vm[:, reading.problem.network.port_bus]
    dependent = shares.any(axis=(0, 1)) & uncertain
    unbounded = dependent & (np.isinf(max_vm) | (shares < 0).any(axis=(0, 1)))
    if unbounded.any():
        node = reading.source.grid.bus_node
        text = (
            "uncertain voltage-dependent load needs a max_vm_pu at its bus, and no negative const_z or const_i share."
        )
        raise UnsupportedNetError(reading.columns.faults("bus", (node >= 0) & unbounded[node], text))
    vm = np.where(dependent, np.maximum(max_vm, 1.0), 1.0)
    current_share, impedance_share = shares
    return 1 + current_share * (vm - 1) + impedance_share * (vm**2 - 1)
