"""The gens that let their voltage go at a Q limit, as under `enforce_q_lims`.

For those, the limits of Q are a part of the equations. Every other source that holds a voltage keeps them as limit
rows, within which the option changes nothing.
"""

import numpy as np

from ...._model.arrays import Mask, Reals, sum_at
from ...._model.curve import Interval
from ..columns import Columns
from ..demand import load_shares
from ..powers import Powers


def reactive_range(powers: Powers, is_chosen: Mask) -> Interval | None:
    """The range of Q within which each port holds its voltage, or None if all hold it whatever that takes.

    `is_chosen` says which of the held voltages are set-points.
    """
    network = powers.grid.network
    sources = powers.sources
    if not powers.options.get("enforce_q_lims") or network.phases is not None:
        return None
    # These limits are part of the power flow, so they count in a study that has no limits too.
    columns = Columns(powers.columns.net, curves=powers.columns.curves).replacing(powers.columns.replaced)
    limits = sources.q_limits(columns)
    keeps_rows = sources.slack | _is_beside_dependent_load(powers)
    for source in np.flatnonzero(sources.has_curve(columns)).tolist():
        on_curve = _curve_range(powers, source, limits[:, source])
        keeps_rows[source] |= on_curve is None
        limits[:, source] = limits[:, source] if on_curve is None else on_curve

    holder = sources.holder[sources.held]
    count = len(network.held)
    always_holds = is_chosen | (np.bincount(holder, keeps_rows[sources.held], count) > 0)
    low, high = (sum_at(holder, end[sources.held], count) / network.base_mva for end in limits)
    ranges = Interval(np.where(always_holds, -np.inf, low), np.where(always_holds, np.inf, high))
    return ranges if np.isfinite(ranges).any() else None


def _is_beside_dependent_load(powers: Powers) -> Mask:
    """At its limit, `pp.runpp` would scale such a source's power with the voltage too."""
    is_dependent = load_shares(powers.columns, powers.options).any(axis=(0, 1))
    return np.isin(powers.sources.node, powers.grid.element_node["load"][is_dependent])


def _curve_range(powers: Powers, source: int, own_limits: Reals) -> tuple[float, float] | None:
    """The Q that a gen's capability curve allows, unless its P is chosen or its own limits allow less."""
    columns = powers.columns
    row = int(powers.sources.table_row[source])
    curve = columns.curves["gen"][row]
    is_unit = powers.sources.controllable[source]
    if not curve.in_power_flow or (is_unit and columns.dispatch and columns.limits):
        return None
    low, high = curve.q_range(columns("gen", "p_mw")[row] * (columns("gen", "scaling")[row] if is_unit else 1.0))
    is_cut = columns.limits and (own_limits[0] > low or own_limits[1] < high)
    return None if is_cut else (low, high)
