"""`pr.resupply`, held against pandapower's power flow of each plan, and of the other switching states."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._search.resupply.states import State
from tests.support import unbalanced
from tests.support.resupply import (
    assert_sound,
    behind_a_transformer,
    best_figures,
    feeders,
    figures,
    headroom,
    lines,
    state_of,
)
from tests.support.rings import CABLE, ring, substation

FIRST = ("line", 0)


def plan_for(net, outage=FIRST, **options):
    plans = pr.resupply(net, {outage[0]: {"index": [outage[1]]}}, **options)
    assert_sound(net, plans, **{name: options[name] for name in options.keys() & {"cases", "run_control"}})
    return plans.loc[outage]


def test_a_ring_closes_its_tie_and_a_spur_has_none():
    net = ring([0.5] * 3, [2.0] * 4, open_at=2)
    spur = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 1, spur, 1.0, CABLE, max_loading_percent=100.0)
    pp.create_loads(net, [spur, spur], [0.4, -0.3], scaling=0.5)
    before = copy.deepcopy(net)
    plans = pr.resupply(net)
    assert all(net[table].equals(before[table]) for table in ("switch", "line", "res_bus"))
    assert plans.index.names == ["et", "element"]
    assert plans.to_dict("list") == {
        "close": [(2,), (2,), (), (2,), ()],
        "open": [()] * 5,
        "unsupplied_mw": [0.0, 0.0, 0.0, 0.0, 0.2],
        "limit": ["", "", "", "", "no tie"],
    }
    assert "Made good: 4, with at most 1 operation" in plans.attrs["summary"]
    assert pickle.loads(pickle.dumps(plans)).equals(plans)


def test_load_is_handed_on_to_a_third_feeder():
    """Line 3 carries 8.7 MW. It would have 9.5 with the first feeder."""
    plan = plan_for(feeders())
    assert figures(plan) == (0.0, 3)
    assert plan["close"] == (9, 10)


def test_a_partial_plan_names_its_limit_and_keeps_those_who_had_supply():
    net = feeders()
    net.switch.loc[10, "controllable"] = False
    assert plan_for(net).tolist() == [(9,), (1,), 1.5, "line 3 max_loading_percent"]


def test_a_small_load_that_had_supply_gives_way_to_a_larger_one():
    assert plan_for(feeders([[4.0], [4.0, 1.0]], [(1, 2)]))[:3].tolist() == [(3,), (2,), 1.0]


@pytest.mark.slow
def test_the_limits_after_an_outage_count():
    net = feeders()
    net.line["max_loading_percent_nminus1"] = 130.0
    assert figures(plan_for(net)) == (0.0, 1)
    net.line["max_loading_percent_nminus1"] = 50.0
    with pytest.warns(pr.PolyrestrictWarning, match="already breaks a limit .* line 3 max_loading_percent_nminus1"):
        assert plan_for(net).limit == "line 3 max_loading_percent_nminus1"


def test_the_gate_has_the_last_word_over_an_estimate_that_takes_anything(monkeypatch):
    monkeypatch.setattr(State, "fits", lambda *_: True)
    assert plan_for(feeders()).unsupplied_mw > 0


@pytest.mark.parametrize("count", [2, 30])
def test_one_plan_serves_all_cases(count):
    """The case that breaks a limit is not that of the most load. Many cases are proved as a series."""
    net = feeders([[1.0, 1.0], [1.0, 1.0]], [(2, 4)], km=12.0)
    pp.create_sgen(net, 1, 0.0)
    net.bus["max_vm_pu"] = 1.05
    labels = [f"hour {k}" for k in range(count)]
    cases = {
        ("load", "scaling"): pd.DataFrame({0: np.linspace(0.7, 0.1, count)}, labels),
        ("sgen", "p_mw"): pd.DataFrame({0: [0.0] * (count - 1) + [4.0]}, labels),
    }
    plans = pr.resupply(net, lines(0), cases=cases)
    assert plans.loc[FIRST].tolist() == [(4,), (1,), 0.7, "bus 1 max_vm_pu", labels[-1]]
    assert_sound(net, plans, {key: frame.iloc[[0, -1]] for key, frame in cases.items()})


def test_a_load_that_is_off_in_the_case_of_the_most_load_is_resupplied():
    cases = {("load", "p_mw"): pd.DataFrame({0: [0.0, 0.0, 0.0, 0.5], 1: [3.0, 1.0, 1.0, 1.0]})}
    plans = pr.resupply(feeders([[1.0], [1.0]], [(1, 2)]), lines(0), cases=cases)
    assert plans.loc[FIRST].tolist() == [(2,), (), 0.0, "", None]


def test_where_nothing_keeps_the_limits_there_is_no_plan():
    net = ring([3.0] * 4, [1.0] * 5, open_at=None)
    net.switch["controllable"] = False
    with pytest.warns(pr.PolyrestrictWarning) as warned:
        plan = pr.resupply(net, lines(0)).loc[FIRST]
    assert [str(warning.message)[:12] for warning in warned] == ["No switch is", "No switching"]
    assert np.isnan(plan.unsupplied_mw)
    assert (plan["close"], plan["open"], plan.limit) == ((), (), "line 4 max_loading_percent")


def test_outages_that_the_time_leaves_have_no_plan():
    with pytest.warns(pr.PolyrestrictWarning, match="time was up before line 0, line 1"):
        plans = pr.resupply(feeders(), lines(0, 1), time_limit_s=0)
    assert plans.unsupplied_mw.isna().all()
    assert set(plans.limit) == {"time limit"}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"outages": None}, "outages is None"), ({"outages": lines(99)}, "line 99"), ({"kind": "load"}, "another study")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pr.OptionError, match=message):
        pr.resupply(pr.networks.three_node(), **options)


@pytest.mark.slow
def test_executors_give_the_same_plans(capsys):
    net = feeders()
    plans = pr.resupply(net, progress=True)
    assert "11/11" in capsys.readouterr().err
    for kind in (ThreadPoolExecutor, ProcessPoolExecutor):
        with kind(2) as executor:
            assert pr.resupply(net, executor=executor).equals(plans)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_state_with_three_operations_is_better(seed):
    random = np.random.default_rng(seed)
    net = feeders(random.uniform(1.5, 3.5, (3, 2)).round(1), [(2, 4), (1 + seed, 6)], km=1.0 + 5 * seed)
    pp.create_sgen(net, 5, 1.0)
    assert figures(plan_for(net)) <= best_figures(net, FIRST, 3)


@pytest.mark.slow
def test_couplers_and_the_switches_of_transformers_are_operated():
    net = substation()
    plans = pr.resupply(net)
    assert_sound(net, plans)
    for outage in (("trafo", 4), ("trafo", 1), ("line", 8), ("trafo3w", 9)):
        assert figures(plans.loc[outage]) == best_figures(net, outage, 1)


@pytest.mark.slow
def test_a_tie_that_is_open_at_both_ends_and_a_bus_between_two_ties():
    net = feeders([[1.0], [1.0]], [(1, 2)])
    pp.create_switch(net, 2, 2, "l", closed=False, index=7)
    net.switch["controllable"] = True
    assert plan_for(net)["close"] == (2, 7)
    between = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line.loc[2, "to_bus"] = between
    net.switch.loc[7, ["bus", "element", "et"]] = 2, between, "b"
    assert plan_for(net)["close"] == (2, 7)


@pytest.mark.slow
def test_a_ring_that_was_dark_is_opened_as_it_is_supplied():
    net = feeders([[1.0], [1.0], [0.5, 0.5, 0.5]], [(1, 2), (3, 5)])
    net.switch.loc[[2, 6], "closed"] = False, True
    with pytest.warns(pr.PolyrestrictWarning, match="1.5 MW of load is unsupplied"):
        assert figures(plan_for(net)) == (0.0, 3)


@pytest.mark.slow
def test_a_mesh_is_opened_where_that_saves_shedding_load():
    """After the outage, the weak one of two parallel ways is overloaded. The strong one could carry all."""
    net = feeders([[0.0], [0.0], [4.0]], [(1, 3), (2, 3)])
    net.switch["closed"] = True
    net.line.loc[[0, 3], "max_i_ka"] = 0.04
    assert figures(plan_for(net, ("line", 2))) == (0.0, 1)


@pytest.mark.slow
def test_the_limits_of_a_slack_and_of_a_gen_count():
    net = feeders([[1.0, 1.0], [1.0, 1.0]], [(2, 4)])
    other = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    net.line.loc[2, "from_bus"] = net.switch.loc[2, "bus"] = other
    pp.create_ext_grid(net, other, max_p_mw=3.5)
    assert plan_for(net).tolist() == [(4,), (1,), 1.0, "ext_grid 1 max_p_mw"]

    net = feeders([[1.0, 1.0], [1.0, 1.0]], [(2, 4)], km=5.0)
    pp.create_gen(net, 4, 1.0, 0.99, min_q_mvar=-5.0, max_q_mvar=2.0)
    plan = plan_for(net)
    assert figures(plan) == best_figures(net, FIRST, 2)
    assert plan.limit == "gen 0 max_q_mvar"


@pytest.mark.slow
def test_uncertain_load_leaves_less_room():
    net = feeders([[2.0, 2.0], [2.0, 2.0]], [(2, 4)])
    assert figures(plan_for(net)) == (0.0, 1)
    plan = plan_for(net, uncertainty=0.2)
    assert figures(plan) == (2.0, 2)
    net.load["scaling"] = 1.2
    assert headroom(state_of(net, FIRST, plan["close"] + plan["open"])) > 0


@pytest.mark.slow
def test_a_tap_controller_brings_more_load_back():
    net = behind_a_transformer()
    with pytest.warns(pr.PolyrestrictWarning, match="ignores controller 0"):
        assert plan_for(net).unsupplied_mw > 0
    assert figures(plan_for(net, run_control=True)) == (0.0, 1)
    net.load["scaling"] = 1.4
    assert figures(plan_for(net, run_control=True)) == (1.68, 2)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["min_vm_pu", "max_unbalance_percent"])
def test_one_phase_keeps_load_dark_that_a_balanced_study_would_supply(column):
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 0.4, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 0, **unbalanced.GRID)
    for start, end in ((0, 1), (1, 2), (0, 3), (3, 4), (2, 4)):
        unbalanced.add_line(net, start, end, 0.1)
    pp.create_switches(net, net.line.from_bus, net.line.index, "l", closed=net.line.index < 4)
    net.switch["controllable"] = True
    for bus in range(1, 5):
        pp.create_asymmetric_load(net, bus, p_a_mw=0.004)

    def solved(operated):
        state = state_of(net, FIRST, operated)
        pp.runpp_3ph(state, numba=False)
        return state.res_bus_3ph.vm_a_pu.min() if column == "min_vm_pu" else state.res_bus_3ph.unbalance_percent.max()

    net.bus[column] = (solved([4]) + solved([4, 1])) / 2
    plan = pr.resupply(net, lines(0), three_phase=True).loc[FIRST]
    assert plan[:3].tolist() == [(4,), (1,), 0.004]
    assert plan.limit.startswith(f"bus 1 {column}")
