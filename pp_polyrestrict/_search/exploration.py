"""Look for a good local optimum where there are several.

In curtailment, losses let more be fed in, so each unit's reactive power wants to be at one end of its range or the
other. A plain step picks all those ends at once, from the first linearisation, and later steps keep them. A proximal
term towards the middle of the ranges, which fades step by step, lets the strongest effects choose first.
"""

from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Mask, Reals
from . import trace
from .descent import descend
from .program.working_set import propose
from .restoration import restore
from .run import Budget, Prices, Run
from .sensitivity import branch_flow_scale, bus_prices, cost_sizes, lagrangian_gradient, loss_prices, squared_currents
from .shorten import Shortened
from .state import State, has_finite_excess, slack_at, trial_point

_PHASE = "exploration"
_LEAST_PROFIT = 1e-3  # of the cost's whole range. Losses that save less make no optima worth looking for
_DOMINANCE = 3.0  # losses dominate a cost whose whole range is no more than this many times their cost

# The very middle of a range can be a saddle: on a cable with no reactance, a Q of zero changes nothing to first order.
_OFF_MIDDLE = 0.499  # of the way from the lower limit to the upper
# More set-points take more steps to settle.
_STEPS_PER_DOUBLING = 1.2
_FEWEST_STEPS = 5
_MOST_STEPS = 13
_LAST_WEIGHT = 1e-3  # of the proximal term, which begins at 1
_DAMPING = 0.01  # the proximal term already holds the steps back
_OVERSHOOT = 0.3  # of its change, by which a row outside the working set may be passed. The next step comes back
_SHARES = (1.0, 0.5, 0.2)  # of a step, to try until one has a power flow

_IDLE = 1e-3  # a branch is idle below this share of the squared current that the units could send through it
_LEAST_SADDLE_PROFIT = 1e-2  # of the cost's whole range, for which an idle branch is worth another descent
_LEAST_FAR_PROFIT = 1e-2  # of the cost at stake, for which the far end of a range is worth another descent
_FARTHEST = 5.0  # times a set-point's typical size. That moves a voltage by 1 pu, if the net is what sets the size
_MOST_FAR_TRIES = 3


def losses_are_profitable(point: Point, prices: Prices | None) -> bool:
    """Return whether more losses would save more than they cost elsewhere, and enough to matter."""
    profit = _loss_profit(point, prices)
    savings = profit.clip(min=0.0).sum()
    expenses = -profit.clip(max=0.0).sum()
    return bool(savings > max(_LEAST_PROFIT * cost_sizes(point).whole, expenses))


def losses_dominate(point: Point) -> bool:
    """Return whether the cost varies by little more than the cost of the losses that the units can cause."""
    return bool(cost_sizes(point).whole <= -_DOMINANCE * _loss_profit(point, None).sum())


def _loss_profit(point: Point, prices: Prices | None) -> Reals:
    """Return what a typical current in each branch would save by its losses."""
    nodal_prices = bus_prices(point, lagrangian_gradient(point, prices))
    return -loss_prices(point.problem, nodal_prices) * branch_flow_scale(point.problem) ** 2


def explore(state: State, budget: Budget, tolerance: float) -> Run:
    """Take the exploring steps, and descend from where they lead. Go on from the start if that is still better."""
    problem = state.point.problem
    units = problem.units
    idle = units.idle(state.point.u)
    lower = np.maximum(units.lower, idle - problem.unit_scale)
    upper = np.minimum(units.upper, idle + problem.unit_scale)
    middle = (1 - _OFF_MIDDLE) * lower + _OFF_MIDDLE * upper
    count = int(np.clip(round(_STEPS_PER_DOUBLING * np.log2(len(units.free))), _FEWEST_STEPS, _MOST_STEPS))

    run = _descend_by_way_of(state, middle, count, budget, tolerance)
    if run is not None and run.answer.cost <= state.point.cost:
        return run
    trace.note(_PHASE, "found nothing better than its start")
    return descend(state, budget, tolerance)


def leave_saddle(run: Run, budget: Budget, tolerance: float) -> Run:
    """Load the idle branches whose losses would be profitable, in either direction. No first-order model sees that."""
    if run.prices is None:
        return run
    point = run.answer
    behind = _behind_idle_branches(point, run.prices)
    if not behind.any():
        return run
    trace.note(_PHASE, "the answer may be a saddle, so idle branches are loaded")
    away = point.problem.units.layout.join(behind, behind, 0.0) * point.problem.unit_scale
    for target in (point.u + away, point.u - away):
        other = _descend_by_way_of(State(run.answer, run.iterates), target, 1, budget, tolerance)
        if other is not None and other.answer.cost < run.answer.cost:
            run = other
    return run


def try_far_ends(run: Run, budget: Budget, tolerance: float) -> Run:
    """Move a reactive power to the other end of its range, where its losses gain more than the way there costs."""
    for _ in range(_MOST_FAR_TRIES):
        u = None if run.prices is None or budget.spent() else _best_far_end(run.answer, run.prices)
        if u is None:
            break
        trace.note(_PHASE, "a reactive power is tried at the far end of its range")
        trial = _first_trial(run.answer, u)
        if trial is None:
            break
        state = restore(State(run.answer, run.iterates).move_to(trial.value))
        other = descend(state, budget, tolerance) if state.is_feasible else run
        if not other.answer.cost < run.answer.cost - state.negligible(tolerance):
            break
        run = other
    return run


def _best_far_end(point: Point, prices: Prices) -> Reals | None:
    """Return the set-points with one reactive power moved, if the Lagrangian's second order promises enough for it."""
    problem = point.problem
    network = problem.network
    units = problem.units
    weights = lagrangian_gradient(point, prices)
    on_losses = np.bincount(network.branch_bus, loss_prices(problem, bus_prices(point, weights)), len(network))
    on_loading = np.bincount(network.current_bus, weights[problem.quantities.l], len(network))
    curvature = network.tree.above(on_losses + on_loading)[units.node] / np.abs(point.V[units.node]) ** 2

    q = units.layout.q
    farthest = _FARTHEST * problem.unit_scale[q]
    moves = np.clip([units.lower[q] - point.u[q], units.upper[q] - point.u[q]], -farthest, farthest)
    profit = -(point.gradient(weights)[q] * moves + curvature * moves**2) * np.isin(q, units.free)
    if not profit.max(initial=0.0) > _LEAST_FAR_PROFIT * cost_sizes(point).present:
        return None
    end, unit = np.unravel_index(profit.argmax(), profit.shape)
    u = point.u.copy()
    u[q[unit]] += moves[end, unit]
    return problem.project(u)


def _behind_idle_branches(point: Point, prices: Prices) -> Mask:
    """Find the units behind a branch that is idle, though its losses would be profitable."""
    problem = point.problem
    network = problem.network
    units = problem.units
    typical_flow = branch_flow_scale(problem)

    movable_at_bus = np.bincount(units.node, np.abs(units.power(problem.unit_scale)), len(network))
    movable_flow = network.tree.below(movable_at_bus)[network.branch_bus]
    loss_share = np.minimum(movable_flow / typical_flow, 1.0) ** 2  # of its typical losses, that the units can cause

    is_idle = squared_currents(point) < _IDLE * loss_share * typical_flow**2
    is_profitable = loss_share * _loss_profit(point, prices) > _LEAST_SADDLE_PROFIT * cost_sizes(point).whole
    branches_above = network.tree.above(np.bincount(network.branch_bus, is_idle & is_profitable, len(network)))
    return branches_above[units.node].round() > 0


def _descend_by_way_of(state: State, target: Reals, count: int, budget: Budget, tolerance: float) -> Run | None:
    """Take steps with a fading proximal term, and descend from there. Return None if that finds no feasible point.

    These steps need not be feasible, which saves their corrections. Each aims back inside the limits.
    """
    state = replace(state, damping=_DAMPING)
    for weight in np.geomspace(1.0, _LAST_WEIGHT, count):
        if budget.spent():
            break
        after = _proximal_step(state, target, weight)
        budget.count_step((after or state).best_cost)
        if after is None:
            break
        state = after
    state = restore(state)
    return descend(state, budget, tolerance) if state.is_feasible else None


def _proximal_step(state: State, target: Reals, weight: float) -> State | None:
    point = state.point
    program = state.program(size=1.0)
    objective = state.objective(program).with_proximal_term(target, weight)
    proposal = propose(program, objective, slack_at(point), state.working, overshoot=_OVERSHOOT)
    trial = None if proposal is None else _first_trial(point, proposal.u)
    if proposal is None or trial is None:
        return None
    trace.step(_PHASE, "taken", trial.value, share=trial.share, weight=weight)
    return state.learn(proposal).move_to(trial.value)


def _first_trial(point: Point, u: Reals) -> Shortened[Point] | None:
    """Go as far towards u as there is a power flow."""
    for share in _SHARES:
        trial = trial_point(point, u, share)
        if trial is not None and has_finite_excess(trial):
            return Shortened(share, trial)
    return None
