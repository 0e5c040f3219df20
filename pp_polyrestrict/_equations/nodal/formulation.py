"""The nodal equations behind the common interface."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import spsolve

from ..._model.arrays import Complexes, Indices, Reals, Sparse, take
from ..interface import Formulation, LinearPhasors, Point, StepModel
from .circuit import NO_TAPS, Circuit
from .equations import Equations, State, demand_slope
from .jacobian import Jacobian
from .newton import chord_method, newton
from .start import cold_start
from .step import dense_model, step_model

_TAP_ITERATIONS = 6  # the balances are nearly linear in the taps, so these reach rounding


@dataclass(frozen=True, eq=False)
class Nodal(Formulation):
    """A problem on any network, with the equations on its admittance matrix."""

    circuit: Circuit
    has_dense_steps: bool = False

    def with_dense_steps(self) -> "Nodal":
        return replace(self, has_dense_steps=True)

    def drawn(self, u: Reals) -> Complexes:
        """The demand of constant power at each port. Several u may stand in columns."""
        by_units = self.problem.units.demand @ u
        return (self.problem.demand.power + by_units.T).T

    def equations(self, u: Reals) -> Equations:
        return Equations(self.circuit, self.problem, u, self.drawn(u))

    def power_flow(self, u: Reals, near: Point | None = None) -> "NodalPoint | None":
        equations = self.equations(u)
        state = None if near is None else self._warm_newton(equations, near)
        if state is None:
            state = newton(equations, cold_start(equations))
        if state is None:
            return None
        return NodalPoint(self, u, state.V, self._quantities(u, state), state.exchange, state.taps)

    def power_flows(self, u: Reals, extra: Complexes | None, near: Point) -> tuple[Complexes, Reals]:
        assert isinstance(near, NodalPoint)
        drawn = self.drawn(u) if extra is None else self.drawn(u) + extra
        u = np.broadcast_to(u, (len(u), drawn.shape[1]))
        equations = Equations(self.circuit, self.problem, u, drawn)
        states = chord_method(equations, near.state, near.jacobian)
        for k in np.flatnonzero(np.isnan(states.V[0])):
            state = newton(replace(equations, u=u[:, k], drawn=drawn[:, k]), near.state)
            if state is not None:
                states.V[:, k] = state.V
                states.exchange[:, k] = state.exchange
                states.taps[:, k] = state.taps
        return states.V, self._quantities(u, states)

    def point_at(self, u: Reals, V: Complexes, y: Reals) -> "NodalPoint":
        at = self.problem.quantities
        exchange = 1j * y[at.Q]
        exchange[: self.circuit.slacks] += y[at.P]
        return NodalPoint(self, u, V, y, exchange, self._taps_at(u, V, exchange))

    def _taps_at(self, u: Reals, V: Complexes, exchange: Complexes) -> Reals:
        """The taps that best balance the currents at these voltages, by the Gauss-Newton method."""
        taps = np.zeros(len(self.problem.network.regulators))
        for _ in range(_TAP_ITERATIONS if len(taps) else 0):
            slopes = self.circuit.admittance @ self.circuit.windings.slopes(V, taps)
            mismatch = self.equations(u).mismatch(State(V, exchange, taps))
            adjoint = slopes.conj().T
            taps = taps + spsolve((adjoint @ slopes).real.tocsc(copy=True), (adjoint @ mismatch).real)
        return taps

    def _warm_newton(self, equations: Equations, near: Point) -> State | None:
        """A point of the same circuit also lends its exchange, and its Jacobian if that has been built."""
        if isinstance(near, NodalPoint) and near.formulation.circuit is self.circuit:
            return newton(equations, near.state, vars(near).get("jacobian"))
        no_exchange = np.zeros(len(self.circuit.held_node), complex)
        return newton(equations, State(near.V, no_exchange, np.zeros(len(self.problem.network.regulators))))

    def _quantities(self, u: Reals, state: State) -> Reals:
        """The vector y."""
        squares = np.abs(self.circuit.meters @ self.circuit.windings.extended(state.V, state.taps)) ** 2
        P = state.exchange.real[: self.circuit.slacks]
        Q = state.exchange.imag
        return np.concatenate([squares, P, Q, u])


@dataclass(frozen=True, eq=False)
class NodalPoint(Point):
    """What Newton's method has found."""

    formulation: Nodal
    exchange: Complexes  # the power fed in at each held port
    taps: Reals = field(default_factory=NO_TAPS.copy)

    @property
    def state(self) -> State:
        return State(self.V, self.exchange, self.taps)

    @property
    def tap_factors(self) -> Reals:
        regulators = self.problem.network.regulators
        return np.clip(1 / (1 + self.taps), regulators.least, regulators.most)

    @cached_property
    def equations(self) -> Equations:
        return self.formulation.equations(self.u)

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.equations.jacobian(self.state)

    @property
    def mismatch(self) -> Complexes:
        """The current into each node that nothing takes up."""
        return self.equations.mismatch(self.state)

    @property
    def held_mismatch(self) -> Complexes:
        """How far each held voltage is from its set-point, as the `held` of `Jacobian.solve`."""
        return self.equations.held_mismatch(self.state)

    def sensitivities(self, weights: Reals) -> tuple[Complexes, Reals]:
        jacobian = self.jacobian
        adjoint = jacobian.adjoint(self._weights_on_unknowns(weights))
        # The function is real, so it is 2 Re(on_power s), and demand is the opposite of the power s that is fed in.
        on_demand = -2 * adjoint.on_power[: len(self.problem.demand.power)].conj()
        on_held_v = (adjoint.on_held.real.T * (jacobian.held_per_asked * jacobian.holds)).T
        return on_demand, on_held_v

    def linear_phasors(self, entries: Indices, directions: Sparse) -> LinearPhasors:
        circuit = self.formulation.circuit
        power = -(demand_slope(self.problem, self.jacobian.W) @ directions).toarray()
        change = self.jacobian.solve(self.jacobian.currents(power))
        values = circuit.phasors(*self.state)[entries]
        return LinearPhasors(values, take(circuit.readout, entries) @ change)

    def _weights_on_unknowns(self, weights: Reals) -> Complexes:
        """The change in weights . y, as weights on the Jacobian's unknowns."""
        circuit = self.formulation.circuit
        at = self.problem.quantities
        phasors = circuit.meters @ self.jacobian.extended
        # |M|^2 changes by conj(M) dM and its conjugate.
        on_phasors = (weights[: len(phasors)].T * phasors.conj()).T
        on_voltage = circuit.meters.T @ on_phasors
        on_exchange = (weights[at.P] - 1j * weights[at.Q[: circuit.slacks]]) / 2
        on_reactive = weights[at.Q[circuit.slacks :]]
        on_taps = np.zeros((len(self.taps), *weights.shape[1:]))
        return np.concatenate([on_voltage, on_voltage.conj(), on_exchange, on_exchange.conj(), on_reactive, on_taps])

    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        return step_model(self.problem, self.u, self.jacobian, size)

    def dense_model(self, size: float) -> StepModel:
        return dense_model(self.problem, self.u, self.jacobian, size)
