"""The nodes of a feeder: its buses, and those that regulators add.

A regulator's windings are one ideal transformer, between a bus and a new *inner* node at which their branches end. Each
winding also has a *meter*. That is a leaf on its bus, which draws nothing, and whose P and Q are those through the
winding. So the meter's squared current is exactly that at the winding's outer end.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Indices, Reals
from ..._model.network import Network
from ..._model.tree import Tree


@dataclass(frozen=True, eq=False)
class Taps:
    """Each regulator sets k = v[lower] / v[upper], across a branch with no impedance."""

    upper: Indices
    lower: Indices
    regulated: Indices
    ends: Reals  # (2, regulators): the least and the most k
    exponent: Reals  # the regulator's factor is k to this power
    # The nodes on the way down from each `lower` to its `regulated`, without the first, and whose way each is on.
    way: Indices
    way_regulator: Indices

    def __len__(self) -> int:
        return len(self.lower)

    def factors(self, v: Reals) -> Reals:
        return np.clip(v[self.lower] / v[self.upper], *self.ends) ** self.exponent


@dataclass(frozen=True, eq=False)
class Nodes:
    """Without regulators, the nodes are the buses."""

    tree: Tree
    of_bus: Indices
    bus: Indices  # for each node, the bus whose nominal voltage it has
    flow_bus: Indices  # ... and the bus whose arriving power is like its own
    ends: Indices  # (2, branches): the nodes between which each branch lies
    meters: Indices  # by winding
    taps: Taps

    def __len__(self) -> int:
        return len(self.tree)

    def from_buses(self, values: Array) -> Array:
        """Values by bus as values by node, with 0 at the others."""
        if not self.taps:
            return values
        by_node = np.zeros((len(self), *values.shape[1:]), values.dtype)
        by_node[self.of_bus] = values
        return by_node

    def at_buses(self, values: Array) -> Array:
        return values[self.of_bus] if self.taps else values

    @cached_property
    def zone(self) -> Indices:
        """For each node, the nearest regulator on its way to the slack, or -1."""
        zone = np.full(len(self), -1)
        for regulator in self.taps.lower.argsort():
            first = self.taps.lower[regulator]
            zone[first : self.tree.end[first]] = regulator
        return zone

    @cached_property
    def regulators_in_a_row(self) -> int:
        """The most that lie on any way to a slack."""
        return int(self.tree.above(np.bincount(self.taps.lower, minlength=len(self))).max())


def nodes_of(network: Network) -> Nodes:
    """Those of a network whose regulators `act_downwards`."""
    regulators = network.regulators
    buses = np.arange(len(network))
    if not regulators:
        none = np.zeros(0, int)
        taps = Taps(none, none, none, np.zeros((2, 0)), np.zeros(0), none, none)
        return Nodes(network.tree, buses, buses, buses, network.branches.ends, none, taps)

    fed, outer = _sites(network)
    # In depth-first order, an inner node comes just before the bus that its branches feed, and a meter after its own.
    rank = np.concatenate([3 * buses + 1, 3 * fed, 3 * outer[regulators.regulator] + 2])
    order = rank.argsort(kind="stable")
    of_bus, inner, meters = np.split(order.argsort(), np.cumsum([len(buses), len(regulators)]))

    parent = np.full(len(rank), -1)
    parent[of_bus[network.tree.children]] = of_bus[network.tree.parent[network.tree.children]]
    parent[inner] = parent[of_bus[fed]]
    parent[of_bus[fed]] = inner
    parent[meters] = of_bus[outer[regulators.regulator]]
    ends = of_bus[network.branches.ends]
    ends[regulators.end, regulators.branch] = inner[regulators.regulator]

    lower = np.where(outer == fed, of_bus[fed], inner)
    return Nodes(
        tree=Tree(parent),
        of_bus=of_bus,
        bus=np.concatenate([buses, outer, outer[regulators.regulator]])[order],
        flow_bus=np.concatenate([buses, fed, fed[regulators.regulator]])[order],
        ends=ends,
        meters=meters,
        taps=_taps(network, parent, lower, of_bus[regulators.bus]),
    )


def _sites(network: Network) -> tuple[Indices, Indices]:
    """For each regulator, the bus that one of its branches feeds, and the bus at that branch's winding."""
    regulators = network.regulators
    fed, outer = np.zeros((2, len(regulators)), int)
    fed[regulators.regulator] = network.branch_bus[regulators.branch]
    outer[regulators.regulator] = network.branches.ends[regulators.end, regulators.branch]
    return fed, outer


def _taps(network: Network, parent: Indices, lower: Indices, regulated: Indices) -> Taps:
    regulators = network.regulators
    exponent = np.where(regulators.raises, 0.5, -0.5)
    ends = np.sort(np.array([regulators.least, regulators.most]) ** (1 / exponent), axis=0)
    ways = [_way_down(parent, top, bottom) for top, bottom in zip(lower, regulated, strict=True)]
    way_regulator = np.repeat(np.arange(len(ways)), [len(way) for way in ways])
    return Taps(parent[lower], lower, regulated, ends, exponent, np.concatenate(ways), way_regulator)


def _way_down(parent: Indices, top: int, bottom: int) -> Indices:
    """The nodes after `top`, down to `bottom`, which must lie below it."""
    way = []
    while bottom != top:
        way.append(bottom)
        bottom = parent[bottom]
    return np.array(way[::-1], int)


def act_downwards(network: Network) -> bool:
    """Whether each regulator of a tree feeds its bus through its own windings alone, all at one end of one stretch."""
    regulators = network.regulators
    if not regulators:
        return True
    tree = network.tree
    fed, outer = _sites(network)
    windings = np.bincount(regulators.regulator, minlength=len(regulators))
    in_parallel = np.bincount(network.branch_bus[network.in_tree], minlength=len(network))
    is_one_site = (
        network.in_tree[regulators.branch]
        & (network.branch_bus[regulators.branch] == fed[regulators.regulator])
        & (network.branches.ends[regulators.end, regulators.branch] == outer[regulators.regulator])
    )
    on_the_way = tree.above(np.bincount(fed, minlength=len(network)))
    is_in_charge = (
        (windings > 0)
        & (windings == in_parallel[fed])
        & (fed <= regulators.bus)
        & (regulators.bus < tree.end[fed])
        & (on_the_way[regulators.bus] == on_the_way[fed])
        & (regulators.raises == (outer == fed))
    )
    return bool(is_one_site.all() and is_in_charge.all())
