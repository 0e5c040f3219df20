"""The allowed switching states, against a test of every combination."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest

from pp_polyrestrict._model.switch_graph import SwitchGraph
from pp_polyrestrict._model.switch_states import SwitchStates

SIZE = 6
SWITCHES = 7


def random_graph(seed):
    """It may have two slacks, loops, parallel edges, several switches on an edge, and vertices that are no buses."""
    random = np.random.default_rng(seed)
    tree = [(random.integers(vertex), vertex) for vertex in range(1, SIZE)]
    ends = np.array([*tree, *(random.choice(SIZE, 2, replace=False) for _ in range(3))]).T
    is_bus = np.append([True, True], random.random(SIZE - 2) < 0.75)
    return SwitchGraph(
        ends=ends,
        impedance=np.ones(ends.shape[1], complex),
        roots=np.arange(1 + seed % 2),
        is_bus=is_bus,
        switch_edge=random.integers(ends.shape[1], size=SWITCHES),
        switch_end=random.integers(2, size=SWITCHES),
        present=random.random(SWITCHES) < 0.6,
    )


def supply_and_loops(graph, closed):
    whole = nx.MultiGraph()
    whole.add_edges_from((-1, root, "slack") for root in graph.roots.tolist())
    for edge, (start, end) in enumerate(graph.ends.T.tolist()):
        if closed[graph.switch_edge == edge].all():
            whole.add_edge(start, end, edge)
    live = nx.MultiGraph(whole.subgraph(nx.node_connected_component(whole, -1)))
    bridges = {frozenset(ends) for ends in nx.bridges(live)}
    on_loops = {key for *ends, key in live.edges(keys=True) if frozenset(ends) not in bridges}
    return {vertex for vertex in live if vertex >= 0 and graph.is_bus[vertex]}, on_loops


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))])
def test_the_moves_reach_every_allowed_state_and_no_other(seed):
    """The proofs over all states rest on this."""
    graph = random_graph(seed)
    buses, on_loops = supply_and_loops(graph, graph.present)
    stays = SwitchStates(graph, math.inf).borders_on_dark[graph.switch_edge]
    assert not stays.any() or len(buses) < graph.is_bus.sum()
    allowed = set()
    for closed in map(np.array, itertools.product([False, True], repeat=SWITCHES)):
        if (closed == graph.present)[stays].all():
            own_buses, own_loops = supply_and_loops(graph, closed)
            if own_buses == buses and own_loops <= on_loops:
                allowed.add(tuple(closed))
    for cap in (1, 2, 3, math.inf):
        found = [tuple(closed) for closed in SwitchStates(graph, cap).up_to(2**SWITCHES)]
        assert sorted(found) == sorted(closed for closed in allowed if (closed != graph.present).sum() <= cap)
