"""The array operations on a forest, against walks up its branches."""

import numpy as np
import pytest

from pp_polyrestrict._model.tree import Tree


def random_forest(rng, size):
    """In depth-first order, each node hangs on the path to the one before it, or is a root."""
    parent, path = [], []
    for node in range(size):
        path = path[: max(len(path) - rng.choice([0, 0, 0, 1, 2, 9]), 0)]
        parent.append(path[-1] if path else -1)
        path.append(node)
    return Tree(np.array(parent))


def way_up(tree, node):
    return [] if node < 0 else [node, *way_up(tree, tree.parent[node])]


@pytest.mark.parametrize("size", [1, 2, 7, 30, 60])
def test_sums_leaps_and_forks(size):
    rng = np.random.default_rng(size)
    tree, values = random_forest(rng, size), rng.normal(size=(size, 2))
    ways = [way_up(tree, node) for node in range(size)]
    on_way = np.array([np.isin(range(size), way) for way in ways])
    np.testing.assert_allclose(
        [tree.above(values), tree.below(values)], [on_way @ values, on_way.T @ values], atol=1e-12
    )
    assert 2 ** len(tree.leaps) >= max(map(len, ways)) - 1
    for k, leap in enumerate(tree.leaps):
        assert leap.tolist() == [way[min(2**k, len(way) - 1)] for way in ways]
    some, others = rng.integers(size, size=9), rng.integers(size, size=12)
    expected = [[max({-1} | set(ways[a]) & set(ways[b])) for b in others] for a in some]
    assert tree.forks(some, others).tolist() == expected
