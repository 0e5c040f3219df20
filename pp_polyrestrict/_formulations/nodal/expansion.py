"""The solutions over a box of powers, to second order around its middle, and a bound on all that lies beyond.

The powers fed in change by S t, for any t from -1 to 1. To first order, d = D t and xi = X t. What the linearised
equations leave out acts as a forcing f: the remainder r at each port, and -|d|^2 at each held voltage. If |f| <= h
implies |f| <= h for the forcing that results, Brouwer's theorem gives a solution for every t. Its forcing is
-(X t)(D t), give or take an error of third order.

The work is dense, in the space of the ports where something is connected.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, scaled, sparse
from .equations import Jacobian

_MAX_ROUNDS = 200
_CELLS = 1_000_000  # unknowns times columns in one solve
_MOST_CELLS = 40_000_000  # in the dense matrices that are kept


@dataclass(frozen=True, eq=False)
class Response:
    """How the linearised equations carry powers to the ports, and to the phasors behind some entries of y.

    Those entries are squares of measured phasors, or exchanges, which count as real phasors.
    """

    jacobian: Jacobian
    exchange: Array  # the anchor's
    S: Sparse
    entries: Array

    @cached_property
    def ports(self) -> Array:
        """Any other port has no remainder."""
        jacobian = self.jacobian
        used = (jacobian.fed != 0) | (jacobian.demand.current != 0) | (np.diff(self.S.indptr) > 0)
        used[jacobian.circuit.network.held] = True
        return np.flatnonzero(used)

    @cached_property
    def held(self) -> Array:
        """The place in `ports` of each held voltage."""
        return np.searchsorted(self.ports, self.jacobian.circuit.network.held)

    @property
    def affordable(self) -> bool:
        ports = len(self.ports)
        return ports * (ports + len(self.entries) + 6 * self.S.shape[1]) <= _MOST_CELLS

    @cached_property
    def squared(self) -> Array:
        return self.entries < self.jacobian.circuit.meters.shape[0]

    @cached_property
    def _phasors(self) -> Sparse:
        """As rows on the Jacobian's unknowns."""
        circuit, linear = self.jacobian.circuit, np.flatnonzero(~self.squared)
        meters, slacks = circuit.meters[self.entries[self.squared]].tocoo(), circuit.slacks
        k = self.entries[linear] - circuit.meters.shape[0]
        # A slack's P and Q are made of its exchange and the conjugate. Any other Q is an unknown itself.
        own = 2 * circuit.nodes + np.where(k < 2 * slacks, k % slacks, k)
        other, share = own + slacks * (k < 2 * slacks), np.where((k >= slacks) & (k < 2 * slacks), -0.5j, 0.5)
        entries = [(meters.row, meters.col, meters.data), (linear, own, share), (linear, other, share.conj())]
        return sparse(entries, (len(self.entries), self.jacobian.size))

    @cached_property
    def middle(self) -> Array:
        """The anchor's phasors."""
        circuit, fed = self.jacobian.circuit, self.exchange
        return np.concatenate([circuit.meters @ self.jacobian.V, fed.real[: circuit.slacks], fed.imag])[self.entries]

    @cached_property
    def _to_d(self) -> Sparse:
        return scaled(self.jacobian.circuit.network.ports, 1 / self.jacobian.W)[self.ports]

    def read(self, z: Array) -> Array:
        """Below each other: d at the ports, the change in each exchange, and that in each phasor."""
        circuit = self.jacobian.circuit
        return np.concatenate([self._to_d @ z[: circuit.nodes], circuit.exchange(z), self._phasors @ z])

    def split(self, rows: Array) -> list[Array]:
        return np.split(rows, np.cumsum([len(self.ports), len(self.held)]))

    def to_powers(self, powers: Sparse) -> Iterator[Array]:
        """The response to each column of powers fed in, in blocks."""
        jacobian, columns, batch = self.jacobian, powers.tocsc(), max(_CELLS // self.jacobian.size, 1)
        for first in range(0, powers.shape[1], batch):
            yield self.read(jacobian.solve(jacobian.currents(columns[:, first : first + batch].toarray())))

    @cached_property
    def gain(self) -> Array:
        """The largest modulus of each row of `read`, for each forcing of modulus 1."""
        jacobian, count, held = self.jacobian, len(self.ports), len(self.held)
        unit, first = sparse([(self.ports, np.arange(count), 1 + 0j)], (len(jacobian.W), count)), 0
        gain = np.empty((count + held + len(self.entries), count + held))
        for a, b in zip(self.to_powers(unit), self.to_powers(1j * unit), strict=True):
            gain[:, first : first + a.shape[1]] = (np.abs(a - 1j * b) + np.abs(a + 1j * b)) / 2
            first += a.shape[1]
        no_currents = np.zeros((jacobian.circuit.nodes, held), complex)
        gain[:, count:] = np.abs(self.read(jacobian.solve(no_currents, np.eye(held))))
        return gain

    def adjoint(self, which: Array) -> tuple[Array, Array]:
        """a and b, such that these phasors change by a f + b conj(f)."""
        on_power, on_conjugate, on_held = self.jacobian.adjoint(self._phasors[which].toarray().T)
        return np.vstack([on_power[self.ports], on_held]).T, np.vstack([on_conjugate[self.ports], 0 * on_held]).T


@dataclass(frozen=True, eq=False)
class Expansion:
    """For every t there is a solution whose forcing f has |f| <= h and |f + (X t)(D t)| <= error."""

    response: Response
    S: Sparse  # like X and D, with a row for each forcing
    X: Array
    D: Array
    h: Array
    error: Array
    # For each phasor: how far it moves to first order, along itself, across, and in all. Then by how much more it can.
    along: Array
    across: Array
    radius: Array
    beyond: Array
    residual: Array  # the part of `beyond` that is due to the anchor's own mismatch


def expand(response: Response, mismatch: Array) -> Expansion | None:
    """None if no solution can be proved to exist. Raises RuntimeError if the Jacobian is singular."""
    jacobian, ports, held = response.jacobian, response.ports, response.held
    turn, reaches = np.exp(-1j * np.angle(response.middle))[:, None], np.zeros((3, len(response.entries)))
    blocks = [np.zeros((len(ports) + len(held), 0), complex)]
    for block in response.to_powers(response.S):
        moves = turn * response.split(block)[2]
        reaches += [np.abs(part).sum(axis=1) for part in (moves.real, moves.imag, moves)]
        blocks.append(block[: len(ports) + len(held)].copy())
    D, exchange, _ = response.split(np.hstack(blocks))
    fed, current = jacobian.fed[ports], (jacobian.demand.current * np.abs(jacobian.W))[ports]
    S = response.S[np.append(ports, ports[held])]
    S = scaled(S, np.repeat([1.0, 0.0], [len(ports), len(held)]))
    X = S[: len(ports)].toarray() - fed[:, None] * D - current[:, None] * D.real
    X[held] += exchange
    first_d, first_xi = np.abs(D).sum(axis=1), np.abs(X).sum(axis=1)
    residual, gain = np.abs(response.read(jacobian.solve(mismatch))), response.gain
    own, h = slice(len(ports) + len(held)), np.zeros(len(ports) + len(held))
    for _ in range(_MAX_ROUNDS):
        more_d, more_exchange, _ = response.split(gain[own] @ h + residual[own])
        reach = first_d + more_d
        if not reach.max() < 1:
            return None
        # A constant-current load follows |1 + d|, which lies above 1 + Re d by at most this.
        bend = np.abs(current) * reach**2 / (2 * (1 - reach))
        more_xi = (np.abs(fed) + np.abs(current)) * more_d + bend
        more_xi[held] += more_exchange
        most_r = (first_xi + more_xi) * reach / (1 - reach)
        needed = np.append(most_r + bend, reach[held] ** 2)
        if (needed <= h).all():
            error = first_xi * more_d + more_xi * reach + most_r * reach + bend
            error = np.append(error, (reach**2 - first_d**2)[held])
            X, D, residual = np.vstack([X, D[held].conj()]), np.vstack([D, D[held]]), residual[own.stop :]
            along, across, radius = reaches
            beyond = gain[own.stop :] @ h + residual
            return Expansion(response, S, X, D, h, error, along, across, radius, beyond, residual)
        # h approaches its fixed point from below, so it takes a small overshoot to pass it.
        h = needed * 1.001 + 1e-10 * needed.max() + 1e-30
    return None
