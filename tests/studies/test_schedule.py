"""Storage over time, against closed forms, a MILP, `pp.runpp` and the steps solved alone."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import pp_polyrestrict as pr

from ..support import judge
from ..support.horizons import (
    PRICE,
    add_battery,
    add_pv,
    best_arbitrage,
    case33bw_day,
    copper_plate,
    random_case,
    two_bus,
)

LEAK = "self-discharge_percent_per_day"


def arbitrage(**battery):
    case = two_bus([30, 10, 50, 90], step_h=0.5)
    add_battery(case.net, 1, 1.0, **{"max_e_mwh": 1.0, "soc_percent": 40.0, "min_e_mwh": 0.2} | battery)
    return case


def evening_peak(max_e_mwh=2.0, soc_percent=10.0, steps=8):
    """The line carries 1.7 MW, and the peak needs 1.3 MWh more. Prices fall, so only the peak is a reason to charge."""
    case = two_bus([80, 76, 72, 68, 50, 48, 46, 44][:steps], max_i_ka=0.1)
    add_battery(case.net, 1, 1.0, max_e_mwh, soc_percent, efficiency_percent=95.0)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [1.0, 1.0, 1.1, 1.2, 2.1, 2.4, 1.9, 1.0][:steps]})
    return case


def indexed(case, index):
    case.profiles = {key: frame.set_axis(index) for key, frame in case.profiles.items()}
    return case


@pytest.mark.parametrize(
    ("battery", "final_soc", "p_mw"),
    [
        ({}, "initial", [0.2, 1.0, -0.2, -1.0]),
        ({}, "free", [0.2, 1.0, -0.6, -1.0]),
        ({"efficiency_percent": 90.0}, "initial", [1 / 3, 1.0, -0.08, -1.0]),
        ({"efficiency_percent": np.nan}, "initial", [0.2, 1.0, -0.2, -1.0]),
    ],
)
def test_arbitrage_has_its_closed_form(battery, final_soc, p_mw):
    case = arbitrage(**battery)
    before = copy.deepcopy(case)
    plan = case.schedule(final_soc=final_soc)
    assert plan.p_mw["storage", 0].tolist() == pytest.approx(p_mw, abs=1e-5)
    assert plan.stop_reason is pr.StopReason.CONVERGED and plan.notes == ()
    assert plan.steps.cost.sum() == pytest.approx(plan.cost)
    assert plan.prices["ext_grid", 0].tolist() == [30, 10, 50, 90]
    assert nets_equal(case.net, before.net) and case.profiles[PRICE].equals(before.profiles[PRICE])
    assert repr(pickle.loads(pickle.dumps(plan))).startswith("Schedule: cost")
    case.confirm(plan, free_end=final_soc == "free")


@pytest.mark.parametrize("seed", range(6))
def test_one_battery_against_a_milp(seed):
    """At positive prices the problem is convex. At negative ones, the best plan may discharge to make room."""
    rng = np.random.default_rng(seed)
    prices = rng.uniform(-30 if seed % 2 else 1, 100, 24)
    battery = (1.0, rng.uniform(0.5, 4), rng.uniform(0, 100), rng.uniform(0.8, 1))
    plan, best = copper_plate(prices, *battery).schedule(), best_arbitrage(prices, *battery)
    assert -1e-6 <= (plan.cost - best) / abs(best) <= (1e-3 if seed % 2 else 1e-5)


def test_negative_prices_waste_no_energy():
    case = two_bus([20, -40, -60, -50, -30, 45])
    add_battery(case.net, 1, 1.0, 1.0, 80.0, efficiency_percent=90.0)
    plan = case.schedule()
    assert plan.cost == pytest.approx(-206.579287, abs=1e-3)  # IPOPT's best over all 64 choices of direction
    case.confirm(plan)


def test_a_peak_is_served_from_a_start_that_breaks_the_limit():
    case = evening_peak()
    plan = case.schedule()
    assert plan.cost == pytest.approx(712.668800, abs=1e-2)  # IPOPT's
    case.confirm(plan)


def test_a_whole_day_reaches_ipopts_cost():
    plan = case33bw_day().schedule()
    assert plan.cost == pytest.approx(2245.249278, abs=0.1)
    assert plan.history.cost.is_monotonic_decreasing and plan.history.cost.iloc[-1] == plan.cost
    assert plan.steps.cross_checked.tolist() == [True] + [False] * 23


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize(("seed", "meshed"), [(0, False), (5, False), (1, True), (2, True), (3, True), (4, True)])
def test_random_nets_keep_every_limit(seed, meshed):
    case = random_case(seed, meshed, steps=4)
    case.net.storage[LEAK] = 5.0 * (seed % 2)
    plan = case.schedule(cross_check_every=0)
    assert plan.stop_reason is pr.StopReason.CONVERGED
    case.confirm(plan)


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize(("seed", "meshed"), [(1, False), (6, False), (7, True), (9, True)])
def test_with_energy_to_spare_the_steps_are_independent(seed, meshed):
    case = random_case(seed, meshed, steps=3)
    storage = case.net.storage
    case.net.storage = storage.assign(max_e_mwh=20 * storage.max_p_mw, min_e_mwh=0.0, soc_percent=50.0)
    alone = pr.run_profiles(case.net, case.profiles, progress=False, cross_check_every=0).steps.cost * case.step_h
    plan = case.schedule(final_soc="free", cross_check_every=0)
    assert plan.steps.cost.tolist() == pytest.approx(alone.tolist(), abs=1e-4 * alone.abs().sum())


def test_the_sparse_and_the_condensed_program_agree(monkeypatch):
    case = case33bw_day(meshed=True)
    condensed = case.schedule(cross_check_every=0)
    monkeypatch.setattr("pp_polyrestrict._search.solvers.substitution._MOST_IN_A_PART", 0)
    assert case.schedule(cross_check_every=0).cost == pytest.approx(condensed.cost, rel=1e-4)


def test_a_fixed_exchange_a_rating_and_a_piecewise_cost():
    case = two_bus([30, 10, 50, 90])
    case.net.ext_grid[["min_p_mw", "max_p_mw"]] = 1.0
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [0.5, 0.6, 1.3, 1.2]})
    battery = add_battery(case.net, 1, 1.0, 2.0, 10.0, sn_mva=0.5, min_q_mvar=-1.0, max_q_mvar=1.0)
    pp.create_pwl_cost(case.net, battery, "storage", [[-1, 0, -5], [0, 1, 5]])
    plan = case.schedule(enforce_sn_mva=True)
    assert np.hypot(plan.p_mw, plan.q_mvar).max().max() <= 0.5 + 1e-9
    case.confirm(plan)


def test_a_battery_without_limits_on_its_power_is_held_by_its_energy():
    case = copper_plate([10, 50], np.inf, 2.0, 0.0, 0.8)
    with pytest.warns(pr.PolyrestrictWarning, match="A limit is missing"):
        assert case.schedule().p_mw["storage", 0].tolist() == pytest.approx([2.5, -1.6], abs=1e-5)


def test_a_battery_that_holds_off_a_collapse():
    case = two_bus([10, 10, 10], max_i_ka=10.0)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [1.0, 30.0, 1.0]})
    add_battery(case.net, 1, 30.0, 30.0, 90.0)
    case.confirm(case.schedule(final_soc="free"), free_end=True)
    case.net.storage["max_e_mwh"] = 1.0
    with pytest.raises(pr.InfeasibleError, match=r"time step 1\b.*storage 0"):
        case.schedule(final_soc="free")


def test_storage_as_simbench_ships_it():
    case = arbitrage(efficiency_percent=0.9, max_p_mw=0.0, soc_percent=100.0, min_e_mwh=0.0, max_e_mwh=0.3)
    case.net.storage[LEAK] = 40.0
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        plan = case.schedule(final_soc="free")
    assert plan.notes == tuple(str(warning.message) for warning in caught)
    assert "storage 0 is at most 1" in plan.notes[0] and "storage 0 can never charge" in plan.notes[1]
    left_mwh = 0.3 * 0.6 ** (2 / 24)
    assert plan.p_mw["storage", 0].tolist() == pytest.approx([0, 0, 0, -0.9 * left_mwh / 0.5], abs=1e-6)
    with (
        pytest.warns(pr.PolyrestrictWarning),
        pytest.raises(pr.InfeasibleError, match=r"storage 0.*final_soc") as error,
    ):
        case.schedule()
    assert error.value.proved and error.value.violations.value[0] == pytest.approx(left_mwh)
    case.net.storage["soc_percent"] = 0.0
    with pytest.warns(pr.PolyrestrictWarning):
        assert not case.schedule().p_mw.to_numpy().any()


def test_a_storage_that_is_cut_off_only_leaks():
    case = arbitrage()
    add_battery(case.net, pp.create_bus(case.net, 10.0), 1.0, 1.0, 50.0)
    case.net.storage[LEAK] = [0.0, 40.0]
    assert case.schedule().soc_percent[1].iloc[-1] == pytest.approx(50 * 0.6 ** (2 / 24))


def surplus():
    case = two_bus([10, 10, 10, 10], max_i_ka=0.06)
    pp.create_sgen(case.net, 1, 0.0)
    case.profiles["sgen", "p_mw"] = pd.DataFrame({0: [1.0, 2.6, 2.8, 1.0]})
    add_battery(case.net, 1, 1.0, 1.0, 50.0, efficiency_percent=90.0)
    return case


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (
            lambda: evening_peak(max_e_mwh=1.2),
            r"time step [456], line 0.*max_loading_percent.*storage 0.*raise max_e_mwh",
        ),
        (lambda: evening_peak(soc_percent=50.0, steps=7), r"time step [456], line 0.*storage 0.*final_soc"),
        (surplus, r"time step [12], line 0.*storage 0 falls short: it is full"),
    ],
)
def test_an_infeasible_horizon_names_the_step_the_limit_and_the_storage(case, words):
    case = case()
    add_battery(case.net, 0, 1.0, 1.0, 0.0, index=5)  # at the slack, where it cannot help
    with pytest.raises(pr.InfeasibleError, match=words) as error:
        case.schedule()
    assert "storage 5" not in str(error.value) and not error.value.proved
    assert f"time step {error.value.violations.step[0]}," in str(error.value)


def test_a_step_that_fails_whatever_the_charge():
    case = evening_peak()
    case.profiles["load", "p_mw"].loc[5] = 3.0
    with pytest.raises(pr.InfeasibleError, match=r"Time step 5 fails on its own.*line 0") as error:
        case.schedule()
    assert error.value.proved


def test_a_time_limit_returns_a_feasible_plan():
    for case in (arbitrage(), evening_peak()):
        plan = case.schedule(time_limit_s=0)
        assert plan.stop_reason is pr.StopReason.TIME_LIMIT
        case.confirm(plan)


def test_the_progress_bar(capsys):
    arbitrage().schedule(progress=True)
    assert "optimising" in capsys.readouterr().err
    arbitrage().schedule(progress=False)
    assert capsys.readouterr().err == ""


HALF_HOURS = pd.date_range("2024-03-31 01:00", periods=4, freq="30min", tz="Europe/Berlin")  # the clocks change


@pytest.mark.parametrize(
    "index",
    [
        HALF_HOURS,
        HALF_HOURS.astype(str),
        HALF_HOURS - HALF_HOURS[0],
        pd.period_range("2024-01-01", periods=4, freq="30min"),
        pd.date_range("2016-05-26", periods=4, freq="30min").strftime("%d.%m.%Y %H:%M"),
    ],
)
def test_a_time_index_gives_the_step(index):
    case = indexed(arbitrage(), index)
    plan = case.schedule(step_h=None, cross_check_every=0)
    assert plan.step_h == 0.5 and plan.soc_percent.index.equals(index)
    with pytest.raises(pr.OptionError, match=r"step_h is 1, but .* 0.5 h apart"):
        case.schedule(step_h=1.0)


@pytest.mark.parametrize("index", [HALF_HOURS[::-1], HALF_HOURS.tz_localize(None), HALF_HOURS[[0, 0, 1, 2]]])
def test_uneven_times_are_refused(index):
    with pytest.raises(pr.OptionError, match="must rise evenly"):
        indexed(arbitrage(), index).schedule()


@pytest.mark.parametrize(
    "options",
    [{"step_h": None}, {"step_h": 0}, {"step_h": "1"}, {"final_soc": 150}, {"time_limit_s": -1}, {"progress": "no"}],
)
def test_bad_options(options):
    with pytest.raises(pr.OptionError, match=next(iter(options))):
        arbitrage().schedule(**options)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("soc_percent", value) for value in (np.nan, 120.0, 10.0)),
        *(("max_e_mwh", value) for value in (np.nan, 0.0, np.inf)),
        *(("efficiency_percent", value) for value in (0.0, 101.0)),
        ("min_e_mwh", 2.0),
        (LEAK, -1.0),
    ],
)
def test_bad_storage(column, value):
    case = arbitrage()
    case.net.storage[column] = value
    with pytest.raises(pr.InvalidNetError, match=f"storage 0: .*{column}"):
        case.schedule()


def test_a_bad_step_is_named():
    case = arbitrage()
    case.profiles["storage", "min_p_mw"] = pd.DataFrame({0: [-1.0, -1.0, 2.0, -1.0]})
    with pytest.raises(pr.InvalidNetError, match="At time step 2, storage 0: min_p_mw is above"):
        case.schedule()


def test_positions_stay_and_a_note_says_so():
    case = arbitrage()
    pp.create_shunt(case.net, 1, q_mvar=-0.1, max_step=3)
    case.net.shunt["controllable"] = True
    with pytest.warns(pr.PolyrestrictWarning, match="keeps the position of shunt 0"):
        case.confirm(case.schedule())


def test_run_profiles_takes_any_coefficient_by_row_label():
    case = two_bus([40.0, 40.0, -10.0])
    row = pp.create_poly_cost(case.net, add_pv(case.net, 0, 2.0), "sgen", 0.0, index=3)
    case.profiles["poly_cost", "cp2_eur_per_mw2"] = pd.DataFrame({row: [20.0, 40.0, 0.0]})
    case.profiles["poly_cost", "cp0_eur"] = pd.DataFrame({row: [1.0, 2.0, 3.0]})
    case.profiles["poly_cost", "cq1_eur_per_mvar"] = pd.DataFrame({"7": [0.0, 5.0, 0.0]})
    result = pr.run_profiles(case.net, case.profiles, progress=False)
    assert result.p_mw["sgen", 0].tolist() == pytest.approx([1.0, 0.5, 0.0], abs=1e-3)  # price / (2 cp2)
    case.profiles["poly_cost", "cq1_eur_per_mvar"].columns = [7]
    expected = [judge.cost(judge.replay(case.at(t), result_at(result, t))) for t in range(3)]
    assert result.steps.cost.tolist() == pytest.approx(expected)
    assert case.schedule().steps.cost.tolist() == pytest.approx(expected, abs=1e-3)


def result_at(result, step):
    return pd.DataFrame({"p_mw": result.p_mw.loc[step], "q_mvar": result.q_mvar.loc[step]})


def test_price_profiles_that_cannot_be_used():
    case = two_bus([1.0, 2.0])
    add_pv(case.net, 1, 1.0)
    with pytest.raises(pr.OptionError, match=r"poly_cost 0 is not in the net.*not by its elements"):
        pr.run_profiles(case.net, {PRICE: pd.DataFrame({0: [1.0]})})
    with pytest.raises(pr.UnsupportedNetError, match=r"At time step 1, poly_cost 7.*not convex"):
        pr.schedule(case.net, {("poly_cost", "cp2_eur_per_mw2"): pd.DataFrame({7: [1.0, -1.0]})}, step_h=1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="envelopes take no account of prices"):
        pr.run_profiles(case.net, case.profiles, study="envelopes", progress=False)
    row = pp.create_poly_cost(case.net, pp.create_load(case.net, 1, 1.0, in_service=False), "load", 1.0)
    case.profiles[PRICE][row] = 3.0
    with pytest.warns(pr.PolyrestrictWarning, match=f"poly_cost {row}: the element is out of service"):
        case.schedule()


@pytest.mark.parametrize("index", [pd.RangeIndex(4), HALF_HOURS])
def test_the_plot_shows_prices_powers_and_charge(index):
    plt = pytest.importorskip("matplotlib.pyplot")
    prices, powers, charge = pr.plotting.schedule(indexed(arbitrage(), index).schedule(cross_check_every=0))
    assert prices.lines[0].get_ydata()[:4].tolist() == [30, 10, 50, 90]
    assert powers.lines[0].get_ydata()[:4] == pytest.approx([0.2, 1.0, -0.2, -1.0], abs=1e-5)
    assert charge.lines[0].get_ydata() == pytest.approx([50, 100, 90, 40], abs=1e-3)
    charge.figure.canvas.draw()
    plt.close(charge.figure)


def test_days_across_a_change_of_the_clocks_are_warned_of():
    case = indexed(arbitrage(), pd.date_range("2026-03-28", periods=4, tz="Europe/Berlin"))
    with pytest.warns(pr.PolyrestrictWarning, match="clocks"):
        assert case.schedule(step_h=None).step_h == 24
