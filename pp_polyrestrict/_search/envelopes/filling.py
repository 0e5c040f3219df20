"""Share out the room under linear constraints `weights @ widths <= room`, whose weights are not negative."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from ..._model.arrays import Array

FREE = -1  # in place of a constraint, for a side that none has stopped
RESERVE = 0.007  # of a stopped side, given back so that sides which barely touch its constraint can go on
_NEVER = 1e100
_BEARS = 0.1  # a side bears on a constraint if its weight is this share of the largest among the growing sides


@dataclass(frozen=True, eq=False)
class Allocation:
    widths: Array
    stopped_by: Array  # for each side a constraint, or FREE

    @property
    def binding(self) -> Array:
        return np.unique(self.stopped_by[self.stopped_by != FREE])


def fill(weights: Array, room: Array, start: Array, rate: Array, caps: Array) -> Allocation:
    """Progressive filling: the sides rise at their rates, and a constraint once reached stops those that bear on it."""
    widths, stopped_by = start.copy(), np.full(len(start), FREE)
    speed, reserves = np.where(widths < caps, rate, 0.0), []
    left, rise = room - weights @ widths, weights @ speed
    while (growing := speed > 0).any():
        first, time = _first_reached(left, rise)
        if first == FREE:
            widths[growing] = caps[growing]
            break
        bearing = weights[first] * growing
        if not bearing.any():  # what was left of its rise was rounding
            rise[first] = 0.0
            continue
        to_caps = (caps - widths)[growing] / speed[growing]
        time = min(time, to_caps.max())
        widths, left = widths + time * speed, left - time * rise
        stopped = np.flatnonzero(growing)[to_caps <= time]
        if len(stopped):  # they have left some of the room unused, so the constraint is not reached yet
            kept = caps[stopped]
        else:
            stopped = np.flatnonzero(bearing >= _BEARS * bearing.max())
            stopped_by[stopped], kept = first, (1 - RESERVE) * widths[stopped]
            reserves.append((stopped, widths[stopped] - kept))
        own = weights[:, stopped]
        left, rise = left + own @ (widths[stopped] - kept), rise - own @ speed[stopped]
        widths[stopped], speed[stopped] = kept, 0.0
    left = room - weights @ widths
    for sides, reserve in reserves:
        rise = weights[:, sides] @ reserve
        share = min(_first_reached(left, rise)[1], 1.0)
        widths[sides] += share * reserve
        left -= share * rise
    return Allocation(widths, stopped_by)


def _first_reached(left: Array, rise: Array) -> tuple[int, float]:
    time = np.divide(np.maximum(left, 0.0), rise, out=np.full(len(rise), _NEVER), where=rise > 1 / _NEVER)
    return (int(time.argmin()), float(time.min())) if time.min(initial=_NEVER) < _NEVER else (FREE, _NEVER)


def largest_sum(weights: Array, room: Array, caps: Array, most: Array) -> Allocation:
    """The widths with the largest sum up to `most`, by a linear program. A side below its cap counts as stopped."""
    # Each constraint and each side is scaled to 1, since the solver's tolerances are absolute.
    share = weights / room[:, None]
    size = most / np.maximum((share * most).max(axis=0, initial=0.0), 1.0)
    widths, rows, sides = size.copy(), np.flatnonzero(share @ size > 1), np.flatnonzero(size)
    if len(rows):
        scaled = (share * size)[np.ix_(rows, sides)]
        found = linprog(-size[sides] / size.max(), scaled, np.ones(len(rows)), bounds=(0.0, 1.0))
        widths[sides] *= np.clip(found.x, 0.0, 1.0) if found.success else 1 / scaled.sum(axis=1).max()
    if not len(room):
        return Allocation(widths, np.full(len(widths), FREE))
    pressure = share / (np.maximum(1 - share @ widths, 0.0) + 1e-4)[:, None]
    stopped = (widths < caps * (1 - 1e-9)) & pressure.any(axis=0)
    return Allocation(
        np.where(widths < caps * (1 - 1e-9), widths, caps), np.where(stopped, pressure.argmax(axis=0), FREE)
    )
