"""A box of set-points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._model.arrays import Indices, Reals, Sparse, absolute, row_of_entries, sparse, take
from .._model.q_curves import QCurves
from .._model.setpoints import SetpointLayout
from .._model.units import Units


@dataclass(frozen=True, eq=False)
class SetpointBox:
    """The set-points origin + directions t, for every t from `low` to `high`.

    No direction of a claim moves a held voltage.
    """

    origin: Reals
    directions: Sparse
    low: Reals
    high: Reals

    def at(self, t: Reals) -> Reals:
        return self.origin + self.directions @ t

    @cached_property
    def middle(self) -> Reals:
        """Of t."""
        return (self.low + self.high) / 2

    @cached_property
    def half_width(self) -> Reals:
        """Of t."""
        return (self.high - self.low) / 2

    def around_curves(self, units: Units) -> "SetpointBox | None":
        """A box that holds each point of this one, once every Q that follows a curve of its P is put on that curve.

        The direction of such a P gives way to the two sides of a parallelogram around the curve. The result is None
        if that direction moves anything else.
        """
        box: SetpointBox | None = self
        for curves in units.q_curves:
            box = box and box._around(curves, units.layout)
        return box

    def _around(self, curves: QCurves, layout: SetpointLayout) -> "SetpointBox | None":
        p = layout.p[curves.unit]
        q = layout.q[curves.unit]
        moves = absolute(self.directions.tocsr())
        of_units = take(moves, p)
        is_replaced = np.ones(len(p)) @ of_units > 0
        is_other = ~np.isin(np.arange(layout.size), p)
        if (is_other @ moves)[is_replaced].any() or take(moves, q).data.any():
            return None

        middle = self.at(self.middle)[p]
        radius = of_units @ self.half_width
        around = curves.enclosure(middle - radius, middle + radius)
        origin = self.origin.copy()
        origin[p] = around.p
        origin[q] = around.q
        sides = np.arange(2 * len(p)).reshape(2, -1)
        slopes = np.array([around.least_slope, around.most_slope])
        new = sparse([(p, sides, 1.0), (q, sides, slopes)], (layout.size, sides.size))
        return SetpointBox(
            origin,
            sp.hstack([self.directions[:, ~is_replaced], new], format="csr"),
            np.append(self.low[~is_replaced], np.zeros(sides.size)),
            np.concatenate([self.high[~is_replaced], around.least_width, around.most_width]),
        )

    @cached_property
    def centre(self) -> Reals:
        """Of u."""
        return self.at(self.middle)

    @cached_property
    def radius(self) -> Reals:
        """Of u."""
        return abs(self.directions) @ self.half_width

    @classmethod
    def only(cls, u: Reals) -> "SetpointBox":
        """The box that holds nothing else."""
        return cls(u, sparse([], (len(u), 0)), np.zeros(0), np.zeros(0))

    def extended(self, entries: Indices, radius: Reals) -> "SetpointBox":
        """The box in which these entries of u also move, so far either way."""
        terms = self.directions.tocsr()
        own = (row_of_entries(terms), terms.indices, terms.data)
        more = (entries, len(self.low) + np.arange(len(entries)), 1.0)
        directions = sparse([own, more], (len(self.origin), len(self.low) + len(entries)))
        return SetpointBox(self.origin, directions, np.append(self.low, -radius), np.append(self.high, radius))
