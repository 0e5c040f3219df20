"""runopp as a whole: optima, the way to them, results and failures."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_polyrestrict as pr
from pp_polyrestrict._search.program import conic_form as program

from ..support import feeders, pitfalls
from ..support.judge import bisect, confirmed, cost, losses, replay, run_pf, violations
from ..support.pitfalls import curtailed, mv_feeder, plant
from ..support.random_nets import RANDOM_NETS

ALLOWED_GAP = {"curtailment": 1e-3, "charging": 2e-5, "losses": 2e-5}


@pytest.mark.parametrize("kind", feeders.STUDIES)
@pytest.mark.parametrize("name", feeders.FEEDERS)
def test_standard_studies(name, kind):
    net, best = feeders.study(feeders.FEEDERS[name], kind), feeders.REFERENCE["cost"][f"{name}/{kind}"]
    result = pr.runopp(net, bound=True)
    solved = confirmed(net, result.setpoints)
    scale = losses(solved) if kind == "losses" else abs(best)
    assert net.OPF_converged and result.stop_reason is pr.StopReason.CONVERGED
    assert net.res_cost == pytest.approx(cost(solved), rel=1e-8)
    assert cost(solved) - best <= ALLOWED_GAP[kind] * scale
    assert result.lower_bound <= result.cost + 1e-7 * abs(best)
    assert kind == "curtailment" or result.gap <= 1e-4 * scale


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_every_iterate_is_feasible_and_no_dearer(kind, seed):
    net = RANDOM_NETS[kind](seed)
    result = pr.runopp(net)
    costs = [cost(confirmed(net, iterate, in_place=True)) for iterate in result.iterates]
    np.testing.assert_allclose(costs, result.history.cost, atol=1e-7)
    assert result.history.cost.is_monotonic_decreasing
    assert result.iterates[-1].equals(result.setpoints)


@pytest.mark.parametrize("name", [name for name in pitfalls.CASES if name != "infeasible_undervoltage"])
@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
def test_pitfalls(name):
    net = pitfalls.CASES[name]()
    solved = confirmed(net, pr.runopp(net).setpoints)
    assert net.res_cost == pytest.approx(cost(solved), rel=1e-8)
    assert net.res_cost == pytest.approx(feeders.REFERENCE["pitfalls"][name]["cost"], rel=2e-5)


def test_a_lying_solver_cannot_break_a_limit(monkeypatch):
    honest = program.minimise

    def lying(*arguments):
        found = honest(*arguments)
        if found is not None:
            found.x[:] *= 1.3
        return found

    monkeypatch.setattr(program, "minimise", lying)
    net = feeders.study(feeders.FEEDERS["case33bw"], "charging")
    result = pr.runopp(net, max_iterations=5)
    assert result.cost < 0
    for iterate in result.iterates:
        confirmed(net, iterate, in_place=True)


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"max_iterations": 0}, "max_iterations"),
        ({"max_iterations": 3}, "max_iterations"),
        ({"time_limit_s": 0}, "time_limit"),
    ],
)
def test_stopping_early_gives_a_usable_answer(limit, reason):
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment")
    result = pr.runopp(net, **limit)
    assert result.stop_reason == reason
    assert len(result.iterates) <= limit.get("max_iterations", 0) + 1
    assert net.res_cost == pytest.approx(cost(confirmed(net, result.setpoints)))


def test_starts_from_set_points_with_no_power_flow():
    net, buses = mv_feeder([6.0, 6.0])
    net.line["max_loading_percent"] = np.nan
    pp.create_load(net, buses[1], 60.0, 10.0)
    plant(net, buses[1], 70.0, 1.0)
    with pytest.raises(pp.LoadflowNotConverged):
        run_pf(copy.deepcopy(net))
    assert confirmed(net, pr.runopp(net).setpoints).res_bus.vm_pu.min() == pytest.approx(0.95, abs=1e-6)


def test_no_costs_minimises_the_losses():
    net, buses = mv_feeder([4.0, 4.0])
    pp.create_load(net, buses[1], 2.0, 0.8)
    plant(net, buses[1], 5.0, min_q_mvar=-3.0, max_q_mvar=3.0)
    setpoints = pr.runopp(net).setpoints
    least = losses(replay(net, setpoints))
    assert setpoints.p_mw.iloc[0] == pytest.approx(2.0, abs=1e-3)
    assert net.res_cost == pytest.approx(2.0 + least)
    for change in ([0.02, 0], [-0.02, 0], [0, 0.02], [0, -0.02]):
        assert losses(replay(net, setpoints + change)) > least


def test_apply_lets_a_plain_runpp_reproduce_the_result():
    net = pitfalls.scaling_round_trip()
    net.sgen["p_mw"], net.sgen["scaling"] = 6, 0
    result = pr.runopp(net)
    expected = net.res_bus.vm_pu.copy()
    result.apply(net)
    np.testing.assert_allclose(run_pf(net).res_bus.vm_pu, expected, atol=1e-9)
    with pytest.raises(pr.OptionError, match="sgen 0"):
        result.apply(mv_feeder([1.0])[0])


def test_controllable_gen_and_slack_voltage():
    net, buses = mv_feeder([6.0, 6.0])
    net.ext_grid["controllable"] = True
    pp.create_gen(net, buses[1], 0.0, min_p_mw=0.0, max_p_mw=9.0, min_q_mvar=-0.3, max_q_mvar=0.3, max_vm_pu=1.01)
    pp.create_poly_cost(net, 0, "gen", -1.0)
    result = pr.runopp(net)
    assert list(result.setpoints.index) == [("gen", 0), ("ext_grid", 0)]
    np.testing.assert_allclose(result.setpoints.vm_pu, [1.01, 0.95], atol=1e-6)
    assert result.setpoints.q_mvar["gen", 0] == pytest.approx(-0.3, abs=1e-5)
    ours = copy.deepcopy(net)
    result.apply(net)
    assert not violations(run_pf(net))
    for table in ("res_gen", "res_ext_grid", "res_sgen"):
        pd.testing.assert_frame_equal(ours[table], net[table], atol=1e-6, check_index_type=False)


def test_a_gen_as_the_slack():
    net = curtailed()
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_gen(net, 0, 0.0, vm_pu=1.01, slack=True, controllable=False, min_p_mw=-2.0)
    assert confirmed(net, pr.runopp(net).setpoints).res_gen.p_mw[0] == pytest.approx(-2.0, abs=1e-5)


def test_nothing_controllable_is_a_feasibility_check():
    net = curtailed()
    net.sgen["controllable"], net.sgen["p_mw"] = False, 1.0
    result = pr.runopp(net)
    assert result.stop_reason is pr.StopReason.NOTHING_TO_CONTROL and result.setpoints.empty
    assert net.res_cost == pytest.approx(-1.0)
    net.sgen["p_mw"] = 6.0
    with pytest.raises(pr.InfeasibleError, match=r"Nothing in the net is controllable.*bus 2"):
        pr.runopp(net)


def test_infeasible_says_where_and_by_how_much():
    net = pitfalls.infeasible_undervoltage()
    with pytest.raises(pp.OPFNotConverged, match=r"No dispatch exists.*bus 3") as caught:
        pr.runopp(net)
    error = pickle.loads(pickle.dumps(caught.value))
    np.testing.assert_allclose(error.setpoints, [[0.5, 0.2]], atol=1e-6)
    worst = error.violations.iloc[0]
    assert (worst.et, worst.element, worst.column) == ("bus", 3, "min_vm_pu")
    assert worst.excess == pytest.approx(0.95 - replay(net, error.setpoints).res_bus.vm_pu[3], abs=1e-8)


def test_voltage_collapse_is_named():
    net = curtailed()
    net.load["p_mw"] = 1000.0
    with pytest.raises(pr.InfeasibleError, match=r"No dispatch exists.*collapses"):
        pr.runopp(net)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda net: net.bus.__setitem__("min_vm_pu", 1.04),
        lambda net: net.line.__setitem__("r_ohm_per_km", np.nan),
        lambda net: pp.create_svc(net, 1, 1.0, -10.0, 1.0, 140.0),
    ],
)
def test_a_failure_leaves_no_stale_result(spoil):
    net = curtailed()
    pr.runopp(net)
    spoil(net)
    with pytest.raises(pr.PolyrestrictError):
        pr.runopp(net)
    assert not net.OPF_converged and not net.converged and "res_cost" not in net
    assert net.res_bus.isna().all(axis=None) and net.res_sgen.isna().all(axis=None)


def test_disagreement_with_pandapower_is_an_error(monkeypatch):
    real, starts = pp.runpp, []

    def off(net, **options):
        starts.append(options["init_vm_pu"])
        real(net, **options)
        net.res_bus["vm_pu"] += 2e-6

    monkeypatch.setattr(pp, "runpp", off)
    net = curtailed()
    with pytest.raises(pr.CrossCheckError, match="2e-06"):
        pr.runopp(net)
    assert not net.OPF_converged
    assert set(starts) == {1.01}


@pytest.mark.parametrize(
    "option", [{"method": "x"}, {"max_iterations": -1}, {"epsilon": 0.1}, {"time_limit_s": "1"}, {"uncertainty": 10}]
)
def test_bad_options_are_named(option):
    with pytest.raises(pr.OptionError, match=next(iter(option))):
        pr.runopp(curtailed(), **option)


def test_unknown_keywords_are_not_swallowed():
    with pytest.raises(TypeError, match="max_iterations"):
        pr.runopp(curtailed(), max_iteratons=3)


def test_run_timeseries():
    net, loads = curtailed(), [1.0, 30.0, 0.2]
    ConstControl(net, "load", "p_mw", [0], profile_name=["p"], data_source=DFData(pd.DataFrame({"p": loads})))
    writer = OutputWriter(net, log_variables=[("res_sgen", "p_mw")])
    run_timeseries(net, time_steps=range(3), run=pr.runopp, continue_on_divergence=True, verbose=False)
    assert writer.output["Parameters"].powerflow_failed.tolist() == [False, True, False]
    for step in (0, 2):
        plain = curtailed()
        plain.load["p_mw"] = loads[step]

        def feasible(p_mw, plain=plain):
            plain.sgen["p_mw"] = p_mw
            return not violations(run_pf(plain))

        assert writer.output["res_sgen.p_mw"].at[step, 0] == pytest.approx(bisect(feasible, 0, 6, 20), rel=1e-5)
