"""A spanning forest, and its reduction to the nodes that matter."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, dijkstra

from .arrays import Array, Indices, Mask, Reals


class _EulerTour(NamedTuple):
    """A walk that enters each node, and leaves it after its subtree."""

    node: Indices
    sign: Reals  # +1 enters, -1 leaves
    entry: Indices  # where in the walk each node is entered


@dataclass(frozen=True, eq=False)
class Tree:
    """A forest in depth-first order, so that each subtree is a slice. A root's parent is -1."""

    parent: Indices

    @classmethod
    def spanning(cls, ends: Indices, length: Reals, roots: Indices, size: int) -> tuple["Tree", Indices]:
        """The shortest paths from the roots through a graph, and the graph's nodes in the order of that tree."""
        # One more node, joined to every root by less than any branch, lets a single search serve them all.
        top = size
        links = np.hstack([ends, [np.full(len(roots), top), roots]])
        link_length = np.append(length, np.full(len(roots), length.min(initial=1.0) / 4))
        graph = sp.csr_matrix((link_length, links), (size + 1, size + 1))
        parent = dijkstra(graph, directed=False, indices=top, return_predecessors=True)[1][:size]
        parent[roots] = top

        reached = np.flatnonzero(parent >= 0)
        tree = sp.csr_matrix((np.ones(len(reached)), (parent[reached], reached)), graph.shape)
        order = depth_first_order(tree, top, return_predecessors=False)[1:]
        place = np.full(size + 1, -1)
        place[order] = np.arange(len(order))
        return cls(place[parent[order]]), order

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def roots(self) -> Indices:
        return np.flatnonzero(self.parent < 0)

    @cached_property
    def children(self) -> Indices:
        """Every node but the roots. Each also names the branch that feeds it."""
        return np.flatnonzero(self.parent >= 0)

    @cached_property
    def island(self) -> Indices:
        """The place in `roots` of each node's root."""
        return np.cumsum(self.parent < 0) - 1

    @cached_property
    def end(self) -> Indices:
        """The subtree of j is j:end[j]."""
        end = list(range(1, len(self) + 1))
        parent = self.parent.tolist()
        for j in self.children[::-1].tolist():
            end[parent[j]] = max(end[parent[j]], end[j])
        return np.array(end)

    @cached_property
    def _tour(self) -> _EulerTour:
        entering = 2 * np.arange(len(self)) + 1
        leaving = 2 * self.end  # just before the next node is entered
        order = np.concatenate([entering, leaving]).argsort(kind="stable")
        enters = order < len(self)
        return _EulerTour(order % len(self), np.where(enters, 1.0, -1.0), np.flatnonzero(enters))

    @cached_property
    def leaps(self) -> list[Indices]:
        """Binary lifting: each node's ancestor 1, 2, 4, ... branches up, or its root, until only roots would follow."""
        leaps = [np.where(self.parent < 0, np.arange(len(self)), self.parent)]
        while True:
            further = leaps[-1][leaps[-1]]
            if (self.parent[further] < 0).all():
                return leaps
            leaps.append(further)

    def forks(self, some: Indices, others: Indices) -> Indices:
        """The lowest common ancestor of each pair, or -1, as a table. A node counts as its own ancestor.

        In depth-first order it is the least parent of the nodes after the first of the two, up to the second.
        """
        nodes = np.union1d(some, others)
        beyond_all = np.int32(len(self))
        least_between = np.minimum.reduceat(self.parent[1 : nodes[-1] + 1], nodes[:-1]).astype(np.int32)
        is_later = nodes[:-1] >= some[:, None]
        table = np.repeat(some[:, None].astype(np.int32), len(nodes), axis=1)

        onwards = np.minimum.accumulate(np.where(is_later, least_between, beyond_all), axis=1)
        np.minimum(table[:, 1:], onwards, out=table[:, 1:])
        backwards = np.minimum.accumulate(np.where(is_later, beyond_all, least_between)[:, ::-1], axis=1)[:, ::-1]
        np.minimum(table[:, :-1], backwards, out=table[:, :-1])
        return table.take(nodes.searchsorted(others), axis=1)

    def below(self, values: Array) -> Array:
        """Sum over each node's subtree, itself included."""
        running = values.cumsum(axis=0)
        return running.take(self.end - 1, axis=0) - running + values

    def above(self, values: Array) -> Array:
        """Sum over the path from each node to its root, both included."""
        tour = self._tour
        along_tour = (values.take(tour.node, axis=0).T * tour.sign).T
        return along_tour.cumsum(axis=0).take(tour.entry, axis=0)


@dataclass(frozen=True, eq=False)
class Reduction:
    """The nodes that a network reduction keeps: those that are asked for, the roots, and the forks between them.

    Every other node lies on a stretch between two kept nodes, or on a spur.
    """

    kept: Indices
    upper: Indices  # for each node, the place in `kept` of the nearest kept node above
    lower: Indices  # ... of the kept node that ends its stretch, or -1 on a spur of a kept node
    on_stretch: Mask  # whether a node's branch carries the flow to `lower`

    @classmethod
    def of(cls, tree: Tree, wanted: Mask) -> "Reduction":
        wanted = wanted | (tree.parent < 0)
        on_stretch = tree.below(wanted.astype(int)) > 0
        ways_down = np.bincount(tree.parent[tree.children], on_stretch[tree.children], len(tree))
        keep = wanted | (ways_down > 1)
        kept = np.flatnonzero(keep)

        # In depth-first order, the next kept node after a node on a stretch is the one that ends the stretch.
        lower = np.where(on_stretch, np.searchsorted(kept, np.arange(len(tree))), -1).tolist()
        upper = [0] * len(tree)
        is_kept = keep.tolist()
        is_on_stretch = on_stretch.tolist()
        for child, parent in zip(tree.children.tolist(), tree.parent[tree.children].tolist(), strict=True):
            upper[child] = lower[parent] if is_kept[parent] else upper[parent]
            if not is_on_stretch[child] and not is_kept[parent]:
                lower[child] = lower[parent]
        return cls(kept, np.array(upper), np.array(lower), on_stretch)

    @cached_property
    def part(self) -> Indices:
        """A number for each stretch with its spurs and its lower end, and another for each kept node's own spurs."""
        return np.where(self.lower >= 0, self.lower, len(self.kept) + self.upper)
