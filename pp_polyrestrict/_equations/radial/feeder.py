"""A radial network as a forest of series impedances, with a shunt at each node.

The state x stacks four values for each node j with parent i and children k: the arriving power P and Q, the squared
voltage v, and the squared series current l.

    P_j + iQ_j = s_j(v_j) + conj(y_j) v_j + sum_k (P_k + iQ_k + z_k l_k)
    v_j = v_i - 2 (r_j P_j + x_j Q_j) - |z_j|^2 l_j
    l_j = (P_j^2 + Q_j^2) / v_j
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Pattern, Sparse, absolute, sparse, sum_at
from ..._model.network import Network
from ..._model.tree import Tree
from .factors import Elimination


@dataclass(frozen=True, eq=False)
class Feeder:
    """The network referred through every transformer ratio and phase shift, with parallel branches merged.

    A root is a slack. It hangs on a branch with z = 0, so the power that arrives there is the grid exchange.
    """

    tree: Tree
    z: Array  # series impedance from the parent
    y: Array  # shunt admittance
    blocks: Array  # the positions in x of P, Q, v and l, as four rows
    measures: Sparse  # the measured quantities, as rows on x
    series_share: Array  # each branch's series current, per unit of that of its lower node
    end_share: Array  # likewise the current into each end

    @cached_property
    def abs_measures(self) -> Sparse:
        return absolute(self.measures)

    @cached_property
    def measures_transposed(self) -> Sparse:
        return self.measures.T.tocsr()

    @cached_property
    def _series_terms(self) -> tuple[Array, ...]:
        """The rows, columns and values of the terms that the branches give the equations for P, Q and v."""
        (P, Q, v, l), k = self.blocks, self.tree.children
        j, z, one = self.tree.parent[k], self.z[k], np.ones(len(k))
        terms = [
            *((P[j], P[k], one), (P[j], l[k], z.real), (Q[j], Q[k], one), (Q[j], l[k], z.imag)),
            *((v[k], v[j], one), (v[k], P[k], -2 * z.real), (v[k], Q[k], -2 * z.imag), (v[k], l[k], -(np.abs(z) ** 2))),
        ]
        return tuple(map(np.concatenate, zip(*terms, strict=True)))

    @cached_property
    def _pattern(self) -> Pattern:
        (P, Q, v, l), (rows, columns, _) = self.blocks, self._series_terms
        rows, columns = np.concatenate([rows, P, Q, l, l, l]), np.concatenate([columns, v, v, P, Q, v])
        return Pattern(rows, columns, (self.blocks.size,) * 2)

    def linearised(self, per_v: Array, l_slopes: Array) -> Sparse:
        """The right-hand sides' derivatives by x, given that of each node's demand by v, and those of l by P, Q, v."""
        return self._pattern.matrix(np.concatenate([self._series_terms[2], per_v.real, per_v.imag, l_slopes.ravel()]))

    @cached_property
    def elimination(self) -> Elimination:
        """For the matrices of `linearised`."""
        return Elimination(self.linearised(self.y, np.zeros((3, len(self.y)))))


def _mismatch(network: Network) -> Array:
    """A parallel branch with another tap is left with a ratio, which drives a circulating current."""
    start, end = network.branches.ends
    mismatch = network.ratio[end] * network.branches.tap / network.ratio[start]
    return np.where(np.abs(mismatch - 1) < 1e-11, 1.0, mismatch)


def is_radial(network: Network) -> bool:
    """Whether the branch-flow equations hold: one series impedance to each bus, and only slacks hold a voltage."""
    return bool(
        network.phases is None
        and len(network.held) == len(network.tree.roots)
        and not network.closes_loop.any()
        and np.array_equal(*network.branches.impedance)
        and (np.abs(np.angle(_mismatch(network))) <= 1e-9).all()
    )


def refer(network: Network) -> Feeder:
    tree, branches, ratio, size = network.tree, network.branches, network.ratio, len(network)
    ends, impedance, child = branches.ends, branches.impedance[0], network.branch_bus
    m, inner = _mismatch(network).real, np.abs(ratio[ends[0]] / branches.tap) ** 2
    series = inner * m / impedance * network.in_tree  # a branch whose ends are fused acts as a shunt
    end_shunt = inner * (branches.end_shunt * [np.ones(len(m)), m**2] + np.array([1 - m, m * (m - 1)]) / impedance)
    z = np.zeros(size, complex)
    z[tree.children] = 1 / sum_at(child, series, size)[tree.children]
    y = network.shunt * np.abs(ratio) ** 2 + sum_at(ends.ravel(), end_shunt.ravel(), size)

    # The current into each end is a V + b I, in the child's voltage and series current.
    through, j, true = np.tile(series * z[child], 2), np.tile(child, 2), np.abs(ratio[ends.ravel()]) ** -2
    a = end_shunt.ravel()
    b = np.where((ends < child).ravel(), through + a * z[j], -through)
    cross, blocks = 2 * a * b.conj(), np.arange(4 * size).reshape(4, -1)
    parts = np.array([cross.real, -cross.imag, np.abs(a) ** 2, np.abs(b) ** 2])
    exchange = blocks[:2, tree.roots].ravel()
    entries = [
        (np.arange(size), blocks[2], np.abs(ratio) ** 2),
        (size + np.arange(len(a)), blocks[:, j], parts * true),
        (size + len(a) + np.arange(len(exchange)), exchange, 1.0),
    ]
    measures = sparse(entries, (size + len(a) + len(exchange), 4 * size))
    return Feeder(tree, z, y, blocks, measures, np.abs(series * z[child]) / np.sqrt(inner), np.abs(b) * np.sqrt(true))
