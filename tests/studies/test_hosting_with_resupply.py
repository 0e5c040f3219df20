"""`resupply=True` in `hosting_capacity` and `connection`, held against pandapower's power flow of each state."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from tests.support.resupply import behind_a_transformer, feeders, lines, most_at, state_of
from tests.support.rings import ring

FIRST = ("line", 0)


def capacity(net, buses, outages, kind="load", **options):
    return pr.hosting_capacity(net, buses, kind=kind, outages=outages, resupply=True, **options)


def assert_close_below(ours, right, share=0.998):
    assert share * right <= ours <= right + 2e-4


def test_the_connection_leaves_room_for_the_tie():
    net = ring([0.6, 0.8, 0.5], [2.0, 3.0, 2.0, 2.0], open_at=2)
    row = capacity(net, [1], "all").loc[1]
    assert_close_below(row.p_mw, most_at(state_of(net, FIRST, [2]), 1))
    assert row.outage == "line 0"


def test_resupply_needs_outages():
    with pytest.raises(pr.OptionError, match="Pass outages"):
        capacity(pr.networks.three_node(), None, None)


@pytest.mark.slow
def test_each_bus_has_the_state_that_suits_it():
    """For bus 1, the second feeder hands load on to the third. For bus 5 on the third, it must not."""
    net = feeders([[1.0, 1.0], [1.0, 1.0], [0.5]], [(2, 3), (4, 5)])
    table = capacity(net, [1, 5], lines(0))
    assert_close_below(table.p_mw[1], most_at(state_of(net, FIRST, [5, 6, 3]), 1))
    assert_close_below(table.p_mw[5], most_at(net, 5))

    pp.create_load(net, 1, table.p_mw[1])
    assert pr.resupply(net, lines(0)).unsupplied_mw.item() == 0


@pytest.mark.slow
def test_a_bus_without_load_is_resupplied_and_one_without_a_tie_is_not():
    net = feeders([[0.0], [3.0], [1.0]], [(1, 2)])
    with pytest.warns(pr.PolyrestrictWarning, match="cut off by some outages, such as line 2 at bus 3"):
        table = capacity(net, [0, 1, 3], lines(0, 2))
    assert np.isinf(table.p_mw[0])
    assert_close_below(table.p_mw[1], most_at(state_of(net, FIRST, [3]), 1))
    assert_close_below(table.p_mw[3], most_at(net, 3))


@pytest.mark.slow
def test_a_partial_plan_is_kept():
    net = feeders([[3.0, 3.0], [2.0, 2.0]], [(2, 4)])
    with pytest.warns(pr.PolyrestrictWarning, match="a limit keeps some load dark after the outage of line 0"):
        p_mw = capacity(net, [3], lines(0)).p_mw[3]
    assert_close_below(p_mw, most_at(state_of(net, FIRST, [4, 1]), 3))


@pytest.mark.slow
def test_the_voltage_change_picks_the_nearer_tie():
    net = feeders([[0.2, 0.2, 0.2], [0.1], [0.3]], [(3, 4), (1, 5)], km=4.0)
    table = capacity(net, [1, 3], lines(0), "generation", max_voltage_change_pu=0.02)
    for bus, best in ((1, state_of(net, FIRST, [6])), (3, net)):  # bus 3 is nearer by its own tie than with no outage
        alone = pr.hosting_capacity(fixed(best), [bus], max_voltage_change_pu=0.02)
        assert table.p_mw[bus] == pytest.approx(alone.p_mw[bus], rel=1e-3)


def fixed(net):
    net.switch["controllable"] = False
    return net


@pytest.mark.slow
def test_a_connection_is_curtailed_to_what_each_step_can_resupply():
    net = feeders([[1.0, 1.0], [1.0, 1.0]], [(2, 4)])
    cases = {("load", "p_mw"): pd.DataFrame({3: np.linspace(0.0, 3.0, 20)})}
    options = {"kind": "load", "cases": cases, "outages": "all", "resupply": True}
    result = pr.connection(net, 1, 4.0, **options)
    for step in (12, 19):
        assert_close_below(result.steps.p_mw[step], most_at(state_of(net, FIRST, [4], cases, step), 1))
    assert result.steps.p_mw[0] == 4.0
    assert (result.case, result.outage) == (19, "line 0")
    assert "and the switching that follows" in repr(result)
    with ThreadPoolExecutor(2) as executor:
        assert pr.hosting_capacity(net, [1], executor=executor, **options).p_mw[1] == pytest.approx(
            result.firm_mw, 1e-3
        )


@pytest.mark.slow
def test_a_tap_controller_acts_after_the_switching():
    net = behind_a_transformer()
    net.load["scaling"] = 0.6
    p_mw = capacity(net, [1], lines(0), run_control=True).p_mw[1]
    assert_close_below(p_mw, most_at(state_of(net, FIRST, [4]), 1, run_control=True), 0.8)


@pytest.mark.slow
def test_nets_that_break_a_limit_and_a_time_that_is_up():
    net = ring([3.0] * 4, [1.0] * 5, open_at=None)
    with pytest.warns(pr.PolyrestrictWarning, match="time was up"):
        assert capacity(net, [1], "all", time_limit_s=0).loc[1].tolist()[:2] == [0.0, "time limit"]
    with pytest.raises(pr.InfeasibleError, match="after the outage of line 0"):
        capacity(fixed(net), [1], lines(0))
    net.line["max_loading_percent"] = 50.0
    with pytest.raises(pr.UnsupportedNetError, match=r"already breaks line \d max_loading_percent"):
        capacity(net, [1], lines(0), existing_violations="no_worse")
