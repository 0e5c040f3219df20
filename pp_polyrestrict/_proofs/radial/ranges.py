"""Prove a whole box of set-points feasible.

The moving box around its middle shows that every point has a solution, and encloses those solutions. But it pairs the
worst of each state with the worst of every other, which costs several per cent. So a limit that fails there gets a
second bound, from the equations around a point where it is high: each remainder is replaced by 0 or by a plane above
it, whichever raises the row, until the row is linear in the set-points. Both bounds hold, so the smaller one counts.

Where a row still fails, its linear bound clears all of the box but one corner. That smaller box is tested on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.radial.equations import Equations
from ..._equations.radial.factors import Elimination
from ..._equations.radial.sweep import sweep
from ..._model.arrays import Array, Sparse, scaled, sparse
from ..._model.limits import TOLERANCE
from .box import Anchor, Box
from .planes import Cases, cases_of, planes_above

_SUBSTITUTIONS = 4
_MOST_CORNERS = 2  # tested on their own. Beyond that, a slightly smaller box is the cheaper cure
_CELLS = 500_000  # rows times states in one array


class _Eliminated(Anchor):
    """An anchor with the equation for l substituted into the others.

    Losses take from an export. Through l, the box would count them as adding to its range.
    """

    @cached_property
    def _plain(self) -> Anchor:
        return Anchor(self.equations, self.u, self.x)

    @cached_property
    def _via_l(self) -> Sparse:
        return scaled(self.equations.A, columns=np.repeat([0.0, 0.0, 0.0, 1.0], len(self.x) // 4))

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
    def residual(self) -> Array:
        return self._plain.residual + self._via_l @ self._plain.residual


@dataclass(frozen=True, eq=False)
class RangeTest:
    """The set-points origin + directions t, for every t from `low` to `high`."""

    equations: Equations
    origin: Array
    directions: Sparse
    low: Array
    high: Array
    hints: Sequence[Anchor] = ()  # any solutions will do, but a row's bound is tight around one where it is highest
    splits: int = 2  # how many times a corner may yet be tested on its own

    @cached_property
    def _injection(self) -> Sparse:
        return self.equations.B @ self.directions

    def _solved(self, t: Array) -> tuple[Array, Array] | None:
        u = self.origin + self.directions @ t
        x = sweep(self.equations, u[:, None], None, None)[1][:, 0]
        return (u, x) if np.isfinite(x).all() else None

    @cached_property
    def _anchors(self) -> Sequence[Anchor]:
        """Without hints, the most import and the most export."""
        if self.hints:
            return self.hints
        draws = np.ravel(self._injection[: len(self.equations.problem.network)].sum(axis=0)) > 0
        ends = (np.where(draws, self.high, self.low), np.where(draws, self.low, self.high))
        return [Anchor(self.equations, *solved) for t in ends if (solved := self._solved(t))]

    @cached_property
    def excess(self) -> Array:
        """How far each limit row may pass its bound. The box is proved if none does."""
        solved = self._solved((self.low + self.high) / 2)
        middle = None if solved is None else _Eliminated(self.equations, *solved)
        box = None if middle is None else middle.enclose(middle.u, abs(self._injection) @ (self.high - self.low) / 2)
        if middle is None or box is None:
            return np.full(len(self.equations.problem.limits), np.inf)
        excess, states = middle.excess_over(box), Box(middle.x + box.centre, box.radius)
        failing = np.flatnonzero(excess > TOLERANCE)
        if not len(failing) or not self._anchors:
            return excess
        cases = cases_of(self.equations, failing, states)
        values = np.array([self.equations.C @ anchor.x for anchor in self._anchors])[:, cases.row]
        against = np.array([anchor.x[cases.node] for anchor in self._anchors]) * cases.direction < 0
        best = np.where(against, values - 1e3, values).argmax(axis=0)
        groups = [(cases[best == k], self._anchors[k]) for k in np.unique(best)]
        found = [self._linear_bounds(anchor, states, group) for group, anchor in groups]
        splitting = self.splits and sum(bound.max() > TOLERANCE for bound, _ in found) <= _MOST_CORNERS
        second = np.zeros(len(excess))  # outside its cases, a row is known to be within its limit
        for (group, _), (bound, slopes) in zip(groups, found, strict=True):
            over = bound > TOLERANCE
            if splitting and over.any() and (rest := self._not_cleared(bound[over], slopes[over])):
                bound = np.minimum(bound, rest.excess.max())
            np.maximum.at(second, group.row, bound)
        excess[failing] = np.minimum(excess, second)[failing]
        return excess

    def _not_cleared(self, bound: Array, slopes: Array) -> "RangeTest | None":
        """The box outside which these linear bounds are at most 0, if it is much smaller than this one."""
        depth = bound[:, None] / np.maximum(np.abs(slopes), 1e-100)
        low = np.maximum(np.where(slopes > 0, self.high - depth, -np.inf).min(axis=0), self.low)
        high = np.minimum(np.where(slopes < 0, self.low + depth, np.inf).max(axis=0), self.high)
        weight = np.abs(slopes).max(axis=0)
        smaller = weight @ (high - low) < 0.6 * weight @ (self.high - self.low)
        return replace(self, low=low, high=high, hints=self._anchors, splits=self.splits - 1) if smaller else None

    def _linear_bounds(self, anchor: Anchor, states: Box, cases: Cases) -> tuple[Array, Array]:
        """The second bound on each case's excess, and its slopes in t."""
        equations, problem = self.equations, self.equations.problem
        centre, radius = states.centre - anchor.x, states.radius
        own = equations.feeder.blocks[:3, anchor.remainder_node]
        ends, remainders = np.array([centre - radius, centre + radius])[:, own], np.arange(own.shape[1])
        slopes, intercept = planes_above(anchor, remainders, ends)
        plane = sparse([(own, remainders, slopes)], (len(centre), len(remainders)))
        shift, spread = equations.B @ (self.origin - anchor.u) + anchor.residual, 0 * centre
        if problem.uncertain is not None:
            shift += equations.on_balances(problem.uncertain.centre)
            spread = equations.on_balances(problem.uncertain.radius)
        uncertain, to_eta, to_t = np.flatnonzero(spread), anchor.E.T, self._injection.T
        middle, half_width = (self.low + self.high) / 2, (self.high - self.low) / 2

        def bounds(cases: Cases) -> tuple[Array, Array]:
            narrow, left = ends[:, :, cases.node], np.arange(len(cases.row))
            narrow[:, 0] = cases.flow.T - anchor.x[cases.node]
            own_slopes, own_intercept = planes_above(anchor, cases.node, narrow)
            weights = equations.C[cases.row].toarray().T
            constant, slope = anchor.x @ weights - problem.limits.bound[cases.row], np.zeros((len(left), len(self.low)))
            bound, on_demand = np.zeros(len(left)), np.zeros((len(uncertain), len(left)))
            for _ in range(_SUBSTITUTIONS):
                multipliers, node, column = anchor.lu.solve_adjoint(weights), cases.node[left], np.arange(len(left))
                on_eta = np.maximum(to_eta @ multipliers, 0.0)
                on_own, on_eta[node, column] = on_eta[node, column], 0.0
                constant[left] += shift @ multipliers + intercept @ on_eta + own_intercept[left] * on_own
                slope[left] += (to_t @ multipliers).T
                on_demand[:, left] += multipliers[uncertain]
                weights = plane @ on_eta
                weights[own[:, node], column] += own_slopes[:, left] * on_own
                rest = centre @ weights + radius @ np.abs(weights) + spread[uncertain] @ np.abs(on_demand[:, left])
                bound[left] = constant[left] + rest + slope[left] @ middle + np.abs(slope[left]) @ half_width
                left, weights = left[bound[left] > TOLERANCE], weights[:, bound[left] > TOLERANCE]
                if not len(left):
                    break
            return bound, slope

        batch = max(_CELLS // len(centre), 1)
        found = [bounds(cases[first : first + batch]) for first in range(0, len(cases.row), batch)]
        return np.concatenate([bound for bound, _ in found]), np.vstack([slope for _, slope in found])
