"""A region as the constraints of the user's own problem."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support import feeders, pitfalls, unbalanced
from ..support.judge import confirmed, run_pf


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCIPY, None])
def test_a_problem_of_ones_own(solver):
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment")
    region = pr.restriction(net, around=pr.runopp(net).setpoints)
    own = region.to_cvxpy()
    first, _ = own.unit(*own.index[0])
    cp.Problem(cp.Maximize(cp.min(own.p_mw)), [*own.constraints, first <= 1.0]).solve(solver=solver)
    answer = own.setpoints()
    assert region.contains(answer) and 0.4 < answer.p_mw.min() <= answer.p_mw.iloc[0] <= 1.0 + 1e-6
    confirmed(net, answer)


@pytest.mark.filterwarnings("ignore:The solver's answer lay outside")
def test_a_coarse_solvers_answer_is_brought_inside():
    net = feeders.study(feeders.FEEDERS["case33bw"], "curtailment", every=8)
    region = pr.restriction(net)
    own = region.to_cvxpy()
    cp.Problem(cp.Minimize(cp.sum_squares(own.p_mw - 6)), own.constraints).solve(solver=cp.OSQP)
    answer = own.setpoints()
    assert region.contains(answer)
    np.testing.assert_allclose(answer.p_mw, own.p_mw.value, rtol=0.05)
    confirmed(net, answer)


def test_an_answer_outside_the_region_is_not_handed_out():
    own = pr.restriction(pitfalls.curtailed()).to_cvxpy()
    cp.Problem(cp.Maximize(cp.sum(own.p_mw)), [own.p_mw <= 6.0]).solve(solver=cp.CLARABEL)
    with pytest.raises(pr.OptionError, match="not proved feasible"):
        own.setpoints()


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCIPY])
@pytest.mark.parametrize("p_mw", [0.0, 1.0])
def test_a_unit_may_stand_at_its_own_limit(solver, p_mw):
    net = pitfalls.chargers(1.0)
    net.load.loc[1, "max_p_mw"] = 50.0
    region = pr.restriction(net)
    own = region.to_cvxpy(margin=1e-3)
    problem = cp.Problem(cp.Maximize(cp.sum(own.p_mw)), [*own.constraints, own.p_mw[0] == p_mw])
    problem.solve(solver=solver)
    assert problem.status == "optimal" and own.setpoints().p_mw.iloc[0] == pytest.approx(p_mw, abs=1e-7)
    confirmed(net, own.setpoints())


def test_a_margin_also_holds_for_a_limit_that_cannot_bind():
    net = pitfalls.chargers(1.0)
    net.load["p_mw"] = 1.0
    lowest = run_pf(net).res_bus.vm_pu.min()
    net.load["p_mw"] = 0.0
    net.bus["min_vm_pu"] = lowest - 0.002
    region = pr.restriction(net)
    for margin, vm_pu in ((0.0, lowest), (0.005, lowest + 0.003)):
        own = region.to_cvxpy(margin=margin)
        cp.Problem(cp.Maximize(cp.sum(own.p_mw)), own.constraints).solve(solver=cp.CLARABEL)
        assert vm_pu - 2e-5 <= confirmed(net, own.setpoints()).res_bus.vm_pu.min() <= vm_pu + 3e-4


@pytest.mark.parametrize("name", ["kerber_dorfnetz", pytest.param("simbench_lv_rural3", marks=pytest.mark.slow)])
def test_the_export_is_small_and_well_scaled(name):
    """The linearised power flow alone has three equations and two voltage limits for each bus."""
    net = feeders.study(feeders.FEEDERS[name], "charging")
    own = pr.restriction(net).to_cvxpy()
    problem = cp.Problem(cp.Maximize(cp.sum(own.p_mw)), own.constraints)
    A = abs(problem.get_problem_data(cp.CLARABEL)[0]["A"])
    assert A.shape[0] < 2.5 * len(net.bus) and A.nnz < 25 * len(net.bus)
    assert 0.01 < A.max(axis=1).toarray().min() <= A.max() <= 2
    problem.solve(solver=cp.CLARABEL)
    assert (
        confirmed(net, own.setpoints()).res_load.p_mw[net.load.controllable].sum()
        > -0.97 * (feeders.REFERENCE["cost"][f"{name}/charging"])
    )


def test_one_phase_of_a_unit_in_a_problem_of_ones_own():
    net = unbalanced.street()
    net.bus["max_unbalance_percent"] = 0.5
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "ab", 0.05)
    own = pr.restriction(net, three_phase=True).to_cvxpy()
    on_a, on_b = (own.unit("asymmetric_sgen", 0, phase=phase)[0] for phase in "ab")
    cp.Problem(cp.Maximize(on_a), [*own.constraints, on_b == 0.001]).solve(solver=cp.CLARABEL)
    answer = own.setpoints()
    assert answer.p_b_mw.item() == pytest.approx(0.001, abs=1e-8)
    assert 0.45 < unbalanced.replayed(net, answer).res_bus_3ph.unbalance_percent.max() <= 0.5
    with pytest.raises(pr.OptionError, match="phase 'd'"):
        own.unit("asymmetric_sgen", 0, phase="d")


@pytest.mark.parametrize("meshed", [False, True])
def test_a_region_keeps_a_limit_row_on_set_points(meshed):
    """The capability curve allows 1 Mvar at no power, and none at 2 MW."""
    net, buses = pitfalls.mv_feeder([3.0, 3.0])
    if meshed:
        pp.create_line(net, 0, 2, 5.0, pitfalls.MV_CABLE, max_loading_percent=100.0)
    pitfalls.plant(net, buses[1], 2.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 2.0], "q_min_mvar": -1.0, "q_max_mvar": [1.0, 0.0]}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    net.sgen[["id_q_capability_characteristic", "reactive_capability_curve"]] = 0, True
    net.sgen["curve_style"] = "straightLineYValues"
    own = pr.restriction(net).to_cvxpy(margin=1e-3)
    cp.Problem(cp.Maximize(own.q_mvar[0]), [*own.constraints, own.p_mw[0] == 1.5]).solve(solver=cp.CLARABEL)
    assert own.setpoints().q_mvar.item() == pytest.approx(0.25, abs=1e-5)
