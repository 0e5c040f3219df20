"""The worst value of each limit in a box of set-points, as a linear function of the box's widths.

A box has two sides for each direction, down and up from an origin. A vector of widths holds all the down sides, then
all the up sides. A position is an offset from the origin. Where it is infinite, it stays at that end of any box.
Nothing here is a proof, except `Boxes.prove`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Array, Sparse
from ..._model.limits import TOLERANCE
from ..._proofs import SetpointBox, estimated_excess, prove_range

_ROWS = 24  # linearised at each position: so many of the worst, and at least as many spread over the others
_NEAR, _BLOCK = 0.1, 20  # of the rows within this share of their limit, one in so many is taken as well
_CLIMBERS = 8
_CELLS = 400_000  # positions times quantities
_WORTH_A_MOVE = 2e-3  # of a row's rise
_STEPS = np.array([0.5, 3.0, 1e6])  # in widths of the box, for the direction that gains most


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes of active powers around an origin. There is one direction for each unit."""

    origin: Point

    @cached_property
    def directions(self) -> Sparse:
        units = self.origin.problem.units
        return units.directions(np.arange(len(units)))

    @cached_property
    def extremes(self) -> Array:
        """The positions of most import and most export."""
        demand = self.origin.problem.units.demand
        draws = (np.ones(demand.shape[0]) @ demand).real @ self.directions > 0
        return np.where([draws, ~draws], np.inf, -np.inf)

    @staticmethod
    def offsets(widths: Array, positions: Array) -> Array:
        down, up = np.split(widths, 2)
        return np.clip(positions, -down, up)

    def setpoints(self, widths: Array, positions: Array) -> Array:
        """One row for each position."""
        return self.origin.u + (self.directions @ self.offsets(widths, positions).T).T

    def solve(self, widths: Array, positions: Array) -> list[Point | None]:
        origin, u = self.origin, self.setpoints(widths, positions)
        moved = (u != origin.u).any(axis=1)
        solved = iter(origin.formulation.points(u[moved].T, origin) if moved.any() else ())
        return [next(solved) if is_moved else origin for is_moved in moved]

    def nearness(self, excess: Array) -> Array:
        """As a share of each row's room. One that starts with little is near its limit however small its values are."""
        return excess / (0.01 + np.abs(estimated_excess(self.origin)))

    def slopes(self, points: Sequence[Point], at: Array, rows: Array) -> Array:
        """Of each row at its place in `points`, as rows by directions."""
        return self.origin.formulation.slopes(points, at, rows, self.directions)

    def prove(self, widths: Array, hints: Sequence[Point] = ()) -> Array:
        down, up = np.split(widths, 2)
        excess = prove_range(self.origin.formulation, SetpointBox(self.origin.u, self.directions, -down, up), hints)
        return np.full(len(self.origin.values), np.inf) if excess is None else excess


@dataclass(frozen=True, eq=False)
class Tangents:
    """Limit rows, each linearised at one of a few positions in a box. A row can have several tangents."""

    boxes: Boxes
    widths: Array
    positions: Array
    points: list[Point]
    at: Array  # for each tangent, its place in `positions`
    row: Array
    slopes: Array  # tangents by directions

    @classmethod
    def of(cls, boxes: Boxes, widths: Array, positions: Array, watched: Array) -> "Tangents | None":
        """None if a position has no power flow. The first two must be the extremes."""
        empty, none = positions[:0], np.zeros(0, int)
        return cls(boxes, widths, empty, [], none, none, empty).extended(positions, watched)

    @classmethod
    def at_origin(cls, boxes: Boxes) -> "Tangents":
        extremes, none = boxes.extremes, np.zeros(0, int)
        return cls(boxes, np.zeros(extremes.size), extremes, [boxes.origin] * 2, none, none, extremes[:0])

    @cached_property
    def values(self) -> Array:
        """Each row's excess at each position."""
        return np.array([estimated_excess(point) for point in self.points])

    @cached_property
    def weights(self) -> Array:
        """How the highest value of each tangent in the box grows with each side. Beyond a peak it does not."""
        down, up = np.split(self.widths, 2)
        slopes = self.slopes * ~((self.positions > -down) & (self.positions < up))[self.at]
        return np.maximum(np.hstack([-slopes, slopes]), 0.0)

    @cached_property
    def rise(self) -> Array:
        """Of each tangent, from the origin to its highest corner."""
        return self.weights @ self.widths

    @cached_property
    def gain(self) -> Array:
        """Of each tangent, from its position to its highest corner."""
        (down, up), offsets = np.split(self.widths, 2), self.boxes.offsets(self.widths, self.positions)[self.at]
        return (self.slopes * (np.where(self.slopes > 0, up, -down) - offsets)).sum(axis=1)

    @cached_property
    def worst(self) -> Array:
        return self.values[self.at, self.row] + self.gain

    @property
    def _most_positions(self) -> int:
        """A tangent that is not at its row's worst position costs a little room. A position costs a power flow."""
        return max(_CELLS // len(self.boxes.origin.y), 6)

    def room(self, margins: Array) -> Array:
        """The bound on `weights @ widths` that keeps each row its margin below its limit.

        Far beyond a limit, Newton's step on a squared current would only halve the distance. So the step goes to the
        root of the parabola that also meets the row's value at the origin.
        """
        over, rise = self.worst + margins[self.row] - TOLERANCE / 2, self.rise
        curvature = estimated_excess(self.boxes.origin)[self.row] - self.worst + rise
        mean = (rise + np.sqrt(np.maximum(rise**2 - 4 * curvature * over, 0.0))) / 2
        step = np.divide(rise, mean, out=np.ones(len(rise)), where=(over > 0) & (mean > 0))
        return np.maximum(rise - over * step, TOLERANCE / 100)

    def _distinct(self, tangents: Array, count: int) -> Array:
        """The first few, but none that gets most of its gain at the highest corner of an earlier one."""
        chosen, (down, up) = list[int](), np.split(self.widths, 2)
        while len(tangents) and len(chosen) < count:
            chosen.append(tangents[0])
            first, slopes = self.slopes[tangents[0]], self.slopes[tangents]
            lost = (slopes * (np.where(slopes > 0, up, -down) - np.where(first > 0, up, -down))).sum(axis=1)
            tangents = tangents[lost > 0.3 * self.gain[tangents]]
        return np.array(chosen, int)

    def climbed(self, tangents: Array, watched: Array) -> "Tangents | None":
        """With a projected gradient step taken for these tangents' rows. None if that has nothing to gain."""
        boxes, (down, up) = self.boxes, np.split(self.widths, 2)
        moving = tangents[self.gain[tangents] > _WORTH_A_MOVE * self.rise[tangents] + TOLERANCE]
        moving = moving[np.argsort(-self.gain[moving] / (self.rise[moving] + TOLERANCE), kind="stable")]
        moving = self._distinct(moving, min(_CLIMBERS, self._most_positions - len(self.points)))
        if not len(moving):
            return None
        start, slopes = boxes.offsets(self.widths, self.positions[self.at[moving]]), self.slopes[moving]
        steepest = (np.abs(slopes) * (down + up) * np.where(slopes > 0, start < up, start > -down)).max(axis=1)
        tried = np.clip(start + _STEPS[:, None, None] * slopes * (down + up) ** 2 / steepest[:, None], -down, up)
        u = boxes.setpoints(self.widths, tried.reshape(-1, len(up))).T
        values = boxes.origin.problem.limits.excess(boxes.origin.formulation.power_flows(u, None, boxes.origin)[1]).T
        each, rows = np.arange(len(moving)), self.row[moving]
        before = np.array([point.values for point in self.points])[self.at[moving], rows]
        found = np.nan_to_num(values.reshape(len(_STEPS), len(moving), -1)[:, each, rows] - before)
        promised = ((tried - start) * slopes).sum(axis=2)
        # A concave row, such as an upper voltage limit, can peak on the way. A parabola says where.
        share = promised / np.maximum(2 * (promised - found), promised)
        step = (share * promised - share**2 * (promised - found)).argmax(axis=0)
        best = tried[step, each] + (1 - share[step, each, None]) * (start - tried[step, each])
        best = np.where((best >= up) & (slopes > 0), np.inf, np.where((best <= -down) & (slopes < 0), -np.inf, best))
        return self.extended(np.array(list({position.tobytes(): position for position in best}.values())), watched)

    def extended(self, positions: Array, watched: Array) -> "Tangents | None":
        """With tangents at these positions too, to the `watched` rows and to those nearest their limits."""
        solved = self.boxes.solve(self.widths, positions)
        points = [point for point in solved if point and np.isfinite(estimated_excess(point)).all()]
        if len(points) < len(solved):
            return None
        more = replace(self, positions=np.vstack([self.positions, positions]), points=self.points + points)
        nearness = self.boxes.nearness(more.values.max(axis=0))
        new = np.flatnonzero(more.values.argmax(axis=0) >= len(self.points))
        rows = nearest(new[nearness[new] > -_NEAR] if self.points else new, nearness)
        return more.watching(np.concatenate([rows, watched, self.row]))

    def watching(self, rows: Array) -> "Tangents":
        """With a tangent to each of these rows at the position where it is highest."""
        boxes, values, rows = self.boxes, self.values, np.unique(rows)
        wanted = values[:, rows].argmax(axis=0) == np.arange(len(values))[:, None]
        # A current is a parabola, which can reach its limit at both extremes.
        wanted[:2] |= values[:2, rows] > estimated_excess(boxes.origin)[rows]
        old = np.isin(self.row, rows)
        wanted[self.at[old], rows.searchsorted(self.row[old])] = False
        at, row, slopes = self.at, self.row, self.slopes
        if wanted.any():
            place, which = np.nonzero(wanted)
            at, row = np.append(at, place), np.append(row, rows[which])
            slopes = np.vstack([slopes, boxes.slopes(self.points, place, rows[which])])
        # A tangent that points to a higher position says nothing that the tangent there does not say better.
        along, each = boxes.offsets(self.widths, self.positions) @ slopes.T, np.arange(len(at))
        keep = ~((along > along[at, each]) & (values[:, row] > values[at, row])).any(axis=0)
        return replace(self, at=at[keep], row=row[keep], slopes=slopes[keep])


def nearest(rows: Array, nearness: Array) -> Array:
    """A few of these rows. The worst tend to lie on one feeder, so the worst of each block of rows is taken too."""
    if len(rows) <= 2 * _ROWS:
        return rows
    found = [rows[np.argpartition(-nearness[rows], _ROWS)[:_ROWS]]]
    for among in (rows, rows[nearness[rows] > -_NEAR], rows[nearness[rows] > 0]):
        count = min(len(among), _ROWS if among is rows else max(_ROWS, len(among) // _BLOCK))
        block = np.arange(len(among)) * count // max(len(among), 1)
        found.append(among[np.lexsort((-nearness[among], block))[np.searchsorted(block, np.arange(count))]])
    return np.unique(np.concatenate(found))


def highest_quantities(boxes: Boxes, widths: Array) -> Array:
    """In columns, the y of the points where a search finds the limits broken furthest, uncertain demand included."""
    problem = boxes.origin.problem
    bound = np.nan_to_num(boxes.prove(widths), posinf=1.0)
    doubtful = np.flatnonzero(bound > TOLERANCE)
    watched = nearest(doubtful, bound)
    model = Tangents.of(boxes, widths, boxes.extremes, watched) if len(watched) else None
    if model is None:
        return boxes.origin.y[:, None]
    # A current's tangent is below it, so a tangent that stays within the limit does not yet clear its row.
    for _ in range(6):
        if (higher := model.climbed(np.flatnonzero(np.isin(model.row, watched)), watched)) is None:
            break
        model = higher
    found = [point.y[:, None] for point in model.points]
    if (uncertain := problem.uncertain) is not None:
        for k, point in enumerate(model.points):
            if len(rows := watched[model.values[:, watched].argmax(axis=0) == k]):
                slopes, radius = point.sensitivities(problem.limits.C[rows].toarray().T)[0].T, uncertain.radius
                extra = uncertain.centre + np.sign(slopes.real) * radius.real + 1j * np.sign(slopes.imag) * radius.imag
                found.append(point.formulation.power_flows(point.u[:, None], extra.T, point)[1])
    return np.hstack(found)
