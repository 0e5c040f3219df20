"""A controller's characteristic, as a table."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Indices, Reals, Sparse

_FEW_KNOTS = 24  # in one range. With so many, a table of cos phi is followed to about a thousandth of its height
_TOLERANCES = 3.0 ** -np.arange(2, 20)  # of a curve's height, for ever finer copies of it


class Interval(NamedTuple):
    """The least and the most that each of some values can be."""

    low: Reals
    high: Reals

    @staticmethod
    def unlimited(size: int) -> "Interval":
        return Interval(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def middle(self) -> Reals:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> Reals:
        return (self.high - self.low) / 2

    def widened(self, extra: Reals) -> "Interval":
        return Interval(self.low - extra, self.high + extra)

    def within(self, other: "Interval") -> "Interval":
        """The part of each range that lies in the other's."""
        return Interval(self.low.clip(other.low, other.high), self.high.clip(other.low, other.high))

    def image(self, rows: Reals | Sparse) -> "Interval":
        """The range of each row times the values."""
        middle = rows @ self.middle
        return Interval(middle, middle).widened(abs(rows) @ self.radius)

    def holds(self, other: "Interval") -> bool:
        return bool((self.low <= other.low).all() and (other.high <= self.high).all())

    def at(self, entries: Indices) -> "Interval":
        return Interval(self.low[entries], self.high[entries])


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines between the knots (x, y). Beyond the first and the last, the curve is flat."""

    x: Reals  # strictly rising
    y: Reals

    def __call__(self, x: Reals) -> Reals:
        return np.interp(x, self.x, self.y)

    @cached_property
    def key(self) -> tuple[bytes, bytes]:
        """Equal curves have the same."""
        return self.x.tobytes(), self.y.tobytes()

    @cached_property
    def _slopes(self) -> Reals:
        """The slope before each knot, and then that after the last."""
        return np.pad(np.diff(self.y) / np.diff(self.x), 1)

    def slope(self, x: Reals) -> Reals:
        """At a knot, this is the slope on its right."""
        return self._slopes[self.x.searchsorted(x, side="right")]

    def crossings(self, level: float) -> Reals:
        """The x between the knots at which the curve passes a level."""
        above = self.y - level
        piece = np.flatnonzero(np.sign(above[:-1]) * np.sign(above[1:]) < 0)
        return self.x[piece] - above[piece] / self._slopes[piece + 1]

    def corners(self, low: Reals, high: Reals) -> Reals:
        """For each range, in a row: its ends and the knots within it. Some appear more than once.

        The curve less any straight line is least and largest at one of those.
        """
        first = self.x.searchsorted(low)
        count = (self.x.searchsorted(high) - first).max(initial=0)
        knots = self.x.take(first[:, None] + np.arange(count), mode="clip")
        ends = low[:, None], high[:, None]
        return np.concatenate([ends[0], np.minimum(np.maximum(knots, ends[0]), ends[1]), ends[1]], axis=1)

    def coarse(self, low: Reals, high: Reals) -> tuple["Curve", float]:
        """The closest curve that has few knots in each of these ranges, and how far from this one it lies at most."""
        if self._has_few_knots(low, high):
            return self, 0.0
        return next((copy for copy in self._copies[::-1] if copy[0]._has_few_knots(low, high)), self._copies[0])

    def _has_few_knots(self, low: Reals, high: Reals) -> bool:
        return bool((self.x.searchsorted(high) - self.x.searchsorted(low)).max(initial=0) <= _FEW_KNOTS)

    @cached_property
    def _copies(self) -> list[tuple["Curve", float]]:
        """Curves through ever more of the knots, each with its error, by the method of Douglas and Peucker."""
        is_kept = np.zeros(len(self.x), bool)
        is_kept[[0, -1]] = True
        copies = []
        for tolerance in _TOLERANCES * np.ptp(self.y):
            while True:
                copy = Curve(self.x[is_kept], self.y[is_kept])
                error = np.abs(copy(self.x) - self.y)
                if not error.max() > tolerance:
                    break
                worst_of_piece = np.maximum.reduceat(error, np.flatnonzero(is_kept))[is_kept.cumsum() - 1]
                is_kept |= (error == worst_of_piece) & (error > tolerance)
            copies.append((copy, float(error.max())))
        return copies

    def less_line(self, slope: Reals, low: Reals, high: Reals) -> Interval:
        """The range of curve(x) - slope x, for x from low to high."""
        x = self.corners(low, high)
        values = self(x) - slope[:, None] * x
        return Interval(values.min(axis=1), values.max(axis=1))

    def slope_range(self, low: Reals, high: Reals) -> Interval:
        """The range of the slope, for x from low to high."""
        slopes = self.slope(self.corners(low, high))
        return Interval(slopes.min(axis=1), slopes.max(axis=1))
