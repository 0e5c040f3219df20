"""The moving box: the O(N) proof that a set-point, or a range of them, has a power flow within the limits.

Around an anchor, a change dx of the state solves the equations exactly when

    dx = M dx + b + E eta(dx),        0 <= eta <= (xi_P^2 + xi_Q^2) / v,        xi = X dx,

where b is the change in the set-points plus the anchor's own residual. If eta <= h all over the box c +- rho with

    c = M c + b + E h / 2,            rho = |M| rho + |E| h / 2,

then the right-hand side maps that box into itself, and by Brouwer's theorem the box holds a solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.radial.equations import Equations
from ..._equations.radial.factors import Elimination, Factors
from ..._model.arrays import Array, Sparse, absolute, sparse
from ..._model.limits import TOLERANCE

_ROUNDING = 1e-14  # added to the radius, relative to each state's size
_MAX_ROUNDS = 80


@dataclass(frozen=True, eq=False)
class Box:
    """The states anchor + centre +- radius."""

    centre: Array
    radius: Array


@dataclass(frozen=True, eq=False)
class Anchor:
    """A power flow solution, and the equations written around it.

    There is one remainder eta for each node's branch, then one for each node with a constant-current load.
    """

    equations: Equations
    u: Array
    x: Array

    @cached_property
    def _current_nodes(self) -> Array:
        return np.flatnonzero(self.equations.current)

    @cached_property
    def remainder_node(self) -> Array:
        return np.concatenate([np.arange(len(self.x) // 4), self._current_nodes])

    @cached_property
    def M(self) -> Sparse:
        equations, (P, Q, v, l) = self.equations, self.x.reshape(4, -1)
        per_v = equations.shunt_power + equations.current / (2 * np.sqrt(v))
        return equations.feeder.linearised(per_v, np.array([2 * P, 2 * Q, -l]) / v)

    @cached_property
    def E(self) -> Sparse:
        (P, Q, _, l), k = self.equations.feeder.blocks, self._current_nodes
        own, current = len(l) + np.arange(len(k)), self.equations.current[k]
        entries = [(l, np.arange(len(l)), 1.0), (P[k], own, -current.real), (Q[k], own, -current.imag)]
        return sparse(entries, (self.x.size, len(self.remainder_node)))

    @cached_property
    def xi_weights(self) -> Array:
        """The rows (a, b, c) of xi_P = a dP + b dv and xi_Q = a dQ + c dv, at each remainder's node."""
        P, Q, v, _ = self.x.reshape(4, -1)
        # sqrt(v) lies below its tangent by dv^2 / (2 sqrt(v^) (sqrt(v) + sqrt(v^))^2) <= dv^2 / (2 sqrt(v^) v).
        root = np.outer([0, 1, 0], (4 * v[self._current_nodes]) ** -0.25)
        return np.hstack([[np.ones(len(v)), -P / v, -Q / v], root])

    @cached_property
    def X(self) -> Sparse:
        """The rows xi_P of every remainder, then the rows xi_Q."""
        (P, Q, v, _), (a, b, c) = self.equations.feeder.blocks[:, self.remainder_node], self.xi_weights
        first, second = np.arange(2 * len(v)).reshape(2, -1)
        return sparse([(first, P, a), (first, v, b), (second, Q, a), (second, v, c)], (2 * len(v), self.x.size))

    @cached_property
    def absolute(self) -> tuple[Sparse, Sparse, Sparse]:
        """|M|, |E| and |X|."""
        return absolute(self.M), absolute(self.E), absolute(self.X)

    @property
    def elimination(self) -> Elimination:
        return self.equations.feeder.elimination

    @cached_property
    def lu(self) -> Factors:
        return Factors(self.M, self.elimination)

    @cached_property
    def abs_lu(self) -> Factors:
        return Factors(self.absolute[0], self.elimination)

    @cached_property
    def residual(self) -> Array:
        equations, (P, Q, v, _) = self.equations, self.x.reshape(4, -1)
        fixed = equations.on_balances(equations.problem.demand.power + equations.current * np.sqrt(v))
        right = equations.A @ self.x + equations.B @ self.u + fixed
        right[equations.feeder.blocks[3]] = (P**2 + Q**2) / v
        return right - self.x

    def enclose(
        self,
        u: Array,
        spread: Array | float = 0.0,
        eta_bound: Callable[[Array, Array], Array] | None = None,
        give_up: bool = False,
    ) -> Box | None:
        """The smallest box that holds a solution at u, for every right-hand side within +- spread. None if none does.

        `eta_bound(a, v_low)` may replace the exact bound on eta for |xi| <= a and v >= v_low by a larger one.
        `give_up` also gives None as soon as the box, which only grows, passes a limit.
        """
        equations, problem = self.equations, self.equations.problem
        abs_M, abs_E, abs_X = self.absolute
        shift = equations.B @ (u - self.u) + self.residual
        if problem.uncertain is not None:
            shift = shift + equations.on_balances(problem.uncertain.centre)
            spread = spread + equations.on_balances(problem.uncertain.radius)
        padding = _ROUNDING * (equations.state_scale + np.abs(self.x))
        v = equations.feeder.blocks[2][self.remainder_node]
        h = np.zeros(len(v))
        for _ in range(_MAX_ROUNDS):
            moved, widened = shift + self.E @ h / 2, spread + abs_E @ h / 2
            centre = self.lu.solve(moved)
            radius = self.abs_lu.solve(widened + padding + _ROUNDING * np.abs(centre))
            v_low = self.x[v] + centre[v] - radius[v]
            if not (radius.min() > 0 and v_low.min() > 0):
                return None
            a = (np.abs(self.X @ centre) + abs_X @ radius).reshape(2, -1)
            needed = (a**2).sum(axis=0) / v_low if eta_bound is None else eta_bound(a, v_low)
            if (needed <= h).all():
                # The factors only proposed this box. That it maps into itself is tested as it stands.
                image = np.abs(self.M @ centre + moved - centre) + abs_M @ radius + widened
                return Box(centre, radius) if (image <= radius).all() else None
            if not np.isfinite(needed).all() or (give_up and not self.proves(Box(centre, radius))):
                return None
            # h approaches its fixed point from below, so it takes a small overshoot to pass it.
            h = needed * (1 + 1e-6) + _ROUNDING * problem.flow_scale[self.remainder_node] ** 2
        return None

    def excess_over(self, box: Box | None) -> Array:
        """The largest value of each limit row in the box, less the row's bound."""
        equations, limits = self.equations, self.equations.problem.limits
        if box is None:
            return np.full(len(limits), np.inf)
        return equations.C @ (self.x + box.centre) + equations.abs_C @ box.radius - limits.bound

    def proves(self, box: Box | None) -> bool:
        return box is not None and bool((self.excess_over(box) <= TOLERANCE).all())
