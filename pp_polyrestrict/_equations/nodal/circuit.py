"""What the nodal equations need of a network, and the order of their unknowns and rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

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
    widened,
)
from ..._model.network import Network
from .windings import Windings

NO_TAPS = np.zeros(0)


@dataclass(frozen=True)
class Unknowns:
    """Where each kind of unknown lies in a solution z of the Jacobian. Each is a change from the anchor.

    The equations are linear over the reals only, so a complex unknown and its conjugate count as two.
    """

    voltage: slice  # of each node
    extended: slice  # those, and then the windings' products
    conjugate_extended: slice
    exchange: slice  # of each slack
    conjugate_exchange: slice
    reactive: slice  # the reactive power at each other held port
    tap: slice  # of each regulator


class EquationRows(NamedTuple):
    """The Jacobian's row for each equation."""

    balance: Indices  # of the currents at each node, and then the equation of each product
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
    """The parts of the equations that are worked out once, whatever the problem.

    The held voltages are those of the held ports, and then those that the regulators watch. Each product of `Windings`
    counts as one more node with a port of its own, at which the remainder of that product is fed in.
    """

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
        """The node of each held port."""
        return self.network.port_bus[self.network.held]

    @cached_property
    def target_node(self) -> Indices:
        """The node of each held voltage."""
        return np.append(self.held_node, self.network.regulators.bus)

    @cached_property
    def windings(self) -> Windings:
        return Windings(self.network)

    @cached_property
    def ports(self) -> Sparse:
        """K, with a port for each product."""
        products = 2 * len(self.windings)
        return sp.block_diag([self.network.ports, sp.eye(products)], "csr") if products else self.network.ports

    def padded(self, by_port: Array, value: float | bool = 0.0) -> Array:
        """Values by the network's ports, with this one for each product's port. Cases may stand in columns."""
        missing = self.ports.shape[0] - len(by_port)
        return np.concatenate([by_port, np.full((missing, *by_port.shape[1:]), value)]) if missing else by_port

    @cached_property
    def admittance(self) -> Sparse:
        """Y on the extended voltages. The products' rows are empty."""
        if not len(self.windings):
            return self.network.admittance
        Y = self.network.admittance.tocoo()
        added = self.windings.added_currents.tocoo()
        of_products = (self.network.branches.ends.ravel()[added.row], added.col, added.data)
        return sparse([(Y.row, Y.col, Y.data), of_products], (self.windings.width, self.windings.width))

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
        own_admittance = self.network.admittance.diagonal()[self.target_node]
        return np.maximum(np.abs(own_admittance), 1.0)

    @cached_property
    def into_nodes(self) -> Sparse:
        """K^H, which turns currents into the ports into currents into the nodes."""
        return self.ports.conj().T.tocsr()

    @cached_property
    def abs_into_nodes(self) -> Sparse:
        return absolute(self.into_nodes)

    @cached_property
    def port_changes(self) -> Sparse:
        """The change in each port's voltage, as rows on the unknowns. That of a product's port is that in its tap."""
        taps = picking(self.unknowns.tap.start + self.windings.regulator, self.size)
        return stacked([self.network.ports, taps], self.size)

    @cached_property
    def feeding_changes(self) -> Sparse:
        """The change in what the unknowns feed in at `fed_ports`, as rows on them.

        At a held port that is the exchange. At a product's it is minus the conjugate of the multiplicand, so that the
        product's remainder is -xi d, like a port's to second order.
        """
        unknown = np.r_[self.unknowns.exchange, self.unknowns.reactive]
        exchange = picking(unknown, self.size, np.where(np.arange(len(unknown)) < self.slacks, 1 + 0j, 1j))
        if not len(self.windings):
            return exchange
        terms = self.windings.multiplicands.tocoo()
        products = sparse([(terms.row, self.conjugate_of[terms.col], -terms.data.conj())], (terms.shape[0], self.size))
        return stacked([exchange, products], self.size)

    @cached_property
    def fed_ports(self) -> Indices:
        return np.append(self.network.held, np.arange(len(self.network.port_bus), self.ports.shape[0]))

    @cached_property
    def target_port(self) -> Indices:
        """The port of each held voltage. Regulators are only in balanced nets, whose ports are their buses."""
        return np.append(self.network.held, self.network.regulators.bus)

    @cached_property
    def admittance_entries(self) -> Entries:
        Y = self.admittance.tocoo()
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
        return 2 * self.windings.width + self.slacks + len(self.target_node)

    @cached_property
    def unknowns(self) -> Unknowns:
        width = self.windings.width
        after_voltages = 2 * width
        after_exchange = after_voltages + 2 * self.slacks
        first_tap = self.size - len(self.network.regulators)
        return Unknowns(
            voltage=slice(0, self.nodes),
            extended=slice(0, width),
            conjugate_extended=slice(width, after_voltages),
            exchange=slice(after_voltages, after_voltages + self.slacks),
            conjugate_exchange=slice(after_voltages + self.slacks, after_exchange),
            reactive=slice(after_exchange, first_tap),
            tap=slice(first_tap, self.size),
        )

    @cached_property
    def conjugate_of(self) -> Indices:
        """For each unknown, the one that is its conjugate. A reactive power or a tap is real, so it is its own."""
        at = self.unknowns
        return np.r_[at.conjugate_extended, at.extended, at.conjugate_exchange, at.exchange, at.reactive, at.tap]

    @cached_property
    def feeding_unknown(self) -> Indices:
        """For each held voltage, the unknown that holds it: an exchange, as it enters the balance, or a tap."""
        return np.r_[self.unknowns.conjugate_exchange, self.unknowns.reactive, self.unknowns.tap]

    @cached_property
    def rows(self) -> EquationRows:
        """The rows while every voltage is held."""
        return self.rows_with(np.zeros(len(self.target_node), bool))

    def rows_with(self, is_fixed: Mask) -> EquationRows:
        """Each equation has the row of the unknown that it settles, so that every pivot can be on the diagonal.

        Where a voltage is held, that equation settles the voltage and the balance settles the exchange. Pivots off the
        diagonal would fill the factors, and raise their bound on the inverse by many powers of ten on a large mesh.
        """
        holding = np.flatnonzero(~is_fixed[: len(self.held_node)])
        balance = np.r_[self.unknowns.extended]
        balance[self.held_node[holding]] = self.feeding_unknown[holding]
        held = self.feeding_unknown.copy()
        held[holding] = self.held_node[holding]
        conjugate_balance = np.r_[self.unknowns.conjugate_extended]
        conjugate_balance[self.slack_node] = np.r_[self.unknowns.exchange]
        conjugate_held = held.copy()
        conjugate_held[: self.slacks] = self.conjugate_of[self.slack_node]
        return EquationRows(balance, conjugate_balance, held, conjugate_held)

    def exchange(self, z: Array) -> Complexes:
        """The change in the power fed in at each held port, in a solution z of the Jacobian."""
        return np.concatenate([z[self.unknowns.exchange], 1j * z[self.unknowns.reactive].real])

    def actuators(self, z: Array) -> Reals:
        """The change in each held voltage's actuator, in a solution z of the Jacobian."""
        return np.concatenate([self.exchange(z).imag, z[self.unknowns.tap].real])

    @cached_property
    def meters(self) -> Sparse:
        """The measured voltages and then the measured currents, as complex rows on the extended voltages."""
        phases = self.network.phases
        currents = self.network.end_currents
        if phases is None:
            width = self.windings.width
            if len(self.windings):
                currents = widened(currents, width) + self.windings.added_currents
            return stacked([picking(np.arange(self.nodes), width, 1 + 0j), currents], width)
        return stacked([phases.voltages, phases.currents @ currents], self.nodes)

    def is_squared(self, entries: Indices) -> Mask:
        """Whether each of these measured entries of y is the square of a modulus. The others are exchanges."""
        return entries < self.meters.shape[0]

    def phasors(self, V: Complexes, exchange: Complexes, taps: Reals = NO_TAPS) -> Complexes:
        """The phasor behind each measured entry of y, and then the taps. A P, a Q or a tap counts as a real phasor."""
        measured = self.meters @ self.windings.extended(V, taps)
        return np.concatenate([measured, exchange.real[: self.slacks], exchange.imag, taps])

    @cached_property
    def readout(self) -> Sparse:
        """The change in `phasors`, as rows on the unknowns."""
        exchange = np.r_[self.unknowns.exchange]
        conjugate = self.conjugate_of[exchange]
        slack = np.arange(self.slacks)
        shape = (self.slacks, self.size)
        slack_p = sparse([(slack, exchange, 0.5), (slack, conjugate, 0.5)], shape)
        slack_q = sparse([(slack, exchange, -0.5j), (slack, conjugate, 0.5j)], shape)
        others = picking(np.r_[self.unknowns.reactive, self.unknowns.tap], self.size)
        return stacked([self.meters, slack_p, slack_q, others], self.size)

    @cached_property
    def abs_readout(self) -> Sparse:
        return absolute(self.readout)
