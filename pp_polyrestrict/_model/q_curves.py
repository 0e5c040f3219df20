"""Units whose Q is a curve of their own P, such as cos phi(P)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .arrays import Indices, Mask, Reals
from .curve import Curve, Interval

_ROUNDING = 1e-12  # of a unit's size. A copy of a curve that has more knots differs from it by less


class Parallelogram(NamedTuple):
    """For each unit, the points (p + a + b, q + a least_slope + b most_slope), with a and b from 0 to their widths."""

    p: Reals
    q: Reals
    least_slope: Reals
    most_slope: Reals
    least_width: Reals
    most_width: Reals


@dataclass(frozen=True, eq=False)
class QCurves:
    """Units that share a curve. Each has q = size curve(p / size), in its own sign. Arrays go by these units."""

    curve: Curve
    unit: Indices
    size: Reals

    def __len__(self) -> int:
        return len(self.unit)

    def q(self, p: Reals) -> Reals:
        """Several p may stand in columns."""
        return (self.size * self.curve(p.T / self.size)).T

    def slope(self, p: Reals) -> Reals:
        return self.curve.slope(p.T / self.size).T

    def subset(self, which: Mask) -> "QCurves":
        return replace(self, unit=self.unit[which], size=self.size[which])

    def q_range(self, low: Reals, high: Reals) -> Interval:
        """The range of q, for p from low to high."""
        values = self.curve(self.curve.corners(low / self.size, high / self.size))
        return Interval(self.size * values.min(axis=1), self.size * values.max(axis=1))

    def differ_from(self, other: Curve, low: Reals, high: Reals) -> Mask:
        """Whether the other curve gives each unit another q, at some p from low to high."""
        x = np.hstack([curve.corners(low / self.size, high / self.size) for curve in (self.curve, other)])
        return np.asarray(np.abs(self.curve(x) - other(x)).max(axis=1) > _ROUNDING)

    def enclosure(self, low: Reals, high: Reals) -> Parallelogram:
        """The least parallelogram around the curve from low to high that has the curve's two ends as corners.

        The secant from either end to any point of the curve has a slope between those of its sides. Those secants are
        steepest and flattest at a knot.
        """
        p = self.size[:, None] * self.curve.corners(low / self.size, high / self.size)
        q = self.q(p)
        run = np.hstack([p - p[:, :1], p[:, -1:] - p])
        rise = np.hstack([q - q[:, :1], q[:, -1:] - q])
        width = high - low
        chord = np.divide(q[:, -1] - q[:, 0], width, out=np.zeros(len(self)), where=width > 0)
        secants = np.divide(rise, run, out=chord[:, None] + 0 * run, where=run > 0)

        least = np.minimum(secants.min(axis=1), chord)
        most = np.maximum(secants.max(axis=1), chord)
        share = np.divide(chord - least, most - least, out=np.zeros(len(self)), where=most > least)
        return Parallelogram(low, q[:, 0], least, most, (1 - share) * width, share * width)


def joined_q_curves(cases: Sequence[Sequence[QCurves]], units: Sequence[Indices]) -> tuple[QCurves, ...]:
    """The curves of several cases on the units of their stack. `units` has each case's places there.

    A unit that the cases share takes the curve of the first that has one for it. `Sharing` tests the others.
    """
    groups: dict[tuple[bytes, bytes], list[QCurves]] = {}
    has_curve = np.zeros(max(places.max(initial=0) for places in units) + 1, bool)
    for own, places in zip(cases, units, strict=True):
        for curves in own:
            renumbered = replace(curves, unit=places[curves.unit])
            groups.setdefault(curves.curve.key, []).append(renumbered.subset(~has_curve[renumbered.unit]))
            has_curve[renumbered.unit] = True
    return tuple(_join(members) for members in groups.values())


def _join(members: Sequence[QCurves]) -> QCurves:
    unit = np.concatenate([curves.unit for curves in members])
    return QCurves(members[0].curve, unit, np.concatenate([curves.size for curves in members]))
