"""A radial network as a forest of series impedances, with a shunt at each node.

These are the branch-flow equations of Baran and Wu, written at the receiving end. The state x stacks four values for
each node j with parent i and children k: the arriving power P and Q, the squared voltage v, and the squared series
current l.

    P_j + iQ_j = s_j(v_j) + conj(y_j) v_j + sum_k (P_k + iQ_k + z_k l_k)
    v_j = v_i - 2 (r_j P_j + x_j Q_j) - |z_j|^2 l_j
    l_j = (P_j^2 + Q_j^2) / v_j

Where a regulator's transformer feeds a node, that node has no equation for v. The regulated node has the regulator's
instead (see `kinks`), and each branch on the way between the two gives the v of its upper end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Pattern, Reals, Sparse, absolute, sparse, sum_at
from ..._model.network import Network
from ..._model.tree import Tree
from .factors import Elimination
from .nodes import Nodes, act_downwards, nodes_of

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

    nodes: Nodes
    z: Complexes  # series impedance from the parent
    y: Complexes  # shunt admittance
    blocks: Indices  # where P, Q, v and l lie in x, as four rows
    measures: Sparse  # the measured quantities, as rows on x
    metering: _Terms  # the equations for the meters' P and Q
    branch_node: Indices  # each branch's lower node
    series_share: Reals  # its series current, per unit of that node's
    end_node: Indices  # likewise for the current into each end
    end_share: Reals

    @property
    def tree(self) -> Tree:
        return self.nodes.tree

    @cached_property
    def distance(self) -> Reals:
        """The size of the impedance between each node and its slack."""
        return self.tree.above(np.abs(self.z))

    @cached_property
    def abs_measures(self) -> Sparse:
        return absolute(self.measures)

    @cached_property
    def measures_transposed(self) -> Sparse:
        return self.measures.T.tocsr()

    def drop_terms(self, nodes: Indices) -> _Terms:
        """The fall in v along the branch to each of these nodes: three terms for each, in a column."""
        P, Q, v, l = self.blocks[:, nodes]
        z = self.z[nodes]
        return _Terms(np.array([v, v, v]), np.array([P, Q, l]), np.array([2 * z.real, 2 * z.imag, np.abs(z) ** 2]))

    @cached_property
    def _series_terms(self) -> _Terms:
        """The terms that the branches give the equations for P, Q and v."""
        P, Q, v, l = self.blocks
        parent = self.tree.parent
        taps = self.nodes.taps
        drawing = np.setdiff1d(self.tree.children, self.nodes.meters, assume_unique=True)
        below = np.setdiff1d(self.tree.children, np.append(taps.lower, taps.way), assume_unique=True)
        drops = self.drop_terms(below)
        rises = self.drop_terms(taps.way)
        terms: list[tuple[Indices, Indices, Reals | float]] = [
            (P[parent[drawing]], P[drawing], 1.0),
            (P[parent[drawing]], l[drawing], self.z[drawing].real),
            (Q[parent[drawing]], Q[drawing], 1.0),
            (Q[parent[drawing]], l[drawing], self.z[drawing].imag),
            (v[below], v[parent[below]], 1.0),
            (drops.rows, drops.columns, -drops.values),
            (v[parent[taps.way]], v[taps.way], 1.0),
            (v[parent[taps.way]], rises.columns, rises.values),
            self.metering,
        ]
        flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
        return _Terms(*map(np.concatenate, zip(*flat, strict=True)))

    @cached_property
    def _way_drops(self) -> _Terms:
        return self.drop_terms(self.nodes.taps.way)

    @cached_property
    def _pattern(self) -> Pattern:
        P, Q, v, l = self.blocks
        taps = self.nodes.taps
        regulated = v[taps.regulated]
        rows = [self._series_terms.rows, P, Q, l, l, l, regulated, np.tile(regulated[taps.way_regulator], 3)]
        columns = [self._series_terms.columns, v, v, P, Q, v, v[taps.upper], self._way_drops.columns.ravel()]
        return Pattern(np.concatenate(rows), np.concatenate(columns), (self.blocks.size, self.blocks.size))

    def linearised(self, demand_by_v: Complexes, l_by_state: Reals, tap_slopes: Reals | float = 0.0) -> Sparse:
        """The right-hand sides' Jacobian.

        It takes the slopes of each node's demand by v, of its l by P, Q and v, and of each regulator's two kinks.
        """
        values = [self._series_terms.values, demand_by_v.real, demand_by_v.imag, l_by_state.ravel()]
        if taps := self.nodes.taps:
            slopes = np.broadcast_to(tap_slopes, taps.ends.shape)
            values.append((slopes * taps.ends).sum(axis=0))
            values.append((-slopes.sum(axis=0)[taps.way_regulator] * self._way_drops.values).ravel())
        return self._pattern.matrix(np.concatenate(values))

    @cached_property
    def elimination(self) -> Elimination:
        """For the matrices of `linearised`."""
        return Elimination(self.linearised(self.y, np.zeros((3, len(self.y)))))

    @cached_property
    def elimination_of_currents_first(self) -> Elimination:
        """In these factors, the losses are already part of the flows. So they take from an export in modulus too."""
        return Elimination(self.linearised(self.y, np.zeros((3, len(self.y)))), blocks=(3, 0, 1, 2))

    def metered(self, x: Reals) -> Reals:
        """Fill in the meters' readings, in the states that stand in these columns."""
        rows, columns, values = self.metering
        x[rows] = 0.0
        np.add.at(x, rows, values[:, None] * x[columns])
        P, Q, v, l = self.blocks[:, self.nodes.meters]
        x[l] = (x[P] ** 2 + x[Q] ** 2) / x[v]
        return x

    def phasors(self, x: Reals) -> Complexes:
        """The referred voltages of a solution. Along each branch, V_i / V_j = 1 + z conj(S) / v."""
        P, Q, v, _ = x.reshape(4, -1)
        return np.sqrt(v) * np.exp(-1j * self.tree.above(np.angle(1 + self.z * (P - 1j * Q) / v)))


def is_radial(network: Network) -> bool:
    """Whether the branch-flow equations hold: one series impedance to each bus, and only slacks hold a voltage."""
    return bool(
        network.phases is None
        and len(network.held) == len(network.tree.roots)
        and not network.closes_loop.any()
        and np.array_equal(*network.branches.impedance)
        and (np.abs(np.angle(_left_over_ratio(network))) <= _SAME_SHIFT_RAD).all()
        and act_downwards(network)
    )


def _left_over_ratio(network: Network) -> Complexes:
    """A parallel branch with another tap is left with a ratio, which drives a circulating current."""
    start, end = network.branches.ends
    ratio = network.ratio[end] * network.branches.tap / network.ratio[start]
    return np.where(np.abs(ratio - 1) < _SAME_RATIO, 1.0, ratio)


def refer(network: Network) -> Feeder:
    """The feeder of a radial network. A left-over ratio m becomes the usual pi equivalent of an off-nominal tap."""
    branches = network.branches
    nodes = nodes_of(network)
    size = len(nodes)
    child = nodes.ends.max(axis=0, initial=0)
    impedance = branches.impedance[0]
    m = _left_over_ratio(network).real
    referral = np.abs(network.ratio[branches.ends[0]] / branches.tap) ** 2  # of an admittance on the tap's inner side

    series = referral * m / impedance * network.in_tree  # a branch whose ends are fused acts as a shunt
    own_shunt = branches.end_shunt * [np.ones(len(m)), m**2]
    tap_shunt = np.array([1 - m, m * (m - 1)]) / impedance
    end_shunt = (referral * (own_shunt + tap_shunt)).ravel()
    z = np.zeros(size, complex)
    fed = child[network.in_tree]
    z[fed] = 1 / sum_at(child, series, size)[fed]
    y = nodes.from_buses(network.shunt * np.abs(network.ratio) ** 2) + sum_at(nodes.ends.ravel(), end_shunt, size)

    # The current into each end is a V + b I, in the child's voltage and series current.
    share = series * z[child]
    is_upper_end = (nodes.ends < child).ravel()
    to_true = np.abs(network.ratio[branches.ends.ravel()]) ** -1
    a = to_true * end_shunt
    b = to_true * np.where(is_upper_end, np.tile(share, 2) + end_shunt * np.tile(z[child], 2), -np.tile(share, 2))

    # At a winding that is the inner current. The outer one is its meter's.
    blocks = np.arange(4 * size).reshape(4, -1)
    end_node = np.tile(child, 2)
    wound = network.regulators.end * len(branches) + network.regulators.branch
    z_before = is_upper_end[wound] * z[end_node[wound]]
    metering = _metering(blocks[:, nodes.meters], blocks[:, end_node[wound]], a[wound], b[wound], z_before)
    end_node[wound] = nodes.meters
    a[wound] = 0.0
    b[wound] = 1.0

    measures = _measures(network, blocks[:, nodes.of_bus], blocks[:, end_node], a, b, blocks.size)
    series_share = np.abs(share) / np.sqrt(referral)
    return Feeder(nodes, z, y, blocks, measures, metering, child, series_share, end_node, np.abs(b))


def _metering(of_meters: Indices, of_children: Indices, a: Complexes, b: Complexes, z: Complexes) -> _Terms:
    """The power through each winding is (V + z I) conj(a V + b I), which is linear in the state of the child."""
    on_child = np.array([b.conj() + z * a.conj(), 1j * (b.conj() - z * a.conj()), a.conj(), z * b.conj()])
    parts = np.broadcast_arrays(of_meters[:2, None], of_children, np.array([on_child.real, on_child.imag]))
    return _Terms(*(part.ravel() for part in parts))


def _measures(network: Network, of_buses: Indices, of_ends: Indices, a: Complexes, b: Complexes, size: int) -> Sparse:
    """The squared voltages, the squared end currents |a V + b I|^2, and the exchange, as rows on x."""
    cross = 2 * a * b.conj()
    on_child = np.array([cross.real, -cross.imag, np.abs(a) ** 2, np.abs(b) ** 2])
    exchange = of_buses[:2, network.tree.roots].ravel()
    first_current = len(network)
    first_exchange = first_current + len(a)
    entries = [
        (np.arange(len(network)), of_buses[2], np.abs(network.ratio) ** 2),
        (first_current + np.arange(len(a)), of_ends, on_child),
        (first_exchange + np.arange(len(exchange)), exchange, 1.0),
    ]
    return sparse(entries, (first_exchange + len(exchange), size))
