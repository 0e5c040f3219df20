"""A spanning forest, and its reduction to the nodes that matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, dijkstra

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Tree:
    """A forest in depth-first order, so that each subtree is a slice. A root's parent is -1."""

    parent: Array

    @classmethod
    def spanning(cls, ends: Array, length: Array, roots: Array, size: int) -> tuple["Tree", Array]:
        """The shortest paths from the roots through a graph, and the graph's nodes in the order of that tree."""
        links = np.hstack([ends, [np.full(len(roots), size), roots]])
        graph = sp.csr_matrix(
            (np.append(length, np.full(len(roots), length.min(initial=1.0) / 4)), links), (size + 1,) * 2
        )
        parent = dijkstra(graph, directed=False, indices=size, return_predecessors=True)[1][:size]
        parent[roots] = size
        reached = np.flatnonzero(parent >= 0)
        tree = sp.csr_matrix((np.ones(len(reached)), (parent[reached], reached)), graph.shape)
        order = depth_first_order(tree, size, return_predecessors=False)[1:]
        place = np.full(size + 1, -1)
        place[order] = np.arange(len(order))
        return cls(place[parent[order]]), order

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def roots(self) -> Array:
        return np.flatnonzero(self.parent < 0)

    @cached_property
    def children(self) -> Array:
        """Every node but the roots. Each also names the branch that feeds it."""
        return np.flatnonzero(self.parent >= 0)

    @cached_property
    def island(self) -> Array:
        """The position in `roots` of each node's root."""
        return np.cumsum(self.parent < 0) - 1

    @cached_property
    def end(self) -> Array:
        """The subtree of j is j:end[j]."""
        end, parent = list(range(1, len(self) + 1)), self.parent.tolist()
        for j in self.children[::-1].tolist():
            end[parent[j]] = max(end[parent[j]], end[j])
        return np.array(end)

    @cached_property
    def _tour(self) -> tuple[Array, Array, Array]:
        """A walk that enters each node and leaves it after its subtree: the nodes, +1 or -1, and each one's entry."""
        nodes = np.arange(len(self))
        order = np.concatenate([2 * nodes + 1, 2 * self.end]).argsort(kind="stable")
        return order % len(self), np.where(order < len(self), 1.0, -1.0), np.flatnonzero(order < len(self))

    @cached_property
    def leaps(self) -> list[Array]:
        """Each node's ancestor 1, 2, 4, ... branches up, or else its root, until the next would hold only roots."""
        leaps = [np.where(self.parent < 0, np.arange(len(self)), self.parent)]
        while (self.parent[further := leaps[-1][leaps[-1]]] >= 0).any():
            leaps.append(further)
        return leaps

    def forks(self, some: Array, others: Array) -> Array:
        """The lowest node above both of each pair, or -1, as a table. A node counts as above itself.

        In depth-first order it is the least parent of the nodes after the first of the two, up to the second.
        """
        nodes, size = np.union1d(some, others), np.int32(len(self))
        between = np.minimum.reduceat(self.parent[1 : nodes[-1] + 1], nodes[:-1]).astype(np.int32)
        later, table = nodes[:-1] >= some[:, None], np.repeat(some[:, None].astype(np.int32), len(nodes), axis=1)
        np.minimum(table[:, 1:], np.minimum.accumulate(np.where(later, between, size), axis=1), out=table[:, 1:])
        earlier = np.minimum.accumulate(np.where(later, size, between)[:, ::-1], axis=1)[:, ::-1]
        np.minimum(table[:, :-1], earlier, out=table[:, :-1])
        return table.take(nodes.searchsorted(others), axis=1)

    def below(self, values: Array) -> Array:
        """Sum over each node's subtree, itself included."""
        running = values.cumsum(axis=0)
        return running.take(self.end - 1, axis=0) - running + values

    def above(self, values: Array) -> Array:
        """Sum over the path from each node to its root, both included."""
        node, sign, entered = self._tour
        return (values.take(node, axis=0).T * sign).T.cumsum(axis=0).take(entered, axis=0)


@dataclass(frozen=True, eq=False)
class Reduction:
    """The nodes that a network reduction keeps: those that are asked for, the roots, and the forks between them.

    Every other node lies on a stretch between two kept nodes, or on a spur.
    """

    kept: Array
    upper: Array  # for each node, the position in `kept` of the nearest kept node above
    lower: Array  # ... of the kept node that ends its stretch, or -1 on a spur of a kept node
    on_stretch: Array  # whether a node's branch carries the flow to `lower`

    @classmethod
    def of(cls, tree: Tree, wanted: Array) -> "Reduction":
        wanted = wanted | (tree.parent < 0)
        on_stretch = tree.below(wanted.astype(int)) > 0
        ways_down = np.bincount(tree.parent[tree.children], on_stretch[tree.children], len(tree))
        keep = wanted | (ways_down > 1)
        kept = np.flatnonzero(keep)
        # In depth-first order, the next kept node after a node on a stretch is the one that ends the stretch.
        lower = np.where(on_stretch, np.searchsorted(kept, np.arange(len(tree))), -1).tolist()
        upper = [0] * len(tree)
        is_kept, is_stretch = keep.tolist(), on_stretch.tolist()
        for j, i in zip(tree.children.tolist(), tree.parent[tree.children].tolist(), strict=True):
            upper[j] = lower[i] if is_kept[i] else upper[i]
            if not is_stretch[j] and not is_kept[i]:
                lower[j] = lower[i]
        return cls(kept, np.array(upper), np.array(lower), on_stretch)

    @cached_property
    def part(self) -> Array:
        """A number for each stretch with its spurs and its lower end, and another for each kept node's own spurs."""
        return np.where(self.lower >= 0, self.lower, len(self.kept) + self.upper)
