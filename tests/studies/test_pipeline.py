"""What every study has alike: its options, their checks, and the members of its result."""

import copy
import inspect
import json
import pickle
from dataclasses import replace
from functools import cache
from importlib.metadata import version

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._search.run import Iterate
from pp_polyrestrict._studies.opf import solving
from pp_polyrestrict._studies.pipeline import Study, memory
from pp_polyrestrict._studies.pipeline.options import OPTIONS, check_options
from pp_polyrestrict._studies.schedule import study as scheduling

from ..support import judge
from ..support.horizons import add_battery, two_bus
from ..support.pitfalls import curtailed
from . import test_summary
from .test_summary import SUN

STUDIES = {
    pr.runopp: {},
    pr.lower_bound: {},
    pr.operating_envelopes: {},
    pr.hosting_capacity: {},
    pr.connection: {"bus": 1, "p_mw": 5.0},
    pr.validate: {},
    pr.restriction: {},
    pr.wang_region: {},
    pr.flexibility_area: {"directions": 4},
    pr.run_profiles: {"profiles": SUN, "progress": False},
    pr.schedule: {"profiles": SUN, "progress": False, "step_h": 1.0},
}
UNCONSTRAINED = (
    pr.lower_bound,
    pr.validate,
    pr.restriction,
    pr.wang_region,
)  # on the net of `plants`, their points reach no limit
NOT_OPTIONS = {"net", "profiles", "buses", "pandapower_keywords"}


@cache
def _built(count):
    return test_summary.plants(count)


def plants(count=1):
    """Copying a net takes far less time than building it."""
    return copy.deepcopy(_built(count))


def call(study, net, /, **options):
    return study(net, **STUDIES[study] | options)


def options_of(study):
    return [name for name in inspect.signature(study).parameters if name not in NOT_OPTIONS]


def member(result, name):
    return result.attrs[name] if isinstance(result, pd.DataFrame) else getattr(result, name)


every_study = pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.__name__)


@every_study
def test_each_option_refuses_nonsense_by_name(study):
    assert set(options_of(study)) <= set(OPTIONS)
    net = plants()
    for name in options_of(study):
        for value in ("nonsense", -3.5, np.array([1, 2]), float("nan")):
            with pytest.raises(pr.OptionError, match=name):
                call(study, net, **{name: value})


@every_study
def test_a_misspelt_option_is_named_with_its_study(study):
    with pytest.raises(TypeError, match=rf"^{study.__name__}\(\).*'trafo_modle'. Did you mean 'trafo_model'"):
        call(study, plants(), trafo_modle="pi")
    own = options_of(study)[-1]
    with pytest.raises(TypeError, match=f"Did you mean '{own}'"):
        call(study, plants(), **{own + "s": 1})


@every_study
def test_an_option_of_another_study_is_refused(study):
    foreign = next(name for name in ("kind", "final_soc") if name not in options_of(study))
    with pytest.raises(pr.OptionError, match=f"{foreign} has no effect in {study.__name__}") as caught:
        call(study, plants(), **{foreign: "load"})
    assert isinstance(caught.value, TypeError)


@every_study
def test_a_result_tells_how_it_was_made(study):
    result = pickle.loads(pickle.dumps(call(study, plants(), trafo_model="pi")))
    assert member(result, "version") == version("pp_polyrestrict")
    assert member(result, "notes") == ()
    assert member(result, "options")["trafo_model"] == "pi"
    assert set(member(result, "options")) == {*options_of(study), "trafo_model"} - {"executor"}
    assert ("max_vm_pu" in str(member(result, "binding"))) == (study not in UNCONSTRAINED)
    text = result.attrs["summary"] if isinstance(result, pd.DataFrame) else str(result)
    assert ("these taps and switches, and no controllers." in text) == (study is not pr.validate)  # it proves nothing


@pytest.mark.parametrize("study", [pr.run_profiles, pr.schedule])
def test_a_power_flow_keyword_changes_the_model_over_time(study):
    """At 120 degrees the resistance is 1.4 times 0.1 pu, so the limit is reached at 0.525 / 1.4 MW."""
    net = plants()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 120.0, 0.004
    result = call(study, net, consider_line_temperature=True, cross_check_every=1)
    assert result.p_mw["sgen", 0].tolist() == pytest.approx([0.2, 0.375, 0.375], rel=1e-4)
    assert result.binding[["step", "et", "element", "column"]].values.tolist() == [
        [1, "bus", 1, "max_vm_pu"],
        [2, "bus", 1, "max_vm_pu"],
    ]
    assert result.binding.value.tolist() == pytest.approx([1.05, 1.05], abs=1e-5)


def test_the_options_of_a_result_give_it_again():
    ranges = pd.DataFrame({"share": 0.3}, pd.MultiIndex.from_tuples([("load", 0)]))
    first = pr.runopp(curtailed(), uncertainty=ranges, max_iterations=np.int64(50))
    ranges["share"] = 0.0
    assert pr.runopp(curtailed(), **first.options).cost == first.cost != pr.runopp(curtailed()).cost
    assert "with the uncertainty" in str(first)


def test_the_attrs_of_a_table_survive_pandas():
    ranges = pd.DataFrame({"share": 0.3}, pd.MultiIndex.from_tuples([("load", 0)]))
    study = Study("a_study", {"switch_rx_ratio": np.float32(2)}, uncertainty=ranges, three_phase=np.False_)
    table = study.report_table(pd.DataFrame({"p_mw": [1.0]}), [], "Headline", binding={"a limit": np.int64(1)})
    assert pd.concat([table, table.copy()]).attrs == copy.deepcopy(table).attrs == table.attrs
    as_in_parquet = json.loads(json.dumps(table.attrs))
    assert as_in_parquet["options"] == {"uncertainty": "a table of 1 row", "three_phase": False, "switch_rx_ratio": 2}
    assert as_in_parquet["binding"] == {"a limit": 1}


def test_a_result_needs_certificates():
    with pytest.raises(TypeError, match="certificate"):
        Study("a_study", {}).report_table(pd.DataFrame(), ["trust me"], "Headline", binding={})


@pytest.mark.parametrize("study", [pr.runopp, pr.run_profiles, pr.schedule])
def test_a_result_without_the_newer_fields_opens(study):
    result = call(study, plants())
    newer = ["options", "version"] + ["binding"] * (study is not pr.runopp) + ["phases"] * (study is pr.schedule)
    for name in newer:
        del vars(result)[name]
    again = pickle.loads(pickle.dumps(result))
    assert again.options == {} and again.version == "" and "sgen 0" in str(again)
    assert "limit" in again.binding


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        (pr.run_profiles, {"rule": "equal"}, "rule='equal' has no effect"),
        (pr.runopp, {"method": "paper", "tolerance": 1e-3}, "tolerance=0.001 has no effect"),
    ],
)
def test_an_option_with_no_effect_is_warned_of(study, options, words):
    with pytest.warns(pr.PolyrestrictWarning, match=words) as caught:
        result = call(study, plants(), **options)
    assert len(result.notes) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("study", [pr.runopp, pr.run_profiles])
def test_fairness_with_nothing_to_share_is_warned_of(study):
    net = plants()
    net.poly_cost["cp1_eur_per_mw"] = 1.0
    with pytest.warns(pr.PolyrestrictWarning, match="fairness='proportional' has no effect"):
        call(study, net, fairness="proportional")


def test_a_night_step_is_no_reason_to_warn_of_fairness():
    sun = {("sgen", "max_p_mw"): pd.DataFrame({0: [0.0, 0.9]})}
    assert pr.run_profiles(plants(), sun, fairness="proportional", progress=False).notes == ()


@pytest.mark.parametrize(
    "options",
    [{"seed": -1}, {"seed": 1.5}, {"count": 10**9}, {"directions": 10**7}, {"step_h": 1e300}, {"tolerance": 10**400}],
)
def test_absurd_values_are_refused(options):
    with pytest.raises(pr.OptionError, match=next(iter(options))):
        check_options(**options)


def test_runopp_shows_its_progress_only_if_asked(capsys):
    pr.runopp(curtailed())
    assert capsys.readouterr().err == ""
    pr.runopp(curtailed(), progress=True)
    assert "cost -" in capsys.readouterr().err


def test_a_schedule_beyond_the_limit_is_refused_before_it_is_read():
    year = {("sgen", "max_p_mw"): pd.DataFrame({0: np.ones(35_040)})}
    with pytest.raises(pr.OptionError, match=r"35,040 time steps on 201 buses.* GB.* the limit is 32 GB.*a week"):
        pr.schedule(plants(200), year, step_h=0.25, progress=False)


@pytest.mark.parametrize("study", [pr.run_profiles, pr.schedule])
def test_what_this_machine_cannot_hold_is_refused(study, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(pr.OptionError, match=r"5,000 time steps.*can have 0.001 GB"):
        call(study, plants(), profiles={("sgen", "max_p_mw"): pd.DataFrame({0: np.ones(5_000)})})


def test_running_out_of_memory_gives_the_way_out(monkeypatch):
    def too_much(*arguments):
        raise MemoryError

    monkeypatch.setattr("pp_polyrestrict._studies.schedule.study.read_steps", too_much)
    with pytest.raises(pr.OptionError, match=r"ran out of memory.*a week"):
        call(pr.schedule, plants())


@pytest.mark.parametrize("meshed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_schedule_holds_for_the_uncertain_load(meshed):
    """The line ends the charging in the cheap hours, and has to carry a fifth more of each step's own load too."""
    case = two_bus([10, 20, 90, 80], max_i_ka=0.05 if meshed else 0.1)
    if meshed:
        middle = pp.create_bus(case.net, 10.0)
        pp.create_lines_from_parameters(case.net, [0, middle], [middle, 1], 0.5, 1.0, 0.5, 0.0, 1.0)
    add_battery(case.net, 1, 2.0, 10.0, 10.0)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [1.0, 0.5, 1.2, 1.0]})
    plan = case.schedule(uncertainty=0.2)
    case.confirm(plan)
    loadings = []
    for step in plan.steps.index:
        net = case.at(step)
        net.load["p_mw"] *= 1.2
        setpoints = pd.DataFrame({"p_mw": plan.p_mw.loc[step], "q_mvar": plan.q_mvar.loc[step]})
        loadings.append(judge.confirmed(net, setpoints).res_line.loading_percent[0])
    assert loadings[:2] == pytest.approx([100, 100], abs=1.0)
    assert {0, 1} <= set(plan.binding.step)


def test_a_schedule_names_the_step_that_the_uncertainty_rules_out():
    case = two_bus([10, 20, 30], max_i_ka=0.1)
    add_battery(case.net, 1, 1.0, 0.1, 100.0)
    case.profiles["load", "p_mw"] = pd.DataFrame({0: [1.0, 1.6, 1.0]})
    assert case.schedule().notes == ()
    with pytest.raises(pr.InfeasibleError, match=r"time step 1, in the worst case.*line 0.*storage 0 falls short"):
        case.schedule(uncertainty=0.2)
    ranges = pd.DataFrame({"min_p_mw": 0.0, "max_p_mw": 1.5}, pd.MultiIndex.from_tuples([("load", 0)]))
    with pytest.raises(pr.OptionError, match=r"At time step 1, uncertainty: the range of load 0"):
        case.schedule(uncertainty=ranges)


def past_the_limit(point):
    """The power flow with the plant at 0.6 MW, where 0.525 MW fit."""
    return point.formulation.power_flow(point.u * np.where(np.isclose(point.u, 0.525, rtol=1e-3), 0.6 / 0.525, 1.0))


def lying(module, name, monkeypatch, change):
    honest = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments, **options: change(honest(*arguments, **options)))


def test_the_gate_stops_a_search_that_lies(monkeypatch):
    def lie(run):
        return replace(run, answer=past_the_limit(run.answer))

    lying(solving, "with_least_losses", monkeypatch, lie)
    lying(scheduling, "_solve", monkeypatch, lambda plan: replace(plan, run=lie(plan.run)))
    net = plants()
    with pytest.raises(pr.PolyrestrictError, match="could not be proved"):
        pr.runopp(net)
    assert not net.OPF_converged
    with pytest.raises(pr.PolyrestrictError, match="could not be proved"):
        call(pr.schedule, net, cross_check_every=0)
    with pytest.warns(pr.PolyrestrictWarning, match="2 of 3"):
        series = call(pr.run_profiles, net, cross_check_every=0)
    assert series.p_mw["sgen", 0].isna().tolist() == [False, True, True]


def test_the_gate_stops_an_iterate_that_is_not_feasible(monkeypatch):
    def lie(run):
        return replace(run, iterates=(Iterate(past_the_limit(run.answer)), *run.iterates))

    lying(solving, "with_least_losses", monkeypatch, lie)
    result = pr.runopp(plants())
    assert max(table.p_mw.item() for table in result.iterates) < 0.5251
    assert len(result.history) == len(result.iterates)


def test_the_gate_stops_a_plan_that_gives_more_energy_than_is_stored(monkeypatch):
    """The net can carry twice the plan's powers, and the battery's own range of power allows them."""
    case = two_bus([10, 90])
    add_battery(case.net, 1, 1.0, 0.4, 50.0)

    def lie(run):
        u = run.answer.u.copy()
        u[run.answer.problem.units.layout.p] *= 2
        return replace(run, answer=run.answer.formulation.power_flow(u))

    lying(scheduling, "_solve", monkeypatch, lambda plan: replace(plan, run=lie(plan.run)))
    with pytest.raises(pr.PolyrestrictError, match=r"could not be proved.*energy"):
        case.schedule()
