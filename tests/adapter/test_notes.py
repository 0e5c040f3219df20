"""Each study says what its answer rests on, once, and nothing about a net that is fully specified."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl

import pp_polyrestrict as pr

from ..support.judge import bisect, confirmed, replay, run_pf
from ..support.pitfalls import bus_at, curtailed, mv_feeder, plant

PROFILES = {("load", "p_mw"): pd.DataFrame({0: [1.0, 0.9]})}
STUDIES = {
    "runopp": lambda net: pr.runopp(net).notes,
    "run_profiles": lambda net: pr.run_profiles(net, PROFILES, progress=False).notes,
    "envelopes": lambda net: pr.operating_envelopes(net, rule="equal").attrs["notes"],
    "hosting": lambda net: pr.hosting_capacity(net).attrs["notes"],
    "flexibility": lambda net: pr.flexibility_area(net, directions=4).notes,
    "restriction": lambda net: pr.restriction(net).notes,
}


def complete():
    net = curtailed()
    net.sgen["p_mw"] = 0.0
    return net


def notes_of(study, net):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = STUDIES[study](net)
    ours = [warning for warning in caught if warning.category is pr.PolyrestrictWarning]
    assert list(notes) == [str(warning.message) for warning in ours]
    assert all(warning.filename == __file__ for warning in ours)
    return notes


@pytest.mark.parametrize("study", STUDIES)
def test_a_complete_net_is_silent(study):
    assert not notes_of(study, complete())


@pytest.mark.parametrize("study", STUDIES)
def test_an_unrated_line(study):
    net = complete()
    net.line.loc[0, ["max_i_ka", "max_loading_percent"]] = 0.04, np.nan
    (note,) = notes_of(study, net)
    assert "line 0" in note and "line 1" not in note and "max_loading_percent" in note


@pytest.mark.parametrize("study", STUDIES)
def test_a_controller(study):
    ConstControl(net := complete(), "load", "p_mw", [0])
    (note,) = notes_of(study, net)
    assert "controller 0 (ConstControl)" in note


@pytest.mark.parametrize("study", ["runopp", "run_profiles", "envelopes", "flexibility", "restriction"])
def test_a_unit_with_no_limit(study):
    net = complete()
    net.sgen["max_p_mw"] = np.nan
    (note,) = notes_of(study, net)
    assert "sgen 0" in note and "max_p_mw" in note


@pytest.mark.parametrize(("soc", "price", "word"), [(0.0, 1.0, "empty"), (100.0, -1.0, "full"), (0.0, -1.0, None)])
def test_a_battery_at_an_end(soc, price, word):
    net = complete()
    limits = {"min_p_mw": -0.5, "max_p_mw": 0.5, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_cost(
        net, pp.create_storage(net, 0, 0.0, 1.0, soc_percent=soc, controllable=True, **limits), "storage", price
    )
    assert [word in note and "storage 0" in note for note in notes_of("runopp", net)] == ([True] if word else [])
    assert ["not tracked" in note for note in notes_of("run_profiles", net)] == [True]


def test_the_loading_of_an_impedance():
    net, buses = mv_feeder([1.0])
    pp.create_impedance(net, buses[0], far := bus_at(net, 20.0), 0.002, 0.01, 2.0)
    plant(net, far, 5.0, -1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="impedance 0"):
        assert pr.runopp(net).cost == -5.0
    net.impedance["max_loading_percent"] = 80.0
    currents = replay(net, pr.runopp(net).setpoints).res_impedance[["i_from_ka", "i_to_ka"]]
    assert currents.max(axis=None) * 20 * 3**0.5 == pytest.approx(0.8 * 2.0)


def test_an_old_violation_need_not_block_the_map():
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 4.0, 1.0)
    lowest = run_pf(net).res_bus.vm_pu.min()
    assert lowest < 0.95
    with pytest.raises(pr.InfeasibleError, match="no_worse"):
        pr.hosting_capacity(net)
    assert pr.hosting_capacity(net, buses, kind="load", existing_violations="no_worse").p_mw.max() < 1e-5
    found = pr.hosting_capacity(net, buses[1:], existing_violations="no_worse").p_mw.item()
    pp.create_sgen(net, buses[1], 0.0)

    def no_worse(p_mw):
        net.sgen["p_mw"] = p_mw
        return run_pf(net).res_bus.vm_pu.between(lowest, 1.05).all() and net.res_line.loading_percent.max() <= 100

    assert found == pytest.approx(bisect(no_worse, 0.0, 20.0, 20), rel=3e-4)


def test_binding_lists_the_voltage_of_a_slack():
    net = curtailed()
    net.ext_grid["controllable"], net.sgen["max_p_mw"], net.line["max_loading_percent"] = True, 50.0, 500.0
    result = pr.runopp(net)
    price = result.binding.set_index(["element", "column"]).price[0, "min_vm_pu"]
    net.bus.loc[0, "min_vm_pu"] -= 1e-3
    eased = pr.runopp(net)
    confirmed(net, eased.setpoints)
    assert price == pytest.approx((result.cost - eased.cost) / 1e-3, rel=2e-2)


@pytest.mark.parametrize(("max_i_ka", "overloaded"), [(0.04, True), (0.07, False)])
def test_a_region_that_overloads_an_unrated_tie_only_when_its_units_oppose(max_i_ka, overloaded):
    net, buses = mv_feeder([3.0, 0.1, 3.0])
    net.line.loc[2, "to_bus"], net.bus.loc[buses[2], "in_service"] = 0, False
    net.line.loc[1, ["max_i_ka", "max_loading_percent"]] = max_i_ka, np.nan
    for bus in buses[:2]:
        plant(net, bus, 2.0, min_p_mw=-2.0)
    notes = notes_of("restriction", net)
    net.sgen["p_mw"] = 2.0, -2.0
    assert (run_pf(net).res_line.loading_percent[1] > 100) == overloaded
    assert ["loads line 1 to" in note for note in notes] == [True] * overloaded


def test_a_region_of_gens_that_share_a_bus():
    net, (bus,) = mv_feeder([3.0])
    for sn_mva in (1.0, 3.0):
        limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
        pp.create_gen(net, bus, 0.1, sn_mva=sn_mva, controllable=True, **limits)
    assert not notes_of("restriction", net)
    assert not pr.restriction(net, enforce_sn_mva=True).notes
    net.gen["cos_phi_fixed"] = 0.95
    with pytest.warns(pr.PolyrestrictWarning, match="reactive power of gen 0, gen 1"):
        pr.restriction(net)
