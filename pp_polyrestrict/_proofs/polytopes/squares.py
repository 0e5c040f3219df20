"""The remainders, bounded by the squares of a few quantities that stand in for all their factors.

Here t is the scaled change in the free set-points alone. A stand-in is |form t| + deviation (1, h), like the bound on a
factor. The first stand-ins are the entries of t. The last has no form, and pools the deviations that the others leave.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from .chords import Chords
from .expansion import Factors, Majorants

_OVERSHOOT = 1e-14  # Newton's method aims this far past the fixed point, so that rounding does not leave it short
_MAX_STEPS = 40  # each passes a knot of some stand-in, and five are usual


@dataclass(frozen=True, eq=False)
class Shortlist:
    """The stand-ins, and which of them each factor is written in. Any choice is valid."""

    forms: Reals
    deviation: Reals  # not negative. The pool's is above zero wherever a factor leaves something to it
    sizes: Reals  # a typical value of each, above zero
    nearest: Indices  # for each factor, a stand-in
    multiple: Reals  # ... and how much of that it takes


def left_to_pool(factors: Factors, deviation: Reals, multiple: Reals) -> Reals:
    """The result is each factor's deviation, as far as it exceeds this multiple of a stand-in's."""
    return np.maximum(factors.deviation - np.abs(multiple)[:, None] * deviation, 0.0)


def bound_on_squares(factors: Factors, shortlist: Shortlist) -> Reals:
    """P3: the square of each factor is at most the result times the squares of the stand-ins.

    A factor is at most a sum of terms w_c a_c: a multiple of one stand-in, the rest of its slope on the entries of t,
    and the rest of its deviation on the pool. By the Cauchy-Schwarz inequality, the square of that sum is at most
    (sum w_c size_c) (sum w_c a_c^2 / size_c).
    """
    count, width = factors.slope.shape
    nearest = shortlist.nearest
    multiple = shortlist.multiple
    left = left_to_pool(factors, shortlist.deviation[nearest], multiple)
    pool = shortlist.deviation[-1]

    terms = np.zeros((count, len(shortlist.forms)))
    terms[:, :width] = np.abs(factors.slope - multiple[:, None] * shortlist.forms[nearest])
    terms[np.arange(count), nearest] += np.abs(multiple)
    terms[:, -1] += np.divide(left, pool, out=np.zeros_like(left), where=left > 0).max(axis=1)
    return (terms @ shortlist.sizes)[:, None] * terms / shortlist.sizes


@dataclass(frozen=True, eq=False)
class StandIns:
    """Each is a = |form t| + offset + gain s, where s bounds their squares. Each is scaled so that it may reach 1.

    The gain is `own_gain`, which is sparse, plus `share` times the one sum `total` s.
    """

    forms: Reals
    offset: Reals
    own_gain: Reals
    share: Reals
    total: Reals

    def __len__(self) -> int:
        return len(self.forms)

    @property
    def gain(self) -> Reals:
        return self.own_gain + np.outer(self.share, self.total)

    @property
    def has_deviation(self) -> Mask:
        """The mask has those that depend on more than t. Any other keeps its sign: its a is just form t."""
        return (self.offset > 0) | self.own_gain.any(axis=1) | (self.share * self.total.sum() > 0)

    def subset(self, kept: Indices) -> "StandIns":
        """Those that are kept must have no gain on the others."""
        own_gain = self.own_gain[kept][:, kept]
        return StandIns(self.forms[kept], self.offset[kept], own_gain, self.share[kept], self.total[kept])

    def with_constant_gain(self, is_constant: Mask) -> "StandIns":
        """P6: each marked entry of `own_gain` joins the offset, as if its square were at its largest."""
        offset = self.offset + np.where(is_constant, self.own_gain, 0.0).sum(axis=1)
        return replace(self, offset=offset, own_gain=np.where(is_constant, 0.0, self.own_gain))

    def with_shared_gain(self, total: Reals, share: Reals) -> "StandIns":
        """P6: each gain is raised to at least its `share` of `total`, so that only what lies above needs an entry."""
        return replace(self, own_gain=np.maximum(self.gain - np.outer(share, total), 0.0), share=share, total=total)


def bound_on_stand_ins(stand_ins: StandIns, chords: Chords, t: Reals) -> Reals | None:
    """P4: find an s that lies above the chords of the stand-ins which it gives, and keeps those within 1.

    The chords are convex and rise with s, so Newton's method climbs from below to the least such s in a few steps.
    """
    has_deviation = stand_ins.has_deviation
    linear = stand_ins.forms @ t
    linear = np.where(has_deviation, np.abs(linear) + stand_ins.offset, linear)
    gain = stand_ins.gain
    loop = gain[has_deviation][:, has_deviation]
    squares = chords.bound(linear)
    for _ in range(_MAX_STEPS):
        values = linear + gain @ squares
        if (values[has_deviation] > 1).any():
            return None
        shortfall = (chords.bound(values) - squares)[has_deviation]
        if (shortfall <= 0).all():
            return squares
        jacobian = np.eye(len(loop)) - chords.derivative(values)[has_deviation, None] * loop
        try:
            step = np.linalg.solve(jacobian, np.maximum(shortfall, 0.0) + _OVERSHOOT)
        except np.linalg.LinAlgError:
            return None
        if not (step >= 0).all():  # the squares feed back on themselves too strongly to have a bound
            return None
        squares[has_deviation] += step
    return None


def on_squares(rows: Majorants, per_square: Reals, scale: Reals) -> Majorants:
    """The result is on the scaled set-points t and on s, for the remainders' bound h = per_square s."""
    return replace(rows, slope=rows.slope * scale, gain=rows.gain @ per_square)
