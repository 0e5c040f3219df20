"""A few points whose convex hull holds the graph of each kink, over the range of its argument.

Any straight line is then compared with the graph at those points alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.radial.linearisation import KinkedLinearisation
from ..._model.arrays import Reals, absolute
from ..._model.curve import Curve, Interval
from ..setpoint_box import SetpointBox
from .breaches import States

_ROUNDING = 1e-15  # of an argument, on its way to a voltage and back
_INSIDE = 1e-6  # of a range. A line touches so far from either end at least, where a piece has some length


class _Points(NamedTuple):
    """For some kinks, in a row each: the shape at rising arguments. The true one is within `error` of their hull."""

    arguments: Reals
    shapes: Reals
    error: Reals
    passes_a_kink: bool


class Slopes(NamedTuple):
    """Of lines that lie above each graph, and of lines that lie below."""

    above: Reals
    below: Reals


@dataclass(frozen=True, eq=False)
class Outline:
    """From an anchor, each kink changes by rise + (change in size) (anchor's shape + change in shape).

    The point (run, rise) lies within `error` above or below the hull of these. The anchor's shape is part of B.
    """

    run: Reals  # kinks by points: the change in the argument
    rise: Reals
    error: Reals
    size_change: Interval | None  # None where no curve's size follows a set-point
    shape_change: Interval
    passes_a_kink: bool

    @cached_property
    def width(self) -> Reals:
        return self.run[:, -1] - self.run[:, 0]

    @cached_property
    def chords(self) -> Reals:
        return (self.rise[:, -1] - self.rise[:, 0]) / self.width

    def remainders(self, slopes: Reals) -> Interval:
        """C3: the range of r = rise - slope run + (change in size) (change in shape)."""
        values = self.rise - slopes[:, None] * self.run
        low = values.min(axis=1) - self.error
        high = values.max(axis=1) + self.error
        if self.size_change is None:
            return Interval(low, high)
        products = [size * shape for size in self.size_change for shape in self.shape_change]
        return Interval(low + np.min(products, axis=0), high + np.max(products, axis=0))

    def above_products(self, weights: Reals) -> tuple[Reals, Reals]:
        """The slope and the intercept of a line in the change in size, above each weight times its product.

        At the worse change in shape, that product is convex in the change in size, and so lies below its chord.
        """
        assert self.size_change is not None
        low, high = (end[:, None] for end in self.size_change)
        shapes = np.array(self.shape_change)[:, :, None]
        at_low = (weights * low * shapes).max(axis=0)
        at_high = (weights * high * shapes).max(axis=0)
        slope = (at_high - at_low) / np.where(high > low, high - low, np.inf)
        return slope, at_low - slope * low

    def highest(self, on_rise: Reals, on_run: Reals) -> Reals:
        """The most that on_rise rise + on_run run can be. The weights are kinks by any number of columns."""
        highest = np.full(on_rise.shape, -np.inf)
        for rise, run in zip(self.rise.T, self.run.T, strict=True):
            np.maximum(highest, on_rise * rise[:, None] + on_run * run[:, None], out=highest)
        return highest + np.abs(on_rise) * self.error[:, None]

    def touching(self, run: Reals) -> Slopes:
        """The lines that come closest at these changes in the arguments, which are kinks by columns."""
        margin = _INSIDE * self.width[:, None]
        run = np.clip(run, self.run[:, :1] + margin, self.run[:, -1:] - margin)
        piece = (self.run[:, None, 1:-1] < run[:, :, None]).sum(axis=2)
        lengths = self.run[:, None, :] - self.run[:, :, None]
        between = (self.rise[:, None, :] - self.rise[:, :, None]) / np.where(lengths > 0, lengths, np.inf)
        kink = np.arange(len(run))[:, None]
        return Slopes(_upper_hull(between)[kink, piece], -_upper_hull(-between)[kink, piece])


def _upper_hull(between: Reals) -> Reals:
    """The slope of the hull over each piece, from the slopes between all pairs of points.

    It is the least, over the points before the piece, of the steepest slope to a point after it.
    """
    steepest = np.maximum.accumulate(between[:, :, ::-1], axis=2)[:, :, -2::-1]
    return np.diagonal(np.minimum.accumulate(steepest, axis=1), axis1=1, axis2=2)


def outline_over(anchor: KinkedLinearisation, box: SetpointBox, states: States) -> Outline:
    """C1: the arguments lie within H c + H_u u +- (|H| rho + |H_u| du). Every v must be above 0 in these states."""
    kinks = anchor.equations.kinks
    middle = kinks.arguments(states.centre, box.centre)
    radius = kinks.abs_H @ states.radius + kinks.abs_H_u @ box.radius + _ROUNDING
    return outline_between(anchor, box, Interval(middle - radius, middle + radius))


def outline_between(anchor: KinkedLinearisation, box: SetpointBox, arguments: Interval) -> Outline:
    """The outline for these ranges of the arguments, and for the sizes that this box gives the curves."""
    kinks = anchor.equations.kinks
    parts = [
        _curve_points(droops.curve, Interval(*(kinks.vm(end, own) for end in arguments)), kinks.ratio[droops.port])
        for droops, own in kinks.groups
    ]
    points = _stacked([*parts, _ramp_points(arguments.at(kinks.of_taps.ravel()))])
    shape_change = points.shapes - anchor.shapes[:, None]
    return Outline(
        run=points.arguments - anchor.arguments[:, None],
        rise=anchor.sizes[:, None] * shape_change,
        error=np.abs(anchor.sizes) * points.error,
        size_change=_size_change(anchor, box),
        shape_change=Interval(shape_change.min(axis=1) - points.error, shape_change.max(axis=1) + points.error),
        passes_a_kink=points.passes_a_kink,
    )


def _curve_points(curve: Curve, vm: Interval, ratio: Reals) -> _Points:
    """C2: between two knots a curve is linear in sqrt(v). So it lies in the triangle of its ends and their tangents.

    For the ends a^2 and b^2, the tangents meet at a b, half way up.
    """
    curve, error = curve.coarse(*vm)
    corners = curve.corners(*vm)
    roots = corners / ratio[:, None]
    arguments = np.repeat(roots**2, 2, axis=1)[:, :-1]
    arguments[:, 1::2] = roots[:, :-1] * roots[:, 1:]
    shapes = np.repeat(curve(corners), 2, axis=1)[:, :-1]
    shapes[:, 1::2] = (shapes[:, :-1:2] + shapes[:, 2::2]) / 2
    return _Points(arguments, shapes, np.full(len(ratio), error), corners.shape[1] > 2)


def _ramp_points(arguments: Interval) -> _Points:
    """Those of max(s, 0) for the first half of the arguments, and of min(s, 0) for the second."""
    low, high = arguments
    corners = np.array([low, np.minimum(np.maximum(low, 0.0), high), high]).T
    half = len(corners) // 2
    ramps = np.concatenate([np.maximum(corners[:half], 0.0), np.minimum(corners[half:], 0.0)])
    return _Points(corners, ramps, np.zeros(len(corners)), bool((low * high < 0).any()))


def _stacked(parts: list[_Points]) -> _Points:
    """A row with fewer points repeats its last."""
    places = np.arange(max(part.shapes.shape[1] for part in parts))
    return _Points(
        np.concatenate([part.arguments.take(places, axis=1, mode="clip") for part in parts]),
        np.concatenate([part.shapes.take(places, axis=1, mode="clip") for part in parts]),
        np.concatenate([part.error for part in parts]),
        any(part.passes_a_kink for part in parts),
    )


def _size_change(anchor: KinkedLinearisation, box: SetpointBox) -> Interval | None:
    by_setpoints = anchor.equations.kinks.size_by_setpoints
    if not by_setpoints.nnz:
        return None
    middle = by_setpoints @ (box.centre - anchor.u)
    radius = absolute(by_setpoints) @ box.radius
    return Interval(middle - radius, middle + radius)
