"""A block of time steps as arrays, where the profiles move only demand, held voltages, the units' ranges and prices."""

import copy

import numpy as np

from ...._errors import InvalidNetError, OptionError, UnsupportedNetError
from ...._model.arrays import Mask, Reals, Sparse
from ...._model.steps import Steps
from ...check.schema import PHASE_LIMITS, POLY_COLUMNS, POWER_LIMITS
from ..columns import Columns, Key
from ..costs import priced_powers
from ..layout import is_unit
from ..limits import moves_limits
from ..profiles import Profiles
from ..reading import Reading
from ..uncertainty import Uncertainty, checked_uncertainty
from ..units.ranges import group_ranges
from .arrays import held_voltages, series_of
from .grouping import POWERS, moves_only_arrays


def read_steps(base: Reading, block: Profiles, uncertainty: Uncertainty) -> Steps | None:
    """The result is None where each step needs a reading of its own. `base` is the net with no profile applied.

    A step whose ranges are empty has a lower bound above an upper one, and so has one whose held voltage is beyond its
    bus's limits. Only its own reading says what is wrong.
    """
    if not _suits_arrays(base, block):
        return None
    try:
        checked = None if uncertainty is None else checked_uncertainty(base, uncertainty)
        series = series_of(base, block, np.arange(len(block.steps)), checked)
    except (InvalidNetError, UnsupportedNetError, OptionError):
        return None
    if series.uncertain is not None and series.uncertain.voltage_radius is not None:
        return None

    ranges = _ranges(base, block)
    voltages = base.problem.units.layout.v
    if series.held_v is not None:
        ranges[:, voltages] = np.where(np.isnan(series.held_v), ranges[:, voltages], series.held_v)
    lower, upper = ranges
    lower[np.ix_(voltages, _lacks_a_voltage_row(base, block))] = np.inf
    return Steps(series, lower, upper, *_prices(base, block))


def _suits_arrays(base: Reading, block: Profiles) -> bool:
    source = base.source
    problem = base.problem
    clips = source.options.get("enforce_p_lims") or source.options.get("enforce_q_lims")
    is_controlled = problem.has_controllers or base.columns.followers or problem.uncertain is not None
    if clips or is_controlled or source.shares.any() or source.purpose.enforce_sn_mva:
        return False
    if source.prices is None or source.prices.segments or _prices_a_profile(base, block):
        return False
    return all(
        key[0] == "poly_cost" or _moves_a_range(base, key) or moves_only_arrays(source, key, False)[profile.rows].all()
        for key, profile in block.values.items()
    )


def _lacks_a_voltage_row(base: Reading, block: Profiles) -> Mask:
    """The steps that take a held voltage past a limit of its bus. That limit has a row only where it is broken."""
    voltage = base.voltage
    broken = voltage.broken_by(held_voltages(base, block, np.arange(len(block.steps))))
    lacks_a_row = broken & ~voltage.broken_by(voltage.set_vm[None]) & ~voltage.controllable
    return np.broadcast_to(lacks_a_row.any(axis=(0, 2)), len(block.steps))


def _moves_a_range(base: Reading, key: Key) -> bool:
    """Whether this column is a limit on the power of units, and bears on no limit row."""
    return key[1] in (*POWER_LIMITS, *PHASE_LIMITS) and not moves_limits(base.columns, [key])


def _prices_a_profile(base: Reading, block: Profiles) -> bool:
    """Whether a fixed element has a row in the cost tables, and a profile of its power."""
    assert base.source.prices is not None
    prices = base.source.prices.every or base.source.prices
    for (table, column), profile in block.values.items():
        if column in POWERS:
            fixed = profile.rows[~is_unit(base.columns, table)[profile.rows]]
            if np.isin(prices.table_row[prices.et == table], fixed).any():
                return True
    return False


def _ranges(base: Reading, block: Profiles) -> Reals:
    """The lower and the upper bounds on u, each as entries by steps."""
    units = base.problem.units
    count = len(block.steps)
    ranges = np.repeat(np.array([units.lower, units.upper])[:, :, None], count, axis=2)
    varied = {table for table, column in block.values if _moves_a_range(base, (table, column))}
    first = 0
    for group in base.source.layout.groups:
        own = first + np.arange(len(group.rows))
        first += len(own)
        if group.et in varied and len(own):
            found = group_ranges(_repeated(base.columns, block, group.et), group, enforce_sn_mva=False)
            by_step = np.reshape(found, (len(found), count, -1))[:, :, group.rows] / base.problem.network.base_mva
            p_low, p_high, q_low, q_high = by_step[:4].transpose(0, 2, 1)
            # A unit that no slack reaches has no power, but limits that cross are still a fault.
            acts = (group.node >= 0)[:, None] | (p_low > p_high) | (q_low > q_high)
            ranges[:, units.layout.p[own]] = np.where(acts, [p_low, p_high], 0.0)
            ranges[:, units.layout.q[own]] = np.where(acts, [q_low, q_high], 0.0)
    return ranges


def _repeated(columns: Columns, block: Profiles, table: str) -> Columns:
    """Columns in which one table has its rows over again for each step, with that step's values."""
    count = len(block.steps)
    repeated = copy.copy(columns)
    repeated.net = {**columns.net, table: columns.net[table].take(np.tile(np.arange(len(columns.index(table))), count))}
    repeated.forget_tables()
    return repeated.replacing({key: _by_step(columns, block, key).ravel() for key in block.values if key[0] == table})


def _by_step(columns: Columns, block: Profiles, key: Key) -> Reals:
    """A column that has a profile, as steps by rows."""
    rows, values = block.values[key]
    cells = np.tile(columns(*key).astype(float), (len(values), 1))
    cells[:, rows] = values
    return cells


def _prices(base: Reading, block: Profiles) -> tuple[Sparse, Reals, Reals]:
    """The terms of the cost, their offsets and their coefficients, as `Steps` has them."""
    prices = base.source.prices
    assert prices is not None
    count = len(block.steps)
    if not prices.given:
        cost = base.problem.cost
        return cost.C, cost.offset, np.repeat(np.array([0 * cost.c1, cost.c1, cost.c2])[:, :, None], count, axis=2)

    if any(table == "poly_cost" for table, _ in block.values):
        prices = prices.every or prices
    coefficients = np.repeat(prices.poly[:, :, None], count, axis=2)
    for part, names in enumerate(POLY_COLUMNS):
        terms = (prices.poly_row >= 0) & (prices.part == part)
        for degree, name in enumerate(names):
            if ("poly_cost", name) in block.values:
                cells = _by_step(base.columns, block, ("poly_cost", name))
                coefficients[degree, terms] = np.nan_to_num(cells[:, prices.poly_row[terms]].T)
    return *priced_powers(prices, base.powers), coefficients
