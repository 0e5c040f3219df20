"""The moving box as a polytope. It has many rows, but takes O(N) time and memory, so it serves the largest nets.

Three things make the conditions of `box` linear. A constant floor stands for the least v. Each |xi| stays below a
constant tau. And each square gives way to its chords, between knots that halve down from tau.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._equations.radial.formulation import TreePoint
from ..._model.arrays import Indices, Reals, scaled
from ..._model.scales import VOLTAGE_SCALE
from ..gate import NotProved
from ..polytopes.expansion import Role, limit_roles
from ..polytopes.polytope import Auxiliary, Equations, Inequalities, LinearSystem, Polytope, variable_blocks
from .box import enclose, keeps_limits, least_bounds, right_hand_side
from .remainders import lowest_floor

_KNOTS = np.concatenate([[0.0], 2.0 ** np.arange(-8, 1)])  # as shares of tau
_FURTHEST_MOVE = 4.0  # tau counts on no set-point moving by more than this many times its typical size
_TAU_OVER_LINEAR = 1.5  # leaves the remainders' own effect a half of the linear one
_TAU_RANGE = (0.05, 8.0)  # in typical sizes of xi: what tau has to spare, and its largest value


@dataclass(frozen=True, eq=False)
class MovingBoxPolytope(Polytope):
    """Its further variables are the box's centre and radius, a bound on each |xi|, and the square of that."""

    anchor: TreePoint

    def __post_init__(self) -> None:
        if self.anchor.formulation.has_kinks:
            raise NotProved("the moving box's polytope covers no controllers")

    @cached_property
    def _v(self) -> Indices:
        """The entry of the state that is v at each remainder's node."""
        return self.anchor.formulation.feeder.blocks[2][self.anchor.linearisation.remainder_node]

    @cached_property
    def _floor(self) -> Reals:
        v = self.anchor.x[self.anchor.formulation.feeder.blocks[2]]
        return lowest_floor(self.anchor.formulation, v)[self.anchor.linearisation.remainder_node]

    @cached_property
    def _tau(self) -> Reals:
        """This is roughly how far xi can go within the units' ranges. Any positive value is valid."""
        anchor = self.anchor
        problem = anchor.problem
        units = problem.units
        linearisation = anchor.linearisation
        moves = np.maximum(units.upper - anchor.u, anchor.u - units.lower)
        moves = np.minimum(moves, _FURTHEST_MOVE * problem.unit_scale)[units.free]
        _, spread = right_hand_side(linearisation, anchor.u)
        change = linearisation.abs_lu.solve(abs(anchor.formulation.B @ units.basis) @ moves + spread)
        linear = np.hypot(*(linearisation.abs_X @ change).reshape(2, -1))

        node = linearisation.remainder_node
        is_branch = np.arange(len(node)) < len(anchor.V)
        typical = np.where(is_branch, problem.flow_scale[node], VOLTAGE_SCALE)
        spare, most = _TAU_RANGE
        return np.minimum(_TAU_OVER_LINEAR * linear + spare * typical, most * typical)

    def _bound_by_chords(self, largest_xi: Reals, least_v: Reals) -> Reals:
        """eta <= (chord(xi_P) + chord(xi_Q)) / floor, while |xi| <= tau and v >= floor."""
        tau = self._tau
        is_valid = (largest_xi <= tau).all(axis=0) & (least_v >= self._floor)
        squares = tau**2 * np.interp(largest_xi / tau, _KNOTS, _KNOTS**2)
        return np.where(is_valid, squares.sum(axis=0) / self._floor, np.inf)

    def _keeps_net_limits(self, u: Reals) -> bool:
        linearisation = self.anchor.linearisation
        box = enclose(linearisation, u, remainder_bound=self._bound_by_chords, give_up=True)
        return keeps_limits(linearisation, box)

    @cached_property
    def system(self) -> LinearSystem:
        anchor = self.anchor
        problem = anchor.problem
        equations = anchor.formulation
        linear = anchor.linearisation
        scale = problem.unit_scale[problem.units.free]
        state = equations.state_scale
        tau = np.tile(self._tau, 2)
        v = self._v

        change, centre, radius, xi, square = variable_blocks([scale, state, state, tau, tau**2])
        du = problem.units.basis @ change
        h = scaled(square[: len(v)] + square[len(v) :], 1 / self._floor)
        b, spread = right_hand_side(linear, anchor.u)
        of_centre = centre - linear.M @ centre - equations.B @ du - linear.E @ h / 2
        of_radius = radius - linear.abs_M @ radius - linear.abs_E @ h / 2
        self_mapping = [
            Equations(scaled(of_centre, 1 / state), b / state),
            Equations(scaled(of_radius, 1 / state), spread / state),
        ]

        on_u = problem.limits_on_setpoints
        limits = equations.C @ centre + equations.abs_C @ radius + on_u @ du
        slack = least_bounds(problem) - equations.C @ anchor.x - on_u @ anchor.u
        inequalities = [
            Inequalities(limits, slack, per_margin=1.0 * (limit_roles(problem) == Role.NET_LIMIT)),
            *self._own_limit_rows(scale),
            Inequalities(radius[v] - centre[v], anchor.x[v] - self._floor, per_margin=1.0),
            Inequalities(scaled(xi, 1 / tau), 1.0, per_margin=1.0),
            # Near voltage collapse the equation for the radius has solutions below zero, which prove nothing.
            Inequalities(scaled(-radius, 1 / state), 0.0),
            Inequalities(scaled(-square, tau**-2), 0.0),
        ]
        for sign in (1, -1):
            inequalities.append(
                Inequalities(scaled(sign * linear.X @ centre + linear.abs_X @ radius - xi, 1 / tau), 0.0)
            )
        for start, end in pairwise(_KNOTS):
            inequalities.append(Inequalities(scaled(xi, (start + end) / tau) - scaled(square, tau**-2), start * end))

        nodes = np.arange(len(anchor.V))
        auxiliary = [Auxiliary(f"{name}_{part}", nodes) for name in ("centre", "radius") for part in "PQvl"]
        auxiliary += [Auxiliary(f"{name}_{part}", np.arange(len(v))) for name in ("xi", "square") for part in "PQ"]
        return LinearSystem.of(scale, inequalities, self_mapping, auxiliary)
