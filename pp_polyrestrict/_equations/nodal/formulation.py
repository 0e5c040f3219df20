"""The nodal equations behind the common interface."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Array, Sparse, scaled, sparse, widened
from ..._proofs.nodal.discs import Sides, enclose, excess_over
from ..._proofs.nodal.expansion import PowerBox, expand
from ..._proofs.nodal.ranges import RangeTest, prove_box
from ..._proofs.nodal.region import polytope
from ..._proofs.nodal.response import Response
from ..._proofs.polytope import Polytope
from ..interface import Formulation, Point, StepModel
from .equations import Circuit, Jacobian
from .newton import chords, cold_start, fed_power, mismatch, newton
from .step import step_model

_FEW_PORTS = 200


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

    def prove_range(
        self, origin: Array, directions: Sparse, low: Array, high: Array, hints: Sequence[Point] = ()
    ) -> Array:
        problem, u = self.problem, origin + directions @ (low + high) / 2
        moves = scaled(directions, columns=(high - low) / 2)[:, np.flatnonzero(high > low)]
        middle, excess = self.power_flow(u, next(iter(hints), None)), None
        if middle is not None and (found := middle.box_around(moves)) is not None:
            excess = prove_box(*found) if found[1].affordable else middle.prove_by_discs(moves)
        return np.full(len(problem.limits), np.inf) if excess is None else excess

    def demand_box(self, moves: Sparse | None) -> Sparse:
        """The demand at the ports that each of these moves of u adds, and then each uncertain P and Q."""
        problem, ports = self.problem, len(self.problem.demand.power)
        columns = [] if moves is None else [problem.units.demand @ moves]
        if problem.uncertain is not None:
            radius = np.append(problem.uncertain.radius.real, 1j * problem.uncertain.radius.imag)
            k = np.flatnonzero(radius)
            columns.append(sparse([(k % ports, np.arange(len(k)), radius[k])], (ports, len(k))))
        return sp.hstack(columns, format="csr")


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

    def box_around(self, moves: Sparse) -> tuple[PowerBox, Response] | None:
        """These moves of u and the uncertain demand, with the response to them around their middle."""
        formulation, problem = self.formulation, self.problem
        demand, entries = formulation.demand_box(moves), np.unique(problem.limits.C.indices)
        drawn = formulation.drawn(self.u) + (0.0 if problem.uncertain is None else problem.uncertain.centre)
        box = PowerBox(formulation.circuit, problem, self.u, widened(moves, demand.shape[1]), drawn, demand).merged()
        response = box.response(entries[entries < problem.quantities.measured], self.jacobian, self.exchange)
        return None if response is None else (box, response)

    def prove(self) -> Array | None:
        """The dense expansion proves a far wider uncertainty than the discs, and on few ports it costs no more."""
        few = np.count_nonzero(self.jacobian.fed) <= _FEW_PORTS
        excess = None if few and self.problem.uncertain is not None else self.prove_by_discs()
        if excess is not None or self.problem.uncertain is None:
            return excess
        found = self.box_around(sparse([], (len(self.u), 0)))
        expansion = expand(*found) if found is not None and found[1].affordable else None
        return None if expansion is None else RangeTest(expansion).first_bound

    def prove_by_discs(self, moves: Sparse | None = None) -> Array | None:
        """Each column of `moves` may be added to u times any number from -1 to 1. They must keep the held voltages."""
        problem, ports = self.problem, len(self.problem.demand.power)
        power = np.zeros(ports, complex) if problem.uncertain is None else -problem.uncertain.centre
        sides, spread = None, np.zeros(ports)
        if moves is not None or problem.uncertain is not None:
            box = self.formulation.demand_box(moves)
            sides = Sides(box, 0 * self.u if moves is None else abs(moves) @ np.ones(moves.shape[1]))
            spread = np.hypot(*(abs(part) @ np.ones(box.shape[1]) for part in (box.real, box.imag)))
        left_over = mismatch(self.formulation.circuit, problem, self.formulation.drawn(self.u), self.V, self.exchange)
        discs = enclose(self.jacobian, left_over, power, np.zeros(len(self.exchange)), spread)
        return None if discs is None else excess_over(discs, problem, self.exchange, self.u, sides)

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

    def polytope(self) -> Polytope:
        drawn = self.formulation.drawn(self.u)
        left_over = mismatch(self.formulation.circuit, self.problem, drawn, self.V, self.exchange)
        return polytope(self, self.jacobian, left_over)
