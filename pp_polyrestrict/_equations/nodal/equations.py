"""The nodal equations.

The ports have the voltages W = K V and are fed the powers s, so that Y V = K^H conj(s / W). Where a voltage is held,
the power fed in there, the exchange, is unknown instead. Around an anchor, with W = W^ (1 + d) and s = s^ + ds,

    s / (1 + d) = s^ + xi + r,        xi = ds - s^ d,        r = -xi d / (1 + d)

holds exactly. So the remainder r acts as one more power fed in, and has no admittance in it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse
from ..._model.demand import Demand
from ..._model.problem import Problem
from .actuators import Actuators, Mode
from .circuit import NO_TAPS, Circuit
from .jacobian import Jacobian


class State(NamedTuple):
    """What the equations are solved for."""

    V: Complexes  # by node
    exchange: Complexes  # by held port
    taps: Reals = NO_TAPS  # by regulator

    @property
    def actuators(self) -> Reals:
        """By held voltage."""
        return np.concatenate([self.exchange.imag, self.taps])


def target_entries(problem: Problem) -> Indices:
    """The entry of u that has the square of each held voltage."""
    return np.append(problem.units.layout.held, problem.units.layout.targets)


def demand_slope(problem: Problem, W: Complexes) -> Sparse:
    """The derivative of each port's demand by u, at these voltages."""
    by_curves = problem.law.setpoint_slope(np.abs(W[: len(problem.demand.power)]))
    return problem.units.demand if by_curves is None else problem.units.demand + by_curves


def is_controlled(problem: Problem) -> bool:
    """Whether the equations have a curve of the voltage, or an actuator with an end."""
    return bool(problem.droops or problem.network.regulators) or problem.reactive_range is not None


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations at given set-points. For `mismatch`, several cases may stand in columns.

    With a `mode` and a `current` they are smooth, whatever controllers the problem has.
    """

    circuit: Circuit
    problem: Problem
    u: Reals
    drawn: Complexes  # the demand of constant power at each port, that of the units included
    mode: Mode | None = None  # in place of the actuators' rest
    current: Complexes | None = None  # a constant current at each port, in place of the problem's law

    @property
    def is_smooth(self) -> bool:
        return not is_controlled(self.problem) or (self.mode is not None and self.current is not None)

    @cached_property
    def actuators(self) -> Actuators:
        return Actuators.of(self.problem)

    @cached_property
    def targets(self) -> Reals:
        """The square of each held voltage."""
        return self.u[target_entries(self.problem)]

    @cached_property
    def held_vm(self) -> Reals:
        """The magnitudes that are known beforehand: the slacks', and without controllers every held port's."""
        vm = np.sqrt(self.problem.units.held_v(self.u))
        return vm[: self.circuit.slacks] if is_controlled(self.problem) else vm

    @property
    def slack_voltage(self) -> Complexes:
        return self.held_vm[: self.circuit.slacks] * self.circuit.slack_direction

    def in_mode_at(self, state: State) -> "Equations":
        """The equations in the mode that the actuators have in this state, unless they have a mode or need none."""
        if self.mode is not None or not is_controlled(self.problem):
            return self
        return replace(self, mode=self.actuators.mode_at(state.actuators, self.targets))

    def fed_power(self, W: Complexes, exchange: Complexes) -> Complexes:
        """The power s at each port, without what constant impedances draw."""
        by_voltage = self.problem.law.power(np.abs(W), self.u) if self.current is None else self.current * np.abs(W)
        fed = -self.drawn - by_voltage
        fed[self.problem.network.held] += exchange
        return fed

    def mismatch(self, state: State) -> Complexes:
        """The current into each node that nothing takes up."""
        circuit = self.circuit
        W = self.problem.network.ports @ state.V
        fed_current = (self.fed_power(W, state.exchange) / W).conj()
        impedance_current = (self.problem.demand.impedance.conj() * W.T).T
        taken = circuit.admittance @ circuit.windings.extended(state.V, state.taps)
        return circuit.into_nodes @ circuit.padded(fed_current - impedance_current) - taken

    def voltage_error(self, state: State) -> Reals:
        """How far the square of each held voltage lies above its target, as a share of that square."""
        return 1 - self.targets / np.abs(state.V[self.circuit.target_node]) ** 2

    def held_mismatch(self, state: State) -> Complexes:
        """How far each held voltage, or its actuator, is from what is asked, as the `held` of `Jacobian.solve`."""
        V = state.V[self.circuit.target_node]
        mode = self.in_mode_at(state).mode
        mismatch = (self.targets if mode is None else mode.asked) / np.abs(V) ** 2 - 1 + 0j
        if mode is not None:
            mismatch[mode.is_fixed] = (mode.asked - state.actuators)[mode.is_fixed]
        slacks = self.circuit.slacks
        mismatch[:slacks] = 2 * (self.slack_voltage / V[:slacks] - 1)
        return mismatch

    def jacobian(self, state: State) -> Jacobian:
        return self._jacobian(state, self.fed_power(self.problem.network.ports @ state.V, state.exchange))

    def search_jacobian(self, state: State) -> Jacobian:
        """On a balanced net this has the power that the network takes, in place of that which is fed in.

        The two agree at a solution. It makes Newton's method the polar one, which finds its way from further off.
        """
        if self.problem.network.phases is not None:
            return self.jacobian(state)
        V = state.V
        taken = (self.circuit.admittance @ self.circuit.windings.extended(V, state.taps))[: len(V)]
        return self._jacobian(state, V * taken.conj() + self.problem.demand.impedance * np.abs(V) ** 2)

    def _jacobian(self, state: State, fed: Complexes) -> Jacobian:
        circuit = self.circuit
        mode = self.in_mode_at(state).mode
        demand = self.problem.demand
        if mode is None:
            return Jacobian(circuit, state.V, fed, demand)
        current = self.problem.law.slope(np.abs(state.V), self.u) if self.current is None else self.current
        demand = Demand(*map(circuit.padded, (demand.power, current, demand.impedance)))
        return Jacobian(circuit, state.V, circuit.padded(fed), demand, state.taps, mode.is_fixed)

    def corrected(self, state: State, correction: Complexes) -> State:
        """Magnitudes and angles take a correction apart, which copes better with a large turn than a straight line.

        The other two sequences have no angle to speak of, so they simply add it.
        """
        circuit = self.circuit
        buses = len(circuit.network)
        V = state.V.copy()
        d = correction[:buses] / V[:buses]
        V[:buses] *= (1 + d.real) * np.exp(1j * d.imag)
        V[buses:] += correction[buses : circuit.nodes]
        taps = state.taps + correction[circuit.unknowns.tap].real
        return State(self.with_held_magnitudes(V), state.exchange + circuit.exchange(correction), taps)

    def with_held_magnitudes(self, V: Complexes) -> Complexes:
        """V, with each voltage whose magnitude is known scaled to it in place."""
        nodes = self.circuit.held_node[: len(self.held_vm)]
        V[nodes] *= self.held_vm / np.abs(V[nodes])
        return V
