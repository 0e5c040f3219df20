"""Name a loop's branches and the switches that would open it."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from ..._model.arrays import Array
from ..check.schema import SWITCHED, TABLES
from ..private import Case


def describe_loops(net: pp.pandapowerNet, case: Case, parent: Array, closing: Array) -> Iterator[str]:
    """One fault for each branch in `closing`. `parent` is a spanning forest of the case's buses without them."""
    between: dict[frozenset[int], list[int]] = {}
    for branch, ends in enumerate(case.ends.T.tolist()):
        between.setdefault(frozenset(ends), []).append(branch)
    for pair in dict.fromkeys(frozenset(case.ends[:, branch].tolist()) for branch in closing):
        first, second = (_path_to_root(parent, end) for end in pair)
        on_loop = set(first) ^ set(second)
        steps = [frozenset((node, int(parent[node]))) for node in first + second[::-1] if node in on_loop]
        branches = [branch for step in (pair, *steps) for branch in between[step]]
        names = list(dict.fromkeys((str(case.branch_et[b]), case.branch_label(net, b)) for b in branches))
        switches = _switches(net, names)
        listed = ", ".join(f"{et} {label}" for et, label in names)
        cure = f"Open one of {', '.join(f'switch {label}' for label in switches)}, or take" if switches else "Take"
        yield f"{listed} form a loop, and only radial nets are modelled. {cure} one of these branches out of service."


def _path_to_root(parent: Array, node: int) -> list[int]:
    path = [node]
    while parent[path[-1]] >= 0:
        path.append(int(parent[path[-1]]))
    return path


def _switches(net: pp.pandapowerNet, branches: list[tuple[str, int]]) -> list[int]:
    closed = net.switch[net.switch.closed]
    named = set(branches)
    found = [
        label
        for label, et, element in zip(closed.index, closed.et, closed.element, strict=True)
        if (SWITCHED[et], element) in named or ("switch", label) in named
    ]
    # The loop also runs through the bus-bus switches that join one branch's end to the next one's.
    ties = closed[(closed.et == "b") & ~(closed.get("z_ohm", 0.0) > 0)]
    ends = [
        net[et].at[label, end]
        for et, label in branches
        for end in (("bus", "element") if et == "switch" else TABLES[et].buses)
    ]
    rows = np.unique(net.bus.index.get_indexer(ends))
    one, other = net.bus.index.get_indexer(ties.bus), net.bus.index.get_indexer(ties.element)
    graph = sp.csr_matrix((np.ones(len(ties)), (one, other)), shape=(len(net.bus),) * 2)
    distance = shortest_path(graph, directed=False, unweighted=True, indices=rows)
    for a, b in zip(*np.nonzero(np.isfinite(distance[:, rows]) & (distance[:, rows] > 0)), strict=True):
        found += ties.index[distance[a, one] + 1 + distance[b, other] == distance[a, rows[b]]].tolist()
    return sorted(set(found))
