"""The nodal equations.

The ports have the voltages W = K V and are fed the powers s, so that Y V = K^H conj(s / W). Where a voltage is held,
the power fed in there, the exchange, is unknown instead. Around an anchor, with W = W^ (1 + d) and s = s^ + ds,

    s / (1 + d) = s^ + xi + r,        xi = ds - s^ d,        r = -xi d / (1 + d)

holds exactly. So the remainder r acts as one more power fed in, and has no admittance in it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Reals
from ..._model.problem import Problem
from .circuit import Circuit
from .jacobian import Jacobian


class State(NamedTuple):
    """What the equations are solved for."""

    V: Complexes  # by node
    exchange: Complexes  # by held voltage


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations at given set-points. For `mismatch`, several cases may stand in columns."""

    circuit: Circuit
    problem: Problem
    u: Reals
    drawn: Complexes  # the demand of constant power at each port, that of the units included

    @cached_property
    def held_vm(self) -> Reals:
        """The magnitude of each held voltage."""
        return np.sqrt(self.problem.units.held_v(self.u))

    @property
    def slack_voltage(self) -> Complexes:
        return self.held_vm[: self.circuit.slacks] * self.circuit.slack_direction

    def fed_power(self, W: Complexes, exchange: Complexes) -> Complexes:
        """The power s at each port, without what constant impedances draw."""
        current_demand = (self.problem.demand.current * np.abs(W).T).T
        fed = -self.drawn - current_demand
        fed[self.problem.network.held] += exchange
        return fed

    def mismatch(self, state: State) -> Complexes:
        """The current into each node that nothing takes up."""
        network = self.problem.network
        W = network.ports @ state.V
        fed_current = (self.fed_power(W, state.exchange) / W).conj()
        impedance_current = (self.problem.demand.impedance.conj() * W.T).T
        return self.circuit.into_nodes @ (fed_current - impedance_current) - network.admittance @ state.V

    def held_mismatch(self, state: State) -> Complexes:
        """How far each held voltage is from its set-point, as the `held` of `Jacobian.solve`."""
        V = state.V[self.circuit.held_node]
        slacks = self.circuit.slacks
        at_slacks = 2 * (self.slack_voltage / V[:slacks] - 1)
        at_others = (self.held_vm[slacks:] / np.abs(V[slacks:])) ** 2 - 1
        return np.concatenate([at_slacks, at_others])

    def jacobian(self, state: State) -> Jacobian:
        fed = self.fed_power(self.problem.network.ports @ state.V, state.exchange)
        return Jacobian(self.circuit, state.V, fed, self.problem.demand)
