"""The proof of one point of a net with controllers, for all voltages in its bands.

The box and the second bound are exact to second order while no kink is passed. Beside a kink they lose in proportion to
the width of the bands, so a band on which a row is not cleared is halved. Each part has its own solutions, and each
row's bound is its largest over the parts.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._equations.radial.formulation import TreePoint
from ..._equations.radial.linearisation import KinkedLinearisation
from ..._equations.radial.settling import solve
from ..._model.arrays import Indices, Reals
from ..setpoint_box import SetpointBox
from .box import excess_over
from .breaches import States, whole_breaches
from .kinked_box import enclose_kinked, with_bands
from .multipliers import KinkedSubstitution
from .planes import LinearBounds

_NEAR = 1e-5  # a row with less slack gets the tighter bound too, so that a search does not stop at the looser one
_WORTH_HALVING = 2e-5  # the least by which a halving must have lowered a row's bound to count as a gain
_OF_AN_EXCESS = 0.1  # ... and the least share of a bound that is still beyond its limit
_PATIENCE = 2  # halvings in a row that gain less. The first may have been of a band that is not to blame
_MOST_PROOFS = 24  # of parts, for one point
_WITHOUT_SLOPE = 0.3  # a band that does not move a row may still blur it. It counts as this share of the steepest


@dataclass(frozen=True, eq=False)
class _Part:
    """Some of the voltages in the bands, and what is proved for them."""

    bands: SetpointBox
    excess: Reals | None = None
    near: Indices = field(default_factory=lambda: np.zeros(0, int))  # the rows that have a second bound
    second: LinearBounds | None = None
    patience: Indices | int = 0  # by row: how many more halvings may leave its bound as it is

    @cached_property
    def open_rows(self) -> Indices:
        assert self.excess is not None
        return np.flatnonzero((self.excess > -_NEAR) & (self.patience > 0))

    def within(self, bands: SetpointBox) -> "_Part":
        """What this part's linear bounds say of narrower bands."""
        if self.excess is None or self.second is None:
            return _Part(bands)
        slopes = self.second.slopes
        fall = slopes @ (self.bands.middle - bands.middle) + np.abs(slopes) @ (self.bands.half_width - bands.half_width)
        excess = self.excess.copy()
        excess[self.near] = np.minimum(excess[self.near], self.second.highest - fall)
        return replace(self, bands=bands, excess=excess, second=LinearBounds(self.second.highest - fall, slopes))


def prove_with_controllers(point: TreePoint) -> Reals | None:
    """A bound on each limit's excess, for every uncertain demand and voltage. None if no solution is proved."""
    bands = with_bands(point.problem, SetpointBox.only(point.u))
    waiting = deque([_prove(point, bands)])
    done: list[Reals] = []
    proofs_left = _MOST_PROOFS if len(bands.low) else 0
    while waiting:
        part = waiting.popleft()
        if part.excess is not None and not (proofs_left > 0 and len(part.open_rows)):
            done.append(part.excess)
            continue
        if proofs_left <= 0:
            return None
        for half in map(part.within, _halves(point, part)):
            if half.excess is None or len(half.open_rows):
                half = _better(half, _prove(point, half.bands))
                proofs_left -= 1
            waiting.append(half)
    return np.max(done, axis=0)


def _prove(point: TreePoint, bands: SetpointBox) -> _Part:
    """The box around the middle of these bands, and a second bound on the rows that it puts near their limits."""
    equations = point.formulation
    x = point.x
    if bands.middle.any():
        x = solve(equations, bands.centre[:, None], None, equations.feeder.phasors(x)[:, None]).x[:, 0]
    enclosure = enclose_kinked(KinkedLinearisation(equations, bands.centre, x), bands) if np.isfinite(x).all() else None
    if enclosure is None:
        return _Part(bands)
    anchor, box, outline = enclosure
    excess = excess_over(anchor, box)
    near = np.flatnonzero(excess > -_NEAR)
    if point.problem.uncertain is None or not len(near):
        return _Part(bands, excess)

    states = States(anchor.x + box.centre, box.radius)
    substitution = KinkedSubstitution(anchor, bands, anchor.B @ bands.directions, states, outline)
    second = substitution.linear_bounds(whole_breaches(near, equations.row_node[near], states))
    excess[near] = np.minimum(excess[near], second.highest)
    return _Part(bands, excess, near, second, _PATIENCE * outline.passes_a_kink)


def _better(inherited: _Part, own: _Part) -> _Part:
    """A part's own proof, unless that of its whole says more. They may speak of other solutions, so they do not mix."""
    if inherited.excess is None:
        return own
    if own.excess is None or own.excess.max() > inherited.excess.max():
        return replace(inherited, patience=inherited.patience - 1)
    has_gained = inherited.excess - own.excess > _WORTH_HALVING + _OF_AN_EXCESS * np.maximum(own.excess, 0.0)
    return replace(own, patience=np.minimum(own.patience, np.where(has_gained, _PATIENCE, inherited.patience - 1)))


def _halves(point: TreePoint, part: _Part) -> tuple[SetpointBox, SetpointBox]:
    """The lower and the upper halves of some bands, no two of which act on the same island.

    Islands do not touch. So each has the voltages of one of the two boxes, whichever halves the others have.
    """
    equations = point.formulation
    bands = part.bands
    island = equations.feeder.tree.island
    acts = (abs(equations.B) @ abs(bands.directions)).tocoo()
    islands_of = [set(island[acts.row[acts.col == band] % len(island)]) for band in range(len(bands.low))]

    weight = np.ones(len(bands.low))
    wanted = set(island)
    if part.excess is not None and part.second is not None:
        slopes = np.abs(part.second.slopes[np.isin(part.near, part.open_rows)]).max(axis=0)
        weight = slopes + _WITHOUT_SLOPE * slopes.max()
        wanted = set(island[equations.row_node[part.open_rows]])

    is_halved = np.zeros(len(bands.low), bool)
    taken: set[int] = set()
    are_apart = equations.rows_are_on_one_island and not (point.problem.limits_on_setpoints @ bands.directions).nnz
    for band in np.argsort(-weight * bands.half_width):
        if islands_of[band] & wanted and not islands_of[band] & taken:
            is_halved[band] = True
            taken |= islands_of[band] if are_apart else set(island)
    lower = replace(bands, high=np.where(is_halved, bands.middle, bands.high))
    return lower, replace(bands, low=np.where(is_halved, bands.middle, bands.low))
