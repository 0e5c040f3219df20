"""Look for a good local optimum where there are several.

In curtailment, losses make room for more infeed, so each unit's reactive power wants to be at one end of its range or
the other. A plain step picks all those ends at once, from the first linearisation, and later steps keep them. A
proximal term towards the middle of the ranges, which fades step by step, lets the strongest effects choose first.
"""

from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array
from .._proofs import estimated_excess, is_feasible
from .descent import State, between, descend, room_at
from .program.dense import step_program
from .program.working_set import propose
from .restoration import restore
from .run import Budget, Prices, Run
from .sensitivity import branch_flow_scale, bus_prices, cost_sizes, lagrangian, loss_prices, squared_currents

_DAMPING = 0.01


def losses_pay(point: Point, prices: Prices | None) -> bool:
    """Whether more losses would save a good deal more than they cost elsewhere."""
    worth = _loss_worth(point, prices)
    return bool(worth.clip(min=0.0).sum() > max(1e-3 * cost_sizes(point)[0], -worth.clip(max=0.0).sum()))


def losses_decide(point: Point) -> bool:
    """Whether the cost at stake is no more than the cost of the losses that the units can cause."""
    return bool(cost_sizes(point)[0] <= -3 * _loss_worth(point, None).sum())


def _loss_worth(point: Point, prices: Prices | None) -> Array:
    """What a typical current in each branch would save by its losses."""
    at_buses = bus_prices(point, lagrangian(point, prices))
    return -loss_prices(point.problem, at_buses) * branch_flow_scale(point.problem) ** 2


def explore(state: State, budget: Budget, tolerance: float) -> Run:
    """Take the exploring steps, and descend from where they lead. Go on from the start if that is still better."""
    units, scale = state.point.problem.units, state.point.problem.unit_scale
    idle = units.idle(state.point.u)
    # The very middle can be a saddle: on a cable with no reactance, a Q of zero changes nothing to first order.
    middle = 0.501 * np.maximum(units.lower, idle - scale) + 0.499 * np.minimum(units.upper, idle + scale)
    # More set-points take more steps to settle.
    run = _by_way_of(state, middle, min(max(round(1.2 * np.log2(len(units.free))), 5), 13), budget, tolerance)
    return run if run is not None and run.answer.cost <= state.point.cost else descend(state, budget, tolerance)


def leave_saddle(run: Run, budget: Budget, tolerance: float) -> Run:
    """Load the idle branches whose losses would pay, in either direction. To first order, nothing is gained there."""
    if run.prices is None:
        return run
    point, problem = run.answer, run.answer.problem
    network, units = problem.network, problem.units
    movable = network.tree.below(np.bincount(units.node, np.abs(units.power(problem.unit_scale)), len(network)))
    reach = np.minimum(movable[network.branch_bus] / branch_flow_scale(problem), 1.0) ** 2
    idle = squared_currents(point) < 1e-3 * reach * branch_flow_scale(problem) ** 2
    pays = idle & (reach * _loss_worth(point, run.prices) > 1e-2 * cost_sizes(point)[0])
    behind = network.tree.above(np.bincount(network.branch_bus, pays, len(network)))[units.node] > 0.5
    away = np.concatenate([behind, behind, np.zeros(len(network.held))]) * problem.unit_scale
    for side in (1, -1) if behind.any() else ():
        other = _by_way_of(State(run.answer, run.iterates), point.u + side * away, 1, budget, tolerance)
        run = other if other is not None and other.answer.cost < run.answer.cost else run
    return run


def _by_way_of(state: State, target: Array, count: int, budget: Budget, tolerance: float) -> Run | None:
    """Steps with a fading proximal term, and the descent from there. None if that finds no feasible point.

    These steps need not be feasible, which saves their corrections. Each aims back inside the limits.
    """
    for weight in np.geomspace(1.0, 1e-3, count):
        if budget.spent():
            break
        budget.iterations -= 1
        point = state.point
        program = step_program(point, 1.0, state.prices)
        objective = program.with_curvature(
            program.cost(cost_sizes(point)[0]), lagrangian(point, state.prices), _DAMPING
        )
        objective = program.with_proximal_term(objective, target, weight)
        proposal, working = propose(program, objective, room_at(point), state.working, overshoot=0.3)
        trials = (between(point, proposal.u, share) for share in (1.0, 0.5, 0.2)) if proposal else iter(())
        found = next(
            (trial for trial in trials if trial is not None and np.isfinite(estimated_excess(trial)).all()), None
        )
        if proposal is None or found is None:
            break
        state = replace(state.moved(found), prices=proposal.prices, working=working)
    state = restore(replace(state, damping=_DAMPING))
    return descend(state, budget, tolerance) if is_feasible(state.point) else None
