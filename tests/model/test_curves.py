"""The bounds that curves give of themselves, against dense samples."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from pp_polyrestrict._model.curve import Curve
from pp_polyrestrict._model.q_curves import QCurves
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs.setpoint_box import SetpointBox

from ..support.circuits import Toy


def curved(seed):
    """A chain whose units 1 and 2 follow a random curve."""
    rng = np.random.default_rng(seed)
    curve = Curve(np.sort(rng.uniform(-1, 1, 5)), rng.uniform(-0.4, 0.4, 5))
    problem = Toy.chain(0.1 + 0.1j, 0.05 + 0.1j).formulation.problem
    curves = QCurves(curve, np.array([1, 2]), np.array([0.5, 0.3]))
    return replace(problem, units=replace(problem.units, tan_phi=np.array([np.nan, 0.0, 0.0]), q_curves=(curves,)))


def holds(box, u):
    bounds = np.column_stack([box.low - 1e-12, box.high + 1e-12])
    return linprog(0 * box.low, A_eq=box.directions.toarray(), b_eq=u - box.origin, bounds=bounds).success


@pytest.mark.parametrize("seed", range(4))
def test_the_box_around_curves_holds_every_point_of_them_and_ends_on_them(seed):
    units = curved(seed).units
    origin = units.project(np.full(units.layout.size, 0.1))
    box = SetpointBox(origin, units.directions(units.layout.p), np.array([-0.1, -0.4, 0.0]), np.array([0.2, 0.3, 0.15]))
    around = box.around_curves(units)
    for share in np.linspace(0, 1, 15):
        assert holds(around, units.on_curves(box.at(box.low + share * (box.high - box.low))))
    np.testing.assert_allclose(around.at(around.low), units.on_curves(box.at(box.low)), atol=1e-12)
    np.testing.assert_allclose(around.at(around.high), units.on_curves(box.at(box.high)), atol=1e-12)


def test_there_is_no_box_around_a_curve_whose_direction_moves_something_else():
    units = curved(0).units
    origin = units.project(np.zeros(units.layout.size))
    both = units.directions(units.layout.p[:1]) + units.directions(units.layout.p[1:2])
    for directions in (both, units.directions(units.layout.q[1:2])):
        assert SetpointBox(origin, directions, np.zeros(1), np.ones(1)).around_curves(units) is None


@pytest.mark.parametrize("seed", range(3))
def test_uncertainty_in_the_place_of_curves_covers_just_what_they_draw(seed):
    problem = curved(seed)
    units = problem.units
    covering = problem.with_curves_as_uncertainty()
    p = np.linspace(-0.5, 0.5, 4001)
    u = units.on_curves(np.outer(units.layout.join(1.0, 0.0, 0.0), p))
    left = (units.demand @ u - covering.units.demand @ u).T - covering.demand.power
    assert not left.real.any()
    np.testing.assert_allclose(left.imag.max(axis=0), covering.uncertain.radius.imag, atol=2e-3)
    np.testing.assert_allclose(left.imag.min(axis=0), -covering.uncertain.radius.imag, atol=2e-3)


@pytest.mark.parametrize("shared", [True, False])
def test_a_stack_keeps_each_unit_on_its_curve(shared):
    case = curved(1)
    cases = stack([case, case], shared=shared)
    wanted = np.random.default_rng(0).uniform(-0.3, 0.3, cases.u_entries.size)
    u = cases.problem.units.project(wanted)
    for k in range(2):
        np.testing.assert_allclose(cases.setpoints_of(k, u), case.units.project(cases.setpoints_of(k, wanted)))
