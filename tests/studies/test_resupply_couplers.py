"""What changes for buses and units when a coupler is operated after an outage, held against `pp.runpp`."""

from functools import partial

import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from tests.support.random_nets import set_shares
from tests.support.resupply import assert_sound, feeders, headroom, lines, most_at, state_of

FIRST = ("line", 0)
TIE = 4
COUPLER = 5
SECTION = 5


def with_a_dark_section():
    """An open coupler leads from bus 2 to a further bus with load."""
    net = feeders([[0.2, 0.2], [0.2, 0.2]], [(2, 4)], km=8.0)
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.2, index=SECTION)
    pp.create_load(net, SECTION, 0.5)
    pp.create_switch(net, 2, SECTION, "b", closed=False, index=COUPLER)
    net.switch["controllable"] = True
    return net


def create_gen(net, bus, vm_pu, q_mvar):
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
    pp.create_gen(net, bus, 0.1, vm_pu=vm_pu, controllable=True, **limits)


def plans_for(net, **options):
    with pytest.warns(pr.PolyrestrictWarning):
        return pr.resupply(net, lines(0), **options)


@pytest.mark.parametrize("buses", [[3, 4], pytest.param([4, 3], marks=pytest.mark.slow)])
def test_fused_buses_have_their_own_capacities_if_the_plan_parts_them(buses):
    net = feeders([[2.0, 2.0], [1.0, 4.0], [2.0]], [(2, 3), (4, 5)])
    net.line = net.line.drop(3)
    net.switch.loc[3, ["bus", "element", "et"]] = [3, 4, "b"]
    table = pr.hosting_capacity(net, buses, kind="load", outages=lines(0), resupply=True)
    for bus in buses:
        right = most_at(state_of(net, FIRST, [5, 6, 3]), bus)
        assert 0.998 * right <= table.p_mw[bus] <= right + 2e-4


@pytest.mark.parametrize("count", [1, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("margin", [-0.1, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_unit_that_is_switched_beside_a_voltage_dependent_load_is_scaled_with_it(margin, count):
    net = with_a_dark_section()
    net.bus["max_vm_pu"] = 1.2
    net.ext_grid["vm_pu"] = 1.06
    for column in net.load.filter(like="const_z"):
        net.load[column] = 100.0
    pp.create_sgen(net, SECTION, 4.0, controllable=True, min_p_mw=0.0, max_p_mw=4.0, min_q_mvar=0.0, max_q_mvar=0.0)
    supplied = state_of(net, FIRST, [TIE, COUPLER])
    assert headroom(supplied) > 0
    net.line["max_loading_percent"] = supplied.res_line.loading_percent.max() + margin

    cases = {("sgen", "p_mw"): pd.DataFrame({0: [4.0 - 0.1 * case for case in range(count)]})}
    plans = plans_for(net, cases=cases)
    assert_sound(net, plans, cases)
    assert plans.unsupplied_mw.item() == (0.0 if margin > 0 else 0.5)


@pytest.mark.parametrize(("vm_pu", "limit"), [(0.99, "not modelled"), (1.0, "")])
@pytest.mark.slow
def test_controllable_gens_are_fused_only_if_their_voltages_agree(vm_pu, limit):
    net = with_a_dark_section()
    create_gen(net, 2, 1.0, 9.0)
    create_gen(net, SECTION, vm_pu, 9.0)
    plans = plans_for(net)
    assert_sound(net, plans)
    assert plans.limit.item() == limit


@pytest.mark.slow
def test_a_dark_gen_that_could_not_hold_its_voltage_is_named():
    net = with_a_dark_section()
    create_gen(net, 3, 1.0, 9.0)
    create_gen(net, SECTION, 1.0, 0.0)
    assert any("A plan that supplies gen 1 holds only" in note for note in plans_for(net).attrs["notes"])


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize("study", [pr.resupply, partial(pr.hosting_capacity, buses=[1], resupply=True)])
def test_the_profile_of_a_dark_load_is_not_said_to_have_no_effect(study):
    net = with_a_dark_section()
    cases = {("load", "p_mw"): pd.DataFrame({net.load.index[-1]: [0.5, 0.6]})}
    notes = study(net, outages=lines(0), cases=cases).attrs["notes"]
    assert not any("No effect" in note for note in notes)


def test_a_unit_that_the_chosen_state_puts_beside_a_voltage_dependent_load_is_warned_of():
    net = feeders([[1.0, 1.0], [0.0, 1.0]], [(2, 4)], km=8.0)
    bus = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_switch(net, 2, bus, "b")
    beside_the_load = pp.create_switch(net, 1, bus, "b", closed=False)
    net.switch["controllable"] = net.switch.et == "b"
    net.bus["max_vm_pu"] = 1.03
    set_shares(net, 0, const_z=100.0)
    pp.create_sgen(net, bus, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=14.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "sgen", -1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="while sgen 0 keeps its power"):
        assert pr.runopp(net).positions["switch", beside_the_load] == 1
