"""The boxes of active powers around an origin.

Each unit has two *widths*: how far its P may go down from the origin, and how far up. A vector of widths holds all the
downward ones, then all the upward ones.

A *probe* is a point of a box, given as each unit's offset from the origin. An infinite offset stays at that end of the
unit's range, however wide the box becomes.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Reals, Sparse
from ..._proofs import estimated_excess
from .spread import RowTangents, Spread

_LEAST_SLACK = 0.01  # added to a row's slack at the origin, which may be 0
_REMEMBERED = 24  # power flows, to start the next from. Each holds the factors of its Jacobian


class Halves(NamedTuple):
    """A vector of widths, taken apart."""

    down: Reals
    up: Reals


class Probes(NamedTuple):
    """Some probes, and the limit row that each was sought for, or -1."""

    places: Reals  # probes by units
    rows: Indices

    def joined(self, other: "Probes") -> "Probes":
        return Probes(np.vstack([self.places, other.places]), np.append(self.rows, other.rows))

    def subset(self, which: Indices | slice) -> "Probes":
        return Probes(self.places[which], self.rows[which])


def halves(widths: Reals) -> Halves:
    count = len(widths) // 2
    return Halves(widths[:count], widths[count:])


def offsets(widths: Reals, probes: Reals) -> Reals:
    """Where the probes lie in the box of these widths."""
    down, up = halves(widths)
    return np.clip(probes, -down, up)


def highest_corners(widths: Reals, slopes: Reals) -> Reals:
    """For each row of slopes, the offsets of the corner where a linear function with those slopes is highest."""
    down, up = halves(widths)
    return np.where(slopes > 0, up, -down)


@dataclass(frozen=True, eq=False)
class Boxes:
    """The power flows and the slopes in any box around the origin. Nothing here is a proof."""

    origin: Point
    _recent: deque[Point] = field(default_factory=lambda: deque(maxlen=_REMEMBERED), init=False)

    @cached_property
    def directions(self) -> Sparse:
        """The change in u for a unit change in each unit's P."""
        units = self.origin.problem.units
        return units.directions(units.layout.p)

    @cached_property
    def extremes(self) -> Reals:
        """The probes of most import and of most export."""
        demand = self.origin.problem.units.demand
        total_demand = np.ones(demand.shape[0]) @ demand
        draws = total_demand.real @ self.directions > 0
        return np.where([draws, ~draws], np.inf, -np.inf)

    @property
    def first_probes(self) -> Probes:
        """The extremes, which serve all rows."""
        return Probes(self.extremes, np.full(len(self.extremes), -1))

    @cached_property
    def excess_at_origin(self) -> Reals:
        return estimated_excess(self.origin)

    def setpoints(self, widths: Reals, probes: Reals) -> Reals:
        """The u of each probe, in rows."""
        changes = self.directions @ offsets(widths, probes).T
        return self.origin.problem.units.on_curves(self.origin.u[:, None] + changes).T

    def solve(self, widths: Reals, probes: Reals) -> list[Point | None]:
        """The power flow at each probe, or None where none was found."""
        origin = self.origin
        u = self.setpoints(widths, probes)
        if not origin.formulation.solves_in_arrays:
            return [self._solve_from_nearest(own) for own in u]
        moved = np.flatnonzero((u != origin.u).any(axis=1))
        points: list[Point | None] = [origin] * len(u)
        if len(moved):
            for probe, point in zip(moved, origin.formulation.points(u[moved].T, origin), strict=True):
                points[probe] = point
        return points

    def _solve_from_nearest(self, u: Reals) -> Point | None:
        """A probe moves little from one round to the next."""
        near = min([self.origin, *self._recent], key=lambda point: np.abs(point.u - u).sum())
        if np.array_equal(near.u, u):
            return near
        point = self.origin.formulation.power_flow(u, near)
        if point is not None:
            self._recent.append(point)
        return point

    @cached_property
    def _spread(self) -> Spread | None:
        return Spread.of(self.origin, self.directions)

    def excess(self, point: Point) -> Reals:
        """An estimate of each row's excess at the worst demand."""
        return estimated_excess(point) if self._spread is None else self._spread.rough_excess(point)

    def linearise(self, points: Sequence[Point], at: Indices, rows: Indices) -> RowTangents:
        """The tangent to each row at its place in `points`."""
        if self._spread is None:
            excess = np.array([estimated_excess(point) for point in points])
            return RowTangents(excess[at, rows], self.slopes(points, at, rows))
        tangents = RowTangents(np.empty(len(rows)), np.empty((len(rows), self.directions.shape[1])))
        for k in np.unique(at):
            tangents.excess[at == k], tangents.slopes[at == k] = self._spread.linearise(points[k], rows[at == k])
        return tangents

    def relative_excess(self, excess: Reals) -> Reals:
        """Each row's excess as a share of its slack at the origin, so that rows of any size can be compared."""
        return excess / (_LEAST_SLACK + np.abs(self.excess_at_origin))

    def slopes(self, points: Sequence[Point], at: Indices, rows: Indices) -> Reals:
        """The derivative of each row at its place in `points`, as rows by units."""
        formulation = self.origin.formulation
        units = formulation.problem.units
        slopes = formulation.slopes(points, at, rows, self.directions)
        for curves in units.q_curves:
            p = np.array([point.u[units.layout.p[curves.unit]] for point in points])
            by_q = formulation.slopes(points, at, rows, units.directions(units.layout.q[curves.unit]))
            slopes[:, curves.unit] += by_q * curves.slope(p.T).T[at]
        return slopes
