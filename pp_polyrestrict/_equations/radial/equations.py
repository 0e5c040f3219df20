"""A problem on the branch-flow equations, which `feeder` states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Reals, Sparse, absolute, column_range, row_of_entries, sparse
from ..._model.scales import VOLTAGE_SCALE
from ..interface import Formulation
from .feeder import Feeder


@dataclass(frozen=True, eq=False)
class Equations(Formulation):
    """Voltages and demand are referred to the slack's side of every transformer."""

    feeder: Feeder

    @cached_property
    def current(self) -> Complexes:
        """The power that constant-current loads draw per unit of sqrt(v)."""
        return self.problem.demand.current * np.abs(self.problem.network.ratio)

    @cached_property
    def shunt_power(self) -> Complexes:
        """The power drawn per unit of v."""
        return self.feeder.y.conj() + self.problem.demand.impedance * np.abs(self.problem.network.ratio) ** 2

    @cached_property
    def A(self) -> Sparse:
        """Of the three linear equations (P, Q, v) = A x + B u + fixed. The rows of l are zero."""
        return self.feeder.linearised(self.shunt_power, np.zeros((3, len(self.shunt_power))))

    @cached_property
    def B(self) -> Sparse:
        P, Q, v, _ = self.feeder.blocks
        units = self.problem.units
        drawn = units.demand.data  # each is real or imaginary
        node = row_of_entries(units.demand)
        on_balances = (np.where(drawn.imag != 0, Q[node], P[node]), units.demand.indices, drawn.real + drawn.imag)
        on_slacks = (v[self.feeder.tree.roots], units.layout.held, 1.0)
        return sparse([on_balances, on_slacks], (self.feeder.blocks.size, units.layout.size))

    def on_balances(self, power: Complexes) -> Reals:
        """A demand at each node, as a right-hand side."""
        return np.concatenate([power.real, power.imag, np.zeros(2 * len(power))])

    @cached_property
    def C(self) -> Sparse:
        """The terms of the limit rows that are on x. The others are `Problem.limits_on_setpoints`."""
        return column_range(self.problem.limits.C, 0, self.problem.quantities.measured) @ self.feeder.measures

    @cached_property
    def abs_C(self) -> Sparse:
        return absolute(self.C)

    @cached_property
    def state_scale(self) -> Reals:
        flow = self.problem.flow_scale
        return np.concatenate([flow, flow, np.full(len(flow), VOLTAGE_SCALE), flow**2])
