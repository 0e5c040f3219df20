"""What the cost tables and the limit columns mean."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr

from ..support import feeders, pitfalls
from ..support.judge import confirmed, cost
from ..support.pitfalls import bus_at, curtailed, mv_feeder, plant
from ..support.random_nets import set_shares

WIDE = {"controllable": True, "min_p_mw": -1.0, "max_p_mw": 1.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}


@pytest.mark.parametrize("et", ["load", "sgen", "storage", "gen"])
def test_mixed_costs_in_the_elements_own_sign(et):
    net, buses = mv_feeder([1.0])
    getattr(pp, f"create_{et}")(net, buses[0], p_mw=0.0, **WIDE, **({"max_e_mwh": 1.0} if et == "storage" else {}))
    pp.create_poly_cost(net, 0, et, -1.2, cp0_eur=7.0, cp2_eur_per_mw2=2.0, cq0_eur=1.0)
    pp.create_pwl_cost(net, 0, et, [[-1.0, -0.4, -3.0], [-0.4, 1.0, 2.0]], power_type="q", check=False)
    np.testing.assert_allclose(pr.runopp(net).setpoints[["p_mw", "q_mvar"]], [[0.3, -0.4]], atol=1e-4)
    assert net.res_cost == pytest.approx(8.0 - 0.18 + 1.2)


def test_curved_costs_on_the_exchange():
    net = curtailed()
    net.poly_cost = net.poly_cost.iloc[:0]
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    pp.create_pwl_cost(net, 0, "ext_grid", [[-9.0, -0.5, -1.0], [-0.5, 9.0, 4.0]])
    pp.create_poly_cost(net, 0, "ext_grid", 0.0, cq1_eur_per_mvar=-0.4, cq2_eur_per_mvar2=1.0, check=False)
    solved = confirmed(net, pr.runopp(net).setpoints)
    np.testing.assert_allclose(solved.res_ext_grid, [[-0.5, 0.2]], atol=1e-3)
    assert net.res_cost == pytest.approx(0.5 - 0.04, abs=1e-5)


def test_a_cost_on_a_voltage_dependent_load_counts():
    net = pitfalls.voltage_dependent_load()
    pp.create_poly_cost(net, 0, "load", -10.0)
    result = pr.runopp(net)
    assert result.history.cost.iloc[-1] == pytest.approx(cost(confirmed(net, result.setpoints)))
    set_shares(net, 0, const_i=100.0)
    with pytest.raises(pr.UnsupportedNetError, match="poly_cost 1"):
        pr.runopp(net)


@pytest.mark.parametrize("kind", feeders.STUDIES)
@pytest.mark.parametrize(("price", "sn_mva"), [(1e-6, 1000.0), (1e7, 0.01)])
def test_the_answer_does_not_depend_on_scales(kind, price, sn_mva):
    net = feeders.study(feeders.FEEDERS["cigre_lv"], kind)
    expected = pr.runopp(net)
    net.sn_mva = sn_mva
    net.poly_cost["cp1_eur_per_mw"] *= price
    result = pr.runopp(net)
    assert result.cost / price == pytest.approx(expected.cost, rel=1e-6)
    np.testing.assert_allclose(result.setpoints, expected.setpoints, atol=1e-4)


def test_costs_that_are_not_convex_are_refused():
    net = curtailed()
    net.poly_cost["cp2_eur_per_mw2"] = -1.0
    pp.create_pwl_cost(net, 0, "ext_grid", [[-9.0, 0.0, 2.0], [0.0, 9.0, 1.0]])
    pp.create_pwl_cost(net, 0, "load", [[0.0, 0.5, 2.0], [0.5, 9.0, 1.0]])
    with pytest.raises(pr.UnsupportedNetError, match=r"(?s)poly_cost 0.*pwl_cost 0") as caught:
        pr.runopp(net)
    assert len(caught.value.faults) == 2  # a fixed load's cost is only a number


@pytest.mark.parametrize("build", [curtailed, pitfalls.load_pwl_two_blocks, pitfalls.loss_price_with_fixed_load])
@pytest.mark.parametrize(("column", "price"), [("p_mw", "lam_p"), ("q_mvar", "lam_q")])
def test_nodal_prices_against_finite_differences(build, column, price):
    net = build()
    pr.runopp(net)
    lam, probe, costs = net.res_bus[price][1], pp.create_load(net, 1, 0.0, controllable=False), []
    for change in (0.01, -0.01):
        net.load.at[probe, column] = change
        costs.append(pr.runopp(net).cost)
    assert lam == pytest.approx((costs[0] - costs[1]) / 0.02, rel=2e-3, abs=1e-4)


def test_the_price_of_a_binding_limit():
    net = curtailed()
    result = pr.runopp(net)
    ((et, element, column, limit, value, price),) = result.binding.to_numpy()
    assert (et, element, column, limit) == ("bus", 2, "max_vm_pu", 1.05) and value == pytest.approx(1.05)
    net.bus["max_vm_pu"] += 1e-4
    assert price == pytest.approx((result.cost - pr.runopp(net).cost) / 1e-4, rel=2e-3)


@pytest.mark.parametrize("none", [np.nan, np.inf, None, "missing"])
def test_no_limit_means_none(none):
    net = curtailed()
    for table, column in (("sgen", "max_p_mw"), ("bus", "max_vm_pu")):
        net[table] = net[table].drop(columns=column) if none == "missing" else net[table].assign(**{column: none})
    net.line["max_loading_percent"] = 300.0
    pr.runopp(net)
    assert net.res_line.loading_percent.max() == pytest.approx(300.0, abs=1e-3)
    assert net.res_bus.vm_pu.max() > 1.11


def test_no_voltage_limits_at_all_warns():
    net = curtailed()
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.line["max_loading_percent"] = net.sgen["max_p_mw"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning, match="0.9 to 1.1 pu"):
        pr.runopp(net)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.1, abs=1e-6)


def test_the_slacks_own_bus_limit_is_not_ignored():
    net = curtailed()
    net.bus.loc[0, "max_vm_pu"] = 1.0
    with pytest.raises(pr.InfeasibleError, match=r"bus 0 is at 1\.01 pu"):
        pr.runopp(net)


@pytest.mark.parametrize(("vn_hv_kv", "vn_lv_kv", "tap_pos"), [(21.0, 0.4, 2), (20.0, 0.42, -1)])
def test_transformer_loading_as_res_trafo_has_it(vn_hv_kv, vn_lv_kv, tap_pos):
    net, _ = mv_feeder([1.0])
    lv = bus_at(net, 0.4, 0.8, 1.2)
    pp.create_transformer(
        net, 1, lv, "0.4 MVA 20/0.4 kV", parallel=2, df=0.8, max_loading_percent=50.0, tap_pos=tap_pos
    )
    net.trafo[["vn_hv_kv", "vn_lv_kv", "tap_changer_type"]] = vn_hv_kv, vn_lv_kv, "Ratio"
    plant(net, lv, 2.0, -1.0)
    assert confirmed(net, pr.runopp(net).setpoints).res_trafo.loading_percent[0] == pytest.approx(50.0, abs=1e-3)


def test_line_loading_as_res_line_has_it():
    net = curtailed()
    net.line[["df", "parallel", "max_loading_percent"]] = 0.7, 2, 20.0
    assert confirmed(net, pr.runopp(net).setpoints).res_line.loading_percent.max() == pytest.approx(20.0, abs=1e-4)


@pytest.mark.parametrize(
    "limits",
    [
        {"min_p_mw": -1.0, "max_q_mvar": 0.0},
        {"min_p_mw": -1.0, "max_p_mw": -1.0},
        {"min_p_mw": -1.0, "max_p_mw": -1.0, "min_q_mvar": 0.5, "max_q_mvar": 0.5},
    ],
)
def test_exchange_limits_hold(limits):
    net = curtailed()
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    net.ext_grid = net.ext_grid.assign(**limits)
    assert confirmed(net, pr.runopp(net).setpoints).res_ext_grid.p_mw[0] == pytest.approx(-1.0, abs=1e-6)


def test_an_equality_on_the_exchange_still_lets_units_trade():
    net = curtailed()
    net.poly_cost["cp1_eur_per_mw"], net.sgen["p_mw"] = 30.0, 2.0
    plant(net, 1, 1.5, 10.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -1.0, -1.0
    result = pr.runopp(net)
    assert confirmed(net, result.setpoints).res_sgen.p_mw[1] == pytest.approx(1.5, abs=1e-5)
    assert result.stop_reason is pr.StopReason.CONVERGED
    assert net.res_bus.lam_p[2] == pytest.approx(30.0, rel=1e-3)


def test_an_inverter_stays_within_its_rating():
    net = pitfalls.inverter_apparent_power()
    np.testing.assert_allclose(pr.runopp(net, enforce_sn_mva=True).setpoints, [[4.75506, -1.54577]], atol=1e-4)
    assert pr.lower_bound(net, enforce_sn_mva=True).cost <= net.res_cost + 1e-7
    p_mw, q_mvar = pr.runopp(net, enforce_sn_mva=True, method="paper").setpoints.iloc[0]
    assert p_mw > 1 and np.hypot(p_mw, q_mvar) <= 5.0


@pytest.mark.parametrize("method", ["moving_box", "paper"])
@pytest.mark.parametrize("cos_phi", [0.9, -0.95])
def test_a_fixed_power_factor(method, cos_phi):
    net = curtailed()
    net.sgen[["min_q_mvar", "max_q_mvar", "cos_phi_fixed"]] = np.nan, np.nan, cos_phi
    setpoints = pr.runopp(net, method=method).setpoints
    p_mw, q_mvar = setpoints.iloc[0]
    assert q_mvar / p_mw == pytest.approx(np.sign(cos_phi) * np.tan(np.arccos(abs(cos_phi))))
    assert confirmed(copy.deepcopy(net), setpoints).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-3)


@pytest.mark.parametrize("price", [1e6, 1e9])
def test_an_unused_dear_unit_does_not_blur_the_answer(price):
    net = feeders.study(feeders.FEEDERS["case33bw"], "losses")
    plant(net, 5, 100.0, price)
    result, best = pr.runopp(net, bound=True), feeders.REFERENCE["cost"]["case33bw/losses"]
    assert result.cost == pytest.approx(best, abs=2e-6)
    assert result.lower_bound <= result.cost
