"""The studies on three phases, held against pp.runpp_3ph."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.unbalanced import VM, P, Q, add_unit, cost, excess, random_net, replayed, street, with_plant

pytestmark = pytest.mark.filterwarnings("error::pp_polyrestrict.PolyrestrictWarning")


def street_with_pv(phases="a"):
    net = street()
    add_unit(net, "asymmetric_sgen", 3, phases, 0.05)
    return net


@pytest.mark.parametrize("seed", range(4))
def test_a_random_net_holds_in_pandapower(seed):
    net = random_net(seed)
    given = copy.deepcopy(net)
    result = pr.runopp_3ph(net)
    solved = replayed(given, result.setpoints)
    assert excess(solved) == pytest.approx(0, abs=1e-6)
    assert excess(replayed(given, result.iterates[len(result.iterates) // 2])) < 1e-7
    assert result.stop_reason == "converged" and net.OPF_converged
    assert net.res_cost == pytest.approx(cost(solved), rel=1e-6)
    for table in ("bus", "line", "trafo", "ext_grid", "load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        theirs = solved[f"res_{table}_3ph"]
        pd.testing.assert_frame_equal(net[f"res_{table}_3ph"][theirs.columns], theirs, atol=1e-5, check_dtype=False)
        pd.testing.assert_frame_equal(net[table], given[table])


def test_one_plant_goes_to_the_limit_of_its_phase():
    net = street_with_pv("c")
    net.asymmetric_sgen[["p_a_mw", "q_c_mvar", "scaling"]] = 0.002, -0.004, 0.5
    result = pr.runopp_3ph(net)
    assert result.binding[["et", "element", "column", "phase"]].values.tolist() == [["bus", 3, "max_vm_pu", "c"]]
    assert result.setpoints.iloc[0].drop("p_c_mw").tolist() == pytest.approx([0.001, 0, 0, 0, -0.002])
    result.apply(net)
    assert replayed(net).res_bus_3ph.vm_c_pu[3] == pytest.approx(1.06, abs=1e-6)


def test_the_unbalance_limit_and_its_price():
    costs = []
    for limit in (0.501, 0.5):
        net = street_with_pv()
        net.bus.loc[3, "max_unbalance_percent"] = limit
        result = pr.runopp_3ph(net, tolerance=1e-7)
        costs.append(result.cost)
    assert replayed(net, result.setpoints).res_bus_3ph.unbalance_percent[3] == pytest.approx(0.5, abs=1e-5)
    assert result.binding.column.tolist() == ["max_unbalance_percent"]
    assert result.binding.price[0] == pytest.approx((costs[1] - costs[0]) / 0.001, rel=2e-3)


def test_the_diagnosis_names_the_phase():
    net = street()
    net.asymmetric_load["p_b_mw"], net.bus.loc[3, "max_unbalance_percent"] = 0.03, 1.0
    theirs = replayed(net).res_bus_3ph.loc[3]
    pp.runpp_3ph(net, numba=False)
    with pytest.raises(pr.InfeasibleError, match=r"bus 3 on phase b is at .* below its min_vm_pu") as error:
        pr.runopp_3ph(net)
    values = error.value.violations.query("element == 3").groupby("column").value.min()
    assert values[["min_vm_pu", "max_unbalance_percent"]].tolist() == pytest.approx(
        [theirs.vm_b_pu, theirs.unbalance_percent], rel=1e-6
    )
    assert net.res_bus_3ph.vm_a_pu.isna().all() and not net.OPF_converged


def test_it_finds_its_way_from_an_infeasible_start():
    net = street_with_pv("b")
    net.asymmetric_load["p_b_mw"], net.poly_cost["cp1_eur_per_mw"] = 0.04, 1.0
    assert replayed(net, pr.runopp_3ph(net).setpoints).res_bus_3ph.vm_b_pu[3] == pytest.approx(0.92, abs=1e-6)


def test_a_balanced_net_gives_the_balanced_answer():
    net = street()
    net.asymmetric_load[P + Q] = 0.002
    limits = {"min_p_mw": 0, "max_p_mw": 0.3, "min_q_mvar": -0.01, "max_q_mvar": 0.01}
    pp.create_poly_cost(net, pp.create_sgen(net, 3, 0, type="wye", controllable=True, **limits), "sgen", -1.0)
    balanced, prices = pr.runopp(net), net.res_bus.lam_p
    assert pr.runopp_3ph(net).cost == pytest.approx(balanced.cost, rel=1e-5)
    assert net.res_bus_3ph.lam_p.tolist() == pytest.approx(prices.tolist(), abs=2e-3)
    assert net.res_bus.vm_pu.isna().all()


def test_the_exchange_is_that_of_all_phases():
    net = street_with_pv()
    net.ext_grid[["s_sc_max_mva", "min_p_mw", "controllable"]] = 2.0, -0.004, True
    result = pr.runopp_3ph(net)
    exchange = replayed(net, result.setpoints).res_ext_grid_3ph[P].sum(axis=1)[0]
    assert exchange == pytest.approx(-0.004, abs=1e-7)
    assert result.setpoints.p_mw["ext_grid", 0] == pytest.approx(exchange, abs=1e-9)


def test_with_no_costs_it_minimises_the_losses():
    net = street_with_pv("b")
    net.poly_cost = net.poly_cost.iloc[:0]

    def infeed(p_mw):
        net.asymmetric_sgen["p_b_mw"] = p_mw
        return replayed(net).res_ext_grid_3ph[P].sum(axis=1)[0] + p_mw

    result = pr.runopp_3ph(net)
    best = result.setpoints.p_b_mw.iloc[0]
    assert result.cost == pytest.approx(infeed(best), abs=1e-9)
    assert result.cost < min(infeed(best - 3e-4), infeed(best + 3e-4))


def test_ratings_and_power_factors_of_asymmetric_units():
    net = street()
    add_unit(net, "asymmetric_sgen", 1, "ab", 0.05, sn_mva=0.02)
    add_unit(net, "asymmetric_sgen", 1, "c", 0.01, q_a_mvar=0.001)
    net.asymmetric_sgen["cos_phi_fixed"] = [np.nan, -0.8]
    found = pr.runopp_3ph(net, enforce_sn_mva=True).setpoints[P + Q].to_numpy()
    assert found == pytest.approx(np.array([[0.01, 0.01, 0, 0, 0, 0], [0, 0, 0.01, 0.001, 0, -0.0075]]), abs=1e-7)


@pytest.mark.parametrize("by_table", [False, True])
def test_the_answer_holds_for_an_uncertain_load(by_table):
    net = street_with_pv()
    table = pd.DataFrame(
        {"min_p_b_mw": 0.002, "max_p_b_mw": 0.006}, pd.MultiIndex.from_tuples([("asymmetric_load", 0)])
    )
    setpoints, corners = pr.runopp_3ph(net, uncertainty=table if by_table else 0.5).setpoints, []
    for p_mw in (0.002, 0.006):
        for q_mvar in (0.001,) if by_table else (0.0005, 0.0015):
            net.asymmetric_load[["p_b_mw", "q_b_mvar"]] = p_mw, q_mvar
            corners.append(excess(replayed(net, setpoints)))
    assert -1e-3 < max(corners) < 1e-7


@pytest.mark.parametrize("phase", ["c", "abc"])
def test_hosting_capacity(phase):
    net = random_net(1)
    for bus, p_mw in pr.hosting_capacity(net, [1, 5], three_phase=True, phase=phase).p_mw.items():
        assert excess(replayed(with_plant(net, bus, phase, p_mw))) < 1e-7
        assert excess(replayed(with_plant(net, bus, phase, 1.001 * p_mw))) > 0


def test_hosting_capacity_ends_at_the_slack_too():
    net = street()
    assert 0.5 < pr.hosting_capacity(net, [0], three_phase=True).p_mw[0] / net.ext_grid.s_sc_max_mva[0] < 1


def test_hosting_capacity_leaves_an_unbalance_no_worse():
    net = street()
    net.bus.loc[3, "max_unbalance_percent"] = 0.01
    before = replayed(net).res_bus_3ph.unbalance_percent[3]
    found = pr.hosting_capacity(net, [3], three_phase=True, phase="b", existing_violations="no_worse")
    after = replayed(with_plant(net, 3, "b", found.p_mw[3])).res_bus_3ph.unbalance_percent[3]
    assert found.p_mw[3] > 0.004 and after == pytest.approx(before, rel=5e-4)


def test_profiles():
    net, load = street_with_pv(), [0.0, 0.006, 0.06]
    profiles = {("asymmetric_load", "p_b_mw"): pd.DataFrame({0: load})}
    with pytest.warns(pr.PolyrestrictWarning, match="1 of 3 time steps"):
        result = pr.run_profiles(net, profiles, three_phase=True, progress=False, cross_check_every=1)
    result = pickle.loads(pickle.dumps(result))
    assert result.steps.status.tolist() == ["solved", "solved", "infeasible"]
    assert result.p_mw.isna().all(axis=None) and result.vm_pu is None
    for step in (0, 1):
        net.asymmetric_load["p_b_mw"], net.asymmetric_sgen["p_a_mw"] = load[step], result.p_a_mw.iloc[step, 0]
        solved = replayed(net)
        assert excess(solved) == pytest.approx(0, abs=1e-6)
        assert np.allclose([result.phases[name].iloc[step] for name in VM], solved.res_bus_3ph[VM].T, atol=1e-8)


def test_profiles_of_envelopes():
    net, profiles = street_with_pv(), {("asymmetric_sgen", "max_p_a_mw"): pd.DataFrame({0: [0.001, 0.05]})}
    result = pr.run_profiles(net, profiles, study="envelopes", three_phase=True, progress=False)
    assert result.max_p_a_mw.iloc[0, 0] == pytest.approx(0.001) and (result.max_p_b_mw == 0).all(axis=None)
    net.asymmetric_sgen["p_a_mw"] = result.max_p_a_mw.iloc[1, 0]
    assert -2e-3 < excess(replayed(net)) < 1e-7


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda net: pr.hosting_capacity(net, phase="a"), "three_phase=True"),
        (lambda net: pr.hosting_capacity(net, three_phase=True, phase="n"), "phase is 'n'"),
        (lambda net: pr.validate(net, three_phase="no"), "True or False"),
        (lambda net: pr.runopp_3ph(net, bound=True), "balanced nets only"),
    ],
)
def test_wrong_options(call, text):
    with pytest.raises(pr.OptionError, match=text):
        call(street())


def test_three_phase_is_an_option_of_runopp():
    net = street_with_pv()
    result = pr.runopp(net, three_phase=True)
    assert excess(replayed(net, result.setpoints)) == pytest.approx(0, abs=1e-6)
    pd.testing.assert_frame_equal(result.setpoints, pr.runopp_3ph(street_with_pv()).setpoints)
    for options in ({"bound": True}, {"method": "paper"}):
        with pytest.raises(pr.OptionError, match="balanced nets only"):
            pr.runopp(net, three_phase=True, **options)
    assert net.res_bus_3ph[VM].isna().all(axis=None)
    with pytest.warns(pr.PolyrestrictWarning, match="enforce_q_lims=True has no effect"):
        pr.runopp(net, three_phase=True, enforce_q_lims=True)


@pytest.mark.parametrize("uncertainty", [None, pytest.param(0.3, marks=pytest.mark.slow)])
def test_a_schedule_keeps_the_limits_of_each_phase(uncertainty):
    net = street_with_pv("c")
    add_unit(net, "asymmetric_load", 2, "b", 0.09, price=-3.0)
    limits = {"min_p_mw": -0.03, "max_p_mw": 0.03, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 3, 0.0, 0.02, soc_percent=50.0, controllable=True, **limits)
    grid = pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1.0)
    sun, prices = [0.002, 0.05, 0.05], [0.2, 1.0, 6.0]
    profiles = {
        ("asymmetric_sgen", "max_p_c_mw"): pd.DataFrame({0: sun}),
        ("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({grid: prices}),
    }
    with pytest.warns(pr.PolyrestrictWarning, match="leaves out the power of storage 0"):
        plan = pr.schedule(net, profiles, step_h=1.0, three_phase=True, uncertainty=uncertainty, progress=False)
    assert plan.vm_pu is None and "pp.runpp_3ph" in str(plan) and set(plan.binding.phase) <= set("abc")
    stored = plan.p_mw["storage", 0]
    assert plan.soc_percent[0].tolist() == pytest.approx((50 + 100 * stored.cumsum() / 0.02).tolist(), abs=1e-6)
    assert stored.max() > 0.005
    assert plan.p_c_mw["asymmetric_sgen", 0][0] == pytest.approx(0.002, abs=1e-6)
    for step in plan.steps.index:
        one = copy.deepcopy(net)
        one.storage["in_service"] = False
        pp.create_load(one, 3, stored[step], type="wye")
        setpoints = pd.DataFrame({name: plan.phases[name].loc[step] for name in P + Q}).drop("storage", level=0)
        solved = replayed(one, setpoints)
        for name in VM:
            np.testing.assert_allclose(plan.phases[name].loc[step], solved.res_bus_3ph[name], atol=1e-6)
        if uncertainty is None:
            assert excess(solved) == pytest.approx(0, abs=1e-4) and excess(solved) < 1e-7
        for factor in (0.7, 1.3) if uncertainty else ():
            one.asymmetric_load.loc[0, "scaling"] = factor
            assert excess(replayed(one, setpoints)) < 1e-7
    assert pickle.loads(pickle.dumps(plan)).p_b_mw.equals(plan.p_b_mw)
