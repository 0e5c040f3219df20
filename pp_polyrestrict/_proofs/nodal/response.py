"""The linearised equations as dense matrices, in the space of the ports where something is connected.

A forcing is what the linearised equations leave out: the remainder r at each port, then -|d|^2 at each held voltage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.nodal.equations import Jacobian
from ..._model.arrays import Array, Sparse, scaled, sparse

_CELLS = 1_000_000  # unknowns times columns in one solve
_MOST_CELLS = 40_000_000  # in the dense matrices that are kept


@dataclass(frozen=True, eq=False)
class Response:
    """How the linearised equations carry powers to the ports, and to the phasors behind some entries of y.

    Those entries are squares of measured phasors, or exchanges, which count as real phasors.
    """

    jacobian: Jacobian
    exchange: Array  # the anchor's
    correction: Array  # the Newton step that the anchor's own mismatch calls for
    S: Sparse  # the powers fed in change by S t, for any t from -1 to 1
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
        return ports * (3 * ports + len(self.entries) + 8 * self.S.shape[1]) <= _MOST_CELLS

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
    def first_order(self) -> tuple[Array, Array, Array]:
        """d and the exchange for each t. Then how far each phasor moves: along itself, across, and in all."""
        turn, moves = np.exp(-1j * np.angle(self.middle))[:, None], np.zeros((3, len(self.entries)))
        blocks = [np.zeros((len(self.ports) + len(self.held), 0), complex)]
        for block in self.to_powers(self.S):
            turned = turn * self.split(block)[2]
            moves += [np.abs(part).sum(axis=1) for part in (turned.real, turned.imag, turned)]
            blocks.append(block[: len(blocks[0])].copy())
        D, exchange, _ = self.split(np.hstack(blocks))
        return D, exchange, moves

    @cached_property
    def residual(self) -> Array:
        """The modulus of each row of `read`, for the anchor's own mismatch."""
        return np.abs(self.read(self.correction))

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
