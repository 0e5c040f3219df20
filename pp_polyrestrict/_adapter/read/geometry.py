"""Where the buses are, for drawing."""

import json

import numpy as np

from ..._model.arrays import Array, sum_at
from .reading import Reading


def distance_km(reading: Reading) -> Array:
    """The length of line between each node and its slack."""
    case, network = reading.source.grid.case, reading.problem.network
    lines = np.flatnonzero((case.branch_et == "line") & network.in_tree[: len(case.tap)])
    length, node = reading.columns("line", "length_km")[case.branch_position[lines]], network.branch_bus[lines]
    in_parallel = np.maximum(np.bincount(node, minlength=len(network)), 1)
    return network.tree.above(sum_at(node, length, len(network)) / in_parallel)


def bus_positions(reading: Reading) -> tuple[Array, bool]:
    """The (x, y) of each bus, and whether they are the net's own. If it has none, they lay the tree out sideways."""
    node, tree = reading.source.grid.bus_node, reading.problem.network.tree
    given = np.array([_point(cell) for cell in reading.columns("bus", "geo", None)])
    if np.isfinite(given[node >= 0]).all():
        return given, True
    is_leaf = (tree.end == np.arange(len(tree)) + 1).astype(float)
    row = np.cumsum(is_leaf) - is_leaf + (tree.below(is_leaf) - 1) / 2
    return np.vstack([np.column_stack([tree.above(np.ones(len(tree))), -row]), [np.nan, np.nan]])[node], False


def _point(cell: object) -> tuple[float, float]:
    try:
        x, y = json.loads(str(cell))["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        return np.nan, np.nan


def bus_links(reading: Reading) -> Array:
    """The pairs of rows of net.bus that a live branch or a closed switch joins, as (links, 2)."""
    node, tree = reading.source.grid.bus_node, reading.problem.network.tree
    live = np.flatnonzero(node >= 0)
    first = np.full(len(tree) + 1, -1)
    first[node[live[::-1]]] = live[::-1]
    above = first[tree.parent]
    above = np.where((above < 0) & (tree.parent >= 0), first[tree.parent[tree.parent]], above)  # across a star point
    network = reading.problem.network
    closing = first[network.branches.ends[:, network.closes_loop].T % len(tree)]
    links = np.vstack([np.column_stack([first[:-1], above]), closing, np.column_stack([live, first[node[live]]])])
    return links[(links >= 0).all(axis=1)]
