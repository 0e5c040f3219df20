"""Which limit rows go into a step's program. Most are far away, or hidden behind a neighbour."""

import numpy as np

from .._model.arrays import Array
from .._model.limits import Limits
from .._restrictions.box import Anchor
from .._restrictions.fold import Folding

_FORGET = 1e-2  # a row this far from a step's end is no longer watched


class RowPicker:
    def __init__(self, limits: Limits, folding: Folding) -> None:
        stretch = np.where(folding.lower >= 0, folding.lower, folding.upper)
        self._group = stretch[limits.node] * 8 + limits.kind
        self.watched = np.zeros(len(limits), bool)  # the rows that earlier steps came close to

    def near(self, anchor: Anchor, room: Array, stride: float) -> Array:
        """The watched rows, and on each stretch the first of each kind that a step of this stride could reach."""
        problem = anchor.problem
        reach = problem.limits.abs_C @ anchor.reach(problem.unit_scale[problem.units.free] * min(2.0, 2 * stride))[0]
        return self.watched | self._first(room < reach, room / (reach + 1e-300))

    def widen(self, rows: Array, room: Array, left: Array, missed: Array) -> Array:
        """More rows, after a step with this much room `left` has passed the `missed` ones."""
        self.watched |= self._first(~rows & (left < 0.3 * room), left) | (missed & (missed.sum() < 100))
        return rows | self.watched | self._first(missed, left)

    def remember(self, left: Array, missed: Array) -> None:
        close = left < _FORGET
        self.watched = ((self.watched | missed) & close) | self._first(close, left)

    def _first(self, among: Array, rank: Array) -> Array:
        """Of these rows, the one of lowest rank for each stretch and kind."""
        rows = np.flatnonzero(among)
        rows = rows[np.lexsort((rank[rows], self._group[rows]))]
        picked = np.zeros(len(among), bool)
        picked[rows[np.unique(self._group[rows], return_index=True)[1]]] = True
        return picked
