"""What the nodal equations need of a network, and the order of their unknowns and rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import (
    Array,
    Complexes,
    Indices,
    Mask,
    Reals,
    Sparse,
    absolute,
    picking,
    row_of_entries,
    sparse,
    stacked,
)
from ..._model.network import Network


class Unknowns(NamedTuple):
    """Where each kind of unknown lies in a solution z of the Jacobian. Each is a change from the anchor.

    The equations are linear over the reals only, so a complex unknown and its conjugate count as two.
    """

    voltage: slice  # of each node
    conjugate_voltage: slice
    exchange: slice  # of each slack
    conjugate_exchange: slice
    reactive: slice  # the reactive power at each other held voltage


class EquationRows(NamedTuple):
    """The Jacobian's row for each equation."""

    balance: Indices  # of the currents at each node
    conjugate_balance: Indices
    held: Indices  # of each held voltage
    conjugate_held: Indices  # the same row where only the magnitude is held, as that equation is real


class Entries(NamedTuple):
    """Some entries of a sparse matrix."""

    rows: Indices
    columns: Indices
    values: Complexes

    @staticmethod
    def joined(parts: "list[Entries]") -> "Entries":
        return Entries(
            rows=np.concatenate([part.rows for part in parts]),
            columns=np.concatenate([part.columns for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )


class PortPairs(NamedTuple):
    """Each pair of entries K[port, row] and K[port, column]. A port's current couples those two nodes."""

    port: Indices
    row: Indices
    column: Indices
    on_voltage: Complexes  # conj(K) K
    on_conjugate: Complexes  # conj(K) conj(K)


@dataclass(frozen=True, eq=False)
class Circuit:
    """The parts of the equations that are worked out once, whatever the problem."""

    network: Network

    @cached_property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.network.shunt)

    @cached_property
    def slacks(self) -> int:
        """The number of slacks, which come first among the held voltages."""
        return len(self.network.tree.roots)

    @cached_property
    def held_node(self) -> Indices:
        """The node of each held voltage."""
        return self.network.port_bus[self.network.held]

    @cached_property
    def slack_node(self) -> Indices:
        return self.held_node[: self.slacks]

    @cached_property
    def slack_direction(self) -> Complexes:
        """Each slack's voltage over its magnitude."""
        return np.exp(1j * self.network.slack_angle)

    @cached_property
    def held_weight(self) -> Reals:
        """A factor that scales the equation of each held voltage like the balances around it."""
        own_admittance = self.network.admittance.diagonal()[self.held_node]
        return np.maximum(np.abs(own_admittance), 1.0)

    @cached_property
    def into_nodes(self) -> Sparse:
        """K^H, which turns currents into the ports into currents into the nodes."""
        return self.network.ports.conj().T.tocsr()

    @cached_property
    def abs_into_nodes(self) -> Sparse:
        return absolute(self.into_nodes)

    @cached_property
    def abs_ports(self) -> Sparse:
        return absolute(self.network.ports)

    @cached_property
    def admittance_entries(self) -> Entries:
        Y = self.network.admittance.tocoo()
        return Entries(Y.row, Y.col, Y.data)

    @cached_property
    def port_pairs(self) -> PortPairs:
        K = self.network.ports
        port = row_of_entries(K)
        in_port = picking(port, K.shape[0])
        pairs = (in_port @ in_port.T).tocoo()
        left = K.data[pairs.row].conj()
        right = K.data[pairs.col]
        return PortPairs(
            port=port[pairs.row],
            row=K.indices[pairs.row],
            column=K.indices[pairs.col],
            on_voltage=left * right,
            on_conjugate=left * right.conj(),
        )

    @cached_property
    def size(self) -> int:
        """The number of unknowns."""
        return 2 * self.nodes + self.slacks + len(self.held_node)

    @cached_property
    def unknowns(self) -> Unknowns:
        after_voltages = 2 * self.nodes
        after_exchange = after_voltages + 2 * self.slacks
        return Unknowns(
            voltage=slice(0, self.nodes),
            conjugate_voltage=slice(self.nodes, after_voltages),
            exchange=slice(after_voltages, after_voltages + self.slacks),
            conjugate_exchange=slice(after_voltages + self.slacks, after_exchange),
            reactive=slice(after_exchange, self.size),
        )

    @cached_property
    def conjugate_of(self) -> Indices:
        """For each unknown, the one that is its conjugate. A reactive power is real, so it is its own."""
        at = self.unknowns
        return np.r_[at.conjugate_voltage, at.voltage, at.conjugate_exchange, at.exchange, at.reactive]

    @cached_property
    def feeding_unknown(self) -> Indices:
        """For each held voltage, the unknown through which the exchange enters its node's balance."""
        return np.r_[self.unknowns.conjugate_exchange, self.unknowns.reactive]

    @cached_property
    def rows(self) -> EquationRows:
        """Each equation has the row of the unknown that it settles, so that every pivot can be on the diagonal.

        Where a voltage is held, that equation settles the voltage and the balance settles the exchange. Pivots off the
        diagonal would fill the factors, and raise their bound on the inverse by many powers of ten on a large mesh.
        """
        balance = np.r_[self.unknowns.voltage]
        balance[self.held_node] = self.feeding_unknown
        conjugate_balance = np.r_[self.unknowns.conjugate_voltage]
        conjugate_balance[self.slack_node] = np.r_[self.unknowns.exchange]
        conjugate_held = self.held_node.copy()
        conjugate_held[: self.slacks] = self.conjugate_of[self.slack_node]
        return EquationRows(balance, conjugate_balance, self.held_node, conjugate_held)

    def exchange(self, z: Array) -> Complexes:
        """The change in the power fed in at each held voltage, in a solution z of the Jacobian."""
        return np.concatenate([z[self.unknowns.exchange], 1j * z[self.unknowns.reactive].real])

    @cached_property
    def meters(self) -> Sparse:
        """The measured voltages and then the measured currents, as complex rows on V."""
        phases = self.network.phases
        currents = self.network.end_currents
        if phases is None:
            voltages = picking(np.arange(self.nodes), self.nodes, 1 + 0j)
            return stacked([voltages, currents], self.nodes)
        return stacked([phases.voltages, phases.currents @ currents], self.nodes)

    def is_squared(self, entries: Indices) -> Mask:
        """Whether each of these measured entries of y is the square of a modulus. The others are exchanges."""
        return entries < self.meters.shape[0]

    def phasors(self, V: Complexes, exchange: Complexes) -> Complexes:
        """The phasor behind each measured entry of y. The P or Q of an exchange counts as a real phasor."""
        return np.concatenate([self.meters @ V, exchange.real[: self.slacks], exchange.imag])

    @cached_property
    def readout(self) -> Sparse:
        """The change in `phasors`, as rows on the unknowns."""
        exchange = np.r_[self.unknowns.exchange]
        conjugate = self.conjugate_of[exchange]
        slack = np.arange(self.slacks)
        shape = (self.slacks, self.size)
        slack_p = sparse([(slack, exchange, 0.5), (slack, conjugate, 0.5)], shape)
        slack_q = sparse([(slack, exchange, -0.5j), (slack, conjugate, 0.5j)], shape)
        other_q = picking(np.r_[self.unknowns.reactive], self.size)
        return stacked([self.meters, slack_p, slack_q, other_q], self.size)

    @cached_property
    def abs_readout(self) -> Sparse:
        return absolute(self.readout)
