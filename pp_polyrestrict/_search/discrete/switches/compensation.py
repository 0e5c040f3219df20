"""The linear network in many switching states at once, by compensation.

The net with every switch closed is solved for its loop currents. An open branch is then a voltage across a gap, which
cancels that branch's current. So each state has one small matrix of its own, and all share the rest.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Complexes, Indices, Mask, Reals, sparse
from ...._model.forest import Forest
from ...._model.network import Network
from ...._model.switch_graph import SwitchGraph, components

_COUPLER_SHARE = 1e-4  # of a typical impedance. It stands in for none, so that couplers may form a loop
_LEAK = 1e-9  # relative. It keeps a matrix regular where a part of the net is cut off


class Solved(NamedTuple):
    """Each has a column for each state."""

    V: Complexes
    current: Complexes  # in each series impedance


class Loops:
    """What all states share. `edge` has the graph's edge for each of the network's branches."""

    def __init__(self, network: Network, graph: SwitchGraph, edge: Indices) -> None:
        self.network = network
        self.graph = graph
        self.edge = edge
        self.gens = network.held[len(network.tree.roots) :]

        branches = network.branches
        stand_in = 1j * _COUPLER_SHARE * np.median(np.abs(branches.impedance[0]))
        self.impedance = np.where(graph.impedance[edge] == 0, stand_in, branches.impedance[0])
        numbers = np.arange(len(branches))
        shape = (len(network), len(branches))
        self.from_ends = sparse([(branches.ends[0], numbers, 1.0)], shape)
        self.to_ends = sparse([(branches.ends[1], numbers, 1.0)], shape)

        self.forest = Forest.spanning(branches.ends, np.ones(len(branches), bool), network.tree.roots, len(network))
        loops = self.forest.loops(np.flatnonzero(self.forest.chords))
        admittance = np.linalg.inv((loops * self.impedance) @ loops.T)  # the inverse of the loop impedance matrix
        # These have a last column of zeros, which stands for no branch.
        self.matrix = np.pad(loops, [(0, 0), (0, 1)]).astype(complex)
        self.response = admittance @ self.matrix  # the loop currents that a voltage in each branch drives

    def at_ends(self, at_from: Complexes, at_to: Complexes) -> Complexes:
        """The sum at each node of these values by branch."""
        return self.from_ends @ at_from + self.to_ends @ at_to


class Batch:
    """Some states. Its arrays have a column for each."""

    def __init__(self, loops: Loops, states: Sequence[Mask]) -> None:
        self._loops = loops
        self._open_ends = np.stack([loops.graph.open_ends(closed) for closed in states], axis=-1)[:, loops.edge]
        self.is_open = self._open_ends[0] | self._open_ends[1]

        counts = self.is_open.sum(axis=0)
        open_first = np.argsort(~self.is_open.T, axis=1, kind="stable")[:, : counts.max()]
        self._gaps = np.where(np.arange(counts.max()) < counts[:, None], open_first, len(self.is_open))  # by state
        self._state = np.arange(len(states))[:, None]
        coupling = loops.matrix.T[self._gaps] @ loops.response.T[self._gaps].swapaxes(1, 2)
        leak = _LEAK / np.abs(loops.impedance).sum()
        self._gap_impedance = np.linalg.inv(coupling + leak * np.eye(counts.max()))

    def __len__(self) -> int:
        return len(self._state)

    @cached_property
    def is_live(self) -> Mask:
        """The nodes that a slack reaches, from one search through all the states side by side."""
        network = self._loops.network
        branch, state = np.nonzero(~self.is_open)
        island = components(network.branches.ends[:, branch] * len(self) + state, len(network) * len(self))
        is_live = np.zeros(island.max() + 1, bool)
        island = island.reshape(len(network), len(self))
        is_live[island[network.tree.roots]] = True
        return is_live[island]

    @cached_property
    def end_shunt(self) -> Complexes:
        """What the node at each end of each branch sees. The shunt of an open end is charged from the other end."""
        branches = self._loops.network.branches
        own = branches.end_shunt[:, :, None]
        if self._loops.graph.drops_open_branches:
            seen = own * ~self.is_open
        else:
            seen = (own + own[::-1] * self._open_ends[::-1]) * ~self._open_ends
        seen[0] /= np.abs(branches.tap[:, None]) ** 2
        return seen

    def solve(self, drawn: Complexes, emf: Complexes | float, slack_V: Complexes) -> Solved:
        """The nodes draw these currents, and the branches drop `emf` beside their impedance. `slack_V` is by node."""
        loops = self._loops
        impedance = loops.impedance[:, None]
        start, end = loops.network.branches.ends
        in_forest = loops.forest.flows(drawn)
        driving = (slack_V[start] - slack_V[end])[:, None] - impedance * in_forest - emf
        all_closed = loops.matrix.T @ (loops.response[:, :-1] @ driving)
        all_closed[:-1] += in_forest

        gaps = (self._gaps, self._state)
        gap_voltage = np.zeros_like(all_closed)
        gap_voltage[gaps] = np.einsum("sij,sj->si", self._gap_impedance, all_closed[gaps])
        current = (all_closed - loops.matrix.T @ (loops.response @ gap_voltage))[:-1]
        return Solved(loops.forest.potentials(slack_V, impedance * current + emf + gap_voltage[:-1]), current)

    def gen_q_for(self, rise: Reals) -> Reals:
        """The reactive power that raises the gens' voltages by so much."""
        return np.einsum("sij,js->is", self._gen_susceptance, rise * self.is_live[self._loops.gens])

    @cached_property
    def _gen_susceptance(self) -> Reals:
        """For each state, the inverse of the reactance matrix between the gens' nodes."""
        gens = self._loops.gens
        reactance = np.empty((len(self), len(gens), len(gens)))
        for place, node in enumerate(gens):
            drawn = np.zeros(self.is_live.shape, complex)
            drawn[node] = 1j * self.is_live[node]
            rise = self.solve(drawn, 0.0, np.zeros(len(drawn), complex)).V[gens].real
            reactance[:, :, place] = (rise * self.is_live[gens]).T
        return np.linalg.inv(reactance + _LEAK * np.abs(self._loops.impedance).sum() * np.eye(len(gens)))
