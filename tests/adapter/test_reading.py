"""The model equals that of pp.runpp. CI also runs this file on the oldest pandapower."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.judge import confirmed, replay, run_pf
from ..support.pitfalls import MV_CABLE, bus_at, chain, curtailed, mv_feeder, plant
from ..support.random_nets import random_net, set_shares


def assert_matches_runpp(net):
    voltages, solved = pr.validate(net).voltages, run_pf(copy.deepcopy(net))
    np.testing.assert_allclose(voltages.vm_pu, solved.res_bus.vm_pu, rtol=0, atol=1e-8)
    turn = np.deg2rad(voltages.va_degree - solved.res_bus.va_degree).dropna()
    np.testing.assert_allclose(np.exp(1j * turn), 1, atol=1e-8)


def every_element():
    net, _ = mv_feeder([1.0])
    hv, mv, lv, fused, tied, far, dead, off = (bus_at(net, kv, 0.8, 1.2) for kv in (110, 20, 10, 20, 20, 20, 20, 20))
    pp.create_ext_grid(net, hv, vm_pu=1.02, va_degree=10.0, index=7)
    pp.create_transformer3w_from_parameters(
        net, hv, mv, lv, 110, 20.5, 10, 40, 25, 15, 10, 6, 17, 0.3, 0.3, 0.3, 30, 0.5, 150, 30, "hv", 1.2,
        tap_pos=2, tap_neutral=0, tap_changer_type="Ratio", max_loading_percent=60.0,
    )  # fmt: skip
    pp.create_switch(net, mv, fused, "b")
    pp.create_switch(net, fused, tied, "b", z_ohm=0.05)
    pp.create_impedance(net, tied, far, 0.01, 0.02, 10.0)
    pp.create_switch(net, dead, pp.create_line(net, far, dead, 3.0, MV_CABLE), "l", closed=False)
    pp.create_line(net, far, off, 2.0, MV_CABLE)
    pp.create_line(net, mv, fused, 2.0, MV_CABLE)
    pp.create_line(net, mv, far, 2.0, MV_CABLE, in_service=False)
    net.bus.loc[off, "in_service"] = False
    spare = pp.create_transformer(net, far, bus_at(net, 0.4, 0.8, 1.2), "0.4 MVA 20/0.4 kV")
    pp.create_switch(net, net.trafo.lv_bus[spare], spare, "t", closed=False)
    pp.create_shunt(net, far, q_mvar=-0.4, p_mw=0.01, step=2, max_step=2, vn_kv=21.0)
    pp.create_ward(net, lv, 1.0, 0.2, 0.5, 0.1)
    pp.create_motor(net, far, 0.8, 0.85, efficiency_percent=92.0, loading_percent=70.0, scaling=0.9)
    pp.create_asymmetric_load(net, tied, p_a_mw=0.1, p_c_mw=0.3, q_b_mvar=0.1, scaling=0.5)
    pp.create_asymmetric_sgen(net, lv, p_b_mw=0.2)
    pp.create_storage(net, fused, 0.5, 2.0, q_mvar=0.1, scaling=0.5, controllable=False)
    pp.create_load(net, lv, 50.0, in_service=False, controllable=False, index=40)
    plant(net, lv, 30.0, -1.0, index=11)
    return net


@pytest.mark.parametrize("seed", range(12))
def test_power_flow_on_random_nets(seed):
    net = random_net(seed)
    net.sgen["p_mw"] += 0.3 * net.sgen.get("max_p_mw", pd.Series(0.0, net.sgen.index)).fillna(0.0)
    assert_matches_runpp(net)


def test_every_element_and_every_result_table():
    net = every_element()
    assert_matches_runpp(net)
    before = copy.deepcopy(net)
    result = pr.runopp(net)
    solved = confirmed(before, result.setpoints)
    assert solved.res_trafo3w.loading_percent[0] == pytest.approx(60.0, abs=1e-3)
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_")):
            pd.testing.assert_frame_equal(net[name], table)
        elif name.startswith("res_") and len(solved[name]):
            pd.testing.assert_frame_equal(net[name][solved[name].columns], solved[name], atol=1e-6)


def test_no_reactance_behind_a_phase_shift():
    net = every_element()
    net.line["x_ohm_per_km"] = 1e-9
    expected = run_pf(copy.deepcopy(net)).res_bus.vm_pu
    net.line["x_ohm_per_km"] = 0.0
    np.testing.assert_allclose(pr.validate(net).voltages.vm_pu, expected, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"neglect_open_switch_branches": True},
        {"switch_rx_ratio": 0.3},
        {"trafo3w_losses": "lv"},
        {"voltage_depend_loads": False},
        {"consider_line_temperature": True},
        {"enforce_q_lims": True, "enforce_p_lims": True},
    ],
)
def test_user_pf_options_are_honoured(options):
    if "enforce_p_lims" in options and "enforce_p_lims" not in inspect.signature(pp.runpp).parameters:
        options = {"enforce_q_lims": True}
    net = every_element()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 4e-3
    set_shares(net, pp.create_load(net, 1, 2.0, 0.5, controllable=False), const_z=40.0, const_i=30.0)
    pp.create_sgen(net, 7, 3.0, q_mvar=1.0, max_p_mw=1.0, max_q_mvar=0.2, controllable=False)
    pp.set_user_pf_options(net, **options)
    assert_matches_runpp(net)


def test_solver_options_do_not_weaken_the_cross_check():
    net = curtailed()
    pp.set_user_pf_options(net, algorithm="bfsw", init="results", max_iteration=1, tolerance_mva=1.0)
    assert pr.runopp(net).validation.max_difference_pu < 1e-9


def test_z_is_the_inverse_of_pandapowers_admittance_matrix():
    net = run_pf(random_net(2))
    internal, rows = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    feeder = pr.from_pandapower(net)
    assert "Z" not in vars(feeder)
    loaded = rows[feeder.Z.index]
    assert sorted(loaded) == sorted(internal["pq"])
    expected = np.linalg.inv(internal["Ybus"].toarray()[np.ix_(loaded, loaded)])
    np.testing.assert_allclose(feeder.R + 1j * feeder.X, expected, rtol=1e-9)


def refusal(net):
    with pytest.raises(pr.UnsupportedNetError) as caught:
        pr.runopp(net)
    return str(caught.value)


def test_a_loop_through_switches():
    net, buses = mv_feeder([1.0, 1.0, 1.0])
    busbar = bus_at(net, 20.0)
    pp.create_switch(net, buses[0], busbar, "b")
    pp.create_switch(net, busbar, pp.create_line(net, busbar, buses[2], 1.0, MV_CABLE), "l")
    pp.create_load(net, buses[1], 2.0, 0.5)
    assert_matches_runpp(net)


def test_all_refusals_come_at_once():
    net = curtailed()
    pp.create_svc(net, 1, 1.0, -10.0, 1.0, 140.0)
    pp.create_ssc(net, 2, r_ohm=0.0, x_ohm=1.0)
    pp.set_user_pf_options(net, distributed_slack=True)
    text = refusal(net)
    for name in ("svc 0", "ssc 0", "distributed_slack"):
        assert name in text


def test_the_flag_for_a_capability_curve_means_nothing_without_one():
    net = curtailed()
    net.sgen["reactive_capability_curve"] = True
    assert_matches_runpp(net)


def test_unmodelled_elements_out_of_service_are_fine():
    net = curtailed()
    expected = pr.runopp(net).cost
    pp.create_gen(net, 1, 0.1, controllable=False, in_service=False)
    pp.create_xward(net, 1, 0, 0, 0, 0, 1.0, 1.0, 1.0, in_service=False)
    pp.create_dcline(net, 1, 2, 0.1, 0, 0, 1.0, 1.0, in_service=False)
    assert pr.runopp(net).cost == pytest.approx(expected)
    assert len(net.gen) == len(net.res_gen) == 1


def test_parallel_transformers_with_different_shifts():
    net = curtailed()
    lv = bus_at(net, 0.4)
    for _ in range(2):
        pp.create_transformer(net, 1, lv, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0)
    pp.set_user_pf_options(net, trafo_loading="power")
    assert "trafo_loading" in refusal(net)
    net.user_pf_options = {}
    net.trafo.loc[1, "shift_degree"] += 5.0
    assert_matches_runpp(net)


def test_a_bus_pinned_by_its_limits():
    net = curtailed()
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 1.02
    assert replay(net, pr.runopp(net).setpoints).res_bus.vm_pu[1] == pytest.approx(1.02, abs=1e-7)


def test_voltage_dependent_loads():
    net, buses = mv_feeder([5.0, 5.0, 3.0])
    for bus, p_mw, const_z, const_i in ((0, 1.0, 50, 0), (1, 2.0, 0, 0), (1, 0.001, 100, 0), (3, 5.0, 20, 70)):
        set_shares(net, pp.create_load(net, bus, p_mw, 0.4, controllable=False), const_z, const_i)
    pp.create_sgen(net, 1, 0.7, controllable=False)
    plant(net, buses[1], 6.0, 1.0)
    assert_matches_runpp(net)
    assert confirmed(net, pr.runopp(net).setpoints).res_bus.vm_pu.min() == pytest.approx(0.95, abs=1e-6)
    assert pr.lower_bound(net).cost <= net.res_cost + 1e-7


def test_fused_buses_with_different_voltage_dependence_are_refused():
    net = curtailed()
    other = bus_at(net, 20.0)
    pp.create_switch(net, 1, other, "b")
    set_shares(net, pp.create_load(net, other, 1.0, controllable=False), const_z=100.0)
    assert "load 1" in refusal(net)


def test_a_cut_off_unit_gets_zero_and_cut_off_load_is_reported():
    net = curtailed()
    (end,) = chain(net, 2, [1.0], MV_CABLE)
    net.line.loc[2, "in_service"] = False
    pp.create_load(net, end, 0.8, scaling=0.5, controllable=False)
    plant(net, end, 1.0, -5.0, p_mw=1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="0.4 MW.*load 1"):
        result = pr.runopp(net)
    assert result.unsupplied_mw == pytest.approx(0.4)
    assert result.setpoints.p_mw["sgen", 1] == net.res_sgen.p_mw[1] == 0
    assert result.history.cost.iloc[-1] == pytest.approx(net.res_cost)


def test_a_chain_of_ten_thousand_buses():
    net, _ = mv_feeder([])
    buses = pp.create_buses(net, 10_000, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines(net, np.arange(10_000), buses, 0.002, MV_CABLE)
    pp.create_loads(net, buses, 1e-4)
    plant(net, buses[-1], 10.0, -1.0)
    pr.runopp(net)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


@pytest.mark.parametrize("build", [pn.create_cigre_network_lv, pn.ieee_european_lv_asymmetric, pn.mv_oberrhein])
def test_standard_nets(build):
    assert_matches_runpp(build())
