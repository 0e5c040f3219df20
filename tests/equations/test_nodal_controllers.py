"""The nodal equations with regulators, Q(U) curves and gens at their limits."""

from functools import cache

import numpy as np
import pandapower as pp
import pytest
from scipy.linalg import null_space

from pp_polyrestrict._equations.nodal.formulation import NodalPoint

from ..support.regulated_rings import RINGS, box_of, read_ring, regulated_ring, samples, solve
from ..support.regulated_trees import cos_phi_of_u, q_of_u
from ..support.resting import unrest

CASES = [(0, "two_substations", q_of_u), (1, "parallel", cos_phi_of_u), (3, "gen", q_of_u)]
MORE_CASES = [pytest.param(k % 2 + 4, kind, q_of_u, marks=pytest.mark.slow) for k, kind in enumerate(RINGS)]
each_case = pytest.mark.parametrize(("seed", "kind", "model"), CASES + MORE_CASES)


@cache
def solved(seed, kind, model):
    point = solve(read_ring(regulated_ring(seed, kind, model=model)))
    assert isinstance(point, NodalPoint)
    return point


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "gen"])
def test_the_power_flow_is_where_pandapowers_controllers_settle(kind):
    net = regulated_ring(0, kind)
    net.sgen.loc[net.sgen.controllable, "p_mw"] = 2.0
    point = solve(read_ring(net))
    pp.runpp(net, run_control=True, enforce_q_lims=True, max_iter=500, tolerance_mva=1e-9, numba=False)
    np.testing.assert_allclose(np.sort(np.abs(point.V)), np.sort(net.res_bus.vm_pu), atol=1e-6)


@each_case
def test_each_method_comes_to_rest_across_the_kinks(seed, kind, model):
    point = solved(seed, kind, model)
    formulation = point.formulation
    u = samples(point, box_of(point, 6.0), levels=3)
    V, y = formulation.power_flows(u, None, point)
    for k in range(u.shape[1]):
        assert unrest(formulation.point_at(u[:, k], V[:, k], y[:, k])) < 1e-7
    np.testing.assert_allclose(formulation.power_flow(u[:, 0]).V, V[:, 0], atol=1e-9)
    np.testing.assert_allclose(formulation.power_flow(u[:, -1], point).V, V[:, -1], atol=1e-9)


@pytest.mark.parametrize(("slope", "model"), [(0.002, q_of_u), (0.01, cos_phi_of_u)])
def test_newtons_method_converges_on_steep_curves(slope, model):
    point = solve(read_ring(regulated_ring(2, "fixed", slope=slope, model=model)))
    for p_mw in np.linspace(0.0, 6.0, 7):
        assert unrest(point.formulation.power_flow(samples(point, box_of(point, p_mw), 2)[:, -1], point)) < 1e-6


@each_case
def test_the_gradient_and_both_step_models_have_the_true_slopes(seed, kind, model):
    point = solved(seed, kind, model)
    problem = point.problem
    step = 1e-6 * np.diag(np.where(problem.units.layout.is_voltage(np.arange(len(point.u))), 0.01, problem.unit_scale))
    ahead, behind = (point.formulation.power_flows(point.u[:, None] + way * step, None, point)[1] for way in (1, -1))
    scale = np.maximum(problem.quantity_scale, 0.01)[:, None]
    change = (ahead - behind) / 2 / scale
    np.testing.assert_allclose(point.gradient(np.eye(len(point.y))).T @ step / scale, change, atol=1e-10, rtol=1e-3)

    free = problem.units.free
    dense = point.dense_model(1e-6)
    np.testing.assert_allclose(dense.change / scale, change[:, free], atol=1e-10, rtol=1e-3)
    model = point.step_model(1e-6)
    moves = null_space(model.equal[0][0].toarray())
    moves = moves @ np.linalg.inv(moves[: len(free)])
    np.testing.assert_allclose(model.change @ moves, dense.change, atol=1e-11)
    np.testing.assert_allclose(model.series @ moves, dense.series, atol=1e-11)
