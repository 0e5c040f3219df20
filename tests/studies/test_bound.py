"""Lower bounds and claims of infeasibility, as a user meets them."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._proofs import point as point_proofs
from pp_polyrestrict._search import start
from pp_polyrestrict._search.bounds import program
from pp_polyrestrict._studies import bound as bound_study

from ..support.judge import bisect, confirmed, cost, run_pf, violations
from ..support.random_nets import RANDOM_NETS
from ..support.relaxed import add_plant, chain, rated_gen_on_a_ring, sagging, tapped_tie, tie_with_a_q_band
from ..support.tapped import tap_changer, village


def least_cost_of_sagging():
    """The dear plant gives just enough for the voltage limit."""
    net = sagging()

    def fits(p_mw):
        net.sgen["p_mw"] = p_mw
        return run_pf(net).res_bus.vm_pu.min() >= 0.95

    fits(bisect(fits, 3.0, 0.0, rounds=26))
    return cost(net)


@pytest.fixture(scope="module")
def optimum():
    return least_cost_of_sagging()


def test_an_exact_bound_is_the_optimum(optimum):
    bound = pr.lower_bound(sagging(), uncertainty=0.0, progress=False, time_limit_s=0, calculate_voltage_angles=True)
    assert optimum - 1e-6 < bound.cost <= optimum and bound.exact and not bound.notes
    assert bound.binding[["et", "element", "column"]].to_numpy().tolist() == [["bus", 2, "min_vm_pu"]]
    assert bound.binding.price[0] == pytest.approx(pr.runopp(sagging()).binding.price[0], rel=1e-3)
    again = pickle.loads(pickle.dumps(bound))
    assert again.options["time_limit_s"] == 0 and again.version and "The proof covers" in repr(again)


def test_an_uncertain_demand_keeps_the_bound_but_not_its_exactness(optimum):
    bound = pr.lower_bound(sagging(), uncertainty=0.05)
    assert bound.cost == pytest.approx(optimum, abs=1e-6) and not bound.exact


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_the_bound_is_never_above_a_feasible_cost(kind, seed):
    net = RANDOM_NETS[kind](seed + 20)
    result = pr.runopp(net, bound=True)
    assert result.lower_bound <= cost(confirmed(net, result.setpoints))
    assert result.gap == result.cost - result.lower_bound > 0


def drop_voltage_limits(net):
    net.bus["max_vm_pu"] = np.nan
    net.bus["min_vm_pu"] = 0.0


def free_the_q(net):
    net.sgen[["min_q_mvar", "max_q_mvar"]] = np.nan


def free_two_units_on_one_bus(net):
    add_plant(net, 2, 1.0, price=0.5)
    free_the_q(net)


def trade_without_limits_at_the_slack(net):
    plant = add_plant(net, 0, np.nan, price=0.0, min_p_mw=np.nan)
    net.poly_cost.loc[(net.poly_cost.et == "sgen") & (net.poly_cost.element == plant), "cp2_eur_per_mw2"] = 0.1


def free_the_p(net):
    net.sgen[["min_p_mw", "max_p_mw"]] = np.nan
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 1.02


def make_losses_free(net):
    drop_voltage_limits(net)
    net.poly_cost["cp1_eur_per_mw"] = [-1.0, 0.0]


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize(
    "change",
    [
        drop_voltage_limits,
        free_the_q,
        free_two_units_on_one_bus,
        trade_without_limits_at_the_slack,
        free_the_p,
        make_losses_free,
    ],
)
def test_a_missing_limit_leaves_the_bound_tight(change):
    net = sagging()
    change(net)
    result = pr.runopp(net, bound=True)
    assert 0 < cost(confirmed(net, result.setpoints)) - result.lower_bound < 1e-5


@pytest.mark.slow
def test_a_quadratic_price_behind_a_lossless_branch():
    """The AC optimum of case9 is 5311.91 with pandapower's data, and its relaxation is nearly exact."""
    result = pr.runopp(pn.case9(), bound=True)
    assert 0 < result.gap < 1e-4 * result.cost


@pytest.mark.parametrize("load_mw", [0.001, 0.1])
def test_a_tie_that_carries_far_more_than_its_load_is_solved(load_mw):
    net = tie_with_a_q_band(load_mw)
    assert confirmed(net, pr.runopp(net).setpoints).res_ext_grid.q_mvar[0] + 1e-6 >= 70


def test_the_bound_holds_on_a_tie_that_a_tap_drives():
    net = tapped_tie(0.002)
    result = pr.runopp(net, bound=True)
    result.apply(net)
    assert result.lower_bound <= cost(run_pf(net)) < -200


def test_a_rated_gen_has_its_whole_circle():
    witness = rated_gen_on_a_ring()
    witness.gen = witness.gen.iloc[:0]
    pp.create_sgen(witness, 1, 99.87, 4.95)
    assert not violations(run_pf(witness))
    net = rated_gen_on_a_ring()
    assert -10_020 < pr.lower_bound(net, enforce_sn_mva=True).cost <= -9987
    net.gen["min_p_mw"] = 99.85
    with pytest.raises(pr.InfeasibleError, match="one may exist") as caught:
        pr.runopp(net, enforce_sn_mva=True)
    assert not caught.value.proved


def test_the_time_limit_ends_the_combinations():
    with pytest.raises(pr.PolyrestrictError, match="time_limit_s"):
        pr.lower_bound(village(tap_changer(1, 1.0)), time_limit_s=0)


# Solvers that lie

LIES = {
    "infeasible, with the true dual": lambda found, rng: replace(found, verdict="infeasible"),
    "infeasible, with noise": lambda found, rng: replace(found, verdict="infeasible", z=rng.normal(size=len(found.z))),
    "infeasible, with nothing": lambda found, rng: replace(found, verdict="infeasible", z=found.z * np.nan),
    "unbounded": lambda found, rng: replace(found, verdict="unbounded"),
    "a dual twice as large": lambda found, rng: replace(found, z=2 * found.z),
    "a dual of the wrong sign": lambda found, rng: replace(found, z=-found.z),
    "a huge dual": lambda found, rng: replace(found, z=1e300 * rng.normal(size=len(found.z))),
    "a dearer point": lambda found, rng: replace(found, x=1.5 * found.x),
}


def install(monkeypatch, lie):
    honest = program.solve_primal_dual
    rng = np.random.default_rng(0)
    monkeypatch.setattr(program, "solve_primal_dual", lambda *arguments: LIES[lie](honest(*arguments), rng))


@pytest.mark.parametrize("lie", LIES)
def test_a_lying_solver_leads_to_no_false_bound(lie, monkeypatch, optimum):
    install(monkeypatch, lie)
    try:
        claimed = pr.lower_bound(sagging()).cost
    except pr.PolyrestrictError as error:
        assert type(error) is pr.PolyrestrictError and "No lower bound is given" in str(error)
    else:
        assert claimed <= optimum


@pytest.mark.parametrize("lie", [lie for lie in LIES if "infeasible" in lie])
def test_a_lying_solver_leads_to_no_false_infeasibility(lie, monkeypatch):
    install(monkeypatch, lie)
    monkeypatch.setattr("pp_polyrestrict._search.start.restore_point", lambda point: point)  # the search fails too
    with pytest.raises(pr.InfeasibleError, match="one may exist") as caught:
        pr.runopp(sagging())
    assert not caught.value.proved


def test_a_search_cannot_carry_a_claim_past_the_gate(monkeypatch):
    """Here the solver is honest, but it is given another net."""
    honest = start.least_current
    monkeypatch.setattr(start, "least_current", lambda problem: honest(problem.with_demand(problem.demand.power)))
    monkeypatch.setattr(start, "restore_point", lambda point: point)
    tapped = village(tap_changer(1, 2.5), load_mw=0.15)
    monkeypatch.setattr("pp_polyrestrict._search.discrete.choice.Search.best_trial", lambda search: search.best)
    monkeypatch.setattr(start, "is_feasible", lambda point: False)
    monkeypatch.setattr(start, "feasible_point", lambda *arguments: None)
    for net in (sagging(), tapped):
        with pytest.raises(pr.InfeasibleError, match="may exist") as caught:
            pr.runopp(net)
        assert not caught.value.proved


def test_with_no_bound_the_answer_is_kept(monkeypatch, optimum):
    install(monkeypatch, "unbounded")
    net = sagging()
    net.sgen["max_q_mvar"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        result = pr.runopp(net, bound=True)
    assert "Set both limits on the q_mvar of sgen 0" in str(caught[-1].message) == result.notes[-1]
    assert result.lower_bound is None and result.gap is None and result.cost < optimum


def test_a_bound_above_the_answer_is_not_hidden(monkeypatch):
    honest = bound_study._prove_bound

    def faulty(*arguments):
        proof = honest(*arguments)
        return replace(proof, least=replace(proof.least, bound=replace(proof.least.bound, cost=1e3)))

    monkeypatch.setattr(bound_study, "_prove_bound", faulty)
    with pytest.warns(pr.PolyrestrictWarning, match="lies above the cost"):
        result = pr.runopp(sagging(), bound=True)
    assert result.lower_bound is None and result.gap is None


# What a failure says


def fixed(p_mw, **limits):
    net = chain(20.0, [8 + 8j], **limits)
    pp.create_load(net, 1, p_mw)
    return net


@pytest.mark.parametrize("p_mw", [4.0, -6.0])
def test_a_net_with_nothing_to_control_is_proved_infeasible(p_mw):
    net = fixed(p_mw, min_vm_pu=0.95, max_vm_pu=1.05)
    assert violations(run_pf(copy.deepcopy(net)))
    with pytest.raises(pr.InfeasibleError, match="so no dispatch exists") as caught:
        pr.runopp(net)
    assert caught.value.proved


@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_infeasibility_is_proved_with_no_upper_voltage_limit(kind):
    net = RANDOM_NETS[kind](0)
    net.bus["max_vm_pu"] = np.nan
    net.gen["max_vm_pu"] = np.nan
    net.load["scaling"] *= 15
    with pytest.raises(pr.InfeasibleError, match="No dispatch exists") as caught:
        pr.runopp(net)
    assert caught.value.proved


def test_another_power_flow_solution_may_keep_the_limits():
    """The load has the solutions v^2 - (1 - 2 r p) v + |z|^2 p^2 = 0, and only the lower one is below the limit."""
    low, high = np.sqrt(np.sort(np.roots([1, -(1 - 2 * 0.02 * 10), 0.0008 * 10**2])))
    assert 0.3 < low < 0.5 < high
    net = fixed(10.0, min_vm_pu=0.3, max_vm_pu=1.0)
    net.bus.loc[1, "max_vm_pu"] = 0.5
    with pytest.raises(pr.InfeasibleError, match="Nothing in the net is controllable") as caught:
        pr.runopp(net)
    assert not caught.value.proved and "exists" not in str(caught.value)


PROFILES = {("load", "p_mw"): pd.DataFrame({0: [1.0, 0.5]})}
STUDIES = {
    "runopp": pr.runopp,
    "restriction": pr.restriction,
    "flexibility_area": pr.flexibility_area,
    "operating_envelopes": pr.operating_envelopes,
    "hosting_capacity": pr.hosting_capacity,
    "schedule": lambda net: pr.schedule(net, PROFILES, step_h=1.0, progress=False),
    "around": lambda net: pr.restriction(net, around=pd.DataFrame({"p_mw": 1.0, "q_mvar": 0.0}, SGEN)),
}
SGEN = pd.MultiIndex.from_tuples([("sgen", 0)], names=["et", "element"])


@pytest.mark.parametrize("study", STUDIES)
def test_a_solved_point_with_no_proof_is_no_collapse(study, monkeypatch):
    monkeypatch.setattr(point_proofs, "_prove", lambda point: None)
    with pytest.raises(pr.InfeasibleError, match="proved") as caught:
        STUDIES[study](sagging(1.0))
    assert "collapses" not in str(caught.value) and "exists" not in str(caught.value)
    assert not caught.value.proved and caught.value.violations.empty


def test_a_point_with_no_proof_still_names_its_broken_limits(monkeypatch):
    monkeypatch.setattr(point_proofs, "_prove", lambda point: None)
    with pytest.raises(pr.InfeasibleError, match=r"was solved.*bus 2") as caught:
        pr.runopp(sagging(8.0))
    assert caught.value.proved and caught.value.violations.column[0] == "min_vm_pu"


def test_the_papers_method_gives_no_bound_that_another_tap_would_beat():
    net = village(tap_changer(1, 2.5), load_mw=0.01)
    with pytest.warns(pr.PolyrestrictWarning, match="No lower bound is given"):
        assert pr.runopp(net, method="paper", bound=True).lower_bound is None
