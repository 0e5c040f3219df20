"""The worst value of each limit row in a box, as a linear function of the box's widths.

Only the rows near their limits are linearised, each at the probe where it is highest. Nothing here is a proof.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from .boxes import Boxes, Probes, halves, highest_corners, offsets

EXTREMES = 2  # the first so many probes are always those of most import and most export

_SAMPLE = 24  # of many rows, so many of the worst are linearised, and at least as many spread over the others
_NEAR = 0.1  # a row is near its limit with less than this share of its slack left
_BLOCK = 20  # one in so many of the rows that are near their limit is linearised too
_LEAST_BOUND = TOLERANCE / 100  # keeps every constraint on the widths positive, so that it can be divided by


@dataclass(frozen=True, eq=False)
class Tangents:
    """Limit rows, each linearised at one of a few probes in a box. A row can have several tangents."""

    boxes: Boxes
    widths: Reals
    probes: Probes
    points: list[Point]  # the power flow at each probe
    probe: Indices  # of each tangent
    row: Indices  # of each tangent
    level: Reals  # of each tangent: its row's excess at its probe
    slopes: Reals  # tangents by units

    @classmethod
    def of(cls, boxes: Boxes, widths: Reals, probes: Probes, watched: Indices) -> "Tangents | None":
        """The tangents at these probes, which begin with the extremes. None if one of them has no power flow."""
        return cls._without_rows(boxes, widths, probes.subset(slice(0)), []).with_probes(probes, watched)

    @classmethod
    def at_origin(cls, boxes: Boxes) -> "Tangents":
        """The box of no width, with no tangent yet."""
        widths = np.zeros(boxes.extremes.size)
        return cls._without_rows(boxes, widths, boxes.first_probes, [boxes.origin] * EXTREMES)

    @classmethod
    def _without_rows(cls, boxes: Boxes, widths: Reals, probes: Probes, points: list[Point]) -> "Tangents":
        none = np.zeros(0, int)
        return cls(boxes, widths, probes, points, probe=none, row=none, level=np.zeros(0), slopes=probes.places[:0])

    @cached_property
    def excess(self) -> Reals:
        """The excess of every row at every probe, as probes by rows."""
        return np.array([self.boxes.excess(point) for point in self.points])

    @cached_property
    def offsets(self) -> Reals:
        """Where each probe lies in the box."""
        return offsets(self.widths, self.probes.places)

    @cached_property
    def weights(self) -> Reals:
        """How the highest value of each tangent grows with each width. A probe inside a range is at a peak there."""
        down, up = halves(self.widths)
        is_inside = (self.probes.places > -down) & (self.probes.places < up)
        slopes = self.slopes * ~is_inside[self.probe]
        return np.maximum(np.hstack([-slopes, slopes]), 0.0)

    @cached_property
    def increase_from_origin(self) -> Reals:
        """How much higher each tangent is at its highest corner than at the origin."""
        return self.weights @ self.widths

    @cached_property
    def increase_from_probe(self) -> Reals:
        """How much higher each tangent is at its highest corner than at its probe."""
        way = highest_corners(self.widths, self.slopes) - self.offsets[self.probe]
        return (self.slopes * way).sum(axis=1)

    @cached_property
    def highest(self) -> Reals:
        """The excess that each tangent gives its row at its highest corner."""
        return self.level + self.increase_from_probe

    @cached_property
    def is_unconfirmed(self) -> Mask:
        """Whether each tangent breaks its limit, and mostly by what it promises beyond its probe."""
        return (self.highest > 0) & (self.increase_from_probe > self.highest / 2)

    def probes_of(self, rows: Indices, binding: Indices) -> Probes:
        """The extremes, and the probes that have a tangent to one of these rows. A binding one's row goes with it."""
        sought = np.full(len(self.points), -1)
        for tangents in (np.flatnonzero(np.isin(self.row, rows)), binding):
            sought[self.probe[tangents]] = self.row[tangents]
        sought[:EXTREMES] = -1
        return Probes(self.probes.places, sought).subset(np.union1d(np.arange(EXTREMES), np.flatnonzero(sought >= 0)))

    def highest_by_row(self, widths: Reals) -> Reals:
        """An estimate of every row's highest excess in a box of similar widths."""
        by_tangents = np.full(self.excess.shape[1], -np.inf)
        np.maximum.at(by_tangents, self.row, self.highest + self.weights @ (widths - self.widths))
        return np.where(np.isinf(by_tangents), self.excess.max(axis=0), by_tangents)

    def bounds(self, margins: Reals) -> Reals:
        """The bounds on `weights @ widths` that keep each row its margin below its limit.

        Far beyond a limit, Newton's step on a squared current would only halve the distance. So the step goes to the
        root of the parabola that also meets the row's value at the origin.
        """
        overshoot = self.highest + margins[self.row] - TOLERANCE / 2
        slope = self.increase_from_origin
        curvature = self.boxes.excess_at_origin[self.row] - self.highest + slope
        slope_at_root = np.sqrt(np.maximum(slope**2 - 4 * curvature * overshoot, 0.0))
        secant = (slope + slope_at_root) / 2
        lengthening = np.divide(slope, secant, out=np.ones(len(slope)), where=(overshoot > 0) & (secant > 0))
        return np.maximum(slope - overshoot * lengthening, _LEAST_BOUND)

    def with_probes(self, probes: Probes, watched: Indices) -> "Tangents | None":
        """These tangents and more at new probes: to the `watched` rows, and to those nearest their limits.

        It is None if a probe has no power flow.
        """
        solved = self.boxes.solve(self.widths, probes.places)
        points = [point for point in solved if point is not None and np.isfinite(self.boxes.excess(point)).all()]
        if len(points) < len(solved):
            return None
        extended = replace(self, probes=self.probes.joined(probes), points=self.points + points)
        relative = self.boxes.relative_excess(extended.excess.max(axis=0))
        raised = np.flatnonzero(extended.excess.argmax(axis=0) >= len(self.points))
        if self.points:
            raised = raised[relative[raised] > -_NEAR]
        sought = probes.rows[probes.rows >= 0]
        return extended.with_rows(np.concatenate([sample_rows(raised, relative), watched, self.row, sought]))

    def with_rows(self, rows: Indices) -> "Tangents":
        """These tangents, and one to each of these rows at the probe where it is highest."""
        rows = np.unique(rows)
        new_probe, which = np.nonzero(self._missing(rows))
        probe = np.append(self.probe, new_probe)
        row = np.append(self.row, rows[which])
        level = self.level
        slopes = self.slopes
        if len(which):
            new = self.boxes.linearise(self.points, new_probe, rows[which])
            level = np.append(level, new.excess)
            slopes = np.vstack([slopes, new.slopes])
        kept = ~self._is_superseded(probe, row, slopes)
        return replace(self, probe=probe[kept], row=row[kept], level=level[kept], slopes=slopes[kept])

    def _missing(self, rows: Indices) -> Mask:
        """As probes by these sorted rows, where a tangent is wanted and there is none yet."""
        excess = self.excess[:, rows]
        wanted = excess.argmax(axis=0) == np.arange(len(excess))[:, None]
        # A current is a parabola, which can reach its limit at both extremes.
        wanted[:EXTREMES] |= excess[:EXTREMES] > self.boxes.excess_at_origin[rows]
        wanted |= self.probes.rows[:, None] == rows
        known = np.isin(self.row, rows)
        wanted[self.probe[known], rows.searchsorted(self.row[known])] = False
        return wanted

    def _is_superseded(self, probe: Indices, row: Indices, slopes: Reals) -> Mask:
        """Whether each tangent points to a probe where its row is higher. The tangent there is the better guide."""
        heights = self.offsets @ slopes.T
        lies_uphill = heights > heights[probe, np.arange(len(probe))]
        row_is_higher = self.excess[:, row] > self.excess[probe, row]
        return np.asarray((lies_uphill & row_is_higher).any(axis=0))


def sample_rows(rows: Indices, excess: Reals) -> Indices:
    """A few of these rows, by an `excess` of all rows.

    The worst tend to lie on one feeder, so the worst of each block of neighbouring rows is taken too.
    """
    if len(rows) <= 2 * _SAMPLE:
        return rows
    worst = rows[np.argpartition(-excess[rows], _SAMPLE)[:_SAMPLE]]
    samples = [worst, _worst_of_blocks(rows, excess, _SAMPLE)]
    for threshold in (-_NEAR, 0.0):
        near = rows[excess[rows] > threshold]
        samples.append(_worst_of_blocks(near, excess, max(_SAMPLE, len(near) // _BLOCK)))
    return np.unique(np.concatenate(samples))


def _worst_of_blocks(rows: Indices, excess: Reals, blocks: int) -> Indices:
    """The row with the largest excess in each of so many equal blocks."""
    if len(rows) <= blocks:
        return rows
    block = np.arange(len(rows)) * blocks // len(rows)
    order = np.lexsort((-excess[rows], block))
    starts = np.searchsorted(block, np.arange(blocks))
    return rows[order[starts]]
