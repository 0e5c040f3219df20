"""The solutions over a box of powers, to second order around its middle, and a bound on all that lies beyond.

To first order, d = D t and xi = X t. If every forcing with |f| <= h leads to another with |f| < h, Brouwer's theorem
gives a solution for every t. Its forcing is -(X t)(D t), give or take an error of third order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._equations.nodal.equations import Circuit, Jacobian
from ..._equations.nodal.newton import fed_power, mismatch, newton
from ..._model.arrays import Array, Sparse, picking, scaled
from ..._model.problem import Problem
from .response import Response

_MAX_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class PowerBox:
    """The set-points u + moves t, with which the ports draw `drawn` + demand t, for every t from -1 to 1."""

    circuit: Circuit
    problem: Problem
    u: Array
    moves: Sparse
    drawn: Array
    demand: Sparse

    def part(self, middle: Array, half_width: Array) -> "PowerBox":
        """The t within `half_width` of `middle`. An entry with no width is dropped."""
        moves, demand = (
            scaled(M, columns=half_width)[:, np.flatnonzero(half_width)] for M in (self.moves, self.demand)
        )
        u, drawn = self.u + self.moves @ middle, self.drawn + self.demand @ middle
        return replace(self, u=u, moves=moves, drawn=drawn, demand=demand)

    def merged(self) -> "PowerBox":
        """The same powers, with one direction for all that draw alike, such as a plant and a charger at one bus."""
        columns, C = self.demand.tocsc(), self.problem.limits.C
        columns.eliminate_zeros()
        columns.sort_indices()
        apart = np.diff((abs(C[:, self.problem.quantities.measured :]) @ abs(self.moves)).tocsc().indptr) > 0
        places: dict[object, int] = {}
        place, sign = np.zeros(len(apart), int), np.ones(len(apart))
        for k, (start, end) in enumerate(pairwise(columns.indptr.tolist())):
            key: object = k
            if end > start and not apart[k]:
                first = columns.data[start]
                sign[k] = np.sign(first.real or first.imag)
                shape = np.round(columns.data[start:end] / (sign[k] * abs(first)), 14) + 0.0
                key = columns.indices[start:end].tobytes(), shape.tobytes()
            place[k] = places.setdefault(key, len(places))
        merge = picking(place, len(places), sign)
        return replace(self, moves=self.moves @ merge, demand=self.demand @ merge)

    def response(self, entries: Array, near: Jacobian, exchange: Array) -> Response | None:
        """Around the middle, if a power flow from this solution finds it."""
        circuit, problem, drawn = self.circuit, self.problem, self.drawn
        if (found := newton(circuit, problem, self.u, drawn, near.V, exchange, near)) is None:
            return None
        V, exchange = found
        jacobian = Jacobian(circuit, V, fed_power(problem, drawn, problem.network.ports @ V, exchange), problem.demand)
        try:
            correction = jacobian.solve(mismatch(circuit, problem, drawn, V, exchange))
        except RuntimeError:  # the Jacobian is singular
            return None
        return Response(jacobian, exchange, correction, -self.demand, entries)


@dataclass(frozen=True, eq=False)
class Expansion:
    """For every t there is a solution whose forcing f has |f| < h and |f + (X t)(D t)| <= error."""

    box: PowerBox
    response: Response
    X: Array  # like D and h, with a row for each forcing
    D: Array
    h: Array
    reach: Array  # at each port, the most that |d| can be
    most_xi: Array

    @cached_property
    def error(self) -> Array:
        return self.h - np.abs(self.X).sum(axis=1) * np.abs(self.D).sum(axis=1)

    @cached_property
    def beyond(self) -> Array:
        """How far each phasor can lie from its first order."""
        return self.response.gain[len(self.h) :] @ self.h + self.response.residual[len(self.h) :]

    @cached_property
    def slope_error(self) -> Array | None:
        """A bound on the derivative of f + (X t)(D t) by each t.

        None unless the map of the forcings is a contraction. Then the solution is unique, and smooth in t.
        """
        response, reach, most_xi = self.response, self.reach[:, None], self.most_xi[:, None]
        fed, current = (np.abs(terms)[:, None] for terms in _port_terms(response))

        def forcing(on_d: Array, on_xi: Array) -> Array:
            bend = current * on_d * reach / (1 - reach)
            r = (on_xi + bend) * reach / (1 - reach) + most_xi * on_d / (1 - reach) ** 2
            return np.vstack([r + bend, (2 * reach * on_d)[response.held]])

        on_d, on_exchange, _ = response.split(response.gain)
        on_xi, abs_X, abs_D = (fed + current) * on_d, np.abs(self.X), np.abs(self.D)
        on_xi[response.held] += on_exchange
        direct = np.column_stack([forcing(abs_D[: len(reach)], abs_X[: len(reach)]), self.h])
        try:
            slopes = np.linalg.solve(np.eye(len(self.h)) - forcing(on_d, on_xi), direct)
        except np.linalg.LinAlgError:
            return None
        # For a matrix M with no negative entry, a positive x with M x < x shows that its spectral radius is below 1.
        second_order = abs_X * abs_D.sum(axis=1)[:, None] + abs_X.sum(axis=1)[:, None] * abs_D
        return np.maximum(slopes[:, :-1] - second_order, 0.0) if (slopes[:, -1] > 0).all() else None

    def holds(self, other: Jacobian) -> bool:
        """Whether the solution behind another Jacobian, for some t, is one of those that are enclosed."""
        own, ports = self.response.jacobian, self.response.ports
        d = (other.W / own.W - 1)[ports]
        xi = other.fed[ports] - own.fed[ports] * (1 + d)
        return bool((np.abs(d) <= self.reach + 1e-11).all() and (np.abs(xi) <= self.most_xi + self._rounding).all())

    @property
    def _rounding(self) -> float:
        return 1e-9 * float(np.abs(self.response.jacobian.fed).max() + self.most_xi.max())


def _port_terms(response: Response) -> tuple[Array, Array]:
    """The anchor's power at each port, and the part of it that constant currents draw."""
    jacobian, ports = response.jacobian, response.ports
    return jacobian.fed[ports], (jacobian.demand.current * np.abs(jacobian.W))[ports]


def expand(box: PowerBox, response: Response) -> Expansion | None:
    """None if no solution can be proved to exist."""
    (D, exchange, _), (fed, current), held = response.first_order, _port_terms(response), response.held
    X = response.S[response.ports].toarray() - fed[:, None] * D - current[:, None] * D.real
    X[held] += exchange
    first_d, first_xi, h = np.abs(D).sum(axis=1), np.abs(X).sum(axis=1), np.zeros(len(D) + len(held))
    gain, residual = response.gain[: len(h)], response.residual[: len(h)]
    for _ in range(_MAX_ROUNDS):
        more_d, more_exchange, _ = response.split(gain @ h + residual)
        reach = first_d + more_d
        if not reach.max() < 1:
            return None
        # A constant-current load follows |1 + d|, which lies above 1 + Re d by at most this.
        bend = np.abs(current) * reach**2 / (2 * (1 - reach))
        most_xi = first_xi + (np.abs(fed) + np.abs(current)) * more_d + bend
        most_xi[held] += more_exchange
        needed = np.append(most_xi * reach / (1 - reach) + bend, reach[held] ** 2)
        if (needed < h).all():
            return Expansion(box, response, np.vstack([X, D[held].conj()]), np.vstack([D, D[held]]), h, reach, most_xi)
        # h approaches its fixed point from below, so it takes a small overshoot to pass it.
        h = needed * 1.001 + 1e-10 * needed.max() + 1e-30
    return None
