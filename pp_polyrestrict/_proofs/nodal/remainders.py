"""The remainders of the nodal equations on a balanced net, and how far each can move what the limits see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._equations.nodal.equations import Jacobian
from ..._model.arrays import Array, Sparse, picking, scaled, sparse

_MOST_GAINS = 200_000  # beyond this, neighbouring remainders share a variable
_CELLS = 2_000_000  # unknowns times remainders in one solve


@dataclass(frozen=True, eq=False)
class Remainders:
    """There is one at each port where power flows, and one more for each held voltage. A fixed slack has neither.

    With the mean m = (|d| / d_size + |xi| / xi_size) / 2, the product |xi| |d| is at most d_size xi_size m^2. The sizes
    only say where that bound is tightest.
    """

    point: Point
    jacobian: Jacobian
    left_over: Array

    @cached_property
    def _moves(self) -> Array:
        problem, u = self.point.problem, self.point.u
        return np.minimum(np.maximum(problem.units.upper - u, u - problem.units.lower), 2 * problem.unit_scale)

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        problem, held = self.point.problem, self.point.problem.network.held
        active = (
            (self.jacobian.fed != 0) | (problem.demand.current != 0) | (abs(problem.units.demand) @ self._moves > 0)
        )
        moving = (np.arange(len(held)) >= self.jacobian.circuit.slacks) | (problem.units.held_v(self._moves) > 0)
        active[held] = moving
        port = np.concatenate([np.flatnonzero(active), held[moving]])
        order = np.argsort(port, kind="stable")
        return port[order], order < active.sum()

    @property
    def port(self) -> Array:
        return self._places[0]

    @property
    def of_power(self) -> Array:
        """False for the remainder |d|^2 of a held voltage."""
        return self._places[1]

    @cached_property
    def _holder(self) -> Array:
        """The place of each remainder's port among the held voltages, or -1."""
        held, place = self.point.problem.network.held, np.full(len(self.point.V), -1)
        place[held] = np.arange(len(held))
        return place[self.port]

    @cached_property
    def exchange(self) -> Sparse:
        """The exchange at each remainder's port, as complex rows on y."""
        at, holder = self.point.problem.quantities, self._holder
        held, slack = np.flatnonzero(holder >= 0), np.flatnonzero((holder >= 0) & (holder < len(at.P)))
        return sparse([(slack, at.P[holder[slack]], 1.0), (held, at.Q[holder[held]], 1j)], (len(holder), at.size))

    @cached_property
    def watched(self) -> Array:
        """The entries of y that need a radius. That of a voltage or a current is on the phasor, not on its square."""
        problem = self.point.problem
        entries = np.unique(np.concatenate([problem.limits.C.indices, self.port, self.exchange.indices]))
        return entries[entries < problem.quantities.measured]

    @cached_property
    def is_current(self) -> Array:
        return np.isin(self.watched, self.point.problem.quantities.l)

    def _measured(self, z: Array) -> Array:
        """The change in the watched phasors and exchanges, for solutions z of the Jacobian."""
        circuit = self.jacobian.circuit
        exchange = circuit.exchange(z)
        changes = [circuit.meters @ z[: circuit.nodes], exchange.real[: circuit.slacks], exchange.imag]
        return np.concatenate(changes)[self.watched]

    @cached_property
    def floor(self) -> Array:
        """The radius that the anchor's own mismatch takes."""
        return np.abs(self._measured(self.jacobian.solve(self.left_over)))

    @cached_property
    def _reach(self) -> Array:
        """Roughly how far d goes, if the set-points move across their ranges."""
        units, jacobian, V = self.point.problem.units, self.jacobian, self.point.V
        power = abs(units.demand.real) @ self._moves, 1j * abs(units.demand.imag) @ self._moves, 0 * V
        held = np.outer(units.held_v(self._moves), [0.0, 0.0, 1.0])
        reach = np.abs(jacobian.solve(jacobian.currents(np.array(power).T), held)[: len(V)]).sum(axis=1) / np.abs(V)
        return reach[self.port] + 0.05 * reach.max() + 1e-6

    @cached_property
    def d_size(self) -> Array:
        return np.minimum(self._reach / 2, 0.06)

    @cached_property
    def d_most(self) -> Array:
        return np.minimum(1.5 * self._reach, 0.25)

    @cached_property
    def _per_d(self) -> tuple[Array, Array]:
        """The power that follows d at each remainder's port: all of it, and that of constant current."""
        current = np.abs(self.point.problem.demand.current * self.point.V)[self.port] * self.of_power
        return np.where(self.of_power, np.abs(self.jacobian.fed[self.port]) + current, 1.0), current

    @cached_property
    def xi_size(self) -> Array:
        problem = self.point.problem
        own = (abs(problem.units.demand) @ self._moves)[self.port] + abs(self.exchange) @ problem.quantity_scale
        return own / 2 * self.of_power + self._per_d[0] * self.d_size

    @cached_property
    def growth(self) -> tuple[Sparse, Sparse, Sparse]:
        """|d| exceeds its linear part by at most A radius, and |xi| by at most B radius + C |d|. Returns A, B and C.

        A constant-current load follows |1 + d|, which lies above 1 + Re d by at most |d|^2 / (2 (1 - |d|)). That adds
        to xi, and to the remainder as if xi were larger by |d| / 2. C has both.
        """
        per_d, current = self._per_d
        on_d = picking(np.searchsorted(self.watched, self.port), len(self.watched), 1 / np.abs(self.point.V[self.port]))
        on_xi = scaled(on_d, per_d) + scaled(abs(self.exchange), self.of_power)[:, self.watched]
        return on_d, on_xi, picking(np.arange(len(per_d)), len(per_d), current / (2 * (1 - self.d_most)))

    @cached_property
    def group(self) -> Array:
        """Remainders in one group share the largest of their means."""
        count = len(self.port)
        return np.arange(count) * min(count, max(_MOST_GAINS // max(len(self.watched), 1), 24)) // max(count, 1)

    @cached_property
    def gains(self) -> Array:
        """Each radius is at most this matrix times the groups' squared means."""
        jacobian, count = self.jacobian, len(self.port)
        gains = np.zeros((len(self.watched), self.group.max(initial=-1) + 1))
        size = self.d_size * self.xi_size / (1 - self.d_most * self.of_power)
        for k in np.array_split(np.arange(count), count * jacobian.size // _CELLS + 1) if count else ():
            column, of_power = np.arange(len(k)), self.of_power[k]
            power, held = np.zeros((len(jacobian.W), len(k))), np.zeros((len(jacobian.circuit.held_node), len(k)))
            power[self.port[k], column], held[self._holder[k[~of_power]], column[~of_power]] = of_power, 1.0
            real = self._measured(jacobian.solve(jacobian.currents(power), held))
            imaginary = self._measured(jacobian.solve(jacobian.currents(1j * power)))
            # A map that is linear over the reals is a r + b conj(r), and its largest gain is |a| + |b|.
            largest = (np.abs(real - 1j * imaginary) + np.abs(real + 1j * imaginary)) / 2
            gains += largest @ picking(self.group[k], gains.shape[1], size[k])
        return gains
