"""A forest of series impedances with a shunt at each node."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, Sparse, sparse


@dataclass(frozen=True, eq=False)
class Tree:
    """A forest in depth-first order, so that each subtree is a slice. A root's parent is -1."""

    parent: Array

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
    def _enter_and_leave(self) -> Sparse:
        nodes = np.arange(len(self))
        return sparse([(nodes, nodes, 1.0), (self.end, nodes, -1.0)], (len(self) + 1, len(self)))[:-1]

    def below(self, values: Array) -> Array:
        """Sum over each node's subtree, itself included."""
        running = np.cumsum(values, axis=0)
        return running[self.end - 1] - running + values

    def above(self, values: Array) -> Array:
        """Sum over the path from each node to its root, both included."""
        return np.cumsum(self._enter_and_leave @ values, axis=0)


@dataclass(frozen=True, eq=False)
class Feeder:
    """The passive net in per unit, referred through every transformer ratio and phase shift.

    A root is a slack. It hangs on a branch with z = 0, so the power that arrives there is the grid exchange.
    """

    tree: Tree
    z: Array  # series impedance from the parent
    y: Array  # shunt admittance
    ratio: Array  # true voltage = ratio * referred voltage
    base_mva: float

    def __len__(self) -> int:
        return len(self.tree)

    @cached_property
    def capacity(self) -> Array:
        """The power that would move each node's voltage by about a fifth. It only serves to scale things."""
        distance = self.tree.above(np.abs(self.z))
        distance[self.tree.roots] = 0.0
        return np.divide(0.2, distance, out=np.full(len(self), np.inf), where=distance > 0)

    def impedance_matrix(self, extra_shunt: Array | float = 0.0) -> tuple[Array, Array]:
        """The dense Z over `tree.children`, and their no-load voltages for slacks at 1. Both are referred."""
        nodes = self.tree.children
        on_path = self.tree.below(np.eye(len(self)))[:, nodes]
        common_path = self.tree.above(self.z[:, None] * on_path)[nodes]
        loaded = np.eye(len(nodes)) + common_path * (self.y + extra_shunt)[nodes]
        solved = np.linalg.solve(loaded, np.column_stack([common_path, np.ones(len(nodes))]))
        return solved[:, :-1], solved[:, -1]
