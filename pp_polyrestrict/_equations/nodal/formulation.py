"""The nodal equations behind the common interface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array
from ..interface import Formulation, Point, StepModel
from .equations import Circuit, Jacobian
from .newton import chords, cold_start, fed_power, newton
from .step import step_model


@dataclass(frozen=True, eq=False)
class Nodal(Formulation):
    circuit: Circuit

    def drawn(self, u: Array) -> Array:
        """The demand of constant power at each port."""
        return (self.problem.demand.power + (self.problem.units.demand @ u).T).T

    def _quantities(self, u: Array, V: Array, exchange: Array) -> Array:
        squares = np.abs(self.circuit.meters @ V) ** 2
        return np.concatenate([squares, exchange.real[: self.circuit.slacks], exchange.imag, u])

    def _newton(self, u: Array, drawn: Array, near: Point | None) -> tuple[Array, Array] | None:
        if near is not None:
            own = isinstance(near, NodalPoint) and near.formulation.circuit is self.circuit
            exchange = vars(near)["exchange"] if own else np.zeros(len(self.circuit.held_node), complex)
            jacobian = vars(near).get("jacobian") if own else None  # only if it has been built
            if found := newton(self.circuit, self.problem, u, drawn, near.V, exchange, jacobian):
                return found
        return newton(self.circuit, self.problem, u, drawn, *cold_start(self.circuit, self.problem, u, drawn), None)

    def power_flow(self, u: Array, near: Point | None = None) -> "NodalPoint | None":
        found = self._newton(u, self.drawn(u), near)
        return None if found is None else NodalPoint(self, u, found[0], self._quantities(u, *found), found[1])

    def power_flows(self, u: Array, extra: Array | None, near: Point) -> tuple[Array, Array]:
        assert isinstance(near, NodalPoint)
        drawn = self.drawn(u) + (0.0 if extra is None else extra)
        u = np.broadcast_to(u, (len(u), drawn.shape[1]))
        V, exchange = chords(self.problem, u, drawn, near.exchange, near.jacobian)
        for k in np.flatnonzero(np.isnan(V[0])):
            if found := newton(self.circuit, self.problem, u[:, k], drawn[:, k], near.V, near.exchange, None):
                V[:, k], exchange[:, k] = found
        return V, self._quantities(u, V, exchange)

    def point_at(self, u: Array, V: Array, y: Array) -> "NodalPoint":
        at = self.problem.quantities
        exchange = 1j * y[at.Q]
        exchange[: len(at.P)] += y[at.P]
        return NodalPoint(self, u, V, y, exchange)


@dataclass(frozen=True, eq=False)
class NodalPoint(Point):
    formulation: Nodal
    exchange: Array

    @cached_property
    def jacobian(self) -> Jacobian:
        fed = fed_power(
            self.problem, self.formulation.drawn(self.u), self.problem.network.ports @ self.V, self.exchange
        )
        return Jacobian(self.formulation.circuit, self.V, fed, self.problem.demand)

    def sensitivities(self, weights: Array) -> tuple[Array, Array]:
        circuit, at = self.formulation.circuit, self.problem.quantities
        measured = circuit.meters @ self.V
        on_V = circuit.meters.T @ (weights[: len(measured)].T * measured.conj()).T
        on_exchange = (weights[at.P] - 1j * weights[at.Q[: circuit.slacks]]) / 2
        on_unknowns = [on_V, on_V.conj(), on_exchange, on_exchange.conj(), weights[at.Q[circuit.slacks :]]]
        on_power, _, on_held = self.jacobian.adjoint(np.concatenate(on_unknowns))
        return -2 * on_power.conj(), (on_held.real.T / np.abs(self.V[circuit.held_node]) ** 2).T

    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        return step_model(self.problem, self.jacobian, size)
