"""Every point of a region is feasible."""

import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_polyrestrict as pr
from pp_polyrestrict._equations.radial.equations import Equations

from ..support import feeders, pitfalls
from ..support.judge import bisect, confirmed, replay, violations
from ..support.random_nets import RANDOM_NETS, random_net


def random_weights(region, rng):
    return pd.DataFrame(rng.normal(size=region.anchor.shape), region.anchor.index, region.anchor.columns)


def lp_corner(region, weights):
    """A corner from the public matrices and another solver, with none of the package's own tests on it."""
    labels = [(*unit, column) for column in weights for unit in weights.index]
    columns = region.columns.get_indexer(labels)
    objective = np.zeros(len(region.columns))
    objective[columns] = -weights.to_numpy().T.ravel()
    found = linprog(objective, region.A_ub, region.b_ub, region.A_eq, region.b_eq, bounds=(None, None))
    return pd.DataFrame(found.x[columns].reshape(2, -1).T, weights.index, weights.columns)


def broken_corners(seed):
    net, rng = random_net(seed), np.random.default_rng(seed)
    region = pr.restriction(net, around=pr.runopp(net).setpoints if seed % 2 else None)
    corners = [region.maximize(random_weights(region, rng)) for _ in range(4)]
    assert all(region.contains(corner) for corner in corners)
    return [broken for corner in corners if (broken := violations(replay(net, corner, in_place=True)))]


@pytest.mark.parametrize("seed", range(10))
def test_corners_are_feasible(seed):
    assert not broken_corners(seed)


def test_corners_are_not_feasible_without_the_radius(monkeypatch):
    """Shows that the test above can fail."""
    monkeypatch.setattr(Equations, "abs_C", property(lambda equations: 0 * equations.C))
    assert all(broken_corners(seed) for seed in (0, 2))


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_the_matrices_describe_the_same_region(kind, seed):
    net, rng = RANDOM_NETS[kind](seed), np.random.default_rng(seed)
    region = pr.restriction(net)
    for _ in range(3):
        weights = random_weights(region, rng)
        theirs, ours = lp_corner(region, weights), region.maximize(weights)
        assert (weights * theirs).to_numpy().sum() == pytest.approx((weights * ours).to_numpy().sum(), rel=1e-4)
        assert region.contains(0.9999 * theirs) and not region.contains(1.001 * theirs)
        confirmed(net, 0.9999 * theirs)


@pytest.mark.parametrize("seed", range(8))
def test_the_matrices_hold_no_point_beyond_voltage_collapse(seed):
    rng = np.random.default_rng(seed)
    net, buses = pitfalls.mv_feeder(rng.uniform(5, 15, 2))
    if seed % 2:
        pp.create_line(net, 0, buses[1], 40.0, pitfalls.MV_CABLE, max_loading_percent=1e4)
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = 0.2, 1e4
    pp.create_load(net, buses[1], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=100.0, min_q_mvar=0.0, max_q_mvar=0.0)
    idle = pr.restriction(net).anchor
    nose = bisect(lambda p_mw: replay(net, idle.assign(p_mw=p_mw)).converged, 0.0, 100.0, 7)
    net.load["p_mw"] = rng.uniform(0.5, 0.9) * nose
    region = pr.restriction(net)
    for way in (1.0, -1.0):
        confirmed(net, lp_corner(region, region.anchor.assign(p_mw=way, q_mvar=0.0)))


def test_samples():
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment")
    region = pr.restriction(net)
    points = region.sample(8, seed=0)
    assert len({point.p_mw.sum() for point in points}) == 8
    assert points[3].equals(region.sample(8, seed=0)[3])
    for point in points:
        assert region.contains(point)
        confirmed(net, point, in_place=True)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCIPY, None])
def test_a_problem_of_ones_own(solver):
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment")
    region = pr.restriction(net, around=pr.runopp(net).setpoints)
    own = region.to_cvxpy()
    first, _ = own.unit(*own.index[0])
    cp.Problem(cp.Maximize(cp.min(own.p_mw)), [*own.constraints, first <= 1.0]).solve(solver=solver)
    answer = own.setpoints()
    assert region.contains(answer) and 0.4 < answer.p_mw.min() <= answer.p_mw.iloc[0] <= 1.0 + 1e-6
    confirmed(net, answer)


def test_the_default_anchor_is_the_nearest_feasible_point():
    net = pitfalls.scaling_round_trip()
    assert pr.restriction(net).anchor.p_mw.iloc[0] == 3.0
    net.sgen["scaling"] = 1.0
    before = copy.deepcopy(net)
    best = feeders.REFERENCE["pitfalls"]["scaling_round_trip"]["cost"]
    assert pr.restriction(net).anchor.p_mw.iloc[0] == pytest.approx(-best, rel=1e-4)
    assert net.sgen.equals(before.sgen) and net.res_bus.empty


def test_ratings_power_factors_and_slack_voltage():
    net = pitfalls.inverter_apparent_power()
    pitfalls.plant(net, 1, 1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    net.sgen["cos_phi_fixed"], net.ext_grid["controllable"] = [np.nan, 0.8], True
    region = pr.restriction(net, enforce_sn_mva=True)
    corner = region.maximize(pd.DataFrame({"p_mw": 1.0, "q_mvar": [-1.0, 0.0, 0.0]}, region.anchor.index))
    assert 4.99 < np.hypot(*corner.iloc[0, :2]) <= 5.0
    assert corner.q_mvar.iloc[1] == pytest.approx(0.75 * corner.p_mw.iloc[1])
    assert region.contains(corner) and not region.contains(corner.assign(q_mvar=[corner.q_mvar.iloc[0], 0.0, 0.0]))
    confirmed(net, corner)


def test_bad_set_point_tables():
    net = pitfalls.curtailed()
    region = pr.restriction(net)
    for p_mw, text in ((6.0, "bus 2"), (-1.0, "sgen 0 p_mw")):
        with pytest.raises(pr.InfeasibleError, match=text):
            pr.restriction(net, around=region.anchor.assign(p_mw=p_mw))
    for table, text in (
        (region.anchor.rename({0: 5}), "sgen 5"),
        (region.anchor * np.nan, "sgen 0 p_mw"),
        ([1], "DataFrame"),
    ):
        with pytest.raises(pr.OptionError, match=text):
            region.contains(table)


@pytest.mark.filterwarnings("ignore:The solver's answer lay outside")
def test_a_coarse_solvers_answer_is_brought_inside():
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment", every=8)
    region = pr.restriction(net)
    own = region.to_cvxpy()
    cp.Problem(cp.Minimize(cp.sum_squares(own.p_mw - 6)), own.constraints).solve(solver=cp.OSQP)
    answer = own.setpoints()
    assert region.contains(answer)
    np.testing.assert_allclose(answer.p_mw, own.p_mw.value, rtol=0.05)
    confirmed(net, answer)


def test_an_answer_outside_the_region_is_not_handed_out():
    own = pr.restriction(pitfalls.curtailed()).to_cvxpy()
    cp.Problem(cp.Maximize(cp.sum(own.p_mw)), [own.p_mw <= 6.0]).solve(solver=cp.CLARABEL)
    with pytest.raises(pr.OptionError, match="not proved feasible"):
        own.setpoints()
