"""Which limit rows go into a step's program. Most are far away, or hidden behind a neighbour."""

import numpy as np

from .._model.arrays import Array
from .._model.limits import Limits
from .._restrictions.box import Anchor
from .._restrictions.fold import Folding


class RowPicker:
    def __init__(self, limits: Limits, folding: Folding) -> None:
        stretch = np.where(folding.lower >= 0, folding.lower, folding.upper)
        self._group = stretch[limits.node] * 8 + limits.kind
        self.watched = np.zeros(len(limits), bool)  # the rows that earlier steps came close to

    def near(self, anchor: Anchor, room: Array, stride: float) -> Array:
        """The watched rows, and on each stretch the first of each kind that a step of this stride could reach."""
        problem = anchor.problem
        reach = problem.limits.abs_C @ anchor.reach(problem.unit_scale[problem.units.free] * min(2.0, 2 * stride))[0]
        return self.watched | self.first(room < reach, room / (reach + 1e-300))

    def first(self, among: Array, rank: Array) -> Array:
        """Of these rows, the one of lowest rank for each stretch and kind."""
        rows = np.flatnonzero(among)
        rows = rows[np.lexsort((rank[rows], self._group[rows]))]
        picked = np.zeros(len(among), bool)
        picked[rows[np.unique(self._group[rows], return_index=True)[1]]] = True
        return picked
