"""A storage's charge at the end, its limits as profiles, and its plan at negative prices."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.horizons import add_battery, best_arbitrage, copper_plate, two_bus


def arbitrage(**profiles):
    case = two_bus([30, 10, 50, 90], step_h=0.5)
    add_battery(case.net, 1, 1.0, 1.0, 40.0, min_e_mwh=0.2, index=4)
    case.profiles |= {("storage", column): pd.DataFrame({4: values}) for column, values in profiles.items()}
    return case


@pytest.mark.parametrize(
    ("profiles", "final_soc", "p_mw"),
    [
        ({}, 80, [0.2, 1.0, 0.0, -0.4]),
        ({}, pd.Series({4: 10.0}), [0.2, 1.0, -0.6, -1.0]),  # min_e_mwh is more
        ({}, pd.Series({4: np.nan}), [0.2, 1.0, -0.2, -1.0]),
        ({"min_e_mwh": [0.2, 0.2, 0.95, 0.2]}, "initial", [0.2, 1.0, -0.1, -1.0]),
        ({"min_e_mwh": [0.0] * 4, "max_e_mwh": [np.inf, 0.5, 1.0, 1.0]}, "free", [-0.8, 1.0, 0.0, -1.0]),
    ],
)
@pytest.mark.slow
def test_the_limits_on_the_energy_have_their_closed_form(profiles, final_soc, p_mw):
    plan = arbitrage(**profiles).schedule(final_soc=final_soc, cross_check_every=4 * bool(profiles))
    assert plan.p_mw["storage", 4].tolist() == pytest.approx(p_mw, abs=1e-5)
    assert plan.soc_percent[4].tolist() == pytest.approx(40 + 50 * np.cumsum(p_mw), abs=1e-3) and plan.notes == ()


@pytest.mark.parametrize(
    ("profiles", "options", "words"),
    [
        ({"min_e_mwh": [0.2, 0.2, 1.1, 0.2]}, {}, "storage 4: at time step 2, its min_e_mwh is above"),
        ({"min_e_mwh": [0.2, -0.2, 0.2, 0.2]}, {}, "at time step 1, its min_e_mwh is below 0"),
        ({"max_e_mwh": [1.0, 2.0, 1.0, 1.0]}, {}, "at time step 1, its max_e_mwh is above that of net.storage"),
        ({"max_e_mwh": [1.0, 1.0, 1.0, 0.5]}, {"final_soc": 60}, "final_soc asks 0.6 MWh of storage 4"),
    ],
)
@pytest.mark.slow
def test_limits_that_contradict_each_other(profiles, options, words):
    with pytest.raises(pr.OptionError, match=words):
        arbitrage(**profiles).schedule(**options)


@pytest.mark.parametrize(
    ("profiles", "options", "words"),
    [
        ({"min_e_mwh": [0.95, 0.2, 0.2, 0.2]}, {}, "step 0, storage 4 holds at most 0.9 MWh, below its min_e_mwh"),
        ({"max_p_mw": [0.1] * 4}, {"final_soc": 90}, "at most 0.6 MWh, below its final_soc of 0.9 MWh"),
        ({"max_e_mwh": [1.0, 0.25, 1.0, 1.0], "min_p_mw": [-0.1] * 4}, {}, "0.3 MWh, above its max_e_mwh of 0.25"),
    ],
)
@pytest.mark.slow
def test_energy_that_the_power_cannot_reach_is_proved_so(profiles, options, words):
    with pytest.raises(pr.InfeasibleError, match=words) as error:
        arbitrage(**profiles).schedule(**options)
    assert error.value.proved


@pytest.mark.slow
def test_what_has_no_effect_is_said():
    case = arbitrage(min_e_mwh=[0.2] * 4)
    with pytest.raises(pr.OptionError, match=r"tracks no energy.*pr\.schedule"):
        pr.run_profiles(case.net, case.profiles)
    with pytest.warns(pr.PolyrestrictWarning, match="Write 80 for 80 %"):
        case.schedule(final_soc=0.8, cross_check_every=0)
    case.net.storage["controllable"] = False
    with pytest.warns(pr.PolyrestrictWarning):
        notes = " ".join(case.schedule(final_soc=pd.Series({4: 80}), cross_check_every=0).notes)
    assert "only the energy of a controllable storage" in notes and "final_soc has no effect on storage 4" in notes


@pytest.mark.parametrize(
    ("prices", "efficiency", "p_mw"), [([-40, -40], 0.8, [-0.64, 1]), ([-70, -70, 30, -20], 0.9, [-0.81, 1, -0.81, 1])]
)
def test_a_full_battery_makes_room_at_negative_prices(prices, efficiency, p_mw):
    plan = copper_plate(prices, 1.0, 1.0, 100.0, efficiency).schedule(cross_check_every=0)
    assert plan.cost <= np.dot(prices, p_mw) + 1e-4 and plan.stop_reason == "converged"
    assert plan.history.cost.is_monotonic_decreasing


@pytest.mark.slow
@pytest.mark.parametrize("extra", [{}, {"import_mw": 0.6}, {"wear": 3.0}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_hours_of_negative_prices_against_a_milp(seed, extra):
    rng = np.random.default_rng(seed)
    prices = 60 * np.cos(np.arange(24) / 4) - 10 + rng.normal(0, 3, 24)
    battery = (1.0, rng.uniform(0.5, 5), rng.uniform(0, 100), rng.uniform(0.8, 0.97))
    case = copper_plate(prices, *battery)
    case.net.ext_grid["max_p_mw"] = extra.get("import_mw", np.nan)
    if wear := extra.get("wear"):
        pp.create_pwl_cost(case.net, 0, "storage", [[-1, 0, -wear], [0, 1, wear]])
    assert case.schedule(cross_check_every=0).cost == pytest.approx(best_arbitrage(prices, *battery, **extra), rel=2e-3)
