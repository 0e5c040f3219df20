"""One connection request, against pandapower."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import pp_polyrestrict as pr

from ..support import unbalanced
from ..support.planning import Planner, three_cases, two_feeders

HOURS = pd.date_range("2030-06-21", periods=3, freq="8h", tz="Europe/Berlin")
SHAPE = [0.2, 1.0, 0.95]


def judged(net, bus, p_mw, step_h=None, **options):
    result = pr.connection(net, bus, p_mw, step_h=step_h, **options)
    planner = Planner(net, **options)
    planner.assert_steps(result)
    firm = {"p_mw": result.firm_mw, "case": result.case, "outage": result.outage}
    planner.assert_capacities(pd.DataFrame([firm], [bus], dtype=object))
    return result


@pytest.fixture(scope="module")
def result():
    return judged(two_feeders(), 2, 7.0, cases=three_cases(HOURS), shape=SHAPE)


def test_the_curtailed_energy_follows_from_the_steps(result):
    assert result.steps.index.equals(HOURS) and list(result.steps) == ["wanted_mw", "p_mw", "limit"]
    assert result.steps.limit.tolist() == ["", "bus 2 max_vm_pu", ""]
    assert (result.step_h, result.case, result.outage) == (8.0, HOURS[1], None)
    assert result.curtailed_mwh == pytest.approx(8 * (7.0 - result.firm_mw), rel=1e-3)
    assert result.curtailed_share == pytest.approx(result.curtailed_mwh / (8 * 7.0 * sum(SHAPE)))
    assert result.binding.to_numpy().tolist() == [
        [HOURS[1], "bus", 2, "max_vm_pu", 1.05, pytest.approx(1.05, abs=1e-5)]
    ]


def test_the_verdict_survives_a_pickle(result):
    opened = pickle.loads(pickle.dumps(result))
    assert str(opened) == str(result) and len(str(result).splitlines()) < 10
    for words in ("7 MW of generation at bus 2", f"{result.firm_mw:.4g} MW", "1 of 3 time steps", "The proof covers"):
        assert words in str(result)
    assert opened.version == pr.__version__ and opened.options["p_mw"] == 7.0 and opened.notes == ()


def test_the_area_between_the_duration_curves_is_the_curtailed_energy(result):
    lines = {line.get_label(): line.get_xydata() for line in pr.plotting.connection(result).lines}
    hours, wanted = lines["wanted"].T
    assert (np.diff(wanted) <= 0).all()
    assert np.diff(hours) @ (wanted - lines["allowed"][:, 1])[:-1] == pytest.approx(result.curtailed_mwh)
    assert lines["peak of the firm size"][0, 1] == pytest.approx(result.firm_mw)
    plt.close("all")
    with pytest.raises(pr.OptionError, match=r"pr\.connection"):
        pr.plotting.connection(result.steps)


def test_with_no_cases_the_net_as_it_stands_is_the_only_step():
    net = two_feeders()
    before = copy.deepcopy(net)
    result = judged(net, 2, 9.0, kind="load")
    assert nets_equal(net, before)
    assert result.steps.p_mw.item() == pytest.approx(result.firm_mw, rel=2e-4)
    assert np.isnan(result.curtailed_mwh) and result.curtailed_share == pytest.approx(1 - result.firm_mw / 9, rel=1e-3)


@pytest.mark.parametrize("bus", [0, 2])
def test_a_request_that_fits_is_not_curtailed(bus):
    result = pr.connection(two_feeders(), bus, 0.7, cases=three_cases())
    assert (result.curtailed_mwh, result.curtailed_share, len(result.binding)) == (0.0, 0.0, 0)
    assert np.isinf(result.firm_mw) == (bus == 0) and result.firm_mw > 0.7
    assert str(result).splitlines()[0].endswith(": allowed in full")


@pytest.mark.slow
def test_each_step_holds_after_each_outage():
    net = two_feeders(is_ring=True)
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.92, 1.08
    result = judged(net, 1, 4.0, 0.5, kind="load", cases=three_cases(), outages={"line": {"index": [0, 2]}})
    assert result.outage == "line 0" == result.steps.outage["evening"] == result.binding.outage.iloc[-1]
    assert "after the outage of line 0" in str(result)


def test_an_eased_limit_shows_the_value_that_it_allows():
    net = two_feeders()
    net.sgen["p_mw"] = 7.0
    with pytest.warns(pr.PolyrestrictWarning, match="broken before"):
        result = judged(net, 4, 1.0, existing_violations="no_worse", allowance=0.002)
    pp.runpp(net, numba=False)
    assert result.binding.value.item() == pytest.approx(net.res_bus.vm_pu[4] + 0.002, abs=1e-5)


@pytest.mark.slow
def test_the_voltage_change_curtails():
    result = judged(two_feeders(), 2, 3.0, cases=three_cases(), shape=SHAPE, max_voltage_change_pu=0.02)
    assert result.binding.column.tolist() == 2 * ["max_voltage_change_pu"]
    assert result.binding.value.tolist() == pytest.approx([0.02, 0.02], abs=1e-5)
    assert "Pass step_h" in str(result)


@pytest.mark.slow
def test_each_step_holds_for_an_uncertain_load():
    net, cases = two_feeders(), three_cases()
    result = pr.connection(net, 2, 9.0, cases=cases, uncertainty=0.3)
    net.load["scaling"] = 0.7
    planner = Planner(net, cases)
    for case, p_mw in result.steps.p_mw.items():
        assert planner.excess(2, p_mw, case) < 1e-7 < planner.excess(2, 1.01 * p_mw, case)


@pytest.mark.slow
def test_three_phases():
    cases = {("asymmetric_load", "p_b_mw"): pd.DataFrame({0: [0.0, 0.01]})}
    result = judged(unbalanced.street(), 3, 0.03, 1.0, cases=cases, three_phase=True, phase="a")
    assert set(result.binding.phase) == {"a"}


@pytest.mark.slow
def test_an_overload_that_nothing_limits_is_warned_of_where_only_the_curtailed_plant_makes_it():
    net, cases = two_feeders(), three_cases()
    net.line.loc[1, ["max_i_ka", "max_loading_percent"]] = 0.14, np.nan
    assert pr.connection(net, 2, 4.0, cases=cases).notes == ()
    with pytest.warns(pr.PolyrestrictWarning, match="loads line 1"):
        pr.connection(net, 2, 9.0, cases=cases)


def test_with_no_time_nothing_is_claimed():
    with pytest.warns(pr.PolyrestrictWarning, match="time was up"):
        result = pr.connection(two_feeders(), 2, 7.0, cases=three_cases(), time_limit_s=0)
    assert result.firm_mw == 0 and not result.steps.p_mw.any() and set(result.steps.limit) == {"time limit"}


@pytest.mark.parametrize(
    ("bus", "p_mw", "options", "message"),
    [
        (9, 1.0, {}, "bus 9, which is not in the net"),
        ([1, 2], 1.0, {}, "one index of net.bus"),
        (5, 1.0, {}, "bus 5 is not supplied"),
        (2, -1.0, {}, "p_mw is -1.0"),
        (2, 1.0, {"cases": three_cases(HOURS), "step_h": 1.0}, "8 h apart"),
    ],
)
def test_bad_input_is_named(bus, p_mw, options, message):
    net = two_feeders()
    pp.create_bus(net, 20.0)
    with pytest.raises(pr.OptionError, match=message):
        pr.connection(net, bus, p_mw, **options)
