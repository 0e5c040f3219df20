"""Local optima, ties and fairness, against closed forms and pp.runpp."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import pp_polyrestrict as pr

from ..support.judge import bisect, confirmed, losses, replay, run_pf, violations
from ..support.pitfalls import MV_CABLE, bus_at, mv_feeder, plant
from ..support.random_nets import random_meshed_net, random_net


def two_buses(r_ohm, x_ohm):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, r_ohm, x_ohm, 0.0, 1.0, max_loading_percent=100.0)
    return net


@pytest.mark.parametrize(("x_ohm", "least_q", "most_q"), [(0.0, -0.08, 0.08), (0.02, -0.09, 0.02), (0.02, -0.08, 0.1)])
def test_the_better_end_of_q_on_a_resistive_cable(x_ohm, least_q, most_q):
    """With no reactance, no Q is a saddle: to first order it changes nothing."""
    net = two_buses(0.6, x_ohm)
    plant(net, 1, 0.2, -1.0, min_q_mvar=least_q, max_q_mvar=most_q)
    V = 1.1 * np.exp(1j * np.linspace(-0.8, 0.8, 200_001))
    S = V * ((V - 1) * 0.4**2 / complex(0.6, x_ohm)).conj()
    assert -pr.runopp(net).cost == pytest.approx(S.real[(S.imag >= least_q) & (S.imag <= most_q)].max(), rel=1e-3)


def test_an_idle_net_is_a_saddle_if_losses_pay():
    net, buses = mv_feeder([4.0, 4.0])
    net.line["c_nf_per_km"] = 0.0
    plant(net, buses[1], 0.0, min_q_mvar=-3.0, max_q_mvar=3.0)
    pp.create_poly_cost(net, 0, "ext_grid", -1.0)
    result = pr.runopp(net)
    assert -result.cost == pytest.approx(losses(replay(net, result.setpoints.assign(q_mvar=-3.0))), rel=1e-4)


def test_a_start_that_is_the_optimum_has_converged():
    net = two_buses(0.1, 0.04)
    plant(net, 1, 0.1, 50.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    assert pr.runopp(net).stop_reason == "converged"
    np.testing.assert_allclose(net.res_bus.lam_p, 50.0, rtol=1e-3)


def test_unpriced_reactive_power_lowers_the_losses():
    net, buses = mv_feeder([4.0, 4.0])
    pp.create_load(net, buses[1], 2.0, 1.0)
    plant(net, buses[1], 1.0, -1.0, min_q_mvar=-3.0, max_q_mvar=3.0)
    setpoints = pr.runopp(net).setpoints
    least = minimize_scalar(lambda q: losses(replay(net, setpoints.assign(q_mvar=q))), (0.0, 1.0), tol=1e-3).fun
    assert setpoints.p_mw.item() == 1.0
    assert losses(confirmed(net, setpoints)) == pytest.approx(least, rel=1e-3)


def test_a_free_slack_rises_to_its_limit_to_save_losses():
    net, buses = mv_feeder([5.0])
    net.ext_grid["controllable"] = True
    pp.create_load(net, buses[-1], 3.0, 1.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    result = pr.runopp(net)
    net.ext_grid["vm_pu"] = 1.05
    assert result.stop_reason == "converged"
    assert result.cost == pytest.approx(50 * run_pf(net).res_ext_grid.p_mw.item(), rel=1e-8)


def all_losses(net):
    return losses(net) + net.res_impedance.pl_mw.sum() + net.res_shunt.p_mw.sum()


@pytest.mark.parametrize("build", [random_net, random_meshed_net])
def test_no_unit_can_lower_the_least_losses(build):
    net = build(10)
    net.poly_cost = net.poly_cost.iloc[:0]
    setpoints = pr.runopp(net).setpoints
    least = all_losses(confirmed(net, setpoints))
    for unit, change in itertools.product(setpoints.index, (-0.1, 0.1)):
        moved = setpoints.assign(p_mw=setpoints.p_mw + change * setpoints.index.isin([unit]))
        assert violations(replay(net, moved, in_place=True)) or all_losses(net) > least


def three_plants():
    """Two plants on a long feeder, and one on a short feeder of its own."""
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_line(net, 0, own := bus_at(net, 20.0), 9.0, MV_CABLE, max_loading_percent=100.0)
    for bus, p_mw in zip((*buses, own), (8.0, 6.0, 9.0), strict=True):
        plant(net, bus, p_mw, -1.0)
    return net


def largest_share(net, plants):
    net = copy.deepcopy(net)
    net.sgen["p_mw"] = 0.0

    def feasible(share):
        net.sgen.loc[plants, "p_mw"] = share * net.sgen.max_p_mw[plants]
        return not violations(run_pf(net))

    return bisect(feasible, 0.0, 1.0, 18)


def test_fair_shares():
    net = three_plants()
    common, own = largest_share(net, [0, 1]), largest_share(net, [2])
    result = pr.runopp(net, fairness="proportional")
    confirmed(net, result.setpoints)
    assert result.history.time_s.is_monotonic_increasing
    assert own > common + 0.1
    np.testing.assert_allclose(result.setpoints.p_mw.to_numpy() / net.sgen.max_p_mw, [common, common, own], rtol=1e-3)
    available = {("sgen", "max_p_mw"): pd.DataFrame([net.sgen.max_p_mw * share for share in (0.1, 1.0)], [0, 1])}
    steps = pr.run_profiles(net, available, fairness="proportional", progress=False).p_mw
    np.testing.assert_allclose(steps, [0.1 * net.sgen.max_p_mw, result.setpoints.p_mw], rtol=1e-3)


def test_fairness_needs_a_size_for_each_plant():
    net = three_plants()
    net.sgen.loc[1, "max_p_mw"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning), pytest.raises(pr.InvalidNetError, match=r"sgen 1.*max_p_mw"):
        pr.runopp(net, fairness="proportional")
