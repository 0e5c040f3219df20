"""Fold the nodes that no set-point acts on into their neighbours, to make a step's program small."""

from dataclasses import dataclass

import numpy as np

from .._model.arrays import Array, Sparse, scaled, sparse
from .._model.factors import Factors
from .._model.problem import Problem

_TOO_FEW_TO_PAY = 40


@dataclass(frozen=True, eq=False)
class Folding:
    """The kept nodes are slacks, nodes with a free unit or a constant-current load, and forks between those.

    Every other node lies on a stretch between two kept nodes, or on a passive spur. Its state is linear in v of the
    kept node above it, and in P, Q, v and the remainder of the kept node below.
    """

    kept: Array
    upper: Array  # for each node, the position in `kept` of the nearest kept node above
    lower: Array  # ... of the kept node that ends its stretch, or -1 on a spur of a kept node
    on_stretch: Array  # whether a node's branch carries the flow to `lower`

    @property
    def states(self) -> Array:
        """The positions in x of the kept P, Q and v."""
        return (self.kept + len(self.upper) * np.arange(3)[:, None]).ravel()

    def expand(self, M: Sparse, share: float, first: int, first_h: int, width: int) -> Sparse:
        """The map from a program's variables to a solution x of x = M x + share * (h on the rows of l).

        The kept states are the columns from `first` on, and the kept nodes' h those from `first_h` on.
        """
        nodes, count, states = len(self.upper), len(self.kept), self.states
        folded = np.ones(4 * nodes)
        folded[states] = 0.0
        # Stretches do not touch each other, so five right-hand sides serve them all at once.
        links = scaled(M, folded, 1 - folded).tocoo()
        from_below = self.kept[self.lower[links.row % nodes]] == links.col % nodes
        from_below &= self.lower[links.row % nodes] >= 0
        sources = np.zeros((4 * nodes, 5))
        np.add.at(sources, (links.row, np.where(from_below, links.col // nodes, 3)), links.data)
        sources[3 * nodes :, 4] = share * self.on_stretch
        response = Factors(scaled(M, folded, folded)).solve(sources)
        lower, upper = np.tile(self.lower, 4), np.tile(self.upper, 4)
        columns = [first + k * count + lower for k in range(3)] + [first + 2 * count + upper, first_h + lower]
        rows, which = np.nonzero(response)
        entries = (rows, np.array(columns)[which, rows], response[rows, which])
        return sparse([entries, (states, first + np.arange(3 * count), 1.0)], (4 * nodes, width))


def fold(problem: Problem, keep_all: bool = False) -> Folding:
    tree, units = problem.feeder.tree, problem.units
    acted_on = (problem.demand.current != 0) | (tree.parent < 0)
    # A free slack voltage changes the current in every branch.
    acted_on |= keep_all or len(tree) < _TOO_FEW_TO_PAY or bool((units.free >= 2 * len(units)).any())
    acted_on[np.tile(units.node, 2)[units.free[units.free < 2 * len(units)]]] = True
    on_stretch = tree.below(acted_on.astype(int)) > 0
    ways_down = np.bincount(tree.parent[tree.children], on_stretch[tree.children], len(tree))
    keep = acted_on | (ways_down > 1)
    kept = np.flatnonzero(keep)
    # In depth-first order, the next kept node after a node on a stretch is the one that ends the stretch.
    lower = np.where(on_stretch, np.searchsorted(kept, np.arange(len(tree))), -1).tolist()
    upper = [0] * len(tree)
    is_kept, is_stretch = keep.tolist(), on_stretch.tolist()
    for j, i in zip(tree.children.tolist(), tree.parent[tree.children].tolist(), strict=True):
        upper[j] = lower[i] if is_kept[i] else upper[i]
        if not is_stretch[j] and not is_kept[i]:
            lower[j] = lower[i]
    return Folding(kept, np.array(upper), np.array(lower), on_stretch)
