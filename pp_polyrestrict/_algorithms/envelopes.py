"""Grow a box of active powers as far as it can be proved feasible.

Each unit has two sides, down and up from a feasible origin. A vector of widths holds all the down sides, then all the
up sides.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from .._formulations.branch_flow.ranges import RangeTest
from .._formulations.interface import Formulation, Point
from .._model.arrays import Array, Sparse
from .._model.limits import TOLERANCE
from .search import nearest_feasible
from .start import restored

OWN_LIMIT, NO_PROOF = -1, -2  # what ends a side, where it is not a limit row
_RESERVE = 0.002  # of a stopped side, given up so that sides which barely touch its limit can go on
_YIELD = 0.007  # ... and once more, where the proof alone holds other sides back
_CLEARANCE = 2e-3
_MAX_ROUNDS = 40


def idle_anchor(formulation: Formulation, present: Array) -> Point:
    """The feasible point nearest to no active power, with Q and the slack voltages held as they are."""
    problem = formulation.problem
    units, count = problem.units, len(problem.units)
    held = units.project(present)
    lower, upper = held.copy(), held.copy()
    moving = np.concatenate([np.arange(count), count + units.tied])
    lower[moving], upper[moving] = units.lower[moving], units.upper[moving]
    most_p = np.sqrt(np.maximum(units.rating**2 - units.power(held).imag ** 2, 0.0))
    lower[:count], upper[:count] = np.clip([lower[:count], upper[:count]], -most_p, most_p)
    units = replace(units, lower=lower, upper=upper, rating=np.full(count, np.inf))
    problem, idle = replace(problem, units=units), units.idle(held)
    nearest = nearest_feasible(formulation.under(problem), idle)
    if np.array_equal(nearest.u, idle):
        return nearest
    # That point lies on a limit, where the proof of a wide box would have no room for its own small excess.
    inside = replace(problem, limits=replace(problem.limits, bound=problem.limits.bound - _CLEARANCE))
    found = restored(nearest.under(inside)).under(problem)
    return found if found.feasible else nearest


@dataclass(frozen=True, eq=False)
class Envelope:
    widths: Array
    ended_by: Array  # for each side a limit row, OWN_LIMIT or NO_PROOF


@dataclass(frozen=True, eq=False)
class Grower:
    origin: Point

    @cached_property
    def own_range(self) -> Array:
        units, u = self.origin.problem.units, self.origin.u
        return np.concatenate([(u - units.lower)[: len(units)], (units.upper - u)[: len(units)]])

    @cached_property
    def caps(self) -> Array:
        """The own range, but no more than could ever have a power flow."""
        problem = self.origin.problem
        return np.minimum(self.own_range, np.tile(10 * problem.network.capacity[problem.units.node], 2))

    @cached_property
    def _directions(self) -> Sparse:
        units = self.origin.problem.units
        return units.directions(np.arange(len(units)))

    def test(self, widths: Array) -> RangeTest:
        down, up = widths.reshape(2, -1)
        return RangeTest(self.origin.formulation, self.origin.u, self._directions, -down, up)

    def proportional(self) -> Envelope:
        return self._from_origin(self.own_range)

    def equal(self) -> Envelope:
        return self._from_origin(np.ones(len(self.caps)))

    def max_total(self) -> Envelope:
        """Linear programs on the proof's own slopes, from the better of the other two rules."""
        starts = [self.equal(), *([self.proportional()] if np.isfinite(self.own_range).all() else [])]
        start = max(starts, key=lambda envelope: envelope.widths.sum())
        best, stride = start.widths, 0.5
        for _ in range(25 if (best < self.caps).any() else 0):
            proposal = self._widest_near(best, stride)
            found = proposal * _largest(self, 0 * proposal, proposal, 1.0, guess=0.95)[0]
            gain = found.sum() / max(best.sum(), 1e-300) - 1
            best = found if gain > 0 else best
            stride *= 1.0 if gain > 3e-3 else 0.4
            if stride < 2e-3:
                break
        filled = self._fill(best * (1 - _RESERVE), self.caps)
        return filled if filled.widths.sum() > start.widths.sum() else start

    def _widest_near(self, widths: Array, stride: float) -> Array:
        test, size = self.test(widths), widths.sum() or self.caps.sum()
        rows = test.worst(test.excess, -np.inf)
        bound, slopes = self._side_slopes(test, rows)
        known = np.isfinite(bound)
        step = stride * (widths + np.minimum(self.caps, size / max(np.count_nonzero(self.caps), 1) * 4))
        bounds = np.column_stack([np.maximum(-widths, -step), np.minimum(self.caps - widths, step)]) / size
        found = linprog(-np.ones(len(widths)), slopes[known] * size, np.maximum(-bound[known], 0.0), bounds=bounds)
        return np.clip(widths + found.x * size, 0.0, self.caps) if found.success else widths

    @staticmethod
    def _side_slopes(test: RangeTest, rows: Array) -> tuple[Array, Array]:
        bound, slopes, _ = test.linear_bounds(rows)
        return bound, np.maximum(np.hstack([-slopes, slopes]), 0.0)

    def _from_origin(self, rate: Array) -> Envelope:
        """Where units have to run, their way back towards idle comes last, as it uses up the clearance."""
        units, u = self.origin.problem.units, self.origin.u
        running = (u - units.idle(u))[: len(units)]
        back = np.concatenate([running > 0, running < 0])
        first = self._fill(0 * self.caps, rate * ~back)
        if not back.any():
            return first
        second = self._fill(first.widths * (1 - _RESERVE * (first.widths < self.caps)), np.where(back, rate, 0.0))
        return Envelope(second.widths, np.where(back, second.ended_by, first.ended_by))

    def _fill(self, widths: Array, rate: Array) -> Envelope:
        """Raise the sides at these rates. When a limit is reached, stop the sides that press on it, and go on."""
        ended_by, growing = np.full(len(widths), OWN_LIMIT), (widths < self.caps) & (rate > 0)
        yielded = np.zeros(len(widths), bool)
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            if not growing.any():
                break
            speed = np.where(growing, rate, 0.0)
            furthest = float(((self.caps - widths)[growing] / speed[growing]).max())
            level = float((widths[growing] / speed[growing]).min())
            t, failed = _largest(self, widths, speed, furthest, level)
            widths = (
                np.where(growing, self.caps, widths) if failed is None else np.minimum(widths + t * speed, self.caps)
            )
            growing &= widths < self.caps
            if failed is not None and rounds_left:
                yielding = self._in_the_way(failed, growing) & (ended_by >= 0) & ~yielded
                if yielding.any() and self.test(eased := widths * (1 - _YIELD * yielding)).proved:
                    widths, yielded = eased, yielded | yielding
                    continue
            if failed is not None:
                stopped, rows = self._pressing(failed, growing, everyone=not rounds_left)
                ended_by[stopped] = rows
                growing &= ~stopped
                eased = np.where(stopped, widths * (1 - _RESERVE), widths)
                widths = eased if growing.any() and self.test(eased).proved else widths
        return Envelope(widths, np.where((ended_by == OWN_LIMIT) & (widths < self.own_range), NO_PROOF, ended_by))

    def _in_the_way(self, failed: RangeTest, growing: Array) -> Array:
        """The sides that bear on a row which failed only because a wider box is harder to prove."""
        rows = failed.worst(failed.excess, TOLERANCE)
        slopes = self._side_slopes(failed, rows[np.isfinite(failed.excess[rows])])[1]
        strong = slopes > 0.1 * slopes.max(axis=1, keepdims=True, initial=0.0)
        return strong[~(slopes * growing).any(axis=1)].any(axis=0)

    def _pressing(self, failed: RangeTest, growing: Array, everyone: bool) -> tuple[Array, Array]:
        """The growing sides that bear most on the rows that just failed, and the row for each."""
        rows = failed.worst(failed.excess, TOLERANCE)
        if not len(rows) or not np.isfinite(failed.excess[rows]).all():
            return growing.copy(), np.full(growing.sum(), NO_PROOF)
        slopes = self._side_slopes(failed, rows)[1]
        if not (slopes * growing).any():
            # The rows failed only as a wider box is harder to prove. Its sides are known by their units' other sides.
            slopes = np.roll(slopes, len(growing) // 2, axis=1)
        slopes = slopes * growing
        share = slopes / np.maximum(slopes.max(axis=1, keepdims=True), 1e-300)
        stopped = growing & (share.max(axis=0) >= 0.1)
        if everyone or not stopped.any():
            stopped = growing.copy()
        return stopped, rows[(share >= np.minimum(share.max(axis=0), 0.1)).argmax(axis=0)][stopped]


def _largest(
    grower: Grower, widths: Array, speed: Array, high: float, level: float = 0.0, guess: float = 0.0
) -> tuple[float, RangeTest | None]:
    """The largest t up to `high` for which widths + t speed is proved, and the test just beyond it that failed.

    It is found to 0.05 % of level + t. `guess` is a t that is likely to pass.
    """

    def test(t: float) -> RangeTest:
        return grower.test(np.minimum(widths + t * speed, grower.caps))

    failed = test(high)
    if failed.proved:
        return high, None
    low, passed, smallest = guess, test(guess), 1e-7 * high
    if guess and not passed.proved:
        high, failed, low, passed = guess, passed, 0.0, test(0.0)
    for attempt in range(60):
        width = high - low
        if width <= 5e-4 * (level + low) + smallest:
            break
        rows = failed.excess > TOLERANCE
        if attempt % 3 == 2 or not rows.any() or not np.isfinite(failed.excess).all():
            share = 0.5 if low else 0.2
        else:
            before = np.minimum(passed.excess[rows], 0.0)
            nudge = min(4e-4 * (level + low) / width + 0.005, 0.5)
            share = float(np.clip((before / (before - failed.excess[rows])).min(), nudge, 1 - nudge))
        trial = test(t := low + share * width)
        if trial.proved:
            low, passed = t, trial
        else:
            high, failed = t, trial
    return low, failed
