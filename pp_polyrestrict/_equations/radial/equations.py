"""A problem on the branch-flow equations, which `feeder` states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, absolute, column_range, row_of_entries, sparse
from ..._model.law import VoltageLaw
from ..._model.scales import VOLTAGE_SCALE
from ..._model.tree import Reduction
from ..interface import Formulation
from .feeder import Feeder
from .kinks import Kinks


@dataclass(frozen=True, eq=False)
class Equations(Formulation):
    """Voltages and demand are referred to the slack's side of every transformer."""

    feeder: Feeder

    @cached_property
    def ratio(self) -> Reals:
        """The true voltage at each node, per unit of the referred one."""
        return np.abs(self.problem.network.ratio)[self.feeder.nodes.bus]

    @cached_property
    def law(self) -> VoltageLaw:
        """The problem's, by node."""
        law = self.problem.law
        nodes = self.feeder.nodes
        if not nodes.taps:
            return law
        return VoltageLaw(nodes.from_buses(law.current), tuple(own.renumbered(nodes.of_bus) for own in law.droops))

    @property
    def has_kinks(self) -> bool:
        return bool(self.problem.droops or self.feeder.nodes.taps)

    @cached_property
    def kinks(self) -> Kinks:
        return Kinks(self.feeder, self.law.droops, self.ratio, self.problem.units.layout)

    @cached_property
    def current(self) -> Complexes:
        """The power that constant-current loads draw per unit of sqrt(v)."""
        return self.law.current * self.ratio

    @cached_property
    def shunt_power(self) -> Complexes:
        """The power drawn per unit of v."""
        return self.feeder.y.conj() + self.feeder.nodes.from_buses(self.problem.demand.impedance) * self.ratio**2

    @cached_property
    def A(self) -> Sparse:
        """Of the three linear equations (P, Q, v) = A x + B u + fixed. The rows of l are zero."""
        return self.feeder.linearised(self.shunt_power, np.zeros((3, len(self.shunt_power))))

    @cached_property
    def B(self) -> Sparse:
        P, Q, v, _ = self.feeder.blocks
        units = self.problem.units
        drawn = units.demand.data  # each is real or imaginary
        node = self.feeder.nodes.of_bus[row_of_entries(units.demand)]
        on_balances = (np.where(drawn.imag != 0, Q[node], P[node]), units.demand.indices, drawn.real + drawn.imag)
        on_slacks = (v[self.feeder.tree.roots], units.layout.held, 1.0)
        regulated = self.feeder.nodes.taps.regulated
        on_regulated = (v[regulated], units.layout.targets, self.ratio[regulated] ** -2)
        return sparse([on_balances, on_slacks, on_regulated], (self.feeder.blocks.size, units.layout.size))

    @cached_property
    def constant_current_nodes(self) -> Indices:
        return np.flatnonzero(self.current)

    @cached_property
    def E(self) -> Sparse:
        """Where the remainders enter: a branch's adds to its l, and a load's takes from its node's P and Q."""
        P, Q, _, l = self.feeder.blocks
        nodes = self.constant_current_nodes
        of_loads = len(l) + np.arange(len(nodes))
        entries = [
            (l, np.arange(len(l)), 1.0),
            (P[nodes], of_loads, -self.current[nodes].real),
            (Q[nodes], of_loads, -self.current[nodes].imag),
        ]
        return sparse(entries, (self.feeder.blocks.size, len(l) + len(nodes)))

    @cached_property
    def E_transposed(self) -> Sparse:
        return self.E.T

    def on_balances(self, power: Complexes) -> Reals:
        """A demand at each bus, as a right-hand side."""
        power = self.feeder.nodes.from_buses(power)
        return np.concatenate([power.real, power.imag, np.zeros(2 * len(power))])

    @cached_property
    def C(self) -> Sparse:
        """The terms of the limit rows that are on x. The others are `Problem.limits_on_setpoints`."""
        return column_range(self.problem.limits.C, 0, self.problem.quantities.measured) @ self.feeder.measures

    @cached_property
    def abs_C(self) -> Sparse:
        return absolute(self.C)

    @cached_property
    def row_node(self) -> Indices:
        """The node of each limit row. That of a current may be a meter or an inner node."""
        nodes = self.feeder.nodes
        node = nodes.of_bus[self.problem.limits.node]
        if nodes.taps:
            on_currents = self.C.indices >= self.feeder.blocks[3, 0]
            node[row_of_entries(self.C)[on_currents]] = self.C.indices[on_currents] % len(nodes)
        return node

    @cached_property
    def rows_are_on_one_island(self) -> bool:
        """Whether each limit row is on the states of its own node's island alone."""
        island = self.feeder.tree.island
        return bool((island[self.C.indices % len(island)] == island[self.row_node][row_of_entries(self.C)]).all())

    @cached_property
    def reduction(self) -> Reduction:
        """The problem's, by node. It also keeps all that a regulator's equations speak of."""
        nodes = self.feeder.nodes
        if not nodes.taps:
            return self.problem.reduction
        wanted = np.ones(len(nodes), bool)
        wanted[np.delete(nodes.of_bus, self.problem.reduction.kept)] = False
        wanted[nodes.taps.way] = True
        return Reduction.of(nodes.tree, wanted)

    @cached_property
    def flow_scale(self) -> Reals:
        return self.problem.flow_scale[self.feeder.nodes.flow_bus]

    @cached_property
    def state_scale(self) -> Reals:
        flow = self.flow_scale
        return np.concatenate([flow, flow, np.full(len(flow), VOLTAGE_SCALE), flow**2])
