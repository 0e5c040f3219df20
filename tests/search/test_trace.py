"""The trace on the logger "pp_polyrestrict", and the report of each step to the budget."""

import logging
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._search import acceptance, jump, trace
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.program import conic_form
from pp_polyrestrict._search.run import Budget
from pp_polyrestrict._search.start import feasible_start

from ..support.horizons import add_battery, two_bus
from ..support.pitfalls import MV_CABLE, NO_Q, lv_dyn5_curtailment, mv_feeder


@pytest.fixture
def lines(caplog):
    """A function that gives the lines of the trace so far."""
    caplog.set_level(logging.DEBUG, "pp_polyrestrict")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "pp_polyrestrict"]


def figure(line, name):
    return float(re.search(rf"{name} ([^,;]+)", line)[1])


def ring():
    """The voltage at bus 2 limits a charger there."""
    net, buses = mv_feeder([1.0, 25.0])
    pp.create_line(net, 0, buses[1], 75.0, MV_CABLE, max_loading_percent=100.0)
    charger = pp.create_load(net, buses[1], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=8.0, **NO_Q)
    pp.create_poly_cost(net, charger, "load", cp1_eur_per_mw=-1.0)
    return net


def test_each_step_has_its_reductions_its_damping_and_its_worst_limit(lines):
    result = pr.runopp(ring())
    steps = [line for line in lines() if line.startswith("descent: taken")]
    costs = [0.0, *(figure(line, "cost") for line in steps)]
    assert costs[-1] == pytest.approx(result.cost, rel=1e-7)
    assert [figure(line, "actual") for line in steps] == pytest.approx(-np.diff(costs), rel=1e-2, abs=1e-6)
    assert all(figure(line, "predicted") > 0 and figure(line, "damping") > 0 for line in steps[:-1])
    assert re.search(r"worst limit bus 2 min_vm_pu: 0\.95(000\d*)? against 0\.95$", steps[-1])
    assert "descent: converged, as the predicted reduction is within the tolerance" in lines()


def test_a_search_that_stalls_for_want_of_a_proof_says_so(lines, monkeypatch):
    monkeypatch.setattr(jump, "solve_exactly", lambda *arguments: None)
    monkeypatch.setattr(acceptance, "has_solution", lambda point: False)
    monkeypatch.setattr(acceptance, "is_feasible", lambda point: False)
    assert pr.runopp(ring()).stop_reason == "stalled"
    rejected = [line for line in lines() if "rejected, as its power flow could not be proved" in line]
    assert figure(rejected[-1], "damping") > figure(rejected[0], "damping")
    assert lines()[-1].startswith("descent: stalled, as even")


def test_a_search_that_stalls_in_the_solver_says_so(lines, monkeypatch):
    monkeypatch.setattr(jump, "solve_exactly", lambda *arguments: None)
    monkeypatch.setattr(conic_form, "minimise", lambda program: None)
    assert pr.runopp(ring()).stop_reason == "stalled"
    assert lines()[0] == "descent: rejected, as the solver found no point in the program; damping 0.1"
    assert lines()[-1] == "descent: stalled, as the solver fails even on the most damped step"


def test_a_spent_budget_is_named(lines):
    pr.runopp(ring(), max_iterations=1)
    assert lines()[-1] == "descent: max_iterations, as the budget is spent"


def test_a_restoration_that_gives_up_names_the_limit(lines):
    net = lv_dyn5_curtailment()
    net.sgen["min_p_mw"] = 0.11
    with pytest.raises(pr.InfeasibleError):
        pr.runopp(net)
    assert any(re.match(r"restoration: taken.*worst limit bus 5 max_vm_pu", line) for line in lines())
    assert any(line.startswith("restoration: given up") for line in lines())


def test_a_schedule_names_the_time_step_of_the_worst_limit(lines):
    case = two_bus([50, 10, 90], max_i_ka=0.1)
    add_battery(case.net, 1, 1.0, 0.9, 0.0)
    case.schedule(cross_check_every=0)
    assert "worst limit line 0 max_loading_percent in case 1: " in lines()[-2]


def test_the_trace_is_silent_and_free_unless_it_is_asked_for(caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.delattr(trace, "_worst_limit")
    pr.runopp(ring())
    assert not [record for record in caplog.records if record.name == "pp_polyrestrict"]


def test_the_trace_in_the_manual(lines):
    page = (Path(__file__).parents[2] / "docs" / "method-search.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code.replace("logging.basicConfig", "dict"), {})
    assert [line.partition(";")[0] for line in lines()] == [line.partition(";")[0] for line in shown.splitlines()]


@pytest.mark.parametrize("build", [ring, lv_dyn5_curtailment])
def test_the_budget_hears_of_each_step_that_it_pays_for(build):
    reading = read_net(build(), Purpose())
    costs = []
    budget = Budget(iterations=50, on_step=costs.append)
    run = optimise(feasible_start(reading.formulation, reading.present), budget)
    assert len(costs) == 50 - budget.iterations > 0
    assert costs == sorted(costs, reverse=True) and costs[-1] == run.answer.cost


def test_the_iterates_on_the_way_keep_no_factorisation():
    reading = read_net(ring(), Purpose())
    run = optimise(feasible_start(reading.formulation, reading.present))
    assert "jacobian" in vars(run.iterates[0].point)
    assert len(run.iterates) > 2
    assert not any("jacobian" in vars(iterate.point) for iterate in run.iterates[1:-1])
