"""A radial network as a forest of series impedances, with a shunt at each node.

These are the branch-flow equations of Baran and Wu, written at the receiving end. The state x stacks four values for
each node j with parent i and children k: the arriving power P and Q, the squared voltage v, and the squared series
current l.

    P_j + iQ_j = s_j(v_j) + conj(y_j) v_j + sum_k (P_k + iQ_k + z_k l_k)
    v_j = v_i - 2 (r_j P_j + x_j Q_j) - |z_j|^2 l_j
    l_j = (P_j^2 + Q_j^2) / v_j
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Pattern, Reals, Sparse, absolute, sparse, sum_at
from ..._model.network import Network
from ..._model.tree import Tree
from .factors import Elimination

_SAME_RATIO = 1e-11  # two ratios that differ by less are equal but for rounding
_SAME_SHIFT_RAD = 1e-9  # likewise two phase shifts


class _Terms(NamedTuple):
    rows: Indices
    columns: Indices
    values: Reals


@dataclass(frozen=True, eq=False)
class Feeder:
    """The network referred through every transformer ratio and phase shift, with parallel branches merged.

    A root is a slack. It hangs on a branch with z = 0, so the power that arrives there is the grid exchange.
    """

    tree: Tree
    z: Complexes  # series impedance from the parent
    y: Complexes  # shunt admittance
    blocks: Indices  # where P, Q, v and l lie in x, as four rows
    measures: Sparse  # the measured quantities, as rows on x
    series_share: Reals  # each branch's series current, per unit of that of its lower node
    end_share: Reals  # likewise the current into each end

    @cached_property
    def abs_measures(self) -> Sparse:
        return absolute(self.measures)

    @cached_property
    def measures_transposed(self) -> Sparse:
        return self.measures.T.tocsr()

    @cached_property
    def _series_terms(self) -> _Terms:
        """The terms that the branches give the equations for P, Q and v."""
        P, Q, v, l = self.blocks
        child = self.tree.children
        parent = self.tree.parent[child]
        z = self.z[child]
        one = np.ones(len(child))
        terms = [
            (P[parent], P[child], one),
            (P[parent], l[child], z.real),
            (Q[parent], Q[child], one),
            (Q[parent], l[child], z.imag),
            (v[child], v[parent], one),
            (v[child], P[child], -2 * z.real),
            (v[child], Q[child], -2 * z.imag),
            (v[child], l[child], -(np.abs(z) ** 2)),
        ]
        return _Terms(*map(np.concatenate, zip(*terms, strict=True)))

    @cached_property
    def _pattern(self) -> Pattern:
        P, Q, v, l = self.blocks
        rows = np.concatenate([self._series_terms.rows, P, Q, l, l, l])
        columns = np.concatenate([self._series_terms.columns, v, v, P, Q, v])
        return Pattern(rows, columns, (self.blocks.size, self.blocks.size))

    def linearised(self, demand_by_v: Complexes, l_by_state: Reals) -> Sparse:
        """The right-hand sides' Jacobian, given the slopes of each node's demand by v, and of its l by P, Q and v."""
        values = [self._series_terms.values, demand_by_v.real, demand_by_v.imag, l_by_state.ravel()]
        return self._pattern.matrix(np.concatenate(values))

    @cached_property
    def elimination(self) -> Elimination:
        """For the matrices of `linearised`."""
        return Elimination(self.linearised(self.y, np.zeros((3, len(self.y)))))


def is_radial(network: Network) -> bool:
    """Whether the branch-flow equations hold: one series impedance to each bus, and only slacks hold a voltage."""
    return bool(
        network.phases is None
        and len(network.held) == len(network.tree.roots)
        and not network.closes_loop.any()
        and np.array_equal(*network.branches.impedance)
        and (np.abs(np.angle(_left_over_ratio(network))) <= _SAME_SHIFT_RAD).all()
    )


def _left_over_ratio(network: Network) -> Complexes:
    """A parallel branch with another tap is left with a ratio, which drives a circulating current."""
    start, end = network.branches.ends
    ratio = network.ratio[end] * network.branches.tap / network.ratio[start]
    return np.where(np.abs(ratio - 1) < _SAME_RATIO, 1.0, ratio)


def refer(network: Network) -> Feeder:
    """The feeder of a radial network. A left-over ratio m becomes the usual pi equivalent of an off-nominal tap."""
    branches = network.branches
    tree = network.tree
    size = len(network)
    child = network.branch_bus
    impedance = branches.impedance[0]
    m = _left_over_ratio(network).real
    referral = np.abs(network.ratio[branches.ends[0]] / branches.tap) ** 2  # of an admittance on the tap's inner side

    series = referral * m / impedance * network.in_tree  # a branch whose ends are fused acts as a shunt
    own_shunt = branches.end_shunt * [np.ones(len(m)), m**2]
    tap_shunt = np.array([1 - m, m * (m - 1)]) / impedance
    end_shunt = (referral * (own_shunt + tap_shunt)).ravel()
    z = np.zeros(size, complex)
    z[tree.children] = 1 / sum_at(child, series, size)[tree.children]
    y = network.shunt * np.abs(network.ratio) ** 2 + sum_at(branches.ends.ravel(), end_shunt, size)

    # The current into each end is a V + b I, in the child's voltage and series current.
    share = series * z[child]
    is_upper_end = (branches.ends < child).ravel()
    to_true = np.abs(network.ratio[branches.ends.ravel()]) ** -1
    a = to_true * end_shunt
    b = to_true * np.where(is_upper_end, np.tile(share, 2) + end_shunt * np.tile(z[child], 2), -np.tile(share, 2))

    blocks = np.arange(4 * size).reshape(4, -1)
    return Feeder(tree, z, y, blocks, _measures(network, blocks, a, b), np.abs(share) / np.sqrt(referral), np.abs(b))


def _measures(network: Network, blocks: Indices, a: Complexes, b: Complexes) -> Sparse:
    """The squared voltages, the squared end currents |a V + b I|^2, and the exchange, as rows on x."""
    cross = 2 * a * b.conj()
    on_child = np.array([cross.real, -cross.imag, np.abs(a) ** 2, np.abs(b) ** 2])
    exchange = blocks[:2, network.tree.roots].ravel()
    first_current = len(network)
    first_exchange = first_current + len(a)
    entries = [
        (np.arange(len(network)), blocks[2], np.abs(network.ratio) ** 2),
        (first_current + np.arange(len(a)), blocks[:, network.current_bus], on_child),
        (first_exchange + np.arange(len(exchange)), exchange, 1.0),
    ]
    return sparse(entries, (first_exchange + len(exchange), blocks.size))
