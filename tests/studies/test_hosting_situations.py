"""Hosting capacity under the planning rules, in many cases and after outages, against pandapower."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._model.rules import Rules
from pp_polyrestrict._studies.hosting.brief import Brief

from ..support import unbalanced
from ..support.pitfalls import set_shares
from ..support.planning import Planner, three_cases, two_feeders
from ..support.random_nets import RANDOM_NETS

NO_WORSE = {"existing_violations": "no_worse", "allowance": 0.002}
FIRST_LINES = {"line": {"index": [0, 2]}}


def judged(net, buses, **options):
    table = pr.hosting_capacity(net, buses, **options)
    Planner(net, **options).assert_capacities(table)
    return table


def ring():
    net = two_feeders(is_ring=True)
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.92, 1.08
    return net


def too_high_at_noon():
    cases = three_cases()
    cases["sgen", "p_mw"].loc["noon"] = 6.0
    return cases


@pytest.mark.parametrize(("kind", "case"), [("generation", "night"), ("load", "evening")])
def test_the_worst_case_ends_the_capacity(kind, case):
    table = judged(two_feeders(), [2], kind=kind, cases=three_cases())
    assert list(table) == ["p_mw", "limit", "case"] and table.case.item() == case


def test_the_net_as_it_stands_is_no_case():
    net = two_feeders()
    right = pr.hosting_capacity(net, cases=three_cases())
    net.load["p_mw"] = 30.0
    pd.testing.assert_frame_equal(pr.hosting_capacity(net, cases=three_cases()), right)
    assert right.loc[0].tolist() == [np.inf, "none", None]


@pytest.mark.parametrize("kind", ["generation", pytest.param("load", marks=pytest.mark.slow)])
@pytest.mark.parametrize("cases", [None, three_cases()], ids=["snapshot", "cases"])
def test_the_rule_on_voltage_change(cases, kind):
    table = judged(two_feeders(), [2], kind=kind, cases=cases, max_voltage_change_pu=0.01, power_factor=0.95)
    assert table.limit.item() == "bus 2 max_voltage_change_pu"
    assert table.attrs["binding"] == {"bus 2 max_voltage_change_pu": 1}


@pytest.mark.slow
def test_the_voltage_change_is_kept_at_the_nominal_powers_and_that_is_said():
    net = two_feeders()
    with pytest.warns(pr.PolyrestrictWarning, match="nominal powers"):
        strict, loose = (pr.hosting_capacity(net, [2], uncertainty=0.5, max_voltage_change_pu=pu) for pu in (0.01, 0.2))
    Planner(net, max_voltage_change_pu=0.01).assert_capacities(strict)
    assert loose.p_mw.item() == pytest.approx(pr.hosting_capacity(net, [2], uncertainty=0.5).p_mw.item(), rel=1e-3)


@pytest.mark.parametrize("cases", [None, three_cases()], ids=["snapshot", "cases"])
def test_the_cross_check_notices_a_rule_that_was_not_kept(cases, monkeypatch):
    monkeypatch.setattr(Brief, "rules", Rules(max_voltage_change_pu=0.0101))
    with pytest.raises(pr.CrossCheckError, match=r"moves the voltage of bus 2 by 0\.010"):
        pr.hosting_capacity(two_feeders(), [2], cases=cases, max_voltage_change_pu=0.01)


@pytest.mark.slow
def test_the_plant_follows_its_shape_however_that_is_given():
    net, cases = two_feeders(), three_cases()
    table = judged(net, [2], cases=cases, shape=[0.0, 0.8, 0.3])
    assert table.case.item() == "noon"
    by_label = pd.Series({"noon": 0.8, "dawn": 1.0, "evening": 0.3, "night": 0.0})
    for shape in (by_label, by_label.to_frame(), by_label.to_dict(), np.array([[0.0], [0.8], [0.3]])):
        pd.testing.assert_frame_equal(pr.hosting_capacity(net, [2], cases=cases, shape=shape), table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": [1.0, 0.5]}, "2 values, for 3 cases"),
        ({"shape": 0.5}, "only the value 0.5"),
        ({"shape": [1.0, np.nan, 0.5]}, "in case noon"),
        ({"shape": [1.0, 0.5, "half"]}, "'half' in case evening"),
        ({"shape": [-0.01, 0.5, 1.0]}, r"in case night.*clip"),
        ({"shape": np.zeros(3)}, "0 in every case"),
        ({"shape": pd.Series([1.0, 0.5, 0.2])}, r"no value for case night.*to_numpy"),
        ({"shape": pd.Series(1.0, ["noon", "noon"])}, "two values for case noon"),
        ({"shape": pd.DataFrame(np.ones((3, 2)))}, "2 columns"),
        ({"shape": [1.0], "cases": None}, "Pass cases too"),
        ({"allowance": 0.002}, "no_worse"),
        ({"allowance": 0.2, "existing_violations": "no_worse"}, "allowance is 0.2"),
        ({"max_voltage_change_pu": 2}, "max_voltage_change_pu is 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pr.OptionError, match=message):
        pr.hosting_capacity(two_feeders(), **{"cases": three_cases(), **options})


def test_a_shape_in_percent_is_warned_of():
    with pytest.warns(pr.PolyrestrictWarning, match="shape rises to 80"):
        pr.hosting_capacity(two_feeders(), [2], cases=three_cases(), shape=[0, 80, 30])


def test_a_broken_case_is_named():
    with pytest.raises(pr.InfeasibleError, match=r"no_worse.*in case noon.*bus 4.*max_vm_pu") as caught:
        pr.hosting_capacity(two_feeders(), cases=too_high_at_noon())
    assert set(caught.value.violations.case) == {"noon"}


def test_a_case_with_no_power_flow_is_named():
    cases = three_cases()
    cases["load", "p_mw"].loc["evening"] = 300.0
    with pytest.raises(pr.InfeasibleError, match=r"in case evening.*no power flow"):
        pr.hosting_capacity(two_feeders(), cases=cases, **NO_WORSE)


@pytest.mark.parametrize("cases", [None, too_high_at_noon()], ids=["snapshot", "cases"])
def test_a_faint_effect_on_an_old_violation_ends_nothing(cases):
    """The two feeders have a short cable in common."""
    net = two_feeders()
    net.sgen["p_mw"] = 7.0
    net.ext_grid["bus"] = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 5, 0, 0.2, net.line.std_type[0], parallel=3, max_loading_percent=100.0)
    with pytest.warns(pr.PolyrestrictWarning, match=r"broken before.*bus 4 max_vm_pu at 1\.05"):
        table = judged(net, [2, 4], cases=cases, **NO_WORSE)
    assert table.p_mw[2] > 3.0 and table.p_mw[4] < 0.3
    assert cases is None or "in case noon" in table.attrs["notes"][0]
    assert pr.hosting_capacity(net, [2], existing_violations="no_worse").p_mw.item() < 1e-4


@pytest.mark.parametrize("cases", [None, pytest.param(three_cases(), marks=pytest.mark.slow)])
def test_the_outage_that_ends_a_capacity_is_named(cases):
    table = judged(ring(), [1], kind="load", cases=cases, outages=FIRST_LINES)
    assert table.outage.item() == "line 0" and table.limit.item() == "bus 1 min_vm_nminus1_pu"
    assert ("case" in table) == (cases is not None)


def test_an_outage_that_is_broken_is_named():
    net = two_feeders(is_ring=True)
    net.load["p_mw"] = 3.5
    with pytest.raises(pr.InfeasibleError, match="after the outage of line"):
        pr.hosting_capacity(net, outages=FIRST_LINES)


def test_an_outage_that_cuts_off_the_new_plant_does_not_limit_it():
    net = two_feeders()
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        table = pr.hosting_capacity(net, [2], outages="all")
    assert any("itself cut off" in str(note.message) and "line 1 at bus 2" in str(note.message) for note in caught)
    assert table.p_mw.item() == pytest.approx(pr.hosting_capacity(net, [2]).p_mw.item(), rel=2e-4)


def test_fused_repeated_and_unsupplied_buses():
    net = two_feeders()
    pp.create_switch(net, 2, pp.create_bus(net, 20.0), "b")
    dark = pp.create_bus(net, 20.0)
    table = pr.hosting_capacity(net, [5, dark, 4, 2, 5], cases=three_cases())
    assert table.p_mw[5].tolist() == 2 * [table.p_mw[2]] != 2 * [table.p_mw[4]]
    assert table.loc[dark].tolist() == [0.0, "not supplied", None]
    assert list(pr.hosting_capacity(net, [], cases=three_cases())) == ["p_mw", "limit", "case"]


def test_an_overload_that_nothing_limits_is_warned_of():
    net = two_feeders()
    net.line = net.line.assign(max_i_ka=0.05, max_loading_percent=np.nan)
    with pytest.warns(pr.PolyrestrictWarning, match="nothing limits that"):
        pr.hosting_capacity(net, [2], cases=three_cases())


def test_an_overload_that_nothing_limits_is_found_in_an_outage_that_ends_nothing():
    """The line that closes the ring is thin. It takes all of the plant's power only while line 0 is out."""
    net = ring()
    net.bus["max_vm_nminus1_pu"] = 1.2
    net.line.loc[4, ["max_i_ka", "max_loading_percent"]] = 0.05, np.nan
    options = {"outages": {"line": {"index": [0]}}}
    net.bus["max_vm_pu"] = 1.02
    assert pr.hosting_capacity(net, [1]).attrs["notes"] == ()
    with pytest.warns(pr.PolyrestrictWarning, match="loads line 4"):
        assert pr.hosting_capacity(net, [1], **options).outage.item() is None


def test_a_gen_that_must_keep_its_q_limit_and_is_at_it_in_one_case_is_refused_by_that_case():
    net = two_feeders()
    pp.create_gen(net, 4, 0.5, 1.01, min_q_mvar=-5.0, max_q_mvar=5.0)
    set_shares(net, pp.create_load(net, 4, 0.01), const_z=50.0)
    with pytest.raises(pr.UnsupportedNetError, match="gen 0 in case noon"):
        pr.hosting_capacity(net, [3], cases=three_cases(), enforce_q_lims=True, **NO_WORSE)


def test_with_no_time_nothing_is_claimed():
    with pytest.warns(pr.PolyrestrictWarning, match="time was up"):
        table = pr.hosting_capacity(two_feeders(), [2], cases=three_cases(), time_limit_s=0)
    assert table.loc[2].tolist() == [0.0, "time limit", None]


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)])
def test_an_executor_changes_nothing(pool, capsys):
    options = {"cases": three_cases(), "outages": FIRST_LINES}
    with pool(2) as executor:
        shared = pr.hosting_capacity(ring(), executor=executor, progress=True, **options)
    assert "100%" in capsys.readouterr().err
    pd.testing.assert_frame_equal(shared, pr.hosting_capacity(ring(), **options), rtol=2e-4)
    with pytest.raises(pr.OptionError, match="still open"):
        pr.hosting_capacity(ring(), executor=executor, **options)


@pytest.mark.slow
def test_the_table_is_plain_and_can_be_drawn():
    net = ring()
    table = pr.hosting_capacity(net, cases=three_cases(), shape=np.ones(3), outages="all", max_voltage_change_pu=0.05)
    assert pickle.loads(pickle.dumps(table)).attrs == table.attrs and len(repr(table.attrs["options"])) < 500
    legend = pr.plotting.hosting_capacity(net, table).get_legend()
    assert "ended by the voltage change" in [text.get_text() for text in legend.get_texts()]
    assert "ended otherwise" not in [text.get_text() for text in legend.get_texts()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These limits are broken")
@pytest.mark.parametrize("has_cases", [False, True])
@pytest.mark.parametrize("rules", [{"max_voltage_change_pu": 0.01}, NO_WORSE], ids=["change", "allowance"])
def test_three_phases(rules, has_cases):
    net = unbalanced.street()
    options = {"three_phase": True, "phase": "b", "kind": "load", **rules}
    if "allowance" in rules:
        net.bus["max_unbalance_percent"] = 0.1
    if has_cases:
        unbalanced.add_line(net, 1, 3, 0.3)
        options["cases"] = {("asymmetric_load", "p_b_mw"): pd.DataFrame({0: [0.001, 0.008]})}
        options["outages"] = {"line": {"index": [2]}}
    table = judged(net, [3], **options)
    assert ("unbalance" if "allowance" in rules else "max_voltage_change_pu on phase b") in table.limit.item()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize(("form", "seed"), [("radial", 1), ("radial", 2), ("meshed", 2), ("meshed", 4), ("meshed", 7)])
def test_random_nets(form, seed):
    rng = np.random.default_rng(seed)
    net = RANDOM_NETS[form](seed)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = np.nan, np.nan
    factors = rng.uniform(0.0, 2.0, (3, len(net.load)))
    options = {
        "cases": {("load", "p_mw"): pd.DataFrame(factors * net.load.p_mw.to_numpy(), columns=net.load.index)},
        "outages": {"line": {"index": net.line.index[-2:-1]}},
        "shape": rng.uniform(0.2, 1.0, 3),
        "kind": str(rng.choice(["generation", "load"])),
        "max_voltage_change_pu": rng.uniform(0.01, 0.03),
        **NO_WORSE,
    }
    buses = rng.choice(net.load.bus, 2)
    table = judged(net, buses, **options)
    result = pr.connection(net, buses[0], 1.5 * table.p_mw.iloc[0], **options)
    assert result.firm_mw == pytest.approx(table.p_mw.iloc[0], rel=2e-4) and result.curtailed_share > 0
    Planner(net, **options).assert_steps(result)
