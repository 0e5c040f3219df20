"""A P-Q capability curve as a convex polygon, over the range of P that its element has."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Reals
from ..check.curves import Curve
from .columns import Columns

# Rounded points leave small dents in a convex curve. They may cost this share of its largest Q.
_DENT_SHARE = 1e-3


class Boundary(NamedTuple):
    """The lines q <= intercept + slope * p. All together they allow nothing that the curve forbids."""

    slope: Reals
    intercept: Reals
    margin: Reals  # how far each must be raised to forbid nothing that the curve allows
    highest: float  # the largest q on the curve


@dataclass(frozen=True, eq=False)
class Chart:
    """What a curve allows from `p_low` to `p_high`, in MW and Mvar. `lower` is the boundary of -q."""

    p_low: float
    p_high: float
    lower: Boundary
    upper: Boundary

    @property
    def q_low(self) -> float:
        return -self.lower.highest

    @property
    def q_high(self) -> float:
        return self.upper.highest


def charts(columns: Columns, table: str) -> dict[int, Chart | None]:
    """By row, the chart of each element whose Q its curve limits. It is None where that is not convex."""
    if not columns.limits or table not in columns.curves:
        return {}
    p_low, p_high = _p_ranges(columns, table)
    limited = columns(table, "controllable") | (table == "gen")
    return {row: _chart(curve, p_low[row], p_high[row]) for row, curve in columns.curves[table].items() if limited[row]}


def _p_ranges(columns: Columns, table: str) -> tuple[Reals, Reals]:
    """pandapower reads the curve of a fixed element at its `p_mw`, before scaling."""
    controllable = columns(table, "controllable")
    present = columns(table, "p_mw") * np.where(controllable, columns(table, "scaling"), 1.0)
    moves = (controllable & columns.dispatch) | columns(table, "slack", False)
    p_low = np.where(moves, columns.limit(table, "min_p_mw"), present)
    p_high = np.where(moves, columns.limit(table, "max_p_mw"), present)
    return p_low, p_high


@functools.lru_cache(maxsize=1024)  # each time step asks several times
def _chart(curve: Curve, p_low: float, p_high: float) -> Chart | None:
    """Past its first and last point a curve is flat, which as a rule is not convex. Then P ends at that point."""
    from_first = max(p_low, curve.p_mw[0])
    to_last = min(p_high, curve.p_mw[-1])
    dent = _DENT_SHARE * np.abs([curve.q_min_mvar, curve.q_max_mvar]).max()
    for low, high in ((p_low, p_high), (from_first, p_high), (p_low, to_last), (from_first, to_last)):
        if low > high:
            continue
        lower = _boundary(curve.p_mw, -curve.q_min_mvar, low, high)
        upper = _boundary(curve.p_mw, curve.q_max_mvar, low, high)
        if max(lower.margin.max(), upper.margin.max()) <= dent:
            return Chart(float(low), float(high), lower, upper)
    return None


def _boundary(p: Reals, q: Reals, low: float, high: float) -> Boundary:
    """The lines through the pieces of q(p) that lie between `low` and `high`."""
    if low == high:
        only = float(np.interp(low, p, q))
        return Boundary(np.zeros(1), np.array([only]), np.zeros(1), only)

    # The pieces are the flat one before the first point, those between the points, and the flat one after the last.
    start = np.maximum(np.append(-np.inf, p), low)
    end = np.minimum(np.append(p, np.inf), high)
    run = np.diff(p)
    inner_slope = np.divide(np.diff(q), run, out=np.zeros(len(run)), where=run > 0)
    slope = np.concatenate([[0.0], inner_slope, [0.0]])
    intercept = np.append(q[0], q) - slope * np.append(p[0], p)
    used = start < end
    slope = slope[used]
    intercept = intercept[used]

    corner_p = np.array([start[used], end[used]])
    corner_q = _on_line(slope, intercept, corner_p).ravel()
    # A convex curve has no corner above the line through any of its pieces.
    above = corner_q - _on_line(slope[:, None], intercept[:, None], corner_p.ravel())
    return Boundary(slope, intercept, np.maximum(above.max(axis=1), 0.0), float(corner_q.max()))


def _on_line(slope: Reals, intercept: Reals, p: Reals) -> Reals:
    """A flat line keeps its value at an infinite p too."""
    return intercept + slope * np.where(slope == 0, 0.0, p)
