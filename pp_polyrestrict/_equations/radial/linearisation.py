"""The branch-flow equations, written around a state x that nearly solves them.

A change dx of the state solves them exactly when

    dx = M dx + B du + residual + E eta(dx),        0 <= eta <= (xi_P^2 + xi_Q^2) / (v + dv),        xi = X dx.

There is one remainder eta for each node's branch, then one for each node with a constant-current load.

Controllers add G r, where r is how far each kink lies from a straight line through its value at x.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, absolute, csr, sum_at
from .equations import Equations
from .factors import Elimination, Factors


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The matrices of that equation, at the set-points u and the state x."""

    equations: Equations
    u: Reals
    x: Reals

    @cached_property
    def remainder_node(self) -> Indices:
        return np.concatenate([np.arange(len(self.equations.feeder.tree)), self.equations.constant_current_nodes])

    @cached_property
    def _demand_by_v(self) -> Complexes:
        equations = self.equations
        return equations.shunt_power + equations.current / (2 * np.sqrt(self.x[equations.feeder.blocks[2]]))

    @cached_property
    def _l_by_state(self) -> Reals:
        P, Q, v, _ = self.x.reshape(4, -1)
        return np.array([2 * P, 2 * Q, -(P**2 + Q**2) / v]) / v

    @cached_property
    def M(self) -> Sparse:
        """The Jacobian of the right-hand sides."""
        return self.equations.feeder.linearised(self._demand_by_v, self._l_by_state)

    @cached_property
    def B(self) -> Sparse:
        return self.equations.B

    @cached_property
    def E(self) -> Sparse:
        return self.equations.E

    @cached_property
    def xi_weights(self) -> Reals:
        """The rows (a, b, c) of xi_P = a dP + b dv and xi_Q = a dQ + c dv, at each remainder's node."""
        P, Q, v, _ = self.x.reshape(4, -1)
        of_branches = [np.ones(len(v)), -P / v, -Q / v]
        # sqrt(v) lies below its tangent by dv^2 / (2 sqrt(v^) (sqrt(v) + sqrt(v^))^2) <= dv^2 / (2 sqrt(v^) v).
        of_loads = np.outer([0, 1, 0], (4 * v[self.equations.constant_current_nodes]) ** -0.25)
        return np.hstack([of_branches, of_loads])

    @cached_property
    def X(self) -> Sparse:
        """The rows xi_P of every remainder, then the rows xi_Q."""
        P, Q, v, _ = self.equations.feeder.blocks[:, self.remainder_node]
        a, b, c = self.xi_weights
        columns = np.array([[P, v], [Q, v]]).transpose(0, 2, 1).ravel()
        values = np.array([[a, b], [a, c]]).transpose(0, 2, 1).ravel()
        return csr(values, columns, 2 * np.arange(2 * len(v) + 1), (2 * len(v), self.x.size))

    @cached_property
    def residual(self) -> Reals:
        """How far x itself misses the equations."""
        return self._right_hand_sides() - self.x

    def _right_hand_sides(self) -> Reals:
        equations = self.equations
        P, Q, v, _ = self.x.reshape(4, -1)
        by_current = equations.feeder.nodes.at_buses(equations.current * np.sqrt(v))
        fixed = equations.on_balances(equations.problem.demand.power + by_current)
        right = equations.A @ self.x + equations.B @ self.u + fixed
        right[equations.feeder.blocks[3]] = (P**2 + Q**2) / v
        return right

    @cached_property
    def abs_M(self) -> Sparse:
        return absolute(self.M)

    @cached_property
    def abs_E(self) -> Sparse:
        return absolute(self.E)

    @cached_property
    def abs_X(self) -> Sparse:
        return absolute(self.X)

    @property
    def elimination(self) -> Elimination:
        return self.equations.feeder.elimination

    @cached_property
    def lu(self) -> Factors:
        """Solves z = M z + b."""
        return Factors(self.M, self.elimination)

    @cached_property
    def abs_lu(self) -> Factors:
        """Solves z = |M| z + b."""
        return Factors(self.abs_M, self.elimination)


@dataclass(frozen=True, eq=False)
class KinkedLinearisation(Linearisation):
    """The same, where there are controllers. The equation is exact for any slopes of their lines."""

    chords: Reals | None = None  # those slopes, if they are not the tangents'

    @cached_property
    def arguments(self) -> Reals:
        return self.equations.kinks.arguments(self.x, self.u)

    @cached_property
    def shapes(self) -> Reals:
        return self.equations.kinks.shapes(self.arguments)

    @cached_property
    def sizes(self) -> Reals:
        return self.equations.kinks.sizes(self.u)

    @cached_property
    def slopes(self) -> Reals:
        return self.equations.kinks.tangents(self.arguments, self.u) if self.chords is None else self.chords

    @cached_property
    def M(self) -> Sparse:
        feeder = self.equations.feeder
        kinks = self.equations.kinks
        of_droops = sum_at(kinks.droop_node, self.slopes[: len(kinks.droop_node)], len(feeder.tree))
        return feeder.linearised(self._demand_by_v + 1j * of_droops, self._l_by_state, self.slopes[kinks.of_taps])

    @cached_property
    def B(self) -> Sparse:
        kinks = self.equations.kinks
        if not (self.slopes[kinks.of_taps].any() or kinks.size_by_setpoints.nnz):
            return self.equations.B
        return self.equations.B + kinks.by_setpoints(self.shapes, self.slopes)

    def _right_hand_sides(self) -> Reals:
        return super()._right_hand_sides() + self.equations.kinks.G @ (self.sizes * self.shapes)

    @property
    def elimination(self) -> Elimination:
        return self.equations.feeder.elimination_of_currents_first


def linearise(equations: Equations, u: Reals, x: Reals) -> Linearisation:
    """The equations around x, with every controller on its tangent."""
    return (KinkedLinearisation if equations.has_kinks else Linearisation)(equations, u, x)
