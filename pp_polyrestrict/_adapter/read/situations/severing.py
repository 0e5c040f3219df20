"""The net after an outage.

To take a branch out of service changes no other branch and fuses no buses. So the balanced network follows exactly
from the intact one: its branch goes, and with it each node that no slack reaches any more. The zero sequence of a
three-phase network does not follow so simply, and is converted afresh.
"""

import copy
import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...._errors import UnsupportedNetError
from ...._model.arrays import Indices, Mask, Reals
from ...._model.network import Branches, Network
from ...._model.tree import Tree
from ...private import Converted
from ..columns import Columns
from ..demand import node_shares
from ..layout import Layout
from ..network import Grid, build_phase_grid
from ..reading import IntactVoltages, Source
from ..sources import Sources, find_sources
from .emergency import EmergencyLimits
from .outages import Outage
from .renumbering import Renumbering

_FEW_NODES = 150  # up to this many, a loop in Python finds the tree sooner than scipy checks its input
_HALF_SUPPLIED = "only one of its ends is supplied, yet pp.runpp would let it carry power. Leave that outage out."


class Severed(NamedTuple):
    """What is read once for an outage."""

    source: Source  # with the intact net's layout of u
    renumbering: Renumbering | None  # if that is all it takes to get its readings


def emergency_source(source: Source, emergency: EmergencyLimits, assumes_voltages: bool) -> Source:
    """The intact net with the limits that hold after an outage, and with no cost."""
    columns = source.columns.replacing(emergency.cells(source.columns))
    columns.origins = emergency.origins
    columns.assumes_voltages = assumes_voltages
    return replace(source, columns=columns, prices=None)


def sever(intact: Source, outage: Outage) -> Severed:
    """Take a branch out of the `emergency_source`."""
    purpose = intact.purpose
    in_service = intact.columns(outage.et, "in_service").copy()
    in_service[outage.row] = False
    columns = intact.columns.replacing({(outage.et, "in_service"): in_service})
    if purpose.three_phase:
        grid = _phase_grid(intact, columns, outage)
    else:
        grid, renumbering = _balanced_grid(intact.grid, outage)
        if renumbering.keeps_every_node:
            return Severed(renumbering.source(intact, columns, grid), renumbering)

    half_supplied = (grid.element_node["dcline"] >= 0).sum(axis=0) == 1
    if half_supplied.any():
        raise UnsupportedNetError(columns.faults("dcline", half_supplied, _HALF_SUPPLIED))
    grid, sources = find_sources(grid, columns, purpose.holding, purpose.enforce_sn_mva)
    source = replace(
        intact,
        columns=columns,
        grid=grid,
        sources=sources,
        layout=Layout.of(grid, columns),
        shares=node_shares(grid, columns, sources, intact.options, []),  # the intact net has raised any refusal
        intact=IntactVoltages(_intact_holders(intact.sources, sources), intact.limits.voltage.held_vm()),
    )
    return Severed(source, None)


def supplied_after(grid: Grid, outage: Outage) -> Mask:
    """Whether a slack still reaches each of the intact network's buses."""
    network = grid.network
    kept = _other_branches(grid, outage)
    all_ends = network.branches.ends[:, : len(kept)]  # the positive sequence comes first
    ends = all_ends[:, kept]
    below = all_ends[:, ~kept & network.in_tree[: len(kept)]].max(axis=0, initial=0)
    if len(below) == 1:  # its subtree stays supplied if any other branch leads out of it
        is_inside = (np.arange(len(network)) >= below[0]) & (np.arange(len(network)) < network.tree.end[below[0]])
        return ~is_inside | (is_inside[ends[0]] != is_inside[ends[1]]).any()
    if not len(below):
        return np.ones(len(network), bool)
    graph = sp.csr_matrix((np.ones(ends.shape[1]), ends), (len(network), len(network)))
    _, island = connected_components(graph, directed=False)
    return np.isin(island, island[network.tree.roots])


def leaves_a_branch(grid: Grid, outage: Outage) -> bool:
    kept = _other_branches(grid, outage)
    from_end = grid.network.branches.ends[0, : len(kept)]
    return bool(supplied_after(grid, outage)[from_end[kept]].any())


def _other_branches(grid: Grid, outage: Outage) -> Mask:
    return (grid.converted.branch_et != outage.et) | (grid.converted.branch_row != outage.row)


def _balanced_grid(grid: Grid, outage: Outage) -> tuple[Grid, Renumbering]:
    """The values are the network's and not the conversion's, as only those follow a chosen tap or shunt."""
    network = grid.network
    branches = network.branches
    roots = network.tree.roots
    kept = _other_branches(grid, outage)
    tree, order = _tree_of(network, kept)
    node = np.full(len(network) + 1, -1)  # the extra entry maps -1 to -1
    node[order] = np.arange(len(order))
    kept &= node[branches.ends[0]] >= 0

    converted = Converted(
        bus_row=node[grid.bus_node],
        base_kv=grid.converted.base_kv[grid.converted_row[order]],
        demand=grid.other_demand[order],
        shunt=network.shunt[order],
        ends=node[branches.ends[:, kept]],
        impedance=branches.impedance[:, kept],
        end_shunt=branches.end_shunt[:, kept],
        tap=branches.tap[kept],
        branch_et=grid.converted.branch_et[kept],
        branch_row=grid.converted.branch_row[kept],
        winding=grid.converted.winding[kept],
    )
    severed = Network(
        base_mva=network.base_mva,
        tree=tree,
        branches=Branches(converted.ends, converted.impedance, converted.end_shunt, converted.tap),
        shunt=converted.shunt,
        slack_angle=network.slack_angle[np.searchsorted(roots, order[tree.roots])],
        held=tree.roots,
    )
    severed_grid = Grid(
        network=severed,
        converted=converted,
        bus_node=converted.bus_row,
        element_node={table: node[nodes] for table, nodes in grid.element_node.items()},
        other_demand=converted.demand,
        converted_row=np.arange(len(order)),
        element_port={table: node[ports] for table, ports in grid.element_port.items()},
    )
    return severed_grid, Renumbering(order, node, kept)


def _tree_of(network: Network, kept: Mask) -> tuple[Tree, Indices]:
    """The tree of the branches that are kept, and the intact network's nodes in its order."""
    if not network.in_tree[~kept].any():
        return network.tree, np.arange(len(network))
    ends = network.branches.ends[:, kept]
    length = np.abs(network.branches.impedance[0, kept])
    spanning = _small_spanning_tree if len(network) <= _FEW_NODES else Tree.spanning
    return spanning(ends, length, network.tree.roots, len(network))


def _small_spanning_tree(ends: Indices, length: Reals, roots: Indices, size: int) -> tuple[Tree, Indices]:
    """As `Tree.spanning`: Dijkstra's shortest paths from the roots, in depth-first order."""
    links: list[list[tuple[float, int]]] = [[] for _ in range(size)]
    for start, end, distance in zip(*ends.tolist(), length.tolist(), strict=True):
        links[start].append((distance, end))
        links[end].append((distance, start))
    top = size  # the parent of the roots
    children: list[list[int]] = [[] for _ in range(size + 1)]
    is_reached = [False] * size
    queue = [(0.0, root, top) for root in roots.tolist()]
    while queue:
        distance, node, parent = heapq.heappop(queue)
        if not is_reached[node]:
            is_reached[node] = True
            children[parent].append(node)
            for further, other in links[node]:
                heapq.heappush(queue, (distance + further, other, node))

    order: list[int] = []
    parents = []
    pending = [(root, -1) for root in reversed(children[top])]
    while pending:
        node, parent = pending.pop()
        pending += [(child, len(order)) for child in reversed(children[node])]
        order.append(node)
        parents.append(parent)
    return Tree(np.array(parents)), np.array(order)


def _phase_grid(source: Source, columns: Columns, outage: Outage) -> Grid:
    net = copy.copy(columns.net)
    net[outage.et] = net[outage.et].assign(in_service=columns(outage.et, "in_service"))
    return build_phase_grid(net, source.options, [])


def _intact_holders(intact: Sources, severed: Sources) -> Indices:
    """For each voltage that is still held, its place among those of the intact net."""
    holder_of = dict(zip(zip(intact.kind, intact.table_row, strict=True), intact.holder, strict=True))
    places = np.zeros(severed.holder.max() + 1, int)
    for k in np.flatnonzero(severed.held):
        places[severed.holder[k]] = holder_of[severed.kind[k], severed.table_row[k]]
    return places
