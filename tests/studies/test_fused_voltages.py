"""Sources that hold one bus, also where only a plan's coupler joins them, held against `pp.runpp`."""

import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from tests.support.resupply import assert_sound, feeders, headroom, lines, state_of

FIRST = ("line", 0)
TIE = 4
COUPLER = 5
SECTION = 5
MANY = 6  # so many cases are proved as a series


def two_gens(controllable, section_vm_pu=1.0):
    """An open coupler leads from one gen to a dark bus with load and another."""
    net = feeders([[0.2, 0.2], [0.2, 0.2]], [(2, 4)], km=8.0)
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1, index=SECTION)
    pp.create_load(net, SECTION, 0.5)
    pp.create_switch(net, 2, SECTION, "b", closed=False, index=COUPLER)
    net.switch["controllable"] = True
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -20.0, "max_q_mvar": 20.0}
    pp.create_gens(net, [2, SECTION], 0.1, vm_pu=[1.0, section_vm_pu], controllable=controllable, **limits)
    return net


def voltages(count, last):
    """Both gens hold 1 pu, except in the last case."""
    return {("gen", "vm_pu"): pd.DataFrame([[1.0, 1.0]] * (count - 1) + [last])}


def plans_for(net, cases):
    return pr.resupply(net, outages=lines(0), cases=cases)


pytestmark = pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")


@pytest.mark.parametrize("count", [pytest.param(2, marks=pytest.mark.slow), MANY])
@pytest.mark.parametrize("controllable", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gens_that_differ_in_one_case_are_not_fused(controllable, count):
    net = two_gens(controllable)
    cases = voltages(count, [1.0, 0.99])
    plans = plans_for(net, cases)
    assert plans.limit.item() == "not modelled"
    assert_sound(net, plans, cases)


@pytest.mark.slow
def test_gens_that_agree_in_all_cases_are_fused_though_the_tables_differ():
    net = two_gens(True, section_vm_pu=0.99)
    cases = voltages(2, [0.995, 0.995])
    plans = plans_for(net, cases)
    assert plans.unsupplied_mw.item() == 0
    assert_sound(net, plans, cases)


@pytest.mark.parametrize("margin", [-0.1, pytest.param(0.1, marks=pytest.mark.slow)])
def test_fused_gens_follow_their_profile(margin):
    net = two_gens(False)
    cases = voltages(MANY, [1.03, 1.03])
    supplied = state_of(net, FIRST, [TIE, COUPLER], cases, MANY - 1)
    assert headroom(supplied) > 0
    net.line["max_loading_percent"] = supplied.res_line.loading_percent.max() + margin
    plans = plans_for(net, cases)
    assert (plans.unsupplied_mw.item() == 0) == (margin > 0)
    assert_sound(net, plans, cases)


@pytest.mark.slow
def test_buses_whose_limits_contradict_in_one_case_are_not_fused():
    net = two_gens(False)
    net.gen["in_service"] = False
    limits = {("bus", "max_vm_pu"): (2, 1.1, 1.0), ("bus", "min_vm_pu"): (SECTION, 0.9, 1.01)}
    cases = {key: pd.DataFrame({bus: [usual] * MANY + [last]}) for key, (bus, usual, last) in limits.items()}
    plans = plans_for(net, cases)
    assert plans.unsupplied_mw.item() == 0.5
    assert_sound(net, plans, cases)


@pytest.mark.parametrize("slack", ["ext_grid", "gen"])
def test_a_controllable_slack_has_to_agree_with_a_fixed_gen_at_its_bus(slack):
    net = feeders([[0.2], [0.2]], [(1, 2)])
    net.ext_grid["controllable"] = True
    if slack == "gen":
        net.ext_grid["in_service"] = False
        pp.create_gen(net, 0, 0.0, slack=True, controllable=True)
    net[slack]["vm_pu"] = 1.02
    fixed = pp.create_gen(net, 0, 0.1, vm_pu=1.0, controllable=False)
    with pytest.raises(UserWarning, match="different setpoints"):
        pp.runpp(net, numba=False)
    with pytest.raises(pr.InvalidNetError, match=f"{slack} 0, gen {fixed} hold the same bus at different voltages"):
        pr.runopp(net)

    net.gen.loc[fixed, "vm_pu"] = 1.02
    pr.runopp(net)
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)


@pytest.mark.parametrize("study", [pr.hosting_capacity, pr.operating_envelopes])
def test_a_present_voltage_that_is_not_used_is_warned_of(study):
    net = two_gens(controllable=True, section_vm_pu=1.01)
    net.switch["closed"] = net.switch.index != TIE
    with pytest.raises(UserWarning, match="different setpoints"):
        pp.runpp(net, numba=False)
    with pytest.warns(pr.PolyrestrictWarning, match="The vm_pu of gen 1 is not used"):
        study(net)
