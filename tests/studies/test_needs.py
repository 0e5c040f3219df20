"""Energy by a deadline and a price on the peak, against closed forms, linear programs and `pp.runpp`."""

import copy
import pickle
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DERController, DiscreteTapControl
from pandapower.control.controller.DERController import QModelQVCurve, QVCurve
from scipy.optimize import linprog

import pp_polyrestrict as pr

from ..support import judge, unbalanced
from ..support.horizons import Case, add_battery, add_charger, grid_prices, needs, random_case, two_bus, village

SHORT = "too little energy"


def one_car(prices=(5, 80, 20, 50, 5), **more):
    case = two_bus(prices, **more)
    add_charger(case.net, 1, 1.0, name="van")
    return case


def shares(plan):
    return (plan.energy_needs.delivered_mwh / plan.energy_needs.e_mwh).to_numpy()


def test_a_car_charges_in_the_cheapest_steps_of_its_stay():
    case = one_car(step_h=0.5)
    case.net.load.loc[1, ["min_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan, -0.1, 0.1
    wanted = needs((1, 1, 4, 0.75), driver="Ada").set_axis(["night"])
    before = wanted.copy()
    plan = case.schedule(energy_needs=wanted)
    assert plan.p_mw["load", 1].tolist() == pytest.approx([0, 0, 1, 0.5, 0], abs=1e-5)
    assert plan.q_mvar["load", 1][[0, 4]].tolist() == [0, 0]
    assert plan.notes == () and wanted.equals(before)
    pd.testing.assert_frame_equal(plan.energy_needs, wanted.assign(delivered_mwh=0.75))
    assert "Energy: 0.75 of 0.75 MWh for 1 need" in repr(pickle.loads(pickle.dumps(plan)))
    case.confirm(plan)

    assert list(plan.long_table) == ["step", "et", "element", "name", "bus", "p_mw", "q_mvar"]
    assert plan.long_table.iloc[2].tolist()[:6] == [2, "load", 1, "van", 1, pytest.approx(1.0)]


@pytest.mark.slow
def test_a_paid_car_takes_no_more_than_it_needs_and_a_least_power_holds_only_while_it_is_there():
    case = one_car([60, -20, 40, 90, 30, 70])
    case.net.load.loc[1, "min_p_mw"] = 0.1
    plan = case.schedule(energy_needs=needs((1, 3, 6, 1.3), (1, 0, 2, 0.4)), cross_check_every=0)
    assert plan.p_mw["load", 1].tolist() == pytest.approx([0.1, 0.3, 0, 0.1, 1, 0.2], abs=1e-5)


@pytest.mark.slow
def test_a_shortage_is_shared_and_a_car_that_no_limit_holds_gets_more():
    case = two_bus([50, 40, 60], max_i_ka=0.1)
    cars = [add_charger(case.net, bus, p_mw) for bus, p_mw in ((1, 1.0), (1, 1.0), (0, 1.0), (0, 0.3))]
    loaded = copy.deepcopy(case.net)

    def feasible(p_mw):
        loaded.load.loc[1, "p_mw"] = p_mw
        return not judge.violations(judge.run_pf(loaded))

    spare_mw = judge.bisect(feasible, 0.6, 0.8, 10)
    with pytest.warns(pr.PolyrestrictWarning):
        plan = case.schedule(energy_needs=needs(*zip(cars, [0] * 4, [3] * 4, [1.0, 2.0, 2.5, 1.0], strict=True)))
    assert shares(plan) == pytest.approx([spare_mw, spare_mw, 1.0, 0.9], rel=1e-3)
    by_net, by_load = plan.notes
    assert "net's limits" in by_net and "load 1 (row 0" in by_net and "load 2" in by_net and "load 3" not in by_net
    assert "own limits" in by_load and "load 4 (row 3: 0.9 of 1 MWh)" in by_load
    assert set(plan.binding.element) == {0} and plan.stop_reason == "converged"
    case.confirm(plan)


def fairest_shares(wanted, power_mw, import_mw):
    """Max-min fair shares behind one limit on the import, by linear programs on [powers by need and step, level]."""
    count, steps = len(wanted), len(import_mw)
    inside = (np.arange(steps) >= wanted.start.to_numpy()[:, None]) & (
        np.arange(steps) < wanted.end.to_numpy()[:, None]
    )
    share = np.kron(np.diag(1 / wanted.e_mwh), np.ones(steps))
    bounds = [(0, most) for most in (inside * power_mw[:, None]).ravel()] + [(0, 1)]

    def highest(rising, floors):
        rows = np.vstack([np.tile(np.eye(steps), count), share, -share, -share[rising]])
        level = np.append(np.zeros(steps + 2 * count), np.ones(len(rising)))
        ends = np.concatenate([import_mw, np.ones(count), 1e-9 - floors, np.zeros(len(rising))])
        return -linprog(np.append(np.zeros(count * steps), -1), np.c_[rows, level], ends, bounds=bounds).fun

    floors, growing = np.zeros(count), list(range(count))
    while growing:
        floors[growing] = highest(growing, floors)
        growing = [k for k in growing if highest([k], floors) > floors[k] + 1e-6]
    return floors


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_the_shares_are_those_of_linear_programs(seed):
    rng = np.random.default_rng(seed)
    case = two_bus(rng.uniform(-20, 100, 10))
    case.net.load["p_mw"] = 0.0
    import_mw = rng.uniform(0.1, 1.5, 10)
    case.profiles["ext_grid", "max_p_mw"] = pd.DataFrame({0: import_mw})
    power_mw = rng.uniform(0.1, 1.0, 7)
    starts = rng.integers(0, 8, 7)
    rows = [
        (add_charger(case.net, 0, p), t, t + rng.integers(1, 5), rng.uniform(0.2, 2))
        for p, t in zip(power_mw, starts, strict=True)
    ]
    plan = case.schedule(energy_needs=needs(*rows), cross_check_every=0)
    assert plan.stop_reason == "converged"
    assert shares(plan) == pytest.approx(fairest_shares(needs(*rows), power_mw, import_mw), abs=3e-3)


@pytest.mark.slow
def test_a_battery_helps_in_a_shortage_and_then_the_cost_decides():
    case = two_bus([90, 10, 50])
    case.net.load["p_mw"] = 0.0
    case.net.ext_grid["max_p_mw"] = 0.5
    add_battery(case.net, 0, 1.0, 1.0, 0.0, efficiency_percent=90.0)
    car = add_charger(case.net, 0, 2.0)
    case.profiles["storage", "max_e_mwh"] = pd.DataFrame({0: [1.0, 0.54, 1.0]})
    with pytest.warns(pr.PolyrestrictWarning, match=SHORT):
        plan = case.schedule(energy_needs=needs((car, 2, 3, 2.0)), cross_check_every=0)
    assert plan.p_mw["storage", 0].tolist() == pytest.approx([0.1, 0.5, -0.486], abs=1e-3)


@pytest.mark.parametrize(("price", "p_mw"), [(1000.0, [0.1, 0.7, 0.9, 0.3]), (0.0, [1.0, 1.0, 0.0, 0.0])])
@pytest.mark.slow
def test_a_price_on_the_peak_fills_the_valleys(price, p_mw):
    case = one_car([50, 60, 70, 80], step_h=0.25)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [1.0, 0.4, 0.2, 0.8]})
    plan = case.schedule(energy_needs=needs((1, 0, 4, 0.5)), peak_eur_per_mw=price, cross_check_every=0)
    assert plan.p_mw["load", 1].tolist() == pytest.approx(p_mw, abs=1e-4)
    assert plan.steps.filter(like="cost").sum().sum() == pytest.approx(plan.cost)
    case.confirm(plan)


@pytest.mark.parametrize(("price", "p_mw"), [(9.0, [1.0, 0.0]), (11.0, [0.5, 0.5])])
@pytest.mark.slow
def test_the_peak_is_paid_once_whatever_the_step(price, p_mw):
    """Each MW that moves to the dear quarter hour costs 10."""
    case = two_bus([10, 50], step_h=0.25)
    car = add_charger(case.net, 0, 1.0)
    plan = case.schedule(energy_needs=needs((car, 0, 2, 0.25)), peak_eur_per_mw=price, cross_check_every=0)
    assert plan.p_mw["load", car].tolist() == pytest.approx(p_mw, abs=1e-4)


@pytest.mark.slow
def test_a_net_that_only_exports_pays_for_no_peak():
    case = two_bus([10, 50])
    pp.create_sgen(case.net, 1, 3.0)
    add_battery(case.net, 1, 1.0, 1.0, 0.0)
    plan = case.schedule(peak_eur_per_mw=1e3, cross_check_every=0)
    assert plan.p_mw["storage", 0].tolist() == pytest.approx([1, -1], abs=1e-5) and not plan.steps.peak_cost.any()


@pytest.mark.slow
def test_two_cars_on_one_phase():
    net = unbalanced.street()
    cars = [unbalanced.add_unit(net, "asymmetric_load", 3, "b", 0.022) for _ in range(2)]
    net.poly_cost = net.poly_cost.iloc[:0]
    case = Case(net, grid_prices(net, [50, 10, 30]), 1.0)
    wanted = needs(*((car, 0, 3, 0.02) for car in cars), et="asymmetric_load")
    plan = case.schedule(energy_needs=wanted, three_phase=True, peak_eur_per_mw=1.0)
    assert plan.p_b_mw["asymmetric_load"].sum().tolist() == pytest.approx([0.02, 0.02], abs=1e-12)

    cheapest = plan.long_table[plan.long_table.step == 1].set_index(["et", "element"]).filter(regex="^[pq]_")
    solved = unbalanced.replayed(net, cheapest)
    assert -1e-4 < unbalanced.excess(solved) <= 1e-7
    assert plan.exchange.p_mw[1] == pytest.approx(solved.res_ext_grid_3ph[unbalanced.P].sum(axis=1)[0], abs=1e-6)


@pytest.mark.filterwarnings("ignore:The net's limits leave too little")
@pytest.mark.slow
def test_a_shortage_under_a_regulator_and_a_curve_holds_once_they_have_acted():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.97, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    pp.create_line(net, 1, 2, 20.0, "NA2XS2Y 1x185 RM/25 12/20 kV", max_loading_percent=100.0)
    car = add_charger(net, 2, 12.0)
    curve = QVCurve([0.9, 0.96, 1.0, 1.1], [0.3, 0.3, 0.0, -0.3])
    DERController(net, [pp.create_sgen(net, 2, 1.0, sn_mva=3.0)], q_model=QModelQVCurve(curve))
    DiscreteTapControl(net, 0, 1.01, 1.03)
    case = Case(net, grid_prices(net, [50, 10]), 1.0)
    plan = case.schedule(energy_needs=needs((car, 0, 2, 24.0)), run_control=True)
    assert set(plan.binding.column) == {"min_vm_pu"} and len(plan.notes) == 1

    net.load["p_mw"] = plan.p_mw["load", car].max()
    pp.runpp(net, run_control=True, numba=False)
    assert 0.97 <= net.res_bus.vm_pu[2] <= 0.97 + 0.025  # the regulator may rest anywhere in its band


@pytest.mark.slow
def test_a_need_with_no_room_at_all_holds_back_no_other():
    case = two_bus([10, 20])
    case.net.load["p_mw"] = 0.0
    case.profiles["ext_grid", "max_p_mw"] = pd.DataFrame({0: [0.0, 2.0]})
    wanted = needs((add_charger(case.net, 0, 1.0), 0, 1, 0.5), (add_charger(case.net, 1, 1.0), 1, 2, 0.5))
    with pytest.warns(pr.PolyrestrictWarning, match=SHORT):
        plan = case.schedule(energy_needs=wanted, cross_check_every=0)
    assert shares(plan) == pytest.approx([0, 1], abs=1e-6) and plan.stop_reason == "converged"


@pytest.mark.parametrize("e_mwh", [0.5, 1.0])
@pytest.mark.slow
def test_the_time_limit_leaves_a_feasible_plan_and_says_what_it_cut_short(e_mwh):
    case = one_car([50], max_i_ka=0.1)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        plan = case.schedule(energy_needs=needs((1, 0, 1, e_mwh)), time_limit_s=0, cross_check_every=0)
    assert plan.stop_reason == "time_limit" and shares(plan) > 0.6
    assert ["stopped before" in note for note in plan.notes] == [True] * (e_mwh == 1.0)
    case.confirm(plan)


@pytest.mark.slow
def test_no_plan_is_proved_only_if_a_step_fails_whatever_the_need():
    case = one_car([10, 10], max_i_ka=0.1)
    pp.create_sgen(case.net, 1, 3.2)
    with pytest.raises(pr.InfeasibleError, match="Raise its e_mwh") as error:
        case.schedule(energy_needs=needs((1, 0, 2, 0.2)))
    assert not error.value.proved
    assert shares(case.schedule(energy_needs=needs((1, 0, 2, 1.2)), cross_check_every=0)) == pytest.approx(1.0)
    with pytest.raises(pr.InfeasibleError, match="Time step 1 fails on its own") as error:
        case.schedule(energy_needs=needs((1, 0, 1, 1.0)))
    assert error.value.proved


@pytest.mark.slow
def test_needs_that_leave_no_choice():
    case = one_car([10, 20])
    island = add_charger(case.net, pp.create_bus(case.net, 10.0), 1.0)
    with pytest.warns(pr.PolyrestrictWarning):
        plan = case.schedule(energy_needs=needs((1, 0, 1, 1.0), (1, 1, 2, 0.0), (island, 0, 2, 1.0)))
    assert plan.energy_needs.delivered_mwh.tolist() == pytest.approx([1.0, 0.0, 0.0], abs=1e-12)
    assert any(f"no energy for load {island}" in note for note in plan.notes)
    assert one_car().schedule(energy_needs=needs(), cross_check_every=0).energy_needs.empty


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_all_combine_on_random_nets(seed):
    case = random_case(seed, meshed=seed % 2, steps=4)
    rng = np.random.default_rng(seed)
    mva = case.net.trafo.sn_mva.iloc[0]
    cars = [add_charger(case.net, bus, mva) for bus in case.net.storage.bus.iloc[-2:].repeat(2)]
    size = mva * case.step_h * (3.0 if seed % 4 < 2 else 0.1)
    wanted = needs(*((car, rng.integers(0, 2), rng.integers(2, 5), size * rng.uniform(0.1, 1)) for car in cars))
    plan = case.schedule(energy_needs=wanted, peak_eur_per_mw=1.0, final_soc=30, cross_check_every=0)
    assert plan.stop_reason == "converged" and (plan.soc_percent.iloc[-1] >= 30 - 1e-6).all()
    assert any(SHORT in note for note in plan.notes) == (shares(plan) < 1 - 1e-9).any()
    case.confirm(plan, free_end=True)


@pytest.mark.slow
def test_a_village_overnight():
    case, wanted = village()
    plan = case.schedule(energy_needs=wanted)
    assert shares(plan) == pytest.approx(1.0) and plan.cost == pytest.approx(159.549, abs=2e-3)  # IPOPT's


@pytest.mark.slow
def test_the_plot_shows_each_need_up_to_its_deadline():
    plt = pytest.importorskip("matplotlib.pyplot")
    with pytest.warns(pr.PolyrestrictWarning, match=SHORT):
        plan = one_car().schedule(energy_needs=needs((1, 1, 4, 1.5), (1, 4, 9, 2.0)), cross_check_every=0)
    _, powers, charge = pr.plotting.schedule(plan)
    met, short = charge.lines
    assert met.get_xydata().ravel() == pytest.approx([1, 0, 2, 0, 3, 200 / 3, 4, 100], abs=1e-3)
    assert short.get_ydata() == pytest.approx([0, 50]) and short.get_label() == "need, short"
    assert powers.lines[1].get_ydata()[:-1].tolist() == plan.exchange.p_mw.tolist()
    plt.close(charge.figure)
