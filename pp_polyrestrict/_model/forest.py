"""A spanning forest of some edges of a graph, and the loop that each other edge closes."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Indices, Mask, Reals
from .tree import Tree


@dataclass(frozen=True, eq=False)
class Forest:
    """The roots count as joined, so a path between two of them is a loop too. An edge runs from its first end."""

    ends: Indices  # (2, edges)
    tree: Tree
    order: Indices  # the vertex of each node of the tree
    node: Indices  # of each vertex, or -1 if no root reaches it
    feeding: Indices  # for each of `tree.children`, the edge to its parent
    sign: Reals  # +1 where that edge runs down from the parent, and -1 where it runs up

    @classmethod
    def spanning(cls, ends: Indices, edges: Mask, roots: Indices, size: int) -> "Forest":
        tree, order = Tree.spanning(ends[:, edges], np.ones(edges.sum()), roots, size)
        node = np.full(size, -1)
        node[order] = np.arange(len(order))
        upper, lower = np.sort(node[ends], axis=0)
        feeds = np.flatnonzero(edges & (upper >= 0) & (tree.parent[lower] == upper))
        feeding = feeds[np.unique(lower[feeds], return_index=True)[1]]  # the first of any that are in parallel
        sign = np.where(node[ends[0, feeding]] == upper[feeding], 1.0, -1.0)
        return cls(ends, tree, order, node, feeding, sign)

    @property
    def chords(self) -> Mask:
        """The edges outside the forest that have both ends in it."""
        is_chord = self.node[self.ends].min(axis=0) >= 0
        is_chord[self.feeding] = False
        return is_chord

    def flows(self, drawn: Array) -> Array:
        """What each edge carries, for each column of what the vertices draw."""
        flows = np.zeros((self.ends.shape[1], drawn.shape[1]), drawn.dtype)
        flows[self.feeding] = self.sign[:, None] * self.tree.below(drawn[self.order])[self.tree.children]
        return flows

    def potentials(self, at_roots: Array, drops: Array) -> Array:
        """The value at each vertex, for each column of drops along the edges. `at_roots` is by vertex."""
        rises = np.empty((len(self.order), drops.shape[1]), drops.dtype)
        rises[self.tree.roots] = at_roots[self.order[self.tree.roots], None]
        rises[self.tree.children] = -self.sign[:, None] * drops[self.feeding]
        return self.tree.above(rises)[self.node]

    def loops(self, chords: Indices) -> Reals:
        """For each of these chords, a row with what each edge carries when 1 flows round its loop."""
        columns = np.arange(len(chords))
        drawn = np.zeros((len(self.node), len(chords)))
        drawn[self.ends[0, chords], columns] += 1.0
        drawn[self.ends[1, chords], columns] -= 1.0
        flows = self.flows(drawn)
        flows[chords, columns] = 1.0
        return flows.T
