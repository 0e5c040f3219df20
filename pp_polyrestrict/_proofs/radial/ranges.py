"""Prove a whole box of set-points feasible.

The moving box around its middle shows that every point has a solution, and encloses those solutions. But it pairs the
worst of each state with the worst of every other, which costs several per cent. So a limit that fails there gets a
second bound, linear in the set-points, from the equations around a point where it is high. The smaller bound counts.

Where a row still fails, its linear bound clears all of the box but one corner. That smaller box is tested on its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..._equations.interface import Point
from ..._equations.radial.equations import Equations
from ..._equations.radial.factors import Elimination
from ..._equations.radial.formulation import TreePoint
from ..._equations.radial.linearisation import KinkedLinearisation, Linearisation, linearise
from ..._equations.radial.settling import solve
from ..._model.arrays import Indices, Reals, Sparse, picking, scaled, sparse
from ..._model.limits import TOLERANCE
from ..setpoint_box import SetpointBox
from .box import Box, enclose, excess_over
from .breaches import Breaches, States, find_breaches, whole_breaches
from .kinked_box import enclose_kinked, with_bands
from .multipliers import KinkedSubstitution, LinearRows
from .outlines import outline_over
from .planes import LinearBounds, Substitution

_MOST_SPLITS = 2  # how many times a corner of a corner is tested on its own
_MOST_CORNERS = 2  # in one box. Beyond that, a slightly smaller box is the cheaper cure
_WORTH_A_SPLIT = 0.6  # of the box's weighted width. A larger corner would fail as the box does
_AGAINST_THE_FLOW = 1e3  # ranks an anchor whose flow runs against a breach's below every other
_MOST_NARROWINGS = 6  # each takes off a share of what the box has too much, which is the less the higher the loop gain
_WORTH_NARROWING = 0.97  # of a state's range. Once none falls below that, they are as narrow as they will get
_ROUNDING = 1e-13  # of a bound on a state
_TINY = 1e-100  # keeps a division by zero away


def prove_range(equations: Equations, box: SetpointBox, hints: Sequence[Point]) -> Reals | None:
    """A bound on each limit's excess over the box. None unless all of it is proved to have a solution."""
    usable = [hint for hint in hints if isinstance(hint, TreePoint) and hint.problem is equations.problem]
    anchors = [hint.linearisation for hint in usable]
    if equations.has_kinks:
        return _KinkedRangeTest(equations, with_bands(equations.problem, box), anchors).excess()
    return _RangeTest(equations, box, anchors).excess()


class _WithoutCurrents(Linearisation):
    """The same equations, with that for l substituted into the others.

    Losses take from an export. Through l, the box would count them as adding to its range.
    """

    @cached_property
    def _plain(self) -> Linearisation:
        return Linearisation(self.equations, self.u, self.x)

    @cached_property
    def _via_l(self) -> Sparse:
        is_l = np.zeros(len(self.x))
        is_l[self.equations.feeder.blocks[3]] = 1.0
        return scaled(self.equations.A, columns=is_l)

    @cached_property
    def M(self) -> Sparse:
        return self._plain.M - self._via_l + self._via_l @ self._plain.M

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.M)

    @cached_property
    def E(self) -> Sparse:
        return self._plain.E + self._via_l @ self._plain.E

    @cached_property
    def residual(self) -> Reals:
        return self._plain.residual + self._via_l @ self._plain.residual


@dataclass(frozen=True, eq=False)
class _RangeTest:
    equations: Equations
    box: SetpointBox
    hints: Sequence[Linearisation]  # any solutions will do, but a row's bound is tight around one where it is highest
    splits_left: int = _MOST_SPLITS

    def excess(self) -> Reals | None:
        found = self._enclose()
        if found is None:
            return None
        middle, enclosure = found
        excess = excess_over(middle, enclosure) + self._spread_on_setpoints()

        failing = np.flatnonzero(excess > TOLERANCE)
        if len(failing) and self._anchors:
            states = States(middle.x + enclosure.centre, enclosure.radius)
            second = self._second_bound(find_breaches(self.equations, failing, excess[failing], states), states)
            excess[failing] = np.minimum(excess, second)[failing]
        return excess

    def _enclose(self) -> tuple[Linearisation, Box] | None:
        """The equations around the middle of the box, and the states among which each of its points has a solution."""
        middle = self._linearise(self.box.middle, _WithoutCurrents)
        if middle is None:
            return None
        enclosure = enclose(middle, middle.u, spread=abs(self._injection) @ self.box.half_width)
        return None if enclosure is None else (middle, enclosure)

    def _substitution(self, anchor: Linearisation, states: States) -> Substitution:
        return Substitution(anchor, self.box, self._injection, states)

    @cached_property
    def _injection(self) -> Sparse:
        return self.equations.B @ self.box.directions

    def _spread_on_setpoints(self) -> Reals | float:
        """The rows' terms on u lie within |C_u directions| half_width of their values in the middle."""
        on_setpoints = self.equations.problem.limits_on_setpoints
        return abs(on_setpoints @ self.box.directions) @ self.box.half_width if on_setpoints.nnz else 0.0

    def _linearise(
        self, t: Reals, form: Callable[[Equations, Reals, Reals], Linearisation] = linearise
    ) -> Linearisation | None:
        u = self.box.at(t)
        x = solve(self.equations, u[:, None], None, None).x[:, 0]
        return form(self.equations, u, x) if np.isfinite(x).all() else None

    @cached_property
    def _anchors(self) -> Sequence[Linearisation]:
        return self.hints or self._extremes()

    def _extremes(self) -> Sequence[Linearisation]:
        """The corners of most import and most export."""
        draws = np.ravel(self._injection[self.equations.feeder.blocks[0]].sum(axis=0)) > 0
        most_import = np.where(draws, self.box.high, self.box.low)
        most_export = np.where(draws, self.box.low, self.box.high)
        return [anchor for t in (most_import, most_export) if (anchor := self._linearise(t)) is not None]

    def _best_anchors(self, breaches: Breaches) -> Indices:
        """For each breach, the anchor at which its row is highest, among those whose flow runs its way."""
        values = np.array([self.equations.C @ anchor.x for anchor in self._anchors])[:, breaches.row]
        flows = np.array([anchor.x[breaches.node] for anchor in self._anchors])
        is_against = flows * breaches.direction < 0
        return (values - _AGAINST_THE_FLOW * is_against).argmax(axis=0)

    def _second_bound(self, breaches: Breaches, states: States) -> Reals:
        """The largest of each row's bounds over its breaches. Outside those, the row is known to be at most 0."""
        best = self._best_anchors(breaches)
        groups = [(breaches[best == k], self._anchors[k]) for k in np.unique(best)]
        found = [self._substitution(anchor, states).linear_bounds(own) for own, anchor in groups]
        corners = sum(bounds.highest.max() > TOLERANCE for bounds in found)
        may_split = self.splits_left > 0 and corners <= _MOST_CORNERS

        second = np.zeros(len(self.equations.problem.limits))
        for (own, _), bounds in zip(groups, found, strict=True):
            highest = np.minimum(bounds.highest, self._excess_in_corner(bounds)) if may_split else bounds.highest
            np.maximum.at(second, own.row, highest)
        return second

    def _excess_in_corner(self, bounds: LinearBounds) -> float:
        """The largest excess of any row in the part of the box that these bounds do not clear. inf if not tested."""
        fails = bounds.highest > TOLERANCE
        corner = _corner_not_cleared(self.box, bounds.highest[fails], bounds.slopes[fails]) if fails.any() else None
        if corner is None:
            return np.inf
        excess = replace(self, box=corner, hints=self._anchors, splits_left=self.splits_left - 1).excess()
        return np.inf if excess is None else float(excess.max())


class _KinkedRangeTest(_RangeTest):
    """The same test where there are controllers. The box has the bands among its directions."""

    def _enclose(self) -> tuple[Linearisation, Box] | None:
        middle = self._linearise(self.box.middle)
        enclosure = None if middle is None else enclose_kinked(cast(KinkedLinearisation, middle), self.box)
        return None if enclosure is None else (enclosure.anchor, enclosure.box)

    @cached_property
    def _anchors(self) -> Sequence[Linearisation]:
        """A hint knows nothing of the bands, so it is moved to their top and to their bottom."""
        equations = self.equations
        voltages = equations.problem.units.layout.v
        radius = self.box.radius[voltages]
        if not (self.hints and radius.any() and self.splits_left == _MOST_SPLITS):
            return self.hints or self._extremes()
        u = np.column_stack([hint.u for hint in self.hints] * 2)
        u[voltages] = self.box.centre[voltages, None] + np.outer(radius, np.repeat([1.0, -1.0], len(self.hints)))
        solved = zip(u.T.copy(), solve(equations, u, None, None).x.T.copy(), strict=True)
        return [linearise(equations, own_u, x) for own_u, x in solved if np.isfinite(x).all()]

    def _second_bound(self, breaches: Breaches, states: States) -> Reals:
        """A line beside a curve must hold up to the end of the box, so where a row fails the box is narrowed."""
        second = super()._second_bound(breaches, states)
        failing = second[breaches.row] > TOLERANCE
        if self.splits_left < _MOST_SPLITS or not (failing.any() and self.equations.problem.droops):
            return second
        _, Q, v, _ = self.equations.feeder.blocks
        nodes = breaches.node[failing]
        entries = np.unique(np.concatenate([v[self.equations.kinks.droop_node], v[nodes], Q[nodes]]))
        for _ in range(_MOST_NARROWINGS):
            wider = states
            states = self._narrowed(wider, entries)
            if not (states.radius < _WORTH_NARROWING * wider.radius).any():
                break
        rows = breaches.row[failing]
        second[rows] = np.minimum(second, super()._second_bound(breaches[failing], states))[rows]
        return second

    def _narrowed(self, states: States, entries: Indices) -> States:
        """The same states, without those in which one of these entries lies beyond the second bound on it."""
        nodes = entries % len(self.equations.feeder.tree)
        side = np.repeat([1.0, -1.0], len(entries))
        on_states = picking(np.tile(entries, 2), len(states.centre), side)
        values = np.array([on_states @ anchor.x for anchor in self._anchors])
        rows = LinearRows(on_states, sparse([], (len(side), len(self.box.origin))), values.max(axis=0))

        ends = side * np.tile(states.centre[entries], 2) + np.tile(states.radius[entries], 2)
        best = values.argmax(axis=0)
        for k in np.unique(best):
            own = np.flatnonzero(best == k)
            breaches = whole_breaches(own, np.tile(nodes, 2)[own], states)
            found = self._substitution(self._anchors[k], states).linear_bounds(breaches, rows)
            ends[own] = np.minimum(ends[own], rows.bound[own] + found.highest + _ROUNDING)
        high, low = (side * ends).reshape(2, -1)
        narrowed = States(states.centre.copy(), states.radius.copy())
        narrowed.centre[entries] = (high + low) / 2
        narrowed.radius[entries] = (high - low) / 2
        return narrowed

    def _substitution(self, anchor: Linearisation, states: States) -> KinkedSubstitution:
        """A tangent may be far from all the lines that the bound will need. A chord lies between them."""
        anchor = cast(KinkedLinearisation, anchor)
        outline = outline_over(anchor, self.box, states)
        anchor = replace(anchor, chords=outline.chords)
        return KinkedSubstitution(anchor, self.box, anchor.B @ self.box.directions, states, outline)


def _corner_not_cleared(box: SetpointBox, highest: Reals, slopes: Reals) -> SetpointBox | None:
    """The box outside which these linear bounds are at most 0, if it is much smaller than this one.

    A bound falls to 0 once any one t has left its worst end by highest / |slope|.
    """
    depth = highest[:, None] / np.maximum(np.abs(slopes), _TINY)
    low = np.maximum(np.where(slopes > 0, box.high - depth, -np.inf).min(axis=0), box.low)
    high = np.minimum(np.where(slopes < 0, box.low + depth, np.inf).max(axis=0), box.high)
    weight = np.abs(slopes).max(axis=0)
    is_smaller = weight @ (high - low) < _WORTH_A_SPLIT * weight @ (box.high - box.low)
    return replace(box, low=low, high=high) if is_smaller else None
