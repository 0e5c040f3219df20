"""A quick power flow of a net in any switching state, and what a further change of its switches would do to it.

All states share the nodes and branches of the net with every switch closed, so nothing is read or numbered anew. This
only steers a search. It is balanced, and knows no controllers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._model.arrays import Complexes, Indices, Mask, Reals, Sparse, sparse, sum_at
from .._model.network import Network

_COUPLER_SHARE = 1e-3  # of the least impedance of a branch. It stands in for the none of a coupler
_LEAST_VM_PU = 0.6  # below it a load's current grows no more, so that even a collapse has figures to rank it by
_ACCURACY_PU = 1e-7
_MAX_ITERATIONS = 25  # each gains about a digit on a net that keeps its limits


@dataclass(frozen=True, eq=False)
class Whole:
    """The network with every switch closed."""

    network: Network
    is_coupler: Mask  # by branch

    @cached_property
    def impedance(self) -> Complexes:
        own = self.network.branches.impedance[0]
        return np.where(self.is_coupler, _COUPLER_SHARE * np.abs(own).min(initial=1.0), own)

    @cached_property
    def two_ports(self) -> Complexes:
        """Entry (i, j, k) is the current into end i of branch k, for a voltage of 1 at its end j."""
        branches = self.network.branches
        on_voltage, on_current = branches.end_terms
        series = np.array([1 / branches.tap, -np.ones(len(branches))]) / self.impedance
        return on_current[:, None] * series + np.eye(2)[:, :, None] * on_voltage[:, None]

    @cached_property
    def open_ended(self) -> Complexes:
        """The admittance at each end of each branch, while its other end is open."""
        y = self.two_ports
        return np.array([y[0, 0] - y[0, 1] * y[1, 0] / y[1, 1], y[1, 1] - y[0, 1] * y[1, 0] / y[0, 0]])

    @cached_property
    def pattern(self) -> "_Pattern":
        size = len(self.network)
        ends = self.network.branches.ends
        places = np.append(ends[None, :] * size + ends[:, None], np.arange(size) * (size + 1))
        distinct, entry = np.unique(places, return_inverse=True)
        starts = distinct.searchsorted(np.arange(size + 1) * size)
        return _Pattern(entry, (distinct % size).astype(np.int32), starts.astype(np.int32))

    @cached_property
    def ends_at_held(self) -> Sparse:
        """It sums the currents into the branches' ends at each node whose voltage is held."""
        ends = self.network.branches.ends.ravel()
        held, end = np.nonzero(self.network.held[:, None] == ends)
        return sparse([(held, end, 1.0)], (len(self.network.held), len(ends)))

    @cached_property
    def node_of_entry(self) -> Indices:
        """Where each measured entry of y is measured."""
        network = self.network
        return np.concatenate([np.arange(len(network)), *network.branches.ends, network.tree.roots, network.held])


class _Pattern(NamedTuple):
    """The admittance matrix, stored by columns."""

    entry: Indices  # of each term of `two_ports`, and then of each node's shunt
    rows: Indices
    starts: Indices


class Loads(NamedTuple):
    """What each node draws at the voltage V is power + current |V| + impedance |V|^2. Each is a column, or several."""

    power: Complexes
    current: Complexes
    impedance: Complexes
    held_vm: Reals  # by held node


class Flow(NamedTuple):
    """There is a column for each of the loads'."""

    V: Complexes
    drawn: Complexes
    solved: Mask


class Wiring:
    """The equations of one state. A dark node has the voltage 1, and no current."""

    def __init__(self, whole: Whole, is_attached: Mask, is_live: Mask) -> None:
        """`is_attached` says of each end of each branch whether it is connected to a node that is live."""
        self.whole = whole
        network = whole.network
        conducts = is_attached.all(axis=0)
        self.two_ports = whole.two_ports * conducts
        self.two_ports[[0, 1], [0, 1]] += whole.open_ended * (is_attached & ~conducts)
        self._is_free = is_live.copy()
        self._is_free[network.tree.roots] = False
        self._gens = np.flatnonzero(self._is_free[network.held])  # among the held nodes

        pattern = whole.pattern
        terms = np.append(self.two_ports, network.shunt)
        data = sum_at(pattern.entry, terms, len(pattern.rows)) * self._is_free[pattern.rows]
        data[pattern.entry[-len(network) :][~self._is_free]] = 1.0
        matrix = sp.csc_matrix((data, pattern.rows, pattern.starts), (len(network), len(network)))
        self._factors = splu(matrix, relax=1, panel_size=1)

    def no_load(self, held_vm: Reals) -> Complexes:
        network = self.whole.network
        roots = network.tree.roots
        given = (~self._is_free).astype(complex)
        given[roots] = held_vm[: len(roots)] * np.exp(1j * network.slack_angle)
        return self._factors.solve(given)

    def flow(self, loads: Loads, near: Complexes | None = None) -> Flow:
        """The fixed-point iteration V = V0 - Z conj(S / V). A gen's Q follows from the error in its voltage."""
        no_load = self.no_load(loads.held_vm)[:, None]
        V = no_load if near is None else near
        gens = self.whole.network.held[self._gens]
        q_per_vm = self._q_per_vm(gens, no_load[:, 0]) if len(gens) else None
        q = np.zeros((len(gens), loads.power.shape[1]))
        for _ in range(_MAX_ITERATIONS):
            vm = np.abs(V)
            drawn = loads.power + vm * (loads.current + vm * loads.impedance)
            fed = -drawn * self._is_free[:, None]
            if q_per_vm is not None:
                q += q_per_vm @ (loads.held_vm[self._gens, None] - vm[gens])
                fed[gens] += 1j * q
            before = V
            V = no_load + self._factors.solve(fed.conj() * (V / (vm * np.maximum(vm, _LEAST_VM_PU))))
            has_converged = np.abs(V - before).max(axis=0) < _ACCURACY_PU
            if has_converged.all():
                break
        return Flow(V, drawn, has_converged & (vm.min(axis=0) > _LEAST_VM_PU))

    def _q_per_vm(self, gens: Indices, V: Complexes) -> Reals:
        direction = V[gens] / np.abs(V[gens])
        vm_per_q = (direction.conj()[:, None] * self.impedances(gens)[gens] * -1j / V[gens].conj()).real
        return np.linalg.pinv(vm_per_q)

    def impedances(self, nodes: Indices) -> Complexes:
        """These columns of Z: what a current into each node does to all voltages."""
        currents = np.zeros((len(self._is_free), len(nodes)), complex, order="F")
        currents[nodes, np.arange(len(nodes))] = self._is_free[nodes]
        return self._factors.solve(currents)

    def end_currents(self, V: Complexes) -> Complexes:
        """The currents into the branches, as (2, branches, columns)."""
        start, end = self.whole.network.branches.ends
        return self.two_ports[:, 0, :, None] * V[start] + self.two_ports[:, 1, :, None] * V[end]

    def measured(self, V: Complexes, drawn_at_held: Complexes) -> Reals:
        """The measured entries of y in columns, but with magnitudes in place of their squares."""
        network = self.whole.network
        currents = self.end_currents(V).reshape(-1, V.shape[1])
        held = V[network.held]
        into_net = self.whole.ends_at_held @ currents + network.shunt[network.held, None] * held
        exchange = held * into_net.conj() + drawn_at_held
        return np.vstack([np.abs(V), np.abs(currents), exchange.real[: len(network.tree.roots)], exchange.imag])

    def influence(self, entry: int) -> Complexes:
        """How much a current into each node moves this measured entry, up to a common factor."""
        network = self.whole.network
        end, branch = divmod(entry - len(network), max(len(network.branches), 1))
        weights = np.zeros(len(network), complex)
        node = self.whole.node_of_entry[entry]
        if end in (0, 1):
            weights[network.branches.ends[:, branch]] = self.two_ports[end, :, branch]
        else:
            weights[node] = 1.0
        influence = self._factors.solve(weights, trans="T")
        if end in (0, 1) or self._is_free[node]:
            influence[~self._is_free] = 0.0
            return influence
        # By reciprocity, a slack takes as much of a current as its own voltage has in that of the node.
        return self._factors.solve(weights)
