"""A bound on a limit row that is linear in the set-points, from planes above the remainders.

For weights w on the state, the multipliers m = (I - M)^-T w give w . dx = m . b + (E' m) . eta exactly. Each remainder
is replaced by 0 where it lowers the row, and by a plane above it where it raises it. The planes are new weights on the
state, so this substitution can be repeated. What is left after the last is bounded over the enclosure of the states.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.radial.linearisation import Linearisation
from ..._model.arrays import Indices, Reals, Sparse, sparse, take
from ..._model.limits import TOLERANCE
from ..setpoint_box import SetpointBox
from .box import least_bounds, right_hand_side
from .breaches import Breaches, States

_SUBSTITUTIONS = 4  # each leaves a rest that is smaller by about the share of the losses
CELLS = 500_000  # rows times states in one array


class Planes(NamedTuple):
    """eta <= slopes . (dP, dQ, dv) + intercept, for each remainder."""

    slopes: Reals
    intercept: Reals


class LinearBounds(NamedTuple):
    """For each breach, a linear function of t that lies above its row's excess."""

    highest: Reals  # its largest value in the box
    slopes: Reals


def planes_above(anchor: Linearisation, remainders: Indices, ends: Reals) -> Planes:
    """Planes that lie above these remainders between the `ends` of their nodes' (dP, dQ, dv), and close to them near 0.

    A remainder is convex in those, so it is enough to lie above it at the eight corners. From the corner nearest 0,
    each is reached by a move in v, then Q, then P. Each slope is that of the steepest such move.
    """
    v = anchor.x[anchor.equations.feeder.blocks[2, anchor.remainder_node[remainders]]]
    ends = np.where(np.abs(ends[0]) <= np.abs(ends[1]), ends, ends[::-1])
    dP = ends[:, 0, None, None]
    dQ = ends[None, :, 1, None]
    dv = ends[None, None, :, 2]
    a, b, c = anchor.xi_weights[:, remainders]
    eta = ((a * dP + b * dv) ** 2 + (a * dQ + c * dv) ** 2) / (v + dv)  # by the ends of P, of Q and of v

    along_v = eta[0, 0, 1] - eta[0, 0, 0]
    along_Q = (eta[0, 1] - eta[0, 0]).max(axis=0)
    along_P = (eta[1] - eta[0]).max(axis=(0, 1))
    width = ends[1] - ends[0]
    slopes = np.divide([along_P, along_Q, along_v], width, out=np.zeros_like(width), where=width != 0)
    return Planes(slopes, eta[0, 0, 0] - (slopes * ends[0]).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Substitution:
    """The equations around one anchor, over a box of set-points whose solutions lie within `states`."""

    anchor: Linearisation
    box: SetpointBox
    injection: Sparse  # of t into the right-hand side b
    states: States

    def linear_bounds(self, breaches: Breaches) -> LinearBounds:
        batch = max(CELLS // len(self.anchor.x), 1)
        found = [self._bound_batch(breaches[first : first + batch]) for first in range(0, len(breaches), batch)]
        return LinearBounds(
            highest=np.concatenate([bounds.highest for bounds in found]),
            slopes=np.vstack([bounds.slopes for bounds in found]),
        )

    @cached_property
    def centre(self) -> Reals:
        """Of dx."""
        return self.states.centre - self.anchor.x

    @cached_property
    def arguments(self) -> Indices:
        """Where each remainder's P, Q and v lie in the state."""
        return self.anchor.equations.feeder.blocks[:3, self.anchor.remainder_node]

    @cached_property
    def _ends(self) -> Reals:
        """The least and the most of each remainder's dP, dQ and dv."""
        return np.array([self.centre - self.states.radius, self.centre + self.states.radius])[:, self.arguments]

    @cached_property
    def planes(self) -> Planes:
        return planes_above(self.anchor, np.arange(len(self.anchor.remainder_node)), self._ends)

    @cached_property
    def plane_weights(self) -> Sparse:
        """The planes' slopes as weights on the state, with a column for each remainder."""
        remainders = np.arange(len(self.anchor.remainder_node))
        return sparse([(self.arguments, remainders, self.planes.slopes)], (len(self.anchor.x), len(remainders)))

    def own_planes(self, breaches: Breaches) -> Planes:
        """The remainder at a breach's own node gets a closer plane, over the breach's range of P alone."""
        ends = self._ends[:, :, breaches.node]
        ends[:, 0] = breaches.flow.T - self.anchor.x[breaches.node]
        return planes_above(self.anchor, breaches.node, ends)

    def _bound_batch(self, breaches: Breaches) -> LinearBounds:
        anchor = self.anchor
        box = self.box
        problem = anchor.equations.problem
        b, spread = right_hand_side(anchor, box.origin)
        spread = np.broadcast_to(spread, len(b))
        uncertain = np.flatnonzero(spread)
        own_planes = self.own_planes(breaches)
        to_remainders = anchor.E.T
        to_t = self.injection.T

        # Throughout, excess <= constant + slopes . t + on_demand . (uncertain part of b) + weights . dx.
        weights = take(anchor.equations.C, breaches.row).toarray().T
        on_setpoints = take(problem.limits_on_setpoints, breaches.row)
        constant = anchor.x @ weights + on_setpoints @ box.origin - least_bounds(problem)[breaches.row]
        slopes = np.zeros((len(breaches), len(box.low)))
        if on_setpoints.nnz:
            slopes += (on_setpoints @ box.directions).toarray()
        on_demand = np.zeros((len(uncertain), len(breaches)))

        highest = np.zeros(len(breaches))
        left = np.arange(len(breaches))  # those not yet cleared, which have a column of `weights` each
        for _ in range(_SUBSTITUTIONS):
            node = breaches.node[left]
            column = np.arange(len(left))
            multipliers = anchor.lu.solve_adjoint(weights)
            on_remainders = np.maximum(to_remainders @ multipliers, 0.0)
            on_own = on_remainders[node, column]
            on_remainders[node, column] = 0.0

            constant[left] += b @ multipliers
            constant[left] += self.planes.intercept @ on_remainders + own_planes.intercept[left] * on_own
            slopes[left] += (to_t @ multipliers).T
            on_demand[:, left] += multipliers[uncertain]
            weights = self.plane_weights @ on_remainders
            weights[self.arguments[:, node], column] += own_planes.slopes[:, left] * on_own

            from_states = self.centre @ weights + self.states.radius @ np.abs(weights)
            from_demand = spread[uncertain] @ np.abs(on_demand[:, left])
            from_setpoints = slopes[left] @ box.middle + np.abs(slopes[left]) @ box.half_width
            highest[left] = constant[left] + from_states + from_demand + from_setpoints

            still_fails = highest[left] > TOLERANCE
            left = left[still_fails]
            weights = weights[:, still_fails]
            if not len(left):
                break
        return LinearBounds(highest, slopes)
