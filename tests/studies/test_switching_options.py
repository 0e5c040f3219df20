"""The switches are chosen together with each other option of the OPF."""

import contextlib
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_polyrestrict as pr
from tests.support.judge import run_pf, violations
from tests.support.rings import CABLE, applied, kept, ladder, open_at, opened, ring
from tests.support.tapped import add_unit, set_cells, tap_changer

slow = pytest.mark.slow


def each_open_point(net, **options):
    """The answer with the switches kept, for each open point of a ring that has one."""
    results = {}
    for switch in net.switch.index[net.switch.controllable]:
        with contextlib.suppress(pr.InfeasibleError):
            results[switch] = pr.runopp(kept(open_at(net, switch)), **options)
    return results


def check_best_of_all(net, **options):
    costs = pd.Series({switch: result.cost for switch, result in each_open_point(net, **options).items()})
    result = pr.runopp(net, **options)
    assert result.cost == pytest.approx(costs.min(), rel=2e-5)
    assert opened(result) != net.switch.index[~net.switch.closed].tolist()
    return result


def sunny_ring():
    net = ring([0.3, 0.2, 0.6], [5.0, 9.0, 4.0, 3.0], open_at=2, vm_pu=1.02)
    add_unit(net, "sgen", 2, 12.0)
    return net


def behind_two_transformers():
    """The ring runs from one substation to another."""
    net = ring([1.5, 0.5, 2.0], [6.0, 4.0, 4.0, 7.0], open_at=0)
    high = pp.create_bus(net, 110.0)
    other = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    net.ext_grid["bus"] = high
    net.line.loc[3, "to_bus"] = other
    pp.create_transformers(net, [high, high], [0, other], "25 MVA 110/20 kV")
    net.trafo = net.trafo.assign(**tap_changer(2, 1.5) | {"controllable": False})
    return net


def test_the_uncertainty_holds_in_the_chosen_state():
    net = sunny_ring()
    net.switch["controllable"] = net.switch.index.isin([1, 2])
    solved = applied(net, pr.runopp(net, uncertainty=0.5))
    assert solved.switch.closed[2]
    solved.load["scaling"] = 0.5
    assert not violations(run_pf(solved))


@slow
def test_one_state_serves_all_cases():
    net = ring([0.3, 0.2, 0.4, 0.1, 0.6, 0.3], [5.0, 6.0, 4.0, 5.0, 3.0, 2.0, 2.0], open_at=6, vm_pu=1.02)
    pp.create_sgen(net, 2, 0.0)
    cases = {("sgen", "p_mw"): pd.DataFrame({0: [0.1, 4.2]})}
    assert opened(check_best_of_all(net, cases=cases)) != opened(pr.runopp(net))


@slow
def test_gens_keep_their_own_voltages_when_their_order_changes():
    net = ring([2.0, 0.2, 0.3, 1.0], [2.0, 3.0, 3.0, 3.0, 2.0], open_at=0)
    pp.create_gen(net, 1, 0.5, vm_pu=0.995, controllable=False)
    pp.create_gen(net, 3, 0.5, controllable=True, min_p_mw=0.5, max_p_mw=0.5, min_q_mvar=-8.0, max_q_mvar=8.0)
    check_best_of_all(net, cases={("load", "scaling"): pd.DataFrame({2: [1.0, 5.0]})})


@slow
def test_the_state_holds_after_each_outage():
    """The feeder with a double line can carry less than it seems."""
    net = ring([1.5, 1.5, 1.5], [1.0, 1.0, 1.0, 6.0], open_at=0)
    pp.create_line(net, 0, 1, 1.0, CABLE, max_loading_percent=100.0)
    net.line.loc[[0, 4], "max_i_ka"] = 0.06
    net.switch["closed"] = net.switch.index != 3
    net.switch["controllable"] = net.switch.index > 0
    result = check_best_of_all(net, outages={"line": {"index": [0, 4]}})
    assert opened(result) == [1] != opened(pr.runopp(net))


def test_outages_keep_a_loop_closed_and_nothing_is_proved_of_opening_it():
    """Once open, the ring would keep its limits after the outage, with a load in the dark."""
    net = ring([4.5, 4.5], [1.0, 1.0, 1.0], open_at=None)
    with pytest.raises(pr.InfeasibleError) as caught:
        pr.runopp(net, outages={"line": {"index": [0]}})
    assert not caught.value.proved


@slow
def test_what_an_outage_cuts_off_is_said_of_the_chosen_state():
    net = ring([0.5, 0.5, 0.5], [1.0] * 4, open_at=3)
    net.line.loc[3, "length_km"] = 0.5
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        result = pr.runopp(net, outages={"line": {"index": [0]}})
    assert opened(result) == [1]
    assert [str(each.message).partition(". ")[0] for each in caught] == [
        "An outage cuts off part of the net: line 0 (load 0)"
    ]


@slow
def test_taps_and_switches():
    net = behind_two_transformers()
    for trafo in net.trafo.index:
        set_cells(net, "trafo", trafo, {"controllable": True})
    add_unit(net, "sgen", 2, 15.0)
    result = check_best_of_all(net)
    assert result.positions.index.unique(0).tolist() == ["trafo", "switch"]
    assert not violations(run_pf(applied(net, result)))


@slow
@pytest.mark.parametrize("is_stepping", [False, True])
def test_controllers_act_in_each_state(is_stepping):
    net = behind_two_transformers()
    for trafo, vm_pu in enumerate([1.02, 1.0]):
        if is_stepping:
            DiscreteTapControl(net, trafo, vm_pu - 0.01, vm_pu + 0.01)
        else:
            ContinuousTapControl(net, trafo, vm_pu, tol=1e-7)
    add_unit(net, "sgen", 2, 15.0)
    net.switch["closed"] = net.switch.index != 3
    solved = applied(net, check_best_of_all(net, run_control=True))
    pp.runpp(solved, run_control=True)
    assert solved.res_bus.vm_pu.max() < 1.05 + 1e-6


@slow
def test_fairness_takes_the_state_with_the_largest_common_share():
    net = sunny_ring()
    add_unit(net, "sgen", 1, 12.0)

    def share(result):
        return result.setpoints.p_mw.min() / 12.0

    best = max(map(share, each_open_point(net, fairness="proportional").values()))
    assert share(pr.runopp(net, fairness="proportional")) == pytest.approx(best, rel=1e-3)


@slow
def test_each_time_step_has_its_own_state():
    net = ring([0.5, 0.5, 0.5], [2.0] * 4, open_at=3)
    p_mw = pd.DataFrame({0: [3.0, 0.1, 0.1, 99.0], 2: [0.1, 3.0, 3.0, 0.1]})
    with ThreadPoolExecutor(1) as executor, pytest.warns(pr.PolyrestrictWarning, match="1 of 4"):
        result = pr.run_profiles(net, {("load", "p_mw"): p_mw}, executor, cross_check_every=1, progress=False)
    closed = result.positions["switch"]
    assert closed.iloc[:3].idxmin(axis=1).tolist() == [1, 2, 2]
    assert closed.iloc[3].isna().all()
    assert "switch 1 closed" in repr(pickle.loads(pickle.dumps(result)))
    capped = pr.run_profiles(net, {("load", "p_mw"): p_mw[:2]}, max_switch_operations=1, progress=False)
    assert (capped.positions["switch", 3] == 0).all()


@slow
def test_three_phases():
    net = ring([0.1, 0.1, 0.1], [5.0, 9.0, 4.0, 3.0], open_at=2, vm_pu=1.02)
    net.line = net.line.assign(r0_ohm_per_km=1.2, x0_ohm_per_km=0.5, c0_nf_per_km=100.0)
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=5000.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_asymmetric_load(net, 1, p_a_mw=0.1)
    plant = pp.create_asymmetric_sgen(net, 2)
    net.asymmetric_sgen[["controllable", "min_p_b_mw", "max_p_b_mw"]] = True, 0.0, 3.0
    pp.create_poly_cost(net, plant, "asymmetric_sgen", cp1_eur_per_mw=-1.0)
    solved = applied(net, check_best_of_all(net, three_phase=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runpp_3ph(solved)
    assert np.nanmax(solved.res_bus_3ph.filter(like="vm_")) == pytest.approx(1.05, abs=1e-4)


@slow
@pytest.mark.parametrize(("option", "reason"), [("time_limit_s", "time_limit"), ("max_iterations", "max_iterations")])
def test_with_no_time_a_state_that_fits_stays_and_one_that_does_not_is_mended(option, reason):
    result = pr.runopp(ladder(2), **{option: 0})
    assert opened(result) == [12, 13]
    assert result.stop_reason == reason
    assert opened(pr.runopp(ring([2.0] * 6, [1.0] * 7, open_at=6), **{option: 0})) != [6]
