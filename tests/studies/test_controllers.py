"""Answers with `run_control=True`, judged by pandapower's own controllers from several starting taps."""

import copy
import io
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController

import pp_polyrestrict as pr
from pp_polyrestrict._adapter.check.controllers import taps
from pp_polyrestrict._adapter.write.crosscheck import controllers
from pp_polyrestrict._cli import main

from ..support.controlled import (
    Q_MODELS,
    SETTLING,
    add_transformer,
    assert_holds,
    controlled_plant,
    dispatched,
    fixed_plant,
    q_of_u,
    random_controlled,
    settled,
    substation,
    with_plant,
)
from ..support.pitfalls import plant

slow = pytest.mark.slow


def some_slow(values, quick=1):
    return [pytest.param(value, marks=[slow] * (place >= quick)) for place, value in enumerate(values)]


def regulated():
    net = substation()
    DiscreteTapControl(net, 0, 1.02, 1.04)
    controlled_plant(net, 4, 6.0, q_of_u(1.04, 1.07))
    return net


def assert_same_results(net, expected):
    np.testing.assert_allclose(net.res_bus.vm_pu, expected.res_bus.vm_pu, atol=SETTLING)
    np.testing.assert_allclose(net.res_sgen.q_mvar, expected.res_sgen.q_mvar, atol=2e-4)


@pytest.mark.parametrize("seed", some_slow([3, 5], quick=0))
def test_a_dispatch_of_a_random_net_holds_and_is_where_it_settles(seed):
    net = random_controlled(seed)
    result = pr.runopp(net, run_control=True)
    applied = copy.deepcopy(net)
    result.apply(applied)
    assert_same_results(net, settled(applied))
    np.testing.assert_allclose(result.setpoints.q_mvar, net.res_sgen.q_mvar[net.sgen.controllable], atol=2e-5)
    assert_holds(applied)


@pytest.mark.parametrize("seed", some_slow([14], quick=0))
def test_capacities_and_envelopes_of_a_random_net_hold(seed):
    net = random_controlled(seed)
    assert_holds(with_plant(net, 3, pr.hosting_capacity(net, [3], run_control=True).p_mw.at[3]), ["tap_min"])
    most = pr.operating_envelopes(net, run_control=True).max_p_mw.to_numpy()
    assert most.min() > 0.1
    for use, start in (([1, 1], "tap_max"), ([1, 0], "tap_min")):
        assert_holds(dispatched(net, most * use), [start])


def test_runopp_reports_the_rest_from_the_present_tap_and_changes_nothing():
    net = substation(tap_pos=-6)
    DiscreteTapControl(net, 0, 0.99, 1.04)  # it stops at the top of the band, two positions from the middle
    controlled_plant(net, 4, 6.0, q_of_u(1.04, 1.07))
    net.poly_cost = net.poly_cost.iloc[:0]
    before = pickle.dumps([vars(controller) for controller in net.controller.object])
    result = pr.runopp(net, run_control=True)
    assert pickle.dumps([vars(controller) for controller in net.controller.object]) == before
    assert (net.trafo.tap_pos.item(), net.sgen.q_mvar.item(), result.notes) == (-6, 0.0, ())
    assert net.res_bus.vm_pu.at[1] > 1.025
    assert result.cost == pytest.approx(net.res_ext_grid.p_mw.sum() + net.res_sgen.p_mw.sum(), abs=1e-6)
    assert "each state in which the controllers rest" in repr(result)


@pytest.mark.parametrize("name", some_slow(Q_MODELS, quick=0))
def test_validate_follows_each_model_on_each_table(name):
    net = substation(1.03)
    fixed_plant(net, 4, 2.0, 3.0, Q_MODELS[name](), scaling=0.7, q_mvar=0.3)
    controlled_plant(net, 3, 2.0, Q_MODELS[name](), p_mw=1.5, scaling=0.5)
    net.load["sn_mva"] = 0.3
    DERController(net, [1], "load", q_model=Q_MODELS[name](), damping_coef=1)
    DERController(
        net, pp.create_storage(net, 2, 0.4, 1.0, sn_mva=0.5), "storage", q_model=Q_MODELS[name](), damping_coef=1
    )
    net.sgen["sn_mva"] = 99.0  # a controller keeps the one that it was made with
    np.testing.assert_allclose(pr.validate(net, run_control=True).voltages.vm_pu, settled(net).res_bus.vm_pu, atol=1e-6)


@pytest.mark.parametrize("name", some_slow(["Q(U)", "cos phi(U)", "cos phi(P)"], quick=0))
def test_enforce_q_lims_clips_a_curve(name):
    net = substation(1.05)
    fixed_plant(net, 4, 2.0, 2.0, Q_MODELS[name](), min_q_mvar=-0.2, max_q_mvar=0.2, scaling=0.9)
    expected = settled(net, enforce_q_lims=True)
    found = pr.validate(net, run_control=True, enforce_q_lims=True)
    np.testing.assert_allclose(found.voltages.vm_pu, expected.res_bus.vm_pu, atol=1e-6)


@slow
def test_a_curve_beyond_the_q_limits_is_warned_of():
    net = substation(1.04)
    controlled_plant(net, 4, 6.0, q_of_u(), min_q_mvar=0.0, max_q_mvar=0.0)
    with pytest.warns(pr.PolyrestrictWarning, match="The Q of sgen 0 follows its DERController"):
        assert pr.runopp(net, run_control=True).setpoints.q_mvar.item() == pytest.approx(-0.33 * 6.0)


@slow
def test_a_limit_inside_a_band_is_blamed_on_it():
    net = regulated()
    net.bus.at[1, "max_vm_pu"] = 1.03
    with pytest.raises(pr.InfeasibleError, match=r"regulators' bands, bus 1 is at 1\.04 pu"):
        pr.runopp(net, run_control=True)


@slow
def test_a_free_q_with_no_price_is_settled_beside_a_regulator():
    net = regulated()
    plant(net, 2, 0.5, -1.0, min_q_mvar=-0.3, max_q_mvar=0.3)
    net.sgen.at[0, "max_p_mw"] = 1.0
    assert pr.runopp(net, run_control=True).cost == pytest.approx(-1.5)


@slow
def test_a_continuous_regulator_without_bounds_passes_its_range():
    net = substation(0.85)
    ContinuousTapControl(net, 0, 1.03, check_tap_bounds=False)
    expected = settled(net)
    assert expected.trafo.tap_pos.item() < -9
    np.testing.assert_allclose(pr.validate(net, run_control=True).voltages.vm_pu, expected.res_bus.vm_pu, atol=1e-7)


@slow
def test_a_regulator_that_hunts_is_named():
    net = substation(0.92)
    net.trafo["tap_pos"] = -7
    pp.runpp(net, numba=False)
    below = net.res_bus.vm_pu.at[1]
    DiscreteTapControl(net, 0, below + 0.001, below + 0.0161)  # here a step of 1.5 % moves the voltage by 1.8 %
    with pytest.raises(pr.CrossCheckError, match=r"controller 0 \(DiscreteTapControl\) on trafo 0 steps to and fro"):
        pr.hosting_capacity(net, [4], run_control=True)


@slow
def test_a_curve_that_swings_in_pandapower_is_warned_of(monkeypatch):
    monkeypatch.setattr(controllers, "MOST_ROUNDS", 20)
    net = substation(1.03)
    fixed_plant(net, 4, 2.0, 6.0, q_of_u(1.025, 1.026))
    with pytest.warns(pr.PolyrestrictWarning, match="does not bring the controllers to rest"):
        assert 1.025 < pr.validate(net, run_control=True).voltages.vm_pu.at[4] < 1.026


PROFILES = {
    ("ext_grid", "vm_pu"): pd.DataFrame({0: [0.96, 1.07]}),
    ("sgen", "p_mw"): pd.DataFrame({1: [0.1, 0.9], 2: [0.8, 0.2]}),
}


def with_neighbours():
    net = regulated()
    fixed_plant(net, 3, 0.5, 1.0, Q_MODELS["cos phi(P)"]())
    fixed_plant(net, 2, 0.5, 1.0, Q_MODELS["cos phi(U)"]())
    return net


def in_step(net, step):
    net = copy.deepcopy(net)
    for (table, column), frame in PROFILES.items():
        net[table].loc[frame.columns, column] = frame.loc[step]
    return net


@slow
@pytest.mark.parametrize("study", [pr.run_profiles, pr.schedule])
def test_each_step_holds_and_shows_its_q(study):
    net = with_neighbours()
    result = study(net, PROFILES, run_control=True, progress=False, **({"step_h": 1.0} if study is pr.schedule else {}))
    assert (result.q_mvar["sgen", 0] < -0.1).all()
    for step, p_mw in result.p_mw["sgen", 0].items():
        assert assert_holds(dispatched(in_step(net, step), p_mw), ["tap_min"]) < 0.015


@slow
def test_cases_outages_and_uncertainty_together():
    net = with_neighbours()
    DiscreteTapControl(net, add_transformer(net), 1.02, 1.04)
    options = {"cases": PROFILES, "outages": {"trafo": {"index": [0]}}, "uncertainty": 0.2, "run_control": True}
    p_mw = pr.runopp(net, **options).setpoints.p_mw.item()
    capacity = pr.hosting_capacity(net, [3], **options).p_mw.item()
    assert min(p_mw, capacity) > 0.5
    for step, is_intact in ((0, True), (1, False)):
        there = in_step(net, step)
        there.trafo.at[0, "in_service"] = is_intact
        there.sgen.loc[1:, "p_mw"] *= 1.2
        there.load["scaling"] = 0.8
        assert_holds(dispatched(there, p_mw), ["tap_min"])
        assert_holds(with_plant(there, 3, capacity), ["tap_min"])


@slow
def test_a_negative_power_in_a_later_case_is_refused():
    cases = {("sgen", "p_mw"): pd.DataFrame({1: [0.1, 0.2, -0.1]})}
    with pytest.raises(pr.UnsupportedNetError, match=r"In case 2, sgen 1: .* no negative power"):
        pr.hosting_capacity(with_neighbours(), [3], cases=cases, run_control=True)


@slow
def test_the_cross_check_notices_a_band_that_is_read_wrongly(monkeypatch):
    net = substation()
    ContinuousTapControl(net, 0, 1.03)
    monkeypatch.setattr(taps, "_bands", lambda controller, count: np.array([[1.0], [1.002]]))
    with pytest.raises(pr.CrossCheckError, match=r"controller 0 \(ContinuousTapControl\) is not at rest"):
        pr.hosting_capacity(net, [4], run_control=True)


@slow
def test_the_command_line_takes_the_option(tmp_path, capsys):
    net = substation()
    DiscreteTapControl(net, 0, 1.02, 1.04)
    pp.to_json(net, str(tmp_path / "net.json"))
    main(["hosting", str(tmp_path / "net.json"), "--buses", "4", "--run-control"])
    p_mw = pd.read_csv(io.StringIO(capsys.readouterr().out)).p_mw.item()
    assert 0 <= assert_holds(with_plant(net, 4, p_mw)) < 0.015


@slow
def test_an_outage_may_cut_a_regulator_and_its_plants_off():
    net = regulated()
    with pytest.warns(pr.PolyrestrictWarning, match="cuts off"):
        secure = pr.runopp(net, outages="all", run_control=True)
    assert secure.cost == pytest.approx(pr.runopp(net, run_control=True).cost, rel=1e-4)
