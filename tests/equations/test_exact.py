"""The quadratic equations, held against the power flows that pp.runpp confirms elsewhere."""

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.exact import ExactEquations

from ..support import unbalanced
from ..support.random_nets import random_meshed_net, random_net

KINDS = {
    "radial": (random_net, Purpose()),
    "meshed": (random_meshed_net, Purpose(holding="always")),
    "three_phase": (unbalanced.random_net, Purpose(three_phase=True)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_a_power_flow_solves_them_and_has_their_quantities(kind, seed):
    build, purpose = KINDS[kind]
    reading = read_net(build(seed), purpose)
    point = reading.formulation.power_flow(reading.problem.project(reading.present))
    equations = ExactEquations(reading.problem)
    x = equations.at_point(point)
    assert np.abs(equations.balances(x)).max() < 1e-9
    assert equations.quantities(x) == pytest.approx(point.y, rel=1e-8, abs=1e-10)
    assert len(equations.balances) == equations.size - 1 - len(reading.problem.units.free)
