"""The ranges and the curves of the units whose Q a controller sets."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from ...._model.arrays import Mask, Reals
from ...._model.curve import Curve, Interval
from ...._model.plant import CurveKind
from ...._model.q_curves import QCurves
from ...check.controllers import Followers
from ..columns import Columns
from ..followers import acting_followers, q_reach, units_of
from ..layout import Layout

if TYPE_CHECKING:
    from .ranges import Ranges


def follow_curves(columns: Columns, table: str, ranges: "Ranges") -> None:
    """This changes the ranges of the rows that have a controller. The Q of a droop is in the equations, and not in u.

    A rating ends the range of P where the curve could first pass it.
    """
    for every in acting_followers(columns):
        if every.table != table:
            continue
        followers = every.subset(columns(table, "controllable")[every.rows])
        rows = followers.rows
        p_mw = Interval(
            np.maximum(ranges.p_low[rows], 0.0), np.minimum(ranges.p_high[rows], _most_p(followers, ranges))
        )
        ranges.p_low[rows], ranges.p_high[rows] = p_mw
        ranges.q_low[rows], ranges.q_high[rows] = (0.0, 0.0) if followers.has_droop else q_reach(followers, p_mw)
        ranges.rating[rows] = np.inf
        ranges.tan_phi[rows] = _tan_phi(followers)


def _tan_phi(followers: Followers) -> float:
    """The ratio q / p of a curve that is one sloping line from zero, or else NaN."""
    curve = followers.plant.curve
    is_proportional = not followers.has_droop and len(curve.x) == 2 and curve.y[0] == 0 != curve.y[1]
    return float(curve.y[1] / curve.x[1]) if is_proportional else np.nan


def _most_p(followers: Followers, ranges: "Ranges") -> Reals:
    """The power up to which each keeps its rating at any voltage. It is -inf if it does so at none."""
    rating = ranges.rating[followers.rows]
    curve = followers.plant.curve
    most_q = np.abs(curve.y).max()
    if followers.plant.kind is CurveKind.FACTOR_BY_VOLTAGE:
        return rating / np.hypot(1.0, most_q)
    if followers.plant.kind is CurveKind.BY_VOLTAGE:
        square = rating**2 - (followers.sn_mva * most_q) ** 2
        return np.where(square >= 0, np.sqrt(np.abs(square)), -np.inf)
    return followers.sn_mva * np.array([_leaves_circle(curve, radius) for radius in rating / followers.sn_mva])


def _leaves_circle(curve: Curve, radius: float) -> float:
    """The least x at which (x, curve(x)) passes a circle around zero."""
    if np.isinf(radius):
        return np.inf
    outside = np.flatnonzero(np.hypot(curve.x, curve.y) > radius)
    if not len(outside) or not outside[0]:
        return -np.inf if len(outside) else np.inf
    return float(brentq(lambda x: np.hypot(x, curve(x)) - radius, curve.x[outside[0] - 1], curve.x[outside[0]]))


def read_q_curves(columns: Columns, layout: Layout, moves: Mask, base_mva: float) -> tuple[QCurves, ...]:
    """The curves that no fixed Q or power factor stands for. `moves` says which units have a range of Q."""
    curves = []
    for followers in acting_followers(columns):
        unit = units_of(layout, followers)
        bends = np.append(moves, False)[unit] & np.isnan(_tan_phi(followers))
        if bends.any():
            curves.append(QCurves(followers.plant.curve, unit[bends], followers.sn_mva[bends] / base_mva))
    return tuple(curves)


def present_q(columns: Columns, table: str, p_mw: Reals, q_mvar: Reals) -> Reals:
    """The Q of a table's rows, with that of each follower on its curve at this P."""
    q_mvar = q_mvar.copy()
    for followers in acting_followers(columns):
        if followers.table == table:
            q_mvar[followers.rows] = followers.fixed_q(p_mw[followers.rows])
    return q_mvar
