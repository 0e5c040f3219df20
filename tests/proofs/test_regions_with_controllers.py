"""The radial polytope with regulators and Q(U) curves."""

import itertools

import numpy as np
import pytest

from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._proofs import NotProved, polytope_around
from pp_polyrestrict._proofs.polytopes.expansion import Inputs
from pp_polyrestrict._proofs.radial.kinked_remainders import KinkedExpansion
from pp_polyrestrict._proofs.radial.region import MovingBoxPolytope
from pp_polyrestrict._search.regions.explorer import Explorer

from ..support.regulated_trees import controlled_equations, cos_phi_of_u, with_gain
from ..support.resting import unrest

NETS = [("parallel", 0), ("three_windings", 1), ("in_a_row", 1, 0.03, cos_phi_of_u)]


@pytest.fixture(params=NETS, ids=lambda net: net[0])
def anchor(request):
    equations = with_gain(controlled_equations(*request.param), 0.2)
    units = equations.problem.units
    return equations.power_flow(units.idle(units.lower) + units.layout.join(0.3, 0.0, 0.0) * units.upper)


def test_the_expansion_is_exact_and_its_remainders_keep_their_bounds(anchor):
    problem = anchor.problem
    free = problem.units.free
    inputs = Inputs.of(problem).setpoints
    rng = np.random.default_rng(0)
    low = np.append((problem.units.lower - anchor.u)[free], -np.ones(inputs.shape[1] - len(free)))
    high = np.append((problem.units.upper - anchor.u)[free], np.ones(inputs.shape[1] - len(free)))
    probes = np.where(rng.random((30, len(low))) < 0.7, rng.choice([0, 1], (30, len(low))), 0.4).T
    probes = low[:, None] + probes * (high - low)[:, None]
    expansion = KinkedExpansion(anchor)
    bound = expansion.remainder_bound(probes)
    at = anchor.linearisation
    P, Q, v, _ = at.x.reshape(4, -1)

    for t, solution in zip(
        probes.T, anchor.formulation.points(anchor.u[:, None] + inputs @ probes, anchor), strict=True
    ):
        own = solution.linearisation
        dP, dQ, dv, _ = (own.x - at.x).reshape(4, -1)
        xi = np.array([dP - P * dv / v, dQ - Q * dv / v])
        below_tangent = np.sqrt(v) + dv / (2 * np.sqrt(v)) - np.sqrt(v + dv)
        run = own.arguments - at.arguments
        node = anchor.formulation.kinks.droop_node
        along_line = run - np.pad(2 * (np.sqrt(v) * below_tangent)[node], (0, len(run) - len(node)))
        r = own.sizes * (own.shapes - at.shapes) - at.slopes * along_line
        remainders = np.concatenate([(xi**2).sum(axis=0) / (v + dv), below_tangent, r.clip(0), (-r).clip(0)])
        change = expansion._change
        np.testing.assert_allclose(
            change.constant + change.slope @ t + change.effect @ remainders, own.x - at.x, atol=1e-9
        )

        x = np.concatenate([*abs(xi), abs(dv), run.clip(0), (-run).clip(0), [1.0]])
        factors = expansion.factors
        assert (x <= abs(factors.slope @ t) + factors.offset + factors.gain @ remainders + 1e-10).all()
        assert (remainders <= bound.weights @ x**2 + 1e-10).all()


def test_the_domain_ends_where_the_ranges_of_the_arguments_and_the_sizes_do(anchor):
    expansion = KinkedExpansion(anchor)
    inputs = Inputs.of(anchor.problem).setpoints
    t = np.append(0.1 * anchor.problem.unit_scale[anchor.problem.units.free], np.ones(inputs.shape[1] - 2))
    run = anchor.formulation.kinks.H @ expansion._change.slope @ t + anchor.formulation.kinks.H_u @ inputs @ t
    growth = anchor.formulation.kinks.size_by_setpoints @ inputs @ t

    def is_inside(arguments, sizes):
        changes = (run + arguments[0], run + arguments[1])
        size_changes = type(expansion._size_ranges(t[:, None]))(growth + sizes[0], growth + sizes[1])
        rows = expansion._domain(changes, size_changes).flat
        return (rows.constant + rows.slope @ t <= 0).all()

    around = (-1e-6, 1e-6)
    assert is_inside(around, around)
    for beside in ((1e-6, 2e-6), (-2e-6, -1e-6)):
        assert not is_inside(beside, around)
        assert is_inside(around, beside) == (not growth.any())


def test_voltages_that_rise_far_beyond_the_probes_leave_the_domain(anchor):
    expansion = KinkedExpansion(anchor)
    is_band = np.arange(Inputs.of(anchor.problem).setpoints.shape[1]) >= len(anchor.problem.units.free)
    rows = expansion.remainder_bound(0.1 * is_band[:, None]).domain.flat
    assert (rows.constant <= 0).all() and (rows.constant + rows.slope @ (20.0 * is_band) > 0).any()


@pytest.mark.slow
def test_the_corners_of_a_polytope_are_feasible_all_over_the_bands(anchor):
    problem = anchor.problem
    polytope = polytope_around(anchor)
    assert polytope.holds(anchor.u)
    explorer = Explorer(polytope)
    banded = np.flatnonzero(problem.voltage_spread)
    for way in ((1, 1), (1, -1), (-1, -1)):
        corner = explorer.maximise(problem.units.layout.join(np.array(way), 0.0, 0.0))
        assert (abs(corner - anchor.u) / problem.unit_scale.clip(1e-9)).max() > 0.15
        u = np.tile(corner, (3 ** len(banded), 1))
        u[:, banded] += problem.voltage_spread[banded] * list(itertools.product((-1, 0, 1), repeat=len(banded)))
        for solution in anchor.formulation.points(u.T, anchor):
            assert unrest(solution) < 1e-8 and solution.values.max() <= TOLERANCE


def test_the_moving_boxs_polytope_refuses_controllers(anchor):
    with pytest.raises(NotProved):
        MovingBoxPolytope(anchor)
