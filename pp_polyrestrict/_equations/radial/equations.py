"""A problem on the branch-flow equations, which `feeder` states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, absolute, row_of_entries, sparse, widened
from ..interface import Formulation
from .feeder import Feeder


@dataclass(frozen=True, eq=False)
class Equations(Formulation):
    """Voltages and demand are referred to the slack's side of every transformer."""

    feeder: Feeder

    @cached_property
    def current(self) -> Array:
        """The power that constant-current loads draw per unit of sqrt(v)."""
        return self.problem.demand.current * np.abs(self.problem.network.ratio)

    @cached_property
    def shunt_power(self) -> Array:
        """The power drawn per unit of v."""
        return self.feeder.y.conj() + self.problem.demand.impedance * np.abs(self.problem.network.ratio) ** 2

    @cached_property
    def A(self) -> Sparse:
        """Of the three linear equations (P, Q, v) = A x + B u + fixed. The rows of l are zero."""
        return self.feeder.linearised(self.shunt_power, np.zeros((3, len(self.shunt_power))))

    @cached_property
    def B(self) -> Sparse:
        (P, Q, v, _), units, roots = self.feeder.blocks, self.problem.units, self.problem.network.tree.roots
        drawn, node = units.demand.data, row_of_entries(units.demand)
        entries = [
            (np.where(drawn.imag != 0, Q[node], P[node]), units.demand.indices, drawn.real + drawn.imag),
            (v[roots], 2 * len(units) + np.arange(len(roots)), 1.0),
        ]
        return sparse(entries, (self.feeder.blocks.size, len(units.lower)))

    def on_balances(self, power: Array) -> Array:
        """A demand at each node, as a right-hand side."""
        return np.concatenate([power.real, power.imag, np.zeros(2 * len(power))])

    @cached_property
    def C(self) -> Sparse:
        """The limit rows on x. No limit of a radial net is on a set-point."""
        return widened(self.problem.limits.C, self.problem.quantities.measured) @ self.feeder.measures

    @cached_property
    def abs_C(self) -> Sparse:
        return absolute(self.C)

    @cached_property
    def state_scale(self) -> Array:
        flow = self.problem.flow_scale
        return np.concatenate([flow, flow, np.full(len(flow), 0.1), flow**2])
