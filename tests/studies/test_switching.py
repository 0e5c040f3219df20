"""`runopp` chooses the switches. It is held against every state, each solved with its switches kept."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from tests.support.judge import losses, run_pf, violations
from tests.support.rings import (
    CABLE,
    allowed_states,
    applied,
    case33bw,
    kept,
    ladder,
    loops,
    open_at,
    opened,
    ring,
    substation,
)
from tests.support.tapped import add_unit

slow = pytest.mark.slow


def lopsided(**options):
    return ring([0.5, 1.0, 0.4], [2.0, 3.0, 2.0, 1.0], **{"open_at": 3, **options})


def overloaded():
    """No open point keeps the limits."""
    return ring([8.0, 8.0], [1.0, 1.0, 1.0], open_at=2, vm_pu=0.951)


def test_the_published_optimum_of_case33bw():
    net = case33bw()
    before = net.switch.copy()
    result = pr.runopp(net)
    assert opened(result) == [6, 8, 13, 31, 36]
    assert 1e3 * losses(net) == pytest.approx(139.55, abs=0.01)
    assert net.switch.equals(before)
    assert result.stop_reason == "converged"
    assert "open switches: 6, 8, 13, 31, 36" in repr(result)
    solved = run_pf(applied(net, result))
    assert solved.switch.closed.dtype == bool
    np.testing.assert_allclose(solved.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-8)


@slow
@pytest.mark.parametrize(("cap", "open_points"), [(1, [32, 33, 34, 35, 36]), (3, [7, 32, 33, 35, 36])])
def test_the_operations_are_capped(cap, open_points):
    assert opened(pr.runopp(case33bw(), max_switch_operations=cap)) == open_points


@slow
def test_a_voltage_limit_moves_the_optimum():
    """This is the published runner-up, whose lowest voltage is 0.9413 pu."""
    net = case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.94
    assert opened(pr.runopp(net)) == [6, 8, 13, 27, 31]


@slow
def test_equal_costs_take_the_fewest_operations():
    net = ring([0.5] * 5, [2.0] * 6, open_at=3)
    net.line["c_nf_per_km"] = 0.0
    assert opened(pr.runopp(net)) == [3]
    net = ladder(2)
    add_unit(net, "sgen", 4, 0.1)
    assert opened(pr.runopp(net)) == [12, 13] != opened(pr.runopp(ladder(2)))


@slow
def test_every_kind_of_switch():
    net = substation()
    net.switch.loc[[75, 72], "controllable"] = False

    def infeed(state):
        return run_pf(state).res_ext_grid.p_mw.sum()

    best = min(infeed(state) for state in allowed_states(net))
    solved = applied(net, pr.runopp(net))
    assert infeed(solved) == pytest.approx(best, abs=1e-5)
    assert not loops(solved)


@slow
@pytest.mark.parametrize("table", ["sgen", "load"])
def test_the_set_points_are_chosen_with_the_switches(table):
    """No single exchange of the answer is better, though the states are too many to try."""
    net = ladder(2, load_mw=0.6, vm_pu=1.01)
    for bus, max_p_mw in ((3, 7.0), (4, 4.0), (10, 3.0)):
        add_unit(net, table, bus, max_p_mw)
    result = pr.runopp(net)
    assert result.cost < pr.runopp(kept(net)).cost - 0.5
    assert not violations(run_pf(applied(net, result)))
    assert pr.runopp(applied(net, result)).cost == pytest.approx(result.cost, rel=1e-4)
    assert pr.runopp(net).positions.equals(result.positions)


@slow
def test_a_net_with_no_power_flow_is_solved_in_another_state():
    net = ring([4.0, 0.01], [1.0, 1.0, 400.0], open_at=0)
    net.line["c_nf_per_km"] = 0.0
    assert opened(pr.runopp(net)) in ([1], [2])


@slow
def test_a_loop_stays_unless_opening_it_helps_and_none_is_added():
    net = ladder(3)
    net.switch.loc[12, "closed"] = True
    result = pr.runopp(net)
    assert loops(applied(net, result)) <= loops(net)
    assert result.cost <= pr.runopp(kept(net)).cost

    net = ring([1.0, 1.0], [0.1, 3.0, 3.0], open_at=None)
    net.line.loc[0, "max_i_ka"] = 0.035
    assert opened(pr.runopp(net)) == [1]


@slow
def test_load_goes_to_the_cheaper_slack_and_the_two_are_not_joined():
    net = ring([0.5] * 3, [1.0] * 4, open_at=3)
    other = pp.create_bus(net, 20.0)
    net.line.loc[3, "to_bus"] = other
    pp.create_ext_grid(net, other, vm_pu=1.01, max_p_mw=1.2)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [50.0, 40.0])
    assert opened(pr.runopp(net)) == [1]


def test_infeasibility_is_proved_over_all_states():
    with pytest.raises(pr.InfeasibleError, match="in any allowed state of the switches") as caught:
        pr.runopp(overloaded())
    assert caught.value.proved


def test_nothing_is_proved_while_a_switch_could_supply_a_dark_bus():
    """The plant there would mend the voltage."""
    net = overloaded()
    dark = pp.create_bus(net, 20.0)
    pp.create_sgen(net, dark, 8.0, 2.4)
    pp.create_switch(net, 1, dark, "b", closed=False)
    net.switch["controllable"] = True
    with pytest.raises(pr.InfeasibleError) as caught:
        pr.runopp(net)
    assert not caught.value.proved
    with pytest.raises(pr.UnsupportedNetError, match="switch 3"):
        pr.lower_bound(net)


@slow
def test_a_proof_under_a_cap_names_it_and_none_is_claimed_over_many_states():
    net = ring([2.0] * 6, [1.0] * 7, open_at=6)
    with pytest.raises(pr.InfeasibleError, match="max_switch_operations=1") as caught:
        pr.runopp(net, max_switch_operations=1)
    assert caught.value.proved
    with pytest.raises(pr.InfeasibleError, match="some may exist") as caught:
        pr.runopp(ladder(0, load_mw=9.0))
    assert not caught.value.proved


def test_the_lower_bound_holds_in_every_state():
    net = lopsided()
    least = min(run_pf(open_at(net, switch)).res_ext_grid.p_mw.sum() for switch in (1, 2))
    bound = pr.lower_bound(net)
    assert least - 1e-5 < bound.cost <= least
    assert "switching" in repr(bound)


@slow
def test_no_bound_is_given_over_many_states():
    with pytest.warns(pr.PolyrestrictWarning, match="the controllable switches have more than 40"):
        assert pr.runopp(ladder(0), bound=True).lower_bound is None
    result = pr.runopp(ladder(0), bound=True, max_switch_operations=2)
    assert 0 <= result.gap < 1e-4


@slow
def test_a_state_that_cannot_be_modelled_is_left_out():
    """The coupler would fuse two gens that hold different voltages."""
    net = ring([0.5, 0.5], [2.0, 2.0, 2.0], open_at=1)
    pp.create_switch(net, 1, 2, "b", closed=False)
    net.switch["controllable"] = True
    pp.create_gen(net, 1, 0.1, vm_pu=1.0, controllable=False)
    pp.create_gen(net, 2, 0.1, vm_pu=0.999, controllable=False)
    with pytest.warns(pr.PolyrestrictWarning, match="a switching state cannot be modelled"):
        assert 3 in opened(pr.runopp(net, bound=True))


@slow
def test_an_unsupplied_bus_stays_dark():
    net = lopsided()
    dark = pp.create_bus(net, 20.0)
    pp.create_sgen(net, dark, 1.0)
    pp.create_line(net, 2, dark, 1.0, CABLE)
    pp.create_switch(net, 2, 4, "l", closed=False)
    net.switch["controllable"] = True
    assert opened(pr.runopp(net)) == [*opened(pr.runopp(lopsided())), 4]


@slow
def test_a_net_with_no_tie():
    """All that can be chosen is whether a line that is open at its far end is charged from the near one."""
    net = ring([0.1, 0.1], [2.0, 2.0, 30.0], open_at=2)
    net.switch["controllable"] = net.switch.index < 2
    assert opened(pr.runopp(net)) == []
    spur = pp.create_switch(net, 0, 2, "l")
    net.switch["controllable"] = net.switch.index != 2
    assert opened(pr.runopp(net)) == [spur]


@slow
def test_untidy_tables_and_switches_that_change_nothing():
    net = lopsided()
    best = opened(pr.runopp(net))
    pp.create_line(net, 1, 3, 1.0, CABLE, in_service=False)
    pp.create_switch(net, 1, 4, "l")
    net.switch.index = [7, 30, 2, 11, 5]
    net.switch["controllable"] = pd.Series([None, "True", 1, True, True], net.switch.index, object)
    net.switch["closed"] = net.switch.closed.astype("boolean")
    result = pr.runopp(net)
    assert result.positions["switch"].index.tolist() == [30, 2, 11, 5]
    assert opened(result) == net.switch.index[best].tolist()
    assert applied(net, result).switch.closed.dtype == "boolean"
    other = copy.deepcopy(net)
    other.switch = other.switch.drop(30)
    with pytest.raises(pr.OptionError, match="no switch 30"):
        result.apply(other)


@pytest.mark.parametrize("cap", [-1, 1.5, True, "2"])
def test_a_cap_must_be_a_count(cap):
    with pytest.raises(pr.OptionError, match="max_switch_operations"):
        pr.runopp(pr.networks.three_node(), max_switch_operations=cap)


@slow
def test_a_cap_with_no_switches_has_no_effect():
    with pytest.warns(pr.PolyrestrictWarning, match="max_switch_operations=2 has no effect"):
        pr.runopp(kept(lopsided()), max_switch_operations=2)


@slow
@pytest.mark.parametrize(
    "study",
    [
        pr.operating_envelopes,
        lambda net: pr.hosting_capacity(net, [1]),
        lambda net: pr.flexibility_area(net, directions=3),
        lambda net: pr.runopp(net, method="paper"),
        lambda net: pr.schedule(net, {("load", "p_mw"): pd.DataFrame({0: [0.5]})}, step_h=1.0),
    ],
)
def test_the_studies_that_keep_the_switches_say_so(study):
    net = lopsided()
    net.line["c_nf_per_km"] = 0.0
    net.switch = net.switch.assign(controllable=net.switch.index > 1)
    add_unit(net, "sgen", 2, 0.2)
    with pytest.warns(pr.PolyrestrictWarning, match="keeps the present state of switch 2, switch 3"):
        study(net)


@slow
def test_a_study_that_keeps_the_switches_proves_no_infeasibility():
    net = ring([2.0] * 6, [1.0] * 7, open_at=6)
    add_unit(net, "sgen", 2, 0.2)
    with pytest.warns(pr.PolyrestrictWarning), pytest.raises(pr.InfeasibleError) as caught:
        pr.flexibility_area(net)
    assert not caught.value.proved
