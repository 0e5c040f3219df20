"""Uncertainty as a band around each step's own power, and on a slack's voltage, against pandapower at its ends."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support import judge, unbalanced
from ..support.horizons import PRICE, Case, add_charger, grid_prices, needs, two_bus


def bands(**columns):
    return pd.DataFrame({name: pd.Series(cells) for name, cells in columns.items()})


BOTH = bands(delta_p_mw={("load", 0): 0.3}, share={("load", 0): 0.1}, delta_vm_pu={("ext_grid", 0): 0.01})


def weak_line(meshed=False):
    """Drawing power pays, and the voltage ends it."""
    case = two_bus([-10, -20])
    case.net.bus.loc[1, "min_vm_pu"] = 0.96
    if meshed:
        pp.create_line_from_parameters(case.net, 0, pp.create_bus(case.net, 10.0), 1.0, 4.0, 2.0, 0.0, 1.0)
        pp.create_line_from_parameters(case.net, 2, 1, 1.0, 4.0, 2.0, 0.0, 1.0)
    add_charger(case.net, 1, 9.0)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [0.0, 2.0]})
    case.profiles["ext_grid", "vm_pu"] = pd.DataFrame({0: [1.0, 1.02]})
    return case


def lowest_vm(case, step, p_mw):
    net = case.at(step)
    net.load["p_mw"] = [1.1 * net.load.p_mw[0] + 0.3, p_mw]
    net.ext_grid["vm_pu"] -= 0.01
    return judge.run_pf(net).res_bus.vm_pu[1]


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("study", ["schedule", pytest.param("run_profiles", marks=pytest.mark.slow)])
def test_the_limit_is_reached_at_the_end_of_each_steps_own_band(study, meshed):
    case = weak_line(meshed)
    options = {"step_h": 1.0} if study == "schedule" else {}
    result = getattr(pr, study)(case.net, case.profiles, uncertainty=BOTH, progress=False, **options)
    for step, p_mw in result.p_mw["load", 1].items():
        assert 0.96 - 1e-9 <= lowest_vm(case, step, p_mw) <= 0.9606


@pytest.mark.slow
def test_the_band_holds_in_envelopes_and_in_cases():
    case = weak_line()
    del case.profiles[PRICE]
    ranges = pr.run_profiles(case.net, case.profiles, study="envelopes", uncertainty=BOTH, progress=False)
    for step, p_mw in ranges.max_p_mw["load", 1].items():
        assert 0.96 - 1e-9 <= lowest_vm(case, step, p_mw) <= 0.961
    case.net.load["controllable"] = False
    p_mw = pr.hosting_capacity(case.net, [1], kind="load", cases=case.profiles, uncertainty=BOTH).p_mw[1]
    assert 0.96 - 1e-9 <= min(lowest_vm(case, step, p_mw) for step in (0, 1)) <= 0.961


@pytest.mark.slow
def test_a_shortage_on_three_phases_holds_at_the_end_of_the_band():
    net = unbalanced.street()
    car = unbalanced.add_unit(net, "asymmetric_load", 3, "b", 0.05)
    net.poly_cost = net.poly_cost.iloc[:0]
    band = bands(delta_p_b_mw={("asymmetric_load", 0): 0.002}, share={("ext_grid", 0): 0.01})
    with pytest.warns(pr.PolyrestrictWarning, match="too little energy"):
        plan = Case(net, grid_prices(net, [50, 10]), 1.0).schedule(
            energy_needs=needs((car, 0, 2, 0.1), et="asymmetric_load"), three_phase=True, uncertainty=band
        )
    net.asymmetric_load["p_b_mw"] = [0.006, plan.p_b_mw["asymmetric_load", car].max()]
    net.ext_grid["vm_pu"] *= 0.99
    assert -2e-3 < unbalanced.excess(unbalanced.replayed(net)) <= 1e-7


@pytest.mark.slow
def test_a_chosen_voltage_keeps_its_band_within_the_limits_of_its_bus():
    net = weak_line().net
    net.poly_cost["cp1_eur_per_mw"] = -1.0
    net.ext_grid["controllable"] = True
    net.bus.loc[0, "max_vm_pu"] = 1.03
    setpoints = pr.runopp(net, uncertainty=bands(delta_vm_pu={("ext_grid", 0): 0.01})).setpoints
    assert setpoints.vm_pu["ext_grid", 0] == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (bands(delta_vm_pu={("ext_grid", 0): 0.09}), "At time step 1, .*around 1.02 pu takes ext_grid 0 beyond"),
        (bands(delta_vm_pu={("ext_grid", 0): 2.0}), "ext_grid 0 must be from 0 to 0.2 pu"),
        (bands(delta_vm_pu={("ext_grid", 0): -0.01}), "ext_grid 0 must be from 0"),
        (bands(delta_vm_pu={("load", 0): 0.01}), "gives delta_vm_pu for net.load"),
        (bands(delta_p_mw={("ext_grid", 0): 0.01}), "gives delta_p_mw for net.ext_grid"),
        (bands(delta_p_mw={("load", 0): -1.0}), "range of load 0"),
        (bands(delta_q_mvar={("load", 0): np.inf}), "range of load 0"),
    ],
)
@pytest.mark.slow
def test_a_band_that_makes_no_sense(table, words):
    with pytest.raises(pr.OptionError, match=words):
        weak_line().schedule(uncertainty=table)


@pytest.mark.slow
def test_wangs_region_refuses_a_band_on_its_slack():
    with pytest.raises(pr.UnsupportedNetError, match="slack voltage is fixed"):
        pr.wang_region(weak_line().net, uncertainty=BOTH)
