"""The net as a graph whose edges the controllable switches open and close.

A *state* says of each controllable switch whether it is closed. An edge conducts if all of its switches are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .arrays import Complexes, Indices, Mask


@dataclass(frozen=True, eq=False)
class SwitchGraph:
    """The vertices are the nodes that some state supplies. The edges are the branches and the controllable couplers.

    `out` is a mask of the edges that are out of service.
    """

    ends: Indices  # (2, edges)
    impedance: Complexes  # by edge. It is 0 for a coupler that fuses its buses
    roots: Indices  # the slacks' vertices
    is_bus: Mask  # by vertex. The others are star points, and the ends behind open switches that are not controllable
    switch_edge: Indices  # for each switch, or -1 if it changes nothing
    switch_end: Indices  # which end of its edge each switch opens
    present: Mask  # the state in the user's tables
    drops_open_branches: bool = False  # else a branch that is open at one end stays energised from the other

    @property
    def size(self) -> int:
        return len(self.is_bus)

    @cached_property
    def switches_of(self) -> list[list[int]]:
        """The switches of each edge."""
        switches: list[list[int]] = [[] for _ in self.impedance]
        for switch in np.flatnonzero(self.switch_edge >= 0).tolist():
            switches[self.switch_edge[switch]].append(switch)
        return switches

    @cached_property
    def has_switch(self) -> Mask:
        return ~self.conducting(np.zeros(len(self.present), bool))

    @cached_property
    def section(self) -> Indices:
        """A number for each vertex, which it shares with those that no switch can part it from."""
        return self.islands(~self.has_switch)

    def open_ends(self, closed: Mask) -> Mask:
        """Whether each end of each edge is open, as (2, edges)."""
        is_open = np.zeros(self.ends.shape, bool)
        opens = ~closed & (self.switch_edge >= 0)
        is_open[self.switch_end[opens], self.switch_edge[opens]] = True
        return is_open

    def conducting(self, closed: Mask, out: Mask | None = None) -> Mask:
        at_from, at_to = self.open_ends(closed)
        conducts = ~(at_from | at_to)
        return conducts if out is None else conducts & ~out

    def islands(self, edges: Mask) -> Indices:
        """A number for each vertex, which it shares with those that these edges join it to."""
        return components(self.ends[:, edges], self.size)

    def supplied(self, closed: Mask, out: Mask | None = None) -> Mask:
        """Whether a slack reaches each vertex."""
        island = self.islands(self.conducting(closed, out))
        return np.isin(island, island[self.roots])

    def adds_loop(self, closed: Mask, out: Mask | None = None) -> bool:
        """Whether an edge that is open at present lies on a supplied loop, or on a path between two slacks.

        With the slacks as one vertex, such a path is a loop too. Where none of the new edges is on a loop, each joins
        two islands, and so lowers their number by one.
        """
        conducts = self.conducting(closed, out) & self.supplied(closed, out)[self.ends[0]]
        is_new = conducts & ~self.conducting(self.present)
        if not is_new.any():
            return False
        before = components(self.grounded_ends[:, conducts & ~is_new], self.size).max()
        after = components(self.grounded_ends[:, conducts], self.size).max()
        return bool(before - after < is_new.sum())

    @cached_property
    def grounded_ends(self) -> Indices:
        """The `ends`, with all slacks as the first of them."""
        return np.where(np.isin(self.ends, self.roots), self.roots[0], self.ends)


def components(ends: Indices, size: int) -> Indices:
    """The connected component of each vertex of a graph, numbered in the order of their first vertices."""
    graph = sp.csr_matrix((np.ones(ends.shape[1]), (ends[0], ends[1])), (size, size))
    return connected_components(graph, directed=False)[1].astype(int)
