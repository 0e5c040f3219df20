"""A net with other connections, from one that is already converted.

To take a branch out, to open one of its ends or to fuse two buses changes no other branch. So the balanced network
follows exactly, and each node that no slack reaches any more goes. The zero sequence of a three-phase network does not
follow so simply, and is converted afresh.
"""

import copy
import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import UnsupportedNetError
from ..._model.arrays import Indices, Mask, Reals, sum_at
from ..._model.network import Branches, Network
from ..._model.tree import Tree
from ..private import Converted
from .columns import Columns, Key
from .demand import node_shares, scaled_rows
from .layout import Layout
from .network import Grid, build_phase_grid
from .reading import Source
from .regulators import regulate
from .sources import Holding, Sources, find_sources

_FEW_NODES = 150  # up to this many, a loop in Python finds the tree sooner than scipy checks its input
_HALF_SUPPLIED = "only one of its ends is supplied, yet pp.runpp would let it carry power. Leave that outage out."


class Rewired(NamedTuple):
    grid: Grid  # in which only the slacks hold their voltage so far
    order: Indices  # for each node, its number before. An open end that is new has a number beyond those
    node: Indices  # for each node before, its new number or -1. An extra entry maps -1 to -1
    kept: Mask  # for each branch before


def rewire(grid: Grid, kept: Mask, open_ends: Mask | None = None, fused_to: Indices | None = None) -> Rewired:
    """The balanced grid with only some of its branches.

    The values are the network's and not the conversion's, as only those follow a chosen tap or shunt.

    Args:
        grid: The grid before.
        kept: The branches that stay, if a slack reaches them.
        open_ends: The ends, as (2, branches), that get a node of their own, as in pandapower behind an open switch.
        fused_to: For each node, the node that it becomes a part of.
    """
    network = grid.network
    branches = network.branches
    size = len(network)
    ends = branches.ends
    roots = network.tree.roots
    base_kv = grid.converted.base_kv[grid.converted_row]
    keeps_tree = open_ends is None and fused_to is None and not network.in_tree[~kept].any()
    if fused_to is None:
        fused_to = np.arange(size)
    ends = fused_to[ends]
    if open_ends is not None:
        base_kv = np.append(base_kv, base_kv[ends[open_ends]])
        ends[open_ends] = np.arange(size, len(base_kv))

    if keeps_tree:
        tree = network.tree
        order = np.arange(size)
    else:
        spanning = _small_spanning_tree if size <= _FEW_NODES else Tree.spanning
        tree, order = spanning(ends[:, kept], np.abs(branches.impedance[0, kept]), fused_to[roots], len(base_kv))
    place = np.full(len(base_kv), -1)
    place[order] = np.arange(len(order))
    node = np.append(place[fused_to], -1)
    kept = kept & (place[ends[0]] >= 0)
    angle = np.zeros(len(order))
    angle[node[roots]] = network.slack_angle

    converted = Converted(
        bus_row=node[grid.bus_node],
        base_kv=base_kv[order],
        demand=sum_at(fused_to, grid.other_demand, len(base_kv))[order],
        shunt=sum_at(fused_to, network.shunt, len(base_kv))[order],
        ends=place[ends[:, kept]],
        impedance=branches.impedance[:, kept],
        end_shunt=branches.end_shunt[:, kept],
        tap=branches.tap[kept],
        branch_et=grid.converted.branch_et[kept],
        branch_row=grid.converted.branch_row[kept],
        winding=grid.converted.winding[kept],
    )
    new_network = Network(
        base_mva=network.base_mva,
        tree=tree,
        branches=Branches(converted.ends, converted.impedance, converted.end_shunt, converted.tap),
        shunt=converted.shunt,
        slack_angle=angle[tree.roots],
        held=tree.roots,
    )
    new_grid = Grid(
        network=new_network,
        converted=converted,
        bus_node=converted.bus_row,
        element_node={table: node[nodes] for table, nodes in grid.element_node.items()},
        other_demand=converted.demand,
        converted_row=np.arange(len(order)),
        element_port={table: node[ports] for table, ports in grid.element_port.items()},
    )
    return Rewired(new_grid, order, node, kept)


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


def phase_grid(source: Source, columns: Columns) -> Grid:
    """The three-phase grid, with the branches and switches as these columns have them."""
    net = copy.copy(columns.net)
    for table, column in filter(_is_a_connection, columns.replaced):
        net[table] = net[table].assign(**{column: columns(table, column)})
    return build_phase_grid(net, source.options, [])


def _is_a_connection(key: Key) -> bool:
    return key[1] in ("in_service", "closed")


def source_on(intact: Source, columns: Columns, grid: Grid, is_estimate: bool = False) -> Source:
    """What is read once for a rewired grid. u keeps its layout, but grows by any voltage that is newly held.

    A grid that only serves an estimate may have regulators that are not modelled. They move in step, or stand still.
    """
    purpose = intact.purpose
    half_supplied = (grid.element_node["dcline"] >= 0).sum(axis=0) == 1
    if half_supplied.any():
        raise UnsupportedNetError(columns.faults("dcline", half_supplied, _HALF_SUPPLIED))
    if not (purpose.dispatch and purpose.limits):
        columns = _with_scaled_units_fixed(intact, columns, grid)
    grid, sources = find_sources(grid, columns, _holding(intact), purpose.enforce_sn_mva)
    refusals = list(sources.refusals(columns, intact.options))
    grid, regulation = regulate(intact.regulation, grid, columns, sources, [] if is_estimate else refusals)
    shares = node_shares(grid, columns, sources, intact.options, refusals)
    if refusals:  # of buses that are newly fused or supplied
        raise UnsupportedNetError(refusals)
    return replace(
        intact,
        columns=columns,
        grid=grid,
        sources=sources,
        layout=Layout.of(grid, columns),
        shares=shares,
        regulation=regulation,
        intact=intact.voltages_for(_intact_holders(intact.sources, sources)),
    )


def _with_scaled_units_fixed(intact: Source, columns: Columns, grid: Grid) -> Columns:
    """As `fix_scaled_units`, for the units that switching puts beside a voltage-dependent load. These leave u."""
    scaled = scaled_rows(grid, columns, intact.options)
    cells = {(table, "controllable"): columns(table, "controllable") & ~rows for table, rows in scaled.items()}
    return columns.replacing(cells) if cells else columns


def _holding(intact: Source) -> Holding:
    """A gen holds its voltage if it did so before, whether the net is radial or not. So u keeps its meaning."""
    sources = intact.sources
    if intact.purpose.holding != "where_useful":
        return intact.purpose.holding
    return "always" if (sources.held | ~sources.has_free_q(intact.columns)).all() else "never"


def _intact_holders(intact: Sources, rewired: Sources) -> Indices:
    """For each port that is held, its place among those of the intact net, or -1."""
    holder_of = dict(zip(zip(intact.kind, intact.table_row, strict=True), intact.holder, strict=True))
    places = np.full(rewired.holder.max() + 1, -1)
    for k in np.flatnonzero(rewired.held):
        port = rewired.holder[k]
        places[port] = max(places[port], holder_of.get((rewired.kind[k], rewired.table_row[k]), -1))
    return places
