"""A bound on a limit row of a net with controllers, which is linear in the set-points and the bands.

As in `planes`, the multipliers m of some weights w give w . dx = m . (b + E eta + G r) exactly. Here w is the row, plus
some share of the plane above each eta, plus a *tilt* on each kink's argument. Those additions are taken off again, each
beside its own remainder, and the most that each such pair can be is found on its own. That is a bound for any shares
and tilts. It is least where each tilt turns its kink's line into one that touches the graph at the row's worst state,
from the side that the multiplier's sign asks for. So the feedback of the controllers keeps its sign.

Rows on different islands share a column, so the work grows with the number of cases and not with its square.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.radial.linearisation import KinkedLinearisation
from ..._equations.radial.settling import aitken
from ..._model.arrays import Indices, Reals, Sparse, picking, row_of_entries, sparse, take
from .box import demand_side
from .breaches import Breaches
from .outlines import Outline, Slopes
from .planes import CELLS, LinearBounds, Planes, Substitution

_MAX_ROUNDS = 40  # of which a loop gain below 1 takes three or four
_SETTLED = 1e-8  # in a row's units: what further rounds could gain where the row is at its limit
_OF_AN_EXCESS = (
    0.03  # ... and as a share of its excess, where it is beyond. Within it, they could gain all of its slack
)


class LinearRows(NamedTuple):
    """The functions on_states x + on_setpoints u - bound."""

    on_states: Sparse
    on_setpoints: Sparse
    bound: Reals


class _Affine(NamedTuple):
    """For each breach, a function of t."""

    constant: Reals | float
    slopes: Reals | float


class _Weights(NamedTuple):
    """What is added to the rows in each column."""

    shares: Reals  # by remainder
    own_shares: Reals  # by breach: that of its own node's plane
    tilts: Reals  # by kink


@dataclass(frozen=True, eq=False)
class KinkedSubstitution(Substitution):
    """The box must have the bands among its directions."""

    anchor: KinkedLinearisation
    outline: Outline  # around that anchor, over the states

    def linear_bounds(self, breaches: Breaches, rows: LinearRows | None = None) -> LinearBounds:
        """The rows are the limits, unless others are given. Each of those must be on its breach's island."""
        equations = self.anchor.equations
        rows = rows or LinearRows(equations.C, equations.problem.limits_on_setpoints, equations.problem.limits.bound)
        island = equations.feeder.tree.island * equations.rows_are_on_one_island  # or else all count as one
        own_island = island[breaches.node]
        order = own_island.argsort(kind="stable")
        column = np.empty(len(breaches), int)
        column[order] = np.arange(len(breaches)) - own_island[order].searchsorted(own_island[order])

        per_batch = max(CELLS // max(len(self.anchor.x), (island[-1] + 1) * len(self.box.low)), 1)
        batch, column = np.divmod(column, per_batch)
        found = LinearBounds(np.empty(len(breaches)), np.empty((len(breaches), len(self.box.low))))
        for own in batch == np.arange(batch.max() + 1)[:, None]:
            found.highest[own], found.slopes[own] = _Batch(self, rows, breaches[own], island, column[own]).bounds()
        return found


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some breaches, no two of which have the same island and the same column."""

    around: KinkedSubstitution
    rows: LinearRows
    breaches: Breaches
    island: Indices  # by node
    column: Indices  # by breach

    def bounds(self) -> LinearBounds:
        anchor = self.around.anchor
        kinks = anchor.equations.kinks
        columns = self._row_weights.shape[1]
        added = _Weights(
            np.zeros((anchor.E.shape[1], columns)), np.zeros(len(self.column)), np.zeros((len(kinks), columns))
        )
        best = LinearBounds(np.full(len(self.column), np.inf), np.zeros(self._on_setpoints.shape))
        lines = None
        relaxation: Reals = np.ones((self._island_count, columns))
        last_miss = np.zeros(added.tilts.shape)
        for _ in range(_MAX_ROUNDS):
            multipliers = anchor.lu.solve_adjoint(self._weights(added))
            on_kinks = multipliers[kinks.rows]
            shares = np.maximum(anchor.equations.E_transposed @ multipliers, 0.0)
            own_shares = shares[self.breaches.node, self.column]
            shares[self.breaches.node, self.column] = 0.0

            of_products = self._from_products(on_kinks)
            slopes = self._slopes(multipliers, added.tilts) + of_products.slopes
            unmatched = self._from_unmatched_planes(shares - added.shares, own_shares - added.own_shares)
            highest = (
                self._from_inputs(multipliers, added.tilts, slopes)
                + self._from_intercepts(shares, own_shares)
                + unmatched.sum(axis=0)
                + self._from_kinks(on_kinks, added.tilts)
                + of_products.constant
            )
            is_better = highest < best.highest
            best.highest[is_better] = highest[is_better]
            best.slopes[is_better] = slopes[is_better]

            lines = lines or self._lines_at_worst(multipliers, slopes)
            miss = on_kinks * (np.where(on_kinks > 0, lines.above, lines.below) - anchor.slopes[:, None]) - added.tilts
            to_gain = unmatched[1] + self._own(self._over_kinks @ (self.around.outline.width[:, None] * abs(miss))) / 2
            if (to_gain <= _SETTLED + np.maximum(-best.highest, _OF_AN_EXCESS * best.highest)).all():
                break
            change = miss - last_miss
            relaxation = aitken(relaxation, self._over_kinks @ (last_miss * change), self._over_kinks @ change**2)
            added = _Weights(shares, own_shares, added.tilts + relaxation[self.island[kinks.node]] * miss)
            last_miss = miss
        return best

    # The terms of C5.

    def _weights(self, added: _Weights) -> Reals:
        around = self.around
        weights = (
            self._row_weights
            + around.plane_weights @ added.shares
            + around.anchor.equations.kinks.H_transposed @ added.tilts
        )
        weights[around.arguments[:, self.breaches.node], self.column] += self._own_planes.slopes * added.own_shares
        return weights

    def _slopes(self, multipliers: Reals, tilts: Reals) -> Reals:
        """By t. A tilt is on H dx, which lacks the targets' part of the argument."""
        by_copies = self._injection_transposed @ multipliers + self._on_arguments_transposed @ tilts
        return self._on_setpoints + self._own_slopes(by_copies)

    def _from_inputs(self, multipliers: Reals, tilts: Reals, slopes: Reals) -> Reals:
        """The most of all that is linear in the set-points and the uncertain demand."""
        box = self.around.box
        b, spread = self._right_hand_side
        by_state = b[:, None] * multipliers
        if np.ndim(spread):
            by_state += np.reshape(spread, (-1, 1)) * np.abs(multipliers)
        by_island = self._over_states @ by_state + self._over_kinks @ (self._arguments_at_origin[:, None] * tilts)
        return self._at_origin + self._own(by_island) + slopes @ box.middle + np.abs(slopes) @ box.half_width

    def _from_intercepts(self, shares: Reals, own_shares: Reals) -> Reals:
        by_island = self._over_remainders @ (self.around.planes.intercept[:, None] * shares)
        return self._own(by_island) + self._own_planes.intercept * own_shares

    def _from_unmatched_planes(self, shares: Reals, own_shares: Reals) -> Reals:
        """The centre and the radius, over the states, of those shares of the planes that were not added to the row."""
        around = self.around
        centre, radius = self._plane_ranges
        over = self._over_remainders
        own_arguments = around.arguments[:, self.breaches.node]
        own = self._own_planes.slopes * own_shares
        own_radius = (np.abs(own) * around.states.radius[own_arguments]).sum(axis=0)
        return np.array(
            [
                self._own(over @ (centre * shares)) + (own * around.centre[own_arguments]).sum(axis=0),
                self._own(over @ (radius * np.abs(shares))) + own_radius,
            ]
        )

    def _from_kinks(self, on_kinks: Reals, tilts: Reals) -> Reals:
        """The most of each multiplier times r without its product, less the tilt times the change in the argument."""
        on_run = -on_kinks * self.around.anchor.slopes[:, None] - tilts
        return self._own(self._over_kinks @ self.around.outline.highest(on_kinks, on_run))

    def _from_products(self, on_kinks: Reals) -> _Affine:
        """A function of t above the multipliers times the changes in size times those in shape."""
        around = self.around
        if around.outline.size_change is None:
            return _Affine(0.0, 0.0)
        kinks = around.anchor.equations.kinks
        on_sizes, intercept = around.outline.above_products(on_kinks)
        at_origin = kinks.size_by_setpoints @ (around.box.origin - around.anchor.u)
        constant = self._own(self._over_kinks @ (intercept + at_origin[:, None] * on_sizes))
        return _Affine(constant, self._own_slopes(self._on_sizes_transposed @ on_sizes))

    def _lines_at_worst(self, multipliers: Reals, slopes: Reals) -> Slopes:
        """Those that touch where the linear equations put each row's worst case. Any others would be valid."""
        anchor = self.around.anchor
        box = self.around.box
        b, spread = self._right_hand_side
        by_island = np.zeros((self._island_count, len(box.low), multipliers.shape[1]))
        by_island[self._own_island, :, self.column] = np.where(slopes > 0, box.high, box.low)
        t = by_island.reshape(self._island_count * len(box.low), multipliers.shape[1])
        dx = anchor.lu.solve((b + spread * np.sign(multipliers).T).T + self._injection_transposed.T @ t)
        run = anchor.equations.kinks.H @ dx + self._on_arguments_transposed.T @ t + self._arguments_at_origin[:, None]
        return self.around.outline.touching(run)

    # What stays the same in all rounds.

    @cached_property
    def _island_count(self) -> int:
        return int(self.island[-1]) + 1

    @cached_property
    def _own_island(self) -> Indices:
        return self.island[self.breaches.node]

    def _own(self, by_island: Reals) -> Reals:
        """Of values by island and column, each breach's."""
        return by_island[self._own_island, self.column]

    def _own_slopes(self, by_copies: Reals) -> Reals:
        """Of values by each island's copy of t and by column, each breach's."""
        by_island = by_copies.reshape(self._island_count, len(self.around.box.low), by_copies.shape[1])
        return by_island[self._own_island, :, self.column]

    def _adding_up(self, nodes: Indices) -> Sparse:
        """This adds up, over each island, values that belong to these nodes."""
        return picking(self.island[nodes], self._island_count).T

    @cached_property
    def _state_node(self) -> Indices:
        return np.tile(np.arange(len(self.island)), 4)

    @cached_property
    def _over_states(self) -> Sparse:
        return self._adding_up(self._state_node)

    @cached_property
    def _over_remainders(self) -> Sparse:
        return self._adding_up(self.around.anchor.remainder_node)

    @cached_property
    def _over_kinks(self) -> Sparse:
        return self._adding_up(self.around.anchor.equations.kinks.node)

    def _by_island(self, by_t: Sparse, nodes: Indices) -> Sparse:
        """The transpose of a matrix whose rows belong to these nodes, with a copy of t for each island."""
        rows = row_of_entries(by_t)
        copies = self.island[nodes[rows]] * by_t.shape[1] + by_t.indices
        return sparse([(copies, rows, by_t.data)], (self._island_count * by_t.shape[1], len(nodes)))

    @cached_property
    def _injection_transposed(self) -> Sparse:
        return self._by_island(self.around.injection, self._state_node)

    @cached_property
    def _on_arguments_transposed(self) -> Sparse:
        kinks = self.around.anchor.equations.kinks
        return self._by_island(kinks.H_u @ self.around.box.directions, kinks.node)

    @cached_property
    def _on_sizes_transposed(self) -> Sparse:
        kinks = self.around.anchor.equations.kinks
        return self._by_island(kinks.size_by_setpoints @ self.around.box.directions, kinks.node)

    @cached_property
    def _arguments_at_origin(self) -> Reals:
        anchor = self.around.anchor
        return anchor.equations.kinks.H_u @ (self.around.box.origin - anchor.u)

    @cached_property
    def _right_hand_side(self) -> tuple[Reals, Reals | float]:
        return demand_side(self.around.anchor, self.around.box.origin)

    @cached_property
    def _own_planes(self) -> Planes:
        return self.around.own_planes(self.breaches)

    @cached_property
    def _plane_ranges(self) -> tuple[Reals, Reals]:
        """The centre and the radius of each plane over the states, without its intercept. Each is a column."""
        around = self.around
        centre = (around.planes.slopes * around.centre[around.arguments]).sum(axis=0)
        radius = (np.abs(around.planes.slopes) * around.states.radius[around.arguments]).sum(axis=0)
        return centre[:, None], radius[:, None]

    @cached_property
    def _row_weights(self) -> Reals:
        """The rows' weights on the state, in their columns."""
        C = take(self.rows.on_states, self.breaches.row)
        rows = np.zeros((C.shape[1], self.column.max() + 1))
        np.add.at(rows, (C.indices, self.column[row_of_entries(C)]), C.data)
        return rows

    @cached_property
    def _on_setpoints(self) -> Reals:
        """The rows' own slopes by t."""
        terms = self.rows.on_setpoints
        if not terms.nnz:
            return np.zeros((len(self.column), len(self.around.box.low)))
        return (take(terms, self.breaches.row) @ self.around.box.directions).toarray()

    @cached_property
    def _at_origin(self) -> Reals:
        """Each row's excess at the anchor's state and at the set-points of t = 0."""
        values = self.rows.on_states @ self.around.anchor.x + self.rows.on_setpoints @ self.around.box.origin
        return (values - self.rows.bound)[self.breaches.row]
