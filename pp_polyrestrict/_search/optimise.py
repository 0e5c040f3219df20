"""The search for an optimum: Newton's or relaxed steps, exploring steps where needed, then the final descent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._equations.interface import Formulation, Point
from .._model.arrays import Array
from .._model.cost import Cost
from .._proofs import estimated_excess, feasible_point, proved_excess
from .descent import State, accepted, between, descend, newton_steps, room_at, step
from .exploration import explore, leave_saddle, losses_decide, losses_pay
from .narrow import easing, within_narrow_ranges
from .program.step import Proposal, StepProgram
from .program.working_set import propose
from .run import DEFAULT_TOLERANCE, Budget, Prices, Run, StopReason
from .sensitivity import merit_order
from .start import feasible_start

Search = Callable[[State, Budget, float], Run]

_NEARLY = 0.01  # of its gain: a relaxed step that leaves no more has nearly kept its promise
_FEW_SETPOINTS = 500  # up to here, a step takes less time than the cross-check


def search(state: State, budget: Budget, tolerance: float) -> Run:
    """Where losses only hurt there is one optimum. Where they pay there are many, and it is worth exploring."""
    if losses_decide(state.point):
        # Set-points and prices are only as exact as the root of what is left, so a cheap step is worth taking.
        cheap = len(state.point.problem.units.free) <= _FEW_SETPOINTS
        state, reason, several = _undamped_steps(state, budget, tolerance, leave=0.0 if cheap else tolerance)
    else:
        first_steps = relaxed_steps if state.point.formulation.has_relaxed_steps else _plain_steps
        state, reason, several = first_steps(state, budget, tolerance)
    if not several:
        return descend(state, budget, tolerance) if reason is None else state.run(reason)
    return leave_saddle(explore(state, budget, tolerance), budget, tolerance)


def optimise(
    start: Point,
    budget: Budget | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    widely: bool = True,
    prices: Prices | None = None,
) -> Run:
    """From a feasible start to a local optimum. Unless it may search `widely`, it keeps to the nearest one.

    `prices` are those of a similar problem.
    """
    return optimise_by(
        search if widely else descend, replace(State.at(start), prices=prices), budget or Budget(), tolerance
    )


def optimise_by(solve: Search, state: State, budget: Budget, tolerance: float) -> Run:
    start, unpriced = state.point, Prices(np.zeros(len(state.point.values)))
    if not len(start.problem.units.free):
        return replace(state.run(StopReason.NOTHING_TO_CONTROL), prices=unpriced)
    if not budget.spent() and (obvious := _obvious_optimum(start)) is not None:
        return replace(state.moved(obvious), prices=unpriced).run(StopReason.CONVERGED)
    if easing(start.problem).any():
        return within_narrow_ranges(start, budget, tolerance, solve)
    return solve(state, budget, tolerance)


def nearest_feasible(formulation: Formulation, u: Array) -> Point:
    """The feasible set-points nearest to u in the Euclidean sense, to a local optimum."""
    problem = formulation.problem
    found = feasible_point(formulation, problem.units.project(u))
    if found is not None:
        return found
    weight = np.ones(len(u))
    weight[2 * len(problem.units) :] = 10 * problem.flow_scale.max()
    closest = replace(problem, cost=Cost.distance(problem.quantities.u, u, weight, problem.quantities.size))
    return optimise(feasible_start(formulation.under(closest), u)).answer.under(problem)


def _obvious_optimum(start: Point) -> Point | None:
    best = merit_order(start.problem, start.u)
    if best is None:
        return None
    return start if np.array_equal(best, start.u) else feasible_point(start.formulation, best, start)


def relaxed_steps(state: State, budget: Budget, tolerance: float) -> tuple[State, StopReason | None, bool]:
    """Steps to the optimum of the convex relaxation, for as long as that is exact. Also says whether it is inexact.

    No step can gain more than a relaxation promises, so one that keeps its promise is the last. One that nearly does is
    finished by Newton's steps, which cost less.
    """
    while (reason := budget.spent()) is None:
        point, (cost_scale, negligible) = state.point, state.negligible(tolerance)
        if cost_scale == 0:
            break
        program = StepProgram(point, state.size, relaxed=True)
        objective = program.cost(cost_scale)
        futile = partial(_is_futile, point)
        proposal, working = propose(program, objective, room_at(point), state.working, overshoot=0.1, enough=futile)
        if proposal is None:
            break
        there = between(point, proposal.u, 1.0)
        if proposal.gain > negligible and (there is None or _is_inexact(point, proposal, there)):
            return replace(state, working=working), None, True
        found = accepted(point, proposal, there)[0]
        state, gain = replace(state, prices=proposal.prices, working=working), 0.0
        if found is not None:
            budget.iterations -= 1
            state, gain = state.moved(found), point.cost - found.cost
        left_over = abs(proposal.gain - gain) + proposal.prices.rows @ np.abs(proved_excess(state.point))
        if proposal.gain <= negligible or left_over <= 0.3 * (negligible + tolerance * gain):
            return state, StopReason.CONVERGED, False
        if left_over <= _NEARLY * gain:
            return _undamped_steps(state, budget, tolerance, leave=0.3 * tolerance)
        if gain < 0.5 * proposal.gain:
            break
    return state, reason, False


def _is_futile(point: Point, proposal: Proposal) -> bool:
    """While limits are still being added, a step with no power flow says nothing of the relaxation."""
    there = between(point, proposal.u, 1.0)
    return there is not None and _is_inexact(point, proposal, there)


def _is_inexact(point: Point, proposal: Proposal, there: Point) -> bool:
    """Whether a relaxed step counts on losses that its power flow does not have. It only does so where they pay."""
    beyond = estimated_excess(there) - np.maximum(estimated_excess(point) + proposal.rise, 0.0)
    return point.cost - there.cost < 0.9 * proposal.gain or bool((beyond > 1e-3 + 0.02 * np.abs(proposal.rise)).any())


def _undamped_steps(
    state: State, budget: Budget, tolerance: float, leave: float
) -> tuple[State, StopReason | None, bool]:
    """Newton's steps. Also says whether losses pay where they end."""
    state, reason = newton_steps(state, budget, tolerance, leave)
    return state, reason, losses_pay(state.point, state.prices)


def _plain_steps(state: State, budget: Budget, tolerance: float) -> tuple[State, StopReason | None, bool]:
    """With no relaxation to try, descend until the prices show that losses pay."""
    reason = None
    while reason is None and (reason := budget.spent()) is None:
        state, reason = step(state, budget, tolerance)
        if losses_pay(state.point, state.prices):
            return state, None, True
    return state, reason, False
