"""The search for an optimum: Newton's or relaxed steps, exploring steps where needed, then the final descent."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._equations.interface import Formulation, Point
from .._model.arrays import Reals
from .._model.cost import Cost
from .._proofs import feasible_point
from . import trace
from .descent import Outcome, Step, descend, newton_steps, trust_region_steps
from .exploration import explore, leave_saddle, losses_are_profitable, losses_dominate, try_far_ends
from .jump import PHASE as JUMP
from .jump import begins_with_jump, can_jump_to_optimum, earlier_jump, jump
from .narrow import Search, easing, within_narrow_ranges
from .relaxed import TOLERANCE_SHARE, Ending, relaxed_steps
from .restoration import restore
from .run import DEFAULT_TOLERANCE, Budget, Prices, Run, StopReason
from .sensitivity import merit_order
from .start import NoFeasiblePoint, feasible_start
from .state import State

_FEW_SETPOINTS = 500  # up to here, a step takes less time than the cross-check
_FIRST_DAMPING_PASSING_LIMITS = 0.01  # such steps can be bolder, as an error in a limit does not reject them
_VOLTAGE_WEIGHT = 10.0  # in a distance, a squared voltage of 0.1 counts as much as the largest flow


def optimise(
    start: Point,
    budget: Budget | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    widely: bool = True,
    prices: Prices | None = None,
) -> Run:
    """Go from a feasible start to a local optimum. Unless the search may go `widely`, it keeps to the nearest one.

    `prices` are those of a similar problem.
    """
    budget = budget or Budget()
    has_coupled_cases = bool(start.problem.couplings) and start.problem.limits.case.any()
    if has_coupled_cases:
        return optimise_from([start], budget, tolerance)
    state = replace(State.at(start), prices=prices)
    jumps = begins_with_jump(start.problem) and can_jump_to_optimum(start.problem)
    return optimise_by(_search_widely if widely else descend, state, budget, tolerance, jumps=jumps and widely)


def optimise_from(starts: Iterable[Point], budget: Budget, tolerance: float = DEFAULT_TOLERANCE) -> Run:
    """Go to a local optimum by steps that may pass limits, as suits many coupled cases. Raise NoFeasiblePoint.

    A start is any power flow within the units' own limits. There must be one, and the next is only asked for if the
    steps from the last have found no feasible point.
    """
    for start in starts:
        outcome = steps_from(start, budget, tolerance)
        state = outcome.state
        if outcome.stop_reason is StopReason.NOTHING_TO_CONTROL:
            break
        if state.is_feasible:
            assert outcome.stop_reason is not None
            return state.run(outcome.stop_reason)

    state = restore(state, aim_at_cost=False)
    if not state.is_feasible:
        raise NoFeasiblePoint(state.point)
    if not len(state.point.problem.units.free):
        return _nothing_to_control(state)
    return descend(replace(state, damping=_FIRST_DAMPING_PASSING_LIMITS), budget, tolerance)


def steps_from(start: Point, budget: Budget, tolerance: float) -> Outcome:
    """Take steps that may pass limits. They end at an infeasible point only if they have met no feasible one."""
    state = replace(State.at(start), may_pass_limits=True, damping=_FIRST_DAMPING_PASSING_LIMITS)
    if not len(start.problem.units.free):
        return Outcome(state, StopReason.NOTHING_TO_CONTROL)
    return trust_region_steps(state, budget, tolerance)


def optimise_by(search: Search, state: State, budget: Budget, tolerance: float, jumps: bool = False) -> Run:
    """Run this search from a feasible point, unless the answer is obvious. If it `jumps`, a jump comes first."""
    start = state.point
    if not len(start.problem.units.free):
        return _nothing_to_control(state)
    if not budget.spent() and (obvious := _obvious_optimum(start)) is not None:
        trace.stop("search", StopReason.CONVERGED, "each unit can be at its cheapest limit")
        return _without_binding_limits(state.move_to(obvious), StopReason.CONVERGED)
    if jumps and not budget.spent():
        opening = _open_by_jump(state, budget, tolerance)
        if opening.stop_reason is not None and not opening.has_several_optima:
            return opening.state.run(opening.stop_reason)
        state = opening.state
    if easing(start.problem).any():
        return within_narrow_ranges(state.point, budget, tolerance, search).after(state.iterates)
    return search(state, budget, tolerance)


def nearest_feasible(formulation: Formulation, u: Reals) -> Point:
    """Find the feasible set-points nearest to u in the Euclidean sense, to a local optimum."""
    problem = formulation.problem
    found = feasible_point(formulation, problem.units.project(u))
    if found is not None:
        return found
    weight = problem.units.layout.join(1.0, 1.0, _VOLTAGE_WEIGHT * problem.flow_scale.max())
    distance = Cost.distance(problem.quantities.u, u, weight, problem.quantities.size)
    start = feasible_start(formulation.under(replace(problem, cost=distance)), u)
    return optimise(start).answer.under(problem)


def _nothing_to_control(state: State) -> Run:
    trace.stop("search", StopReason.NOTHING_TO_CONTROL, "no set-point has a range")
    return _without_binding_limits(state, StopReason.NOTHING_TO_CONTROL)


def _without_binding_limits(state: State, reason: StopReason) -> Run:
    return replace(state.run(reason), prices=Prices(np.zeros(len(state.point.values))))


def _obvious_optimum(start: Point) -> Point | None:
    best = merit_order(start.problem, start.u)
    if best is None:
        return None
    return start if np.array_equal(best, start.u) else feasible_point(start.formulation, best, start)


@dataclass(frozen=True, eq=False)
class _Opening:
    """Where the first steps ended, and what they showed of the problem."""

    state: State
    stop_reason: StopReason | None = None  # None if the descent has to go on
    has_several_optima: bool = False


def _search_widely(state: State, budget: Budget, tolerance: float) -> Run:
    """Explore where losses are profitable, as there are many optima then. Where they only cost, there is one."""
    if losses_dominate(state.point):
        # Set-points and prices are only as exact as the root of what is left, so a cheap step is worth taking.
        steps_are_cheap = len(state.point.problem.units.free) <= _FEW_SETPOINTS
        opening = _open_by_newton(state, budget, tolerance, may_leave=0.0 if steps_are_cheap else tolerance)
    elif state.point.formulation.has_relaxed_steps:
        opening = _open_by_relaxation(state, budget, tolerance)
    else:
        opening = _open_by_descent(state, budget, tolerance)

    if opening.has_several_optima:
        run = leave_saddle(explore(opening.state, budget, tolerance), budget, tolerance)
        return try_far_ends(run, budget, tolerance)
    if opening.stop_reason is None:
        return descend(opening.state, budget, tolerance)
    return opening.state.run(opening.stop_reason)


def _open_by_jump(state: State, budget: Budget, tolerance: float) -> _Opening:
    """A flat start suits the method better than a point at many limits does."""
    jumped = earlier_jump(state.point) or jump(state.point.formulation, deadline=budget.deadline)
    if jumped is None:
        return _Opening(state)
    after = jumped.landing(state)
    if after.point is not state.point:
        budget.count_step(after.best_cost)
    if not jumped.confirms(after, tolerance):
        return _Opening(after)
    trace.stop(JUMP, StopReason.CONVERGED, "its optimum is within the tolerance")
    after = replace(after, prices=jumped.optimum.prices)
    return _Opening(after, StopReason.CONVERGED, losses_are_profitable(after.point, after.prices))


def _open_by_newton(state: State, budget: Budget, tolerance: float, may_leave: float) -> _Opening:
    outcome = newton_steps(state, budget, tolerance, may_leave)
    return _Opening(
        outcome.state, outcome.stop_reason, losses_are_profitable(outcome.state.point, outcome.state.prices)
    )


def _open_by_relaxation(state: State, budget: Budget, tolerance: float) -> _Opening:
    outcome = relaxed_steps(state, budget, tolerance)
    if outcome.ending is Ending.OPTIMAL:
        return _Opening(outcome.state, StopReason.CONVERGED)
    if outcome.ending is Ending.NEAR_OPTIMUM:
        return _open_by_newton(outcome.state, budget, tolerance, may_leave=TOLERANCE_SHARE * tolerance)
    return _Opening(outcome.state, has_several_optima=outcome.ending is Ending.INEXACT)


def _open_by_descent(state: State, budget: Budget, tolerance: float) -> _Opening:
    """With no relaxation to try, descend until the prices show that losses are profitable."""

    def shows_several_optima(step: Step) -> bool:
        return losses_are_profitable(step.after.point, step.after.prices)

    outcome = trust_region_steps(state, budget, tolerance, until=shows_several_optima)
    return _Opening(outcome.state, outcome.stop_reason, has_several_optima=outcome.stop_reason is None)
