"""Every point of a region is feasible."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_polyrestrict as pr
from pp_polyrestrict._proofs.polytopes import compact
from pp_polyrestrict._proofs.polytopes.squares import bound_on_squares

from ..support import feeders, pitfalls, unbalanced
from ..support.judge import bisect, confirmed, replay, run_pf, violations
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


def test_corners_are_not_feasible_without_the_remainders(monkeypatch):
    """Shows that the test above can fail."""
    monkeypatch.setattr(compact, "bound_on_squares", lambda *arguments: 0 * bound_on_squares(*arguments))
    net = random_net(0)
    region = pr.restriction(net)
    rng = np.random.default_rng(0)
    assert any(violations(replay(net, region.maximize(random_weights(region, rng)))) for _ in range(4))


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


def gen_on_a_line():
    net, (bus,) = pitfalls.mv_feeder([12.0])
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.0, "min_q_mvar": -30.0, "max_q_mvar": 30.0}
    pp.create_gen(net, bus, 0.5, controllable=True, **limits)
    net.line["max_loading_percent"] = 1e4
    return net


@pytest.mark.parametrize("study", [pr.restriction, pr.wang_region])
def test_a_gen_on_the_other_branch_of_the_power_flow_is_outside(study):
    """The reactive power at the collapsed voltage is one that the region holds."""
    net = gen_on_a_line()
    anchor = pr.restriction(net).anchor
    collapsed = anchor.drop(columns="q_mvar").assign(vm_pu=0.02, p_mw=0.0)
    q_mvar = replay(net, collapsed.assign(q_mvar=0.0)).res_gen.q_mvar[0]
    region = study(net)
    assert region.contains(anchor.drop(columns="q_mvar"))
    assert region.contains(collapsed.drop(columns="vm_pu").assign(q_mvar=q_mvar))
    assert not region.contains(collapsed)
    assert not region.contains(collapsed.assign(vm_pu=-1.0))
    with pytest.raises(pr.InfeasibleError, match="gen 0 vm_pu"):
        study(net, around=collapsed)


def test_rated_gens_on_one_bus_share_q_as_pandapower_has_them():
    net, (bus,) = pitfalls.mv_feeder([3.0])
    for sn_mva in (1.0, 3.0):
        limits = {"min_p_mw": 0.0, "max_p_mw": sn_mva, "min_q_mvar": -2.0, "max_q_mvar": 2.0}
        pp.create_gen(net, bus, 0.1, sn_mva=sn_mva, controllable=True, **limits)
    region = pr.restriction(net, enforce_sn_mva=True)
    own = region.to_cvxpy()
    assert list(own.slack_index) == [("gen", 0)]
    cp.Problem(cp.Maximize(own.vm_pu_squared[0]), own.constraints).solve(solver=cp.CLARABEL)
    loadings = []
    for table in (own.setpoints(), region.maximize(pd.DataFrame(1.0, region.anchor.index, ["p_mw", "vm_pu"]))):
        solved = confirmed(net, table).res_gen
        assert region.contains(table)
        np.testing.assert_allclose(table.q_mvar, solved.q_mvar, atol=1e-6)
        loadings.append((np.hypot(solved.p_mw, solved.q_mvar) / net.gen.sn_mva).max())
    assert min(loadings) > 0.95 and max(loadings) <= 1


@pytest.mark.parametrize(
    "build",
    [
        lambda: pr.restriction(random_net(2)),
        lambda: pr.restriction(RANDOM_NETS["meshed"](4)),
        lambda: pr.restriction(pr.networks.three_node(), method="paper"),
    ],
    ids=["radial", "meshed", "paper"],
)
def test_a_region_pickles_after_use(build):
    region = build()
    (point,) = region.sample(1, seed=1)
    rows = region.A_ub.shape
    again = pickle.loads(pickle.dumps(region))
    assert again.contains(point) and again.A_ub.shape == rows and str(again) == str(region)
    pd.testing.assert_frame_equal(again.sample(1, seed=1)[0], point)


def test_no_point_leaves_a_region_without_passing_the_gate(monkeypatch):
    region = pr.restriction(pitfalls.curtailed())
    units = region._polytope.anchor.problem.units
    monkeypatch.setattr(region._explorer, "maximise", lambda weights: units.upper)
    monkeypatch.setattr(region._explorer, "sample", lambda count, rng: [units.upper])
    for hand_out in (lambda: region.maximize(region.anchor), lambda: region.sample(1)):
        with pytest.raises(pr.PolyrestrictError, match="could not be proved"):
            hand_out()


@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_a_region_holds_for_all_uncertain_loads(kind):
    net = RANDOM_NETS[kind](4)
    fixed = net.load.index[~net.load.controllable.astype(bool)]
    shares = pd.Series(0.2, pd.MultiIndex.from_product([["load"], fixed]))
    rng = np.random.default_rng(0)

    def broken(region):
        corners = [region.maximize(region.anchor.assign(p_mw=sign)[["p_mw"]]) for sign in (1.0, -1.0)]
        corners += [region.maximize(random_weights(region, rng)) for _ in range(2)]
        for factor in (0.8, 1.2):
            varied = copy.deepcopy(net)
            varied.load.loc[fixed, ["p_mw", "q_mvar"]] *= factor
            yield from (violations(replay(varied, corner, in_place=True)) for corner in corners)

    assert not any(broken(pr.restriction(net, uncertainty=shares)))
    assert any(broken(pr.restriction(net)))


def test_an_uncertain_region_holds_its_anchor_at_a_limit():
    net = pitfalls.curtailed()
    net.sgen["p_mw"] = net.sgen.max_p_mw
    best = pr.runopp(copy.deepcopy(net), uncertainty=0.5).setpoints.p_mw.iloc[0]
    region = pr.restriction(net, uncertainty=0.5)
    assert region.contains(region.anchor) and 0.95 * best < region.anchor.p_mw.iloc[0] <= 1.0001 * best


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("units", [0, 2])
def test_a_region_with_nothing_free(meshed, units):
    net = pitfalls.chargers(0.0)
    net.load["controllable"] = [units > 0] * 2
    if meshed:
        pp.create_line(net, 0, 2, 5.0, pitfalls.MV_CABLE, max_loading_percent=100.0)
    region = pr.restriction(net)
    own = region.to_cvxpy()
    cp.Problem(cp.Minimize(0), own.constraints).solve(solver=cp.CLARABEL)
    assert own.p_mw.value.tolist() == [0.0] * units
    for table in (own.setpoints(), region.maximize(region.anchor), *region.sample(1)):
        assert table.p_mw.tolist() == [0.0] * units and region.contains(table)
    assert region.A_ub.shape == (len(region.b_ub), len(region.columns))


@pytest.mark.parametrize("seed", [0, 3])
def test_a_region_on_three_phases(seed):
    net = unbalanced.random_net(seed)
    region = pr.restriction(net, three_phase=True)
    rng = np.random.default_rng(seed)
    own = region.to_cvxpy()
    cp.Problem(cp.Maximize(cp.sum(own.p_mw)), own.constraints).solve(solver=cp.CLARABEL)
    corners = [own.setpoints(), region.maximize(random_weights(region, rng))]
    np.testing.assert_allclose(corners[0].filter(regex="^p_").sum(axis=1)[own.index], own.p_mw.value, atol=1e-7)
    assert all(map(region.contains, corners))
    assert -0.02 < max(unbalanced.excess(unbalanced.replayed(net, corner)) for corner in corners) < 1e-7


def test_a_flexibility_area_on_three_phases():
    net = unbalanced.street()
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "a", 0.05, 0.01)
    area = pr.flexibility_area(net, directions=4, three_phase=True)
    for vertex, dispatch in zip(area.vertices.itertuples(), area.dispatches, strict=True):
        solved = unbalanced.replayed(net, dispatch)
        exchange = [solved.res_ext_grid_3ph.filter(regex=name).sum(axis=1).item() for name in ("^p_", "^q_")]
        assert exchange == pytest.approx([vertex.p_mw, vertex.q_mvar], abs=1e-6) and unbalanced.excess(solved) < 1e-7
    assert "phase" in area.binding


def test_a_flexibility_area_with_no_time_is_its_start():
    with pytest.warns(pr.PolyrestrictWarning, match="time limit"):
        area = pr.flexibility_area(pitfalls.curtailed(), time_limit_s=0)
    assert area.area == 0 and tuple(area.vertices.iloc[0, :2]) == area.start


def test_the_radius_of_wang_covers_the_uncertain_loads():
    net = pitfalls.chargers(1.0)
    pp.create_load(net, 2, 2.0, 1.0, controllable=False)
    anchor = pr.restriction(net).anchor
    radius = pr.wang_region(net, uncertainty=0.5).radius(anchor)
    nominal = run_pf(net).res_bus.vm_pu[2]
    net.load.loc[2, ["p_mw", "q_mvar"]] *= 1.5
    assert 0.7 * radius < nominal - run_pf(net).res_bus.vm_pu[2] <= radius
