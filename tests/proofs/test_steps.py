"""The claim on time steps with set-points of their own. pp.runpp says which of them keep the limits."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_polyrestrict._adapter import Purpose, read_net, read_profiles, read_steps
from pp_polyrestrict._model.arrays import picking
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import DispatchInSteps, NotProved, StepFlows, certify

from ..support.circuits import limit_rows
from ..support.judge import run_pf, violations
from ..support.pitfalls import mv_feeder, plant

P_MW = np.array([0.5, 1.0, 2.0, 9.0, 1.5])


@pytest.fixture(scope="module")
def day():
    net, buses = mv_feeder([6.0, 8.0])
    pp.create_load(net, buses[0], 0.5, 0.1)
    plant(net, buses[1], 9.0, -1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    net.sgen["cos_phi_fixed"] = 1.0
    base = read_net(net, Purpose())
    profiles = read_profiles(base.columns, {("sgen", "max_p_mw"): pd.DataFrame({0: P_MW})})
    return net, base, read_steps(base, profiles, None)


def flows_at(base, steps, u):
    return StepFlows(steps, np.column_stack([base.formulation.power_flow(column).y for column in u.T]))


def test_it_holds_where_pandapower_keeps_the_limits(day):
    net, base, steps = day
    flows = flows_at(base, steps, steps.upper)
    for p_mw, is_feasible in zip(P_MW, flows.is_feasible, strict=True):
        net.sgen["p_mw"] = p_mw
        assert is_feasible == (not violations(run_pf(net)))
    certify(steps.series.stack, DispatchInSteps(flows, np.array([0, 1, 2, 4])))
    with pytest.raises(NotProved, match="step 3"):
        certify(steps.series.stack, DispatchInSteps(flows, np.arange(5)))
    with pytest.raises(NotProved, match="another problem"):
        certify(stack([replace(steps.problem)]), DispatchInSteps(flows, np.arange(2)))


def test_each_step_has_its_own_ranges_and_keeps_its_ties(day):
    _, base, steps = day
    layout = base.problem.units.layout
    u = steps.upper.copy()
    u[layout.p, 0] *= 1.01
    u[layout.p, 1] = -0.01
    u[layout.q, 2] = 0.1
    steps = replace(steps, upper=steps.upper + layout.join(0.0, 1.0, 0.0)[:, None])
    assert flows_at(base, steps, u).is_feasible.tolist() == [False, False, False, False, True]


def test_the_quantities_must_be_those_of_the_set_points(day):
    _, base, steps = day
    y = flows_at(base, steps, steps.upper).y
    measured = base.problem.quantities.measured
    y[:measured, [1, 3]] = y[:measured, [0]]
    assert StepFlows(steps, y).is_feasible.tolist() == [True, False, True, False, True]


def test_a_row_on_a_set_point_counts(day):
    _, base, steps = day
    problem = base.problem
    on_p = picking(problem.quantities.u[problem.units.layout.p], problem.quantities.size)
    problem = replace(problem, limits=limit_rows(on_p, np.array([1.2]) / problem.network.base_mva))
    steps = replace(steps, series=replace(steps.series, problem=problem))
    assert flows_at(base, steps, steps.upper).is_feasible.tolist() == [True, True, False, False, False]


def test_a_rating_is_refused(day):
    _, base, steps = day
    problem = replace(base.problem, units=replace(base.problem.units, rating=np.array([0.1])))
    steps = replace(steps, series=replace(steps.series, problem=problem))
    with pytest.raises(NotProved, match="a rating"):
        certify(steps.series.stack, DispatchInSteps(flows_at(base, steps, steps.upper), np.arange(2)))
