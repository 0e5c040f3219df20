"""A hosting map brackets at the edges of the regulators' bands, and proves each bus once."""

import numpy as np
import pytest

from pp_polyrestrict._model.arrays import picking
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs.radial import point as radial
from pp_polyrestrict._search.hosting.capacities import find_capacities

from ..support.regulated_trees import controlled_equations, with_gain
from ..support.resting import unrest


@pytest.mark.parametrize("sign", [-1.0, 1.0])
@pytest.mark.slow
def test_each_capacity_is_that_of_the_worse_edge_and_takes_one_proof(sign, monkeypatch):
    equations = with_gain(controlled_equations("parallel", 0), 0.2)
    problem = equations.problem
    base = equations.power_flow(problem.units.idle(problem.units.lower))
    proved = []
    prove = radial.prove_with_controllers
    monkeypatch.setattr(radial, "prove_with_controllers", lambda point: proved.append(point) or prove(point))
    demands = picking(np.array([1, 3, 7]), len(problem.network), sign + 0j)
    capacities = list(find_capacities(stack([problem]), base, demands))
    assert len(proved) <= 1 + len(capacities)

    edges = base.u[:, None] + np.outer(problem.voltage_spread, [-1.0, 1.0])
    for demand, capacity in zip(demands.toarray(), capacities, strict=True):
        for share in (1.0, 1.003):
            solutions = equations.under(problem.with_demand(share * capacity.power * demand)).points(edges, base)
            assert max(map(unrest, solutions)) < 1e-8
            worst = np.max([solution.values for solution in solutions], axis=0)
            assert (worst.max() > 0) == (share > 1)
        assert worst[capacity.ended_by] > 0
