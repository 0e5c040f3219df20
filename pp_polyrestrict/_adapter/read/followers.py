"""The elements whose Q follows a controller's curve, in one network and with one set of columns.

A controller writes the cell `q_mvar` from the cell `p_mw`, so `scaling` multiplies the Q of a fixed element afterwards.
That of a unit is 1 once its set-points are applied.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals, sparse
from ..._model.curve import Curve, Interval
from ..._model.law import Droops
from ..._model.plant import CurveKind, PlantCurve
from ..._model.q_curves import QCurves
from ..check.controllers import Followers
from .columns import Columns
from .demand import SIGN, sgen_q_limits
from .layout import Layout
from .powers import Powers

_ROUNDING = 1e-9  # the share by which a curve that was meant to end at a limit may pass it


class DroopGroup(NamedTuple):
    followers: Followers
    unit: Indices  # of each, or -1 if it is fixed
    droops: Droops


def acting_followers(columns: Columns) -> Iterator[Followers]:
    """The followers with their curves as the power flow has them, where `enforce_q_lims` clips those."""
    for followers in columns.followers:
        if not followers.is_clipped:
            yield followers
            continue
        size = _largest_size(columns, followers)
        limits = np.array(sgen_q_limits(columns))[:, followers.rows]
        has_size = (size > 0) & (size < np.inf)
        shares = np.divide(limits, size, out=np.array(Interval.unlimited(len(size))), where=has_size)
        # At no power a cos phi(U) curve gives no Q, which the limits may not allow.
        idle_shares = np.where(size == 0, np.clip(0.0, *limits) / followers.sn_mva, 0.0)
        places: dict[tuple[Curve, CurveKind], list[int]] = {}
        for place, (low, high, idle_share) in enumerate(np.vstack([shares, idle_shares]).T.tolist()):
            if idle_share:
                key = _clipped(followers.plant.curve, idle_share, idle_share), CurveKind.BY_VOLTAGE
            else:
                key = _clipped(followers.plant.curve, low, high), followers.plant.kind
            places.setdefault(key, []).append(place)
        for (curve, kind), own in places.items():
            yield replace(followers.subset(np.array(own)), plant=PlantCurve(curve, kind))


@functools.lru_cache(maxsize=4096)  # each time step asks again
def _clipped(curve: Curve, low: float, high: float) -> Curve:
    if low <= curve.y.min() and curve.y.max() <= high:
        return curve
    x = np.unique(np.concatenate([curve.x, curve.crossings(low), curve.crossings(high)]))
    return Curve(x, np.clip(curve(x), low, high))


def _is_chosen(columns: Columns, followers: Followers) -> Mask:
    return columns(followers.table, "controllable")[followers.rows]


def _p_range(columns: Columns, followers: Followers) -> Interval:
    """The least and the most that the cell `p_mw` can be. A controller allows no negative power."""
    table = followers.table
    p_mw = columns(table, "p_mw")[followers.rows]
    low, high = np.maximum([columns.limit(table, f"{end}_p_mw")[followers.rows] for end in ("min", "max")], 0.0)
    is_chosen = _is_chosen(columns, followers)
    return Interval(np.where(is_chosen, low, p_mw), np.where(is_chosen, high, p_mw))


def _largest_size(columns: Columns, followers: Followers) -> Reals:
    """The most that multiplies the curve."""
    is_factor = followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE
    return _p_range(columns, followers).high if is_factor else followers.sn_mva


def q_reach(followers: Followers, p_mw: Interval) -> Interval:
    """The least and the most that a controller sets `q_mvar` to, at any voltage and any power in this range."""
    curve = followers.plant.curve
    sn_mva = followers.sn_mva
    if followers.plant.kind is CurveKind.BY_POWER:
        return QCurves(curve, followers.rows, sn_mva).q_range(*p_mw)
    sizes = p_mw if followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE else [sn_mva]
    extremes = (curve.y.min(), curve.y.max())
    values = [size * extreme if extreme else np.zeros(len(size)) for size in sizes for extreme in extremes]
    return Interval(np.min(values, axis=0), np.max(values, axis=0))


def beyond_q_limits(columns: Columns, followers: Followers) -> Mask:
    """By row of their table, the units among these whose curve can leave their own Q limits."""
    table = followers.table
    reach = q_reach(followers, _p_range(columns, followers))
    low, high = (columns.limit(table, f"{end}_q_mvar")[followers.rows] for end in ("min", "max"))
    margin = _ROUNDING * followers.sn_mva
    is_beyond = (reach.low < low - margin) | (reach.high > high + margin)
    return _by_row(columns, followers, is_beyond & _is_chosen(columns, followers))


def _by_row(columns: Columns, followers: Followers, which: Mask) -> Mask:
    rows = np.zeros(len(columns.index(followers.table)), bool)
    rows[followers.rows[which]] = True
    return rows


def units_of(layout: Layout, followers: Followers) -> Indices:
    """The unit of each, or -1 if it is fixed."""
    own = np.flatnonzero(layout.et == followers.table)
    unit = np.full(max(followers.rows.max(initial=0), layout.table_row.max(initial=0)) + 1, -1)
    unit[layout.table_row[own]] = own
    return unit[followers.rows]


def droop_groups(powers: Powers) -> Iterator[DroopGroup]:
    """The supplied followers whose Q depends on their voltage."""
    columns = powers.columns
    base_mva = powers.grid.network.base_mva
    for every in acting_followers(columns):
        table = every.table
        node = powers.grid.element_node[table]
        followers = every.subset(node[every.rows] >= 0)
        rows = followers.rows
        if not followers.has_droop or not len(rows):
            continue
        unit = units_of(powers.layout, followers)
        scaling = np.where(unit >= 0, 1.0, columns(table, "scaling")[rows])
        size = followers.sn_mva
        entries = []
        if followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE:
            size = np.where(unit >= 0, 0.0, columns(table, "p_mw")[rows])
            chosen = np.flatnonzero(unit >= 0)
            entries.append((chosen, powers.setpoints.p[unit[chosen]], SIGN[table]))
        on_setpoints = sparse(entries, (len(rows), powers.setpoints.size))
        droops = Droops(followers.plant.curve, node[rows], SIGN[table] * scaling * size / base_mva, on_setpoints)
        yield DroopGroup(followers, unit, droops)


def with_following_q(columns: Columns, table: str, deviations: Reals) -> Reals:
    """Deviations as [low, high] by [P, Q] by cases by rows, in which a follower's Q is what its P leads to.

    To clip a curve only narrows that range.
    """
    for followers in columns.followers:
        if followers.table != table:
            continue
        rows = followers.rows
        curve = followers.plant.curve
        in_p = deviations[:, 0][..., rows]
        in_q: Reals = np.zeros(in_p.shape)
        if followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE:
            in_q = np.concatenate([in_p * curve.y.min(), in_p * curve.y.max()])
        elif followers.plant.kind is CurveKind.BY_POWER:
            size = columns(table, "scaling")[..., rows] * followers.sn_mva
            share = columns(table, "p_mw")[..., rows] / followers.sn_mva
            ends = np.sort(share + np.divide(in_p, size, out=np.zeros(in_p.shape), where=size != 0), axis=0)
            reach = curve.less_line(np.zeros(ends[0].size), ends[0].ravel(), ends[1].ravel())
            in_q = size * (np.reshape(reach, in_p.shape) - curve(share))
        deviations[:, 1][..., rows] = in_q.min(axis=0), in_q.max(axis=0)
    return deviations


def follower_refusals(powers: Powers, shares: Reals) -> Iterator[str]:
    """What cannot be modelled of an element under a `DERController`. `shares` are those of `node_shares`."""
    columns = powers.columns
    if not columns.followers:
        return
    is_scaled = np.abs(shares[:, 1]).sum(axis=0) > 0
    for every in columns.followers:
        table = every.table
        node = powers.grid.element_node[table]
        followers = every.subset(node[every.rows] >= 0)
        for which, text in _obstacles(columns, followers, is_scaled[node[followers.rows]]):
            yield from columns.faults(table, _by_row(columns, followers, which), text)


def _obstacles(columns: Columns, followers: Followers, is_scaled: Mask) -> Iterator[tuple[Mask, str]]:
    table = followers.table
    rows = followers.rows
    is_chosen = _is_chosen(columns, followers)
    least = np.fmin(columns(table, "min_p_mw"), columns(table, "max_p_mw"))[rows]
    yield (
        np.where(is_chosen, np.isfinite(least) & (least < 0), columns(table, "p_mw")[rows] < 0),
        "its DERController allows no negative power. Set its p_mw and min_p_mw to 0 or more.",
    )
    yield (
        is_chosen & np.isfinite(columns(table, "cos_phi_fixed")[rows]),
        "its Q follows a DERController, so it cannot keep its cos_phi_fixed. Leave that empty.",
    )
    yield (
        is_chosen & np.isin(rows, list(columns.curves.get(table, ()))),
        "its Q follows a DERController, which knows no capability curve. Set reactive_capability_curve to False.",
    )
    yield (
        is_scaled & followers.has_droop,
        "pp.runpp would scale the Q of its DERController by the voltage-dependent loads at its bus. Put a short line "
        "between them, or pass voltage_depend_loads=False.",
    )
    if followers.is_clipped and followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE:
        yield (
            beyond_q_limits(columns, followers)[rows],
            "enforce_q_lims would clip its cos phi(U) curve at a power that is yet to be chosen. Widen its Q limits.",
        )
