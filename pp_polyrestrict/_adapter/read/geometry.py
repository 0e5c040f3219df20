"""Where the buses are, for drawing."""

import json
from collections.abc import Iterable

import numpy as np

from ..._model.arrays import Indices, Reals, sum_at
from ..check.schema import OUTAGE_TABLES, SWITCHED, TABLES
from .reading import Reading
from .switches import controllable_switches


def distance_km(reading: Reading) -> Reals:
    """The length of line between each node and its slack."""
    converted = reading.source.grid.converted
    network = reading.problem.network
    lines = np.flatnonzero((converted.branch_et == "line") & network.in_tree[: len(converted.tap)])
    length = reading.columns("line", "length_km")[converted.branch_row[lines]]
    fed_node = network.branch_bus[lines]
    in_parallel = np.maximum(np.bincount(fed_node, minlength=len(network)), 1)
    return network.tree.above(sum_at(fed_node, length, len(network)) / in_parallel)


def bus_positions(reading: Reading) -> tuple[Reals, bool]:
    """The (x, y) of each bus, and whether they are the net's own. If it has none, they lay the tree out sideways."""
    node = reading.source.grid.bus_node
    given = np.array([_coordinates(cell) for cell in reading.columns("bus", "geo", None)])
    if np.isfinite(given[node >= 0]).all():
        return given, True
    # Each leaf has a line of its own, and every other bus lies in the middle of the leaves behind it.
    tree = reading.problem.network.tree
    is_leaf = (tree.end == np.arange(len(tree)) + 1).astype(float)
    leaves_before = np.cumsum(is_leaf) - is_leaf
    line = leaves_before + (tree.below(is_leaf) - 1) / 2
    depth = tree.above(np.ones(len(tree)))
    by_node = np.column_stack([depth, -line])
    return np.where(node[:, None] >= 0, by_node[node], np.nan), False


def _coordinates(cell: object) -> tuple[float, float]:
    try:
        x, y = json.loads(str(cell))["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        return np.nan, np.nan


def bus_links(reading: Reading) -> Indices:
    """The pairs of rows of net.bus that a live branch or a closed switch joins, as (links, 2)."""
    node = reading.source.grid.bus_node
    network = reading.problem.network
    parent = network.tree.parent
    live = np.flatnonzero(node >= 0)
    # A star point has no bus, and nor has the extra entry, which stands for the parent of a slack.
    first_bus = np.full(len(network) + 1, -1)
    first_bus[node[live[::-1]]] = live[::-1]

    parent_bus = first_bus[parent]
    behind_star_point = (parent_bus < 0) & (parent >= 0)
    parent_bus = np.where(behind_star_point, first_bus[parent[parent]], parent_bus)
    along_tree = np.column_stack([first_bus[:-1], parent_bus])
    closing_loops = first_bus[network.branches.ends[:, network.closes_loop].T % len(network)]
    fused = np.column_stack([live, first_bus[node[live]]])
    links = np.vstack([along_tree, closing_loops, fused])
    return links[(links >= 0).all(axis=1)]


def branch_buses(reading: Reading, branches: Iterable[tuple[str, int]]) -> Indices:
    """The rows of net.bus at the first two ends of each (et, element), as (branches, 2), or -1 for none such."""
    columns = reading.columns
    buses = []
    for et, element in branches:
        if et in OUTAGE_TABLES and element in columns.index(et):
            row = columns.index(et).get_loc(element)
            buses.append([columns.index("bus").get_loc(columns(et, end)[row]) for end in TABLES[et].buses[:2]])
        else:
            buses.append([-1, -1])
    return np.array(buses, int).reshape(-1, 2)


def tie_buses(reading: Reading) -> Indices:
    """The pairs of rows of net.bus that a controllable switch keeps apart, as (ties, 2)."""
    columns = reading.columns
    is_open = controllable_switches(columns) & ~columns("switch", "closed").astype(bool)
    kind, bus, element = (columns("switch", name)[is_open] for name in ("et", "bus", "element"))
    is_coupler = kind == "b"
    couplers = np.column_stack([columns.index("bus").get_indexer(end[is_coupler]) for end in (bus, element)])
    branches = dict.fromkeys(zip((SWITCHED[code] for code in kind[~is_coupler]), element[~is_coupler], strict=True))
    return np.vstack([couplers, branch_buses(reading, branches)])
