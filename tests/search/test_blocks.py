"""Blocks of a step's program, against closed forms and against the same program in another form."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.arrays import picking
from pp_polyrestrict._model.cost import Cost, Lines
from pp_polyrestrict._model.coupling import Block, Constraints, Variables
from pp_polyrestrict._model.horizon import Horizon
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._model.storage import Storage
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.program.model import Form
from pp_polyrestrict._search.program.objective import cost_objective
from pp_polyrestrict._search.program.step import step_program
from pp_polyrestrict._search.program.working_set import propose
from pp_polyrestrict._search.solvers import substitution
from pp_polyrestrict._search.start import feasible_start
from pp_polyrestrict._search.state import State, slack_at

from ..support.horizons import add_battery
from ..support.pitfalls import mv_feeder, plant
from ..support.random_nets import random_meshed_net, random_net


def idle_plant():
    """A plant of 4 MW that is paid 1 for each, on a net that can take it all. The base is 1 MVA."""
    net, buses = mv_feeder([1.0])
    plant(net, buses[0], 4.0, -1.0)
    reading = read_net(net, Purpose())
    return reading.formulation.power_flow(reading.present)


def proposal_with(point, block, size=1.0):
    program = step_program(point, size, blocks=[block])
    return propose(program, cost_objective(program.model, 4.0), slack_at(point), None)


def bought_capacity(point, **variable):
    """The plant may only feed in as much as the block's one variable allows."""
    on_plant = picking(point.problem.units.layout.p, len(point.u))
    row = Constraints(setpoints=on_plant, variables=-np.ones((1, 1)), bound=np.zeros(1))
    return Block(variables=Variables(scale=np.array([3.0]), **variable), at_most=[row])


@pytest.mark.parametrize("size", [1.0, 0.1])
def test_a_variable_with_a_cost_and_a_curvature(size):
    """-w + 0.2 w + 0.4 w^2 / 2 is least at w = 2."""
    point = idle_plant()
    proposal = proposal_with(point, bought_capacity(point, cost=0.2, curvature=0.4), size)
    assert proposal.u[0] == pytest.approx(2.0, abs=1e-4)
    assert proposal.blocks[0].values == pytest.approx([2.0], abs=1e-4)
    assert proposal.reduction == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize("size", [1.0, 0.1])
def test_a_fixed_variable_has_the_slope_of_the_optimum(size):
    point = idle_plant()
    proposal = proposal_with(point, bought_capacity(point, cost=0.2, curvature=0.4, lower=1.0, upper=1.0), size)
    assert proposal.reduction == pytest.approx(1.0 - 0.2 - 0.2, abs=1e-6)
    assert proposal.blocks[0].slopes == pytest.approx([-1.0 + 0.2 + 0.4], abs=1e-6)


def test_a_fixed_variable_in_an_equation():
    point = idle_plant()
    block = bought_capacity(point, lower=1.5, upper=1.5)
    proposal = proposal_with(point, replace(block, at_most=(), equal=block.at_most))
    assert proposal.u[0] == pytest.approx(1.5)
    assert proposal.blocks[0].slopes == pytest.approx([-1.0], abs=1e-6)


def test_a_variable_that_acts_on_the_network():
    """Like a tap, each unit of it raises a squared voltage by 0.01. It is paid for, so the voltage limit ends it."""
    point = idle_plant()
    point = point.under(replace(point.problem, units=point.problem.units.holding(np.array([0]), point.u)))
    far_end = point.problem.quantities.v[1]
    effect = np.zeros((len(point.y), 1))
    effect[far_end] = 0.01
    proposal = proposal_with(point, Block(variables=Variables(scale=np.array([5.0]), cost=-1.0, effect=effect)))
    assert proposal.blocks[0].values == pytest.approx([(1.05**2 - point.y[far_end]) / 0.01], rel=1e-5)


def test_a_peak_charge_is_a_curve_over_the_cases():
    """A battery with 1.5 MWh to give shaves loads of 1, 3 and 2.5 MW to a peak of 2, as 1 + 0.5 = 1.5."""
    steps = []
    for load_mw in (1.0, 3.0, 2.5):
        net, _ = mv_feeder([1.0])
        net.line["c_nf_per_km"] = 0.0
        pp.create_load(net, 0, load_mw)
        add_battery(net, 0, 2.0, 1.5, 100.0)
        steps.append(read_net(net, Purpose()))
    one = np.ones(1)
    horizon = Horizon(
        [step.problem for step in steps],
        Storage(np.array([0]), 1.5 * one, np.zeros((3, 1)), np.full((3, 1), 1.5), 1.5 * one, one, one),
    )

    at = horizon.problem.quantities
    zeros = np.zeros(3)
    peak = Lines(curve=np.zeros(3, int), term=np.arange(3), slope=np.full(3, 90.0), intercept=zeros)
    problem = replace(horizon.problem, cost=Cost(picking(at.P, at.size), zeros, zeros, zeros, lines=peak))
    run = optimise(feasible_start(formulate(problem), horizon.joined([step.present for step in steps])))
    assert run.answer.cost == pytest.approx(90.0 * 2.0, rel=1e-6)
    assert run.prices.line_weights == pytest.approx([0.0, 0.5, 0.5], abs=1e-4)


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("build", "seed"), [(random_net, 2), (random_meshed_net, 3)])
def test_eliminating_the_state_changes_no_step(build, seed, shared, monkeypatch):
    reading = read_net(build(seed), Purpose())
    problem = reading.problem
    cases = stack([problem, problem.with_demand(0.1 * problem.demand.power)], shared=shared)
    u = cases.problem.units.project(cases.u_entries.join([reading.present] * 2))
    state = State(formulate(cases.problem).power_flow(u))

    def proposal(eliminated):
        program = state.program(1.0, Form.SPARSE)
        assert (program.model.state_response is not None) == eliminated
        return propose(program, state.objective(program), slack_at(state.point), None)

    found = proposal(eliminated=True)
    monkeypatch.setattr(substitution, "_MOST_IN_A_PART", 0)
    expected = proposal(eliminated=False)
    assert found.reduction == pytest.approx(expected.reduction, rel=1e-5)
    assert found.limit_change == pytest.approx(expected.limit_change, abs=1e-3)
