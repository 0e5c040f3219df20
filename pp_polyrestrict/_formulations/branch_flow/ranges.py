"""Prove a whole box of set-points feasible.

The moving box around its middle shows that every point has a solution, and encloses those solutions. But it pairs the
worst of each state with the worst of every other, which costs several per cent. So a limit that fails there gets a
second bound, from the equations around a corner of the box: each remainder is replaced by 0 or by a plane above it,
whichever raises the row, until the row is linear in the set-points. Both bounds hold, so the smaller one counts.

Where a row still fails, its linear bound clears all of the box but one corner. That smaller box is tested on its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, sparse
from ..._model.limits import TOLERANCE
from .box import Anchor, Box
from .equations import Equations
from .sweep import sweep

_SUBSTITUTIONS = 4
_CLIMBS = 4
_MOST_CELLS = 400_000  # rows times nodes given the second bound in one test; the rest keep the first


@dataclass(frozen=True, eq=False)
class RangeTest:
    """The set-points origin + directions t, for every t from `low` to `high`."""

    equations: Equations
    origin: Array
    directions: Sparse
    low: Array
    high: Array

    @cached_property
    def _injection(self) -> Sparse:
        return self.equations.B @ self.directions

    def _anchor(self, t: Array) -> Anchor | None:
        u = self.origin + self.directions @ t
        x = sweep(self.equations, u[:, None], None, None)[1][:, 0]
        return Anchor(self.equations, u, x) if np.isfinite(x).all() else None

    @cached_property
    def _enclosure(self) -> tuple[Anchor, Box] | None:
        middle = self._anchor((self.low + self.high) / 2)
        box = None if middle is None else middle.enclose(middle.u, abs(self._injection) @ (self.high - self.low) / 2)
        return None if middle is None or box is None else (middle, box)

    @cached_property
    def corners(self) -> list[tuple[Array, Anchor]]:
        """The most import and the most export, where they have a power flow."""
        draws = np.ravel(self._injection[: len(self.equations.problem.network)].sum(axis=0)) > 0
        ends = (np.where(draws, self.high, self.low), np.where(draws, self.low, self.high))
        return [(t, anchor) for t in ends if (anchor := self._anchor(t)) is not None]

    @cached_property
    def _at_corners(self) -> Array:
        limits = self.equations.problem.limits
        return np.array([self.equations.C @ anchor.x - limits.bound for _, anchor in self.corners])

    @cached_property
    def excess(self) -> Array:
        """How far each limit row may pass its bound. The box is proved if none does.

        If a corner breaks a limit by far, there is nothing to prove, and this is just the excess at the corners.
        """
        if self._enclosure is None:
            return np.full(len(self.equations.problem.limits), np.inf)
        middle, box = self._enclosure
        excess = middle.excess_over(box)
        rows = self.worst(excess, TOLERANCE)
        if len(rows) and self._at_corners.max(initial=0.0) > 1e-3:
            return self._at_corners.max(axis=0)
        if len(rows):
            bound, slopes, value = self.linear_bounds(rows)
            excess[rows] = np.minimum(excess[rows], bound)
            failing = excess[rows] > TOLERANCE
            if value.max() <= TOLERANCE and np.isfinite(bound).all():
                for corner in range(len(self.corners)):
                    group = failing & (self._at_corners[:, rows].argmax(axis=0) == corner)
                    if group.any() and (rest := self._not_cleared(bound[group], slopes[group])):
                        excess[rows[group]] = np.minimum(excess[rows[group]], rest.excess.max())
        return excess

    def _not_cleared(self, bound: Array, slopes: Array) -> "RangeTest | None":
        """The box outside which these linear bounds are at most 0, if it is much smaller than this one."""
        depth = bound[:, None] / np.maximum(np.abs(slopes), 1e-100)
        low = np.maximum(np.where(slopes > 0, self.high - depth, -np.inf).min(axis=0), self.low)
        high = np.minimum(np.where(slopes < 0, self.low + depth, np.inf).max(axis=0), self.high)
        weight = np.abs(slopes).max(axis=0)
        return (
            replace(self, low=low, high=high) if weight @ (high - low) < 0.6 * weight @ (self.high - self.low) else None
        )

    @property
    def proved(self) -> bool:
        return self._enclosure is not None and bool((self.excess <= TOLERANCE).all())

    def worst(self, excess: Array, above: float) -> Array:
        """The rows above a level, or as many of the worst as can be afforded."""
        rows = np.flatnonzero(excess > above)
        return rows[np.argsort(-excess[rows], kind="stable")][
            : max(_MOST_CELLS // len(self.equations.problem.network), 20)
        ]

    def linear_bounds(self, rows: Array) -> tuple[Array, Array, Array]:
        """The second bound on these rows' excess, its slope in each t as (rows, directions), and the most seen.

        A bound is tightest around the point where its row is highest. That need not be one of the two usual corners:
        the reactive losses of one feeder's export lower the voltage on another. So rows that fail climb to it.
        """
        limits = self.equations.problem.limits
        bound, value = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        highest, uphill, slopes = np.zeros((3, len(rows), len(self.low)))

        def look(t: Array, anchor: Anchor, which: Array) -> Array:
            new_bound, slope = self._substitute(anchor, t, rows[which])
            new_value = (self.equations.C @ anchor.x - limits.bound)[rows[which]]
            higher = new_value > value[which]
            value[which[higher]], highest[which[higher]], uphill[which[higher]] = new_value[higher], t, slope[higher]
            tighter = new_bound < bound[which]
            bound[which[tighter]], slopes[which[tighter]] = new_bound[tighter], slope[tighter]
            return slope

        if self._enclosure is None or not self.corners:
            return bound, slopes, value
        worse_corner = self._at_corners[:, rows].argmax(axis=0)
        for k, (t, anchor) in enumerate(self.corners):
            look(t, anchor, np.flatnonzero(worse_corner == k))
        for _ in range(_CLIMBS):
            failing = np.flatnonzero(bound > TOLERANCE)
            if not len(failing) or value.max() > TOLERANCE:
                break
            row = failing[worst := int(bound[failing].argmax())]
            start = highest[row].copy()
            move = np.where(uphill[row] > 0, self.high, self.low) - start
            rise = uphill[row] @ move
            there = self._anchor(start + move) if rise > 0.02 * (bound[row] - value[row]) else None
            if there is None:
                break
            fall = -look(start + move, there, failing)[worst] @ move
            if fall > 0 and (between := self._anchor(t := start + move * rise / (rise + fall))):
                look(t, between, failing)
        return bound, slopes, value

    def _substitute(self, anchor: Anchor, t: Array, rows: Array) -> tuple[Array, Array]:
        assert self._enclosure is not None
        if not len(rows):
            return np.zeros(0), np.zeros((0, len(t)))
        middle, box = self._enclosure
        limits, uncertain = self.equations.problem.limits, self.equations.problem.uncertain
        centre = middle.x + box.centre - anchor.x
        plane, intercept = _planes_above(anchor, centre - box.radius, centre + box.radius)
        weights = self.equations.C[rows].toarray().T
        bound, adjoint = anchor.x @ weights - limits.bound[rows], np.zeros_like(weights)
        for _ in range(_SUBSTITUTIONS):
            multipliers = anchor.lu.solve(weights, "T")
            on_eta = np.maximum(anchor.E.T @ multipliers, 0.0)
            adjoint, bound, weights = adjoint + multipliers, bound + intercept @ on_eta, plane.T @ on_eta
        bound += centre @ weights + box.radius @ np.abs(weights) + anchor.residual @ adjoint
        if uncertain is not None:
            bound += self.equations.on_balances(uncertain.centre) @ adjoint + self.equations.on_balances(
                uncertain.radius
            ) @ np.abs(adjoint)
        slope = (self._injection.T @ adjoint).T
        return bound + np.maximum(slope * (self.low - t), slope * (self.high - t)).sum(axis=1), slope


def _planes_above(anchor: Anchor, low: Array, high: Array) -> tuple[Sparse, Array]:
    """For each remainder, a plane in dx that lies above it for low <= dx <= high, and close to it near dx = 0.

    The remainder is convex in its node's (dP, dQ, dv), so it is enough to lie above it at the eight corners. From the
    corner nearest 0, each is reached by a move in v, then Q, then P. Each slope is that of the steepest such move.
    """
    states = anchor.equations.feeder.blocks[:3, anchor.remainder_node]
    ends = np.array([low[states], high[states]])
    ends = np.where(np.abs(ends[0]) <= np.abs(ends[1]), ends, ends[::-1])
    (a, b, c), dP, dQ, dv = anchor.xi_weights, ends[:, 0, None, None], ends[None, :, 1, None], ends[None, None, :, 2]
    eta = ((a * dP + b * dv) ** 2 + (a * dQ + c * dv) ** 2) / (anchor.x[states[2]] + dv)
    rises = [(eta[1] - eta[0]).max(axis=(0, 1)), (eta[0, 1] - eta[0, 0]).max(axis=0), eta[0, 0, 1] - eta[0, 0, 0]]
    width = ends[1] - ends[0]
    slopes = np.divide(rises, width, out=np.zeros_like(width), where=width != 0)
    plane = sparse([(np.arange(states.shape[1]), states, slopes)], (states.shape[1], len(low)))
    return plane, eta[0, 0, 0] - (slopes * ends[0]).sum(axis=0)
