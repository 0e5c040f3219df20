"""One dispatch for many cases and outages, against pp.runpp in each of them."""

import copy
import pickle
import warnings
from concurrent.futures import Executor, Future

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.secure import examination

from ..support import unbalanced
from ..support.judge import confirmed, cost, replay, run_pf, violations
from ..support.outages import SECURE, random_cases, ring, variant, variants
from ..support.pitfalls import mv_feeder, plant
from ..support.random_nets import RANDOM_NETS
from ..support.tapped import sunny_village

LINES = {"line": {"index": [0, 1, 2, 3]}}


class Copying(Executor):
    """It runs each task here, but on a pickled copy, as another process would."""

    submitted = 0

    def submit(self, function, *arguments):
        self.submitted += 1
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def quietly(study, net, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.PolyrestrictWarning)
        return study(net, **options)


def holds_everywhere(net, setpoints, cases=None, outages=None):
    """The solved net of each situation. A unit that is cut off has no power there, so its own limits are not judged."""
    solved = {key: replay(one, setpoints, in_place=True) for key, one in variants(net, cases, outages).items()}
    for key, one in solved.items():
        for et in ("load", "sgen", "storage", "gen"):
            one[et].loc[one.res_bus.vm_pu[one[et].bus].isna().to_numpy(), "in_service"] = False
        one.gen = one.gen[one.gen.in_service]
        assert not violations(one), key
    return solved


def load_cases(**p_mw):
    return {("load", "p_mw"): pd.DataFrame({0: p_mw})}


def test_the_worst_case_and_outage_set_the_dispatch_and_are_named():
    net, cases = ring(), load_cases(peak=2.0, night=0.1)
    before = copy.deepcopy(net)
    result = pr.runopp(net, cases=cases, outages=LINES, bound=True)
    solved = holds_everywhere(before, result.setpoints, cases, LINES)

    [row] = result.binding.itertuples()
    assert (row.case, row.outage) == ("night", "line 3")
    more = result.setpoints.assign(p_mw=1.001 * result.setpoints.p_mw)
    assert violations(replay(variant(before, cases, row.case, row.outage), more))
    assert "night" in repr(result) and "line 3" in repr(result)

    np.testing.assert_allclose(net.res_bus.vm_pu, solved[None, None].res_bus.vm_pu, atol=1e-8)
    assert result.cost == pytest.approx(cost(solved[None, None]))
    assert pr.runopp(before).cost < result.lower_bound <= result.cost
    assert [table.equals(result.setpoints) for table in result.iterates] == [True]  # no other was proved in all


@pytest.mark.slow
def test_the_prices_are_the_slopes_of_the_secure_cost():
    net = ring()
    result = pr.runopp(net, outages=LINES)
    [row] = result.binding.itertuples()
    eased = ring()
    eased[row.et].loc[row.element, row.column] += 1e-4 * row.limit
    saved = result.cost - pr.runopp(eased, outages=LINES).cost
    assert row.price == pytest.approx(saved / (1e-4 * row.limit), rel=0.01)

    loaded = ring()
    pp.create_load(loaded, 2, 0.01, controllable=False)
    assert net.res_bus.lam_p[2] == pytest.approx((pr.runopp(loaded, outages=LINES).cost - result.cost) / 0.01, rel=0.01)


def test_no_new_column_without_its_option():
    assert "case" not in pr.runopp(ring(), outages=LINES).binding
    assert "outage" not in pr.runopp(ring(), cases=load_cases(night=0.1)).binding
    assert not {"case", "outage"} & set(pr.runopp(ring()).binding)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_random_nets_hold_in_every_situation(kind, seed):
    net = RANDOM_NETS[kind](seed)
    net.bus["min_vm_nminus1_pu"] = net.bus.min_vm_pu - 0.05
    net.bus["max_vm_nminus1_pu"] = net.bus.max_vm_pu + 0.02
    net.line["max_loading_percent_nminus1"] = net.line.max_loading_percent + 60.0
    cases = random_cases(net, count=2 + 3 * (seed % 2), seed=seed)
    outages = {"line": {"index": [6, int(net.line.index[-1])]}}
    result = quietly(pr.runopp, copy.deepcopy(net), cases=cases, outages=outages)
    holds_everywhere(net, result.setpoints, cases, outages)


@pytest.mark.slow
def test_three_phases_hold_in_every_situation():
    net = unbalanced.random_net(0)
    cases = {("asymmetric_load", "scaling"): pd.DataFrame({0: [0.0, 1.5], 2: [1.5, 0.0]}, ["a", "b"])}
    outages = {"line": {"index": [int(net.line.index[-2])]}}  # the one that closes the loop
    result = pr.runopp_3ph(copy.deepcopy(net), cases=cases, outages=outages)
    nets = variants(net, cases, outages).values()
    assert -1e-4 < max(unbalanced.excess(unbalanced.replayed(one, result.setpoints)) for one in nets) < 1e-6
    assert result.binding.outage.notna().any()


def test_a_gen_keeps_its_voltage_and_one_that_is_cut_off_binds_nothing():
    net = ring()
    stub = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    line = pp.create_line(net, 1, stub, 3.0, net.line.std_type[0], max_loading_percent=100.0)
    limits = {"min_p_mw": 0.2, "max_p_mw": 1.0, "min_q_mvar": -2.0, "max_q_mvar": 2.0}
    pp.create_poly_cost(net, pp.create_gen(net, stub, 0.5, controllable=True, **limits), "gen", -5.0)
    outages = {"line": {"index": [int(line), 3]}}
    result = quietly(pr.runopp, copy.deepcopy(net), outages=outages)
    solved = holds_everywhere(net, result.setpoints, outages=outages)
    assert result.setpoints.p_mw["gen", 0] == pytest.approx(1.0)
    assert abs(solved[None, "line 3"].res_gen.q_mvar[0] - solved[None, None].res_gen.q_mvar[0]) > 0.1


def test_an_emergency_limit_on_a_chosen_voltage_is_named_and_priced():
    net = ring()
    net.ext_grid["controllable"] = True
    net.bus["min_vm_nminus1_pu"] = [1.02, np.nan, np.nan, np.nan]
    net.line["max_loading_percent"] = 500.0
    result = pr.runopp(net, outages=LINES)
    assert result.setpoints.vm_pu["ext_grid", 0] == pytest.approx(1.02)
    [row] = result.binding[result.binding.element == 0].itertuples()
    assert (row.column, row.outage[:4]) == ("min_vm_nminus1_pu", "line") and row.price > 0


@pytest.mark.parametrize("count", [3, 12])
def test_a_profile_of_a_units_limit_bounds_its_one_setpoint(count):
    most = pd.DataFrame({0: np.linspace(2.0, 1.0, count)})
    assert pr.runopp(ring(), cases={("sgen", "max_p_mw"): most}).setpoints.p_mw.item() == pytest.approx(1.0)


def test_cases_with_no_common_range_name_the_unit_and_both_cases():
    cases = {("sgen", "min_p_mw"): pd.DataFrame({0: [2.0, 0.0]}, ["noon", "night"])}
    cases["sgen", "max_p_mw"] = pd.DataFrame({0: [3.0, 1.0]}, ["noon", "night"])
    with pytest.raises(
        pr.OptionError, match=r"sgen 0: one p_mw .* at least 2 in case noon, and at most 1 in case night"
    ):
        pr.runopp(ring(), cases=cases)


@pytest.mark.slow
def test_one_tap_serves_all_cases():
    net = sunny_village()
    busy = net.load.index[-4:]
    cases = {("load", "scaling"): pd.DataFrame(np.outer([2.2, 0.0], np.ones(4)), ["peak", "empty"], busy)}
    alone = pr.runopp(copy.deepcopy(net))
    result = pr.runopp(copy.deepcopy(net), cases=cases)
    assert result.positions["trafo", 3] != alone.positions["trafo", 3]

    def cost_at(position):
        fixed = copy.deepcopy(net)
        fixed.trafo[["controllable", "tap_pos"]] = False, position
        try:
            return pr.runopp(fixed, cases=cases).cost
        except pr.InfeasibleError:
            return np.inf

    position = result.positions["trafo", 3]
    assert result.cost <= min(cost_at(position - 1), cost_at(position + 1))
    result.apply(net)
    holds_everywhere(net, result.setpoints, cases)


@pytest.mark.slow
def test_a_tap_is_chosen_for_the_outage_of_a_parallel_transformer():
    net = sunny_village(trafos=2)
    outages = {"trafo": {"index": [4]}}
    result = pr.runopp(copy.deepcopy(net), outages=outages)
    assert (result.positions != 0).all()
    result.apply(net)
    holds_everywhere(net, result.setpoints, outages=outages)


@pytest.mark.slow
def test_fair_shares_hold_after_outages():
    net = ring()
    plant(net, 2, 20.0, price=-1.0)
    result = pr.runopp(copy.deepcopy(net), outages=LINES, fairness="proportional")
    holds_everywhere(net, result.setpoints, outages=LINES)
    assert result.setpoints.p_mw.min() == pytest.approx(result.setpoints.p_mw.max(), rel=1e-3)
    more = result.setpoints.assign(p_mw=1.002 * result.setpoints.p_mw)
    assert violations(replay(variant(net, outage=result.binding.outage[0]), more))


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 6])
def test_uncertainty_is_taken_of_each_case(count):
    net = ring()
    cases = {("load", "p_mw"): pd.DataFrame({0: np.linspace(2.0, 0.5, count)})}
    result = pr.runopp(copy.deepcopy(net), cases=cases, outages=LINES, uncertainty=0.2)
    lightest = variant(net, cases, count - 1, "line 3")
    lightest.load["scaling"] = 0.8
    confirmed(lightest, result.setpoints)
    assert violations(replay(lightest, result.setpoints.assign(p_mw=1.03 * result.setpoints.p_mw)))


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"time_limit_s": 0.0}, {"max_iterations": 0}])
def test_an_early_stop_still_holds_everywhere(limit):
    net = ring()
    net.sgen["p_mw"] = 8.0  # which only the intact net can take
    result = pr.runopp(copy.deepcopy(net), outages=LINES, **limit)
    assert result.stop_reason in ("time_limit", "max_iterations")
    holds_everywhere(net, result.setpoints, outages=LINES)


def test_an_error_names_the_case_and_the_outage_that_nothing_survives():
    net = ring()
    net.sgen["max_p_mw"] = 0.1
    cases = load_cases(usual=1.0, peak=9.5)
    assert not violations(run_pf(variant(net, cases, "peak")))
    with pytest.raises(pr.InfeasibleError, match="in case peak after the outage of line") as raised:
        pr.runopp(net, cases=cases, outages=LINES)
    worst = raised.value.violations.iloc[0]
    assert raised.value.proved and worst.case == "peak" and not net.OPF_converged
    solved = replay(variant(net, cases, worst.case, worst.outage), raised.value.setpoints)
    result = solved[f"res_{worst.et}"].loc[worst.element, worst.column.partition("_")[2]]
    assert worst.value == pytest.approx(result, rel=1e-6)


def test_a_case_with_no_power_flow_is_named():
    with pytest.raises(pr.InfeasibleError, match="in case absurd, no power flow"):
        pr.runopp(ring(), cases=load_cases(usual=1.0, absurd=500.0, light=0.5))


@pytest.mark.parametrize("count", [2, 9])
def test_an_overload_with_no_limit_is_warned_of_in_whichever_case(count):
    net, buses = mv_feeder([0.5])
    net.line["max_loading_percent"] = np.nan
    pp.create_load(net, buses[0], 1.0)
    plant(net, buses[0], 0.5, price=-1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="loads line 0"):
        pr.runopp(net, cases={("load", "p_mw"): pd.DataFrame({0: np.linspace(1.0, 12.0, count)})})


@pytest.mark.slow
def test_an_executor_and_small_tasks_change_nothing(monkeypatch, capsys):
    cases = {("load", "p_mw"): pd.DataFrame({0: np.random.default_rng(0).uniform(0.1, 2.0, 30)})}
    expected = pr.runopp(ring(), cases=cases, outages=LINES)
    assert expected.binding.case.item() == cases["load", "p_mw"][0].idxmin()
    monkeypatch.setattr(examination, "_CASES_IN_A_TASK", 14)
    executor = Copying()
    found = pr.runopp(ring(), cases=cases, outages=LINES, executor=executor, progress=True)
    pd.testing.assert_frame_equal(found.setpoints, expected.setpoints)
    assert executor.submitted >= 15 and "situation" in capsys.readouterr().err


def test_a_situation_that_was_not_tested_gives_no_result(monkeypatch):
    monkeypatch.setattr(examination, "_tasks", lambda situations: [range(1, 2)])
    with pytest.raises(pr.PolyrestrictError, match="not tested in every situation"):
        pr.runopp(ring(), outages={"line": {"index": [1, 3]}})


def test_the_published_method_refuses_situations():
    with pytest.raises(pr.OptionError, match="no cases and no outages"):
        pr.runopp(pr.networks.three_node(), method="paper", outages="all")


def six_buses():
    net = pn.case6ww()
    net.bus[["min_vm_nminus1_pu", "max_vm_nminus1_pu"]] = 0.88, 1.07
    net.line["max_loading_percent_nminus1"] = 115.0
    return net, {"line": {"index": [0, 2, 3, 5, 7, 9, 10]}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "ipopts_cost"),
    [*zip(SECURE.values(), (-12.613433, -3.654235, -51.099491), strict=True), (six_buses, 3155.431520)],
)
def test_the_cost_is_ipopts_on_a_copy_for_each_outage(build, ipopts_cost):
    net, outages = build()
    result = pr.runopp(copy.deepcopy(net), outages=outages)
    assert cost(holds_everywhere(net, result.setpoints, outages=outages)[None, None]) == pytest.approx(
        ipopts_cost, rel=1e-4
    )
