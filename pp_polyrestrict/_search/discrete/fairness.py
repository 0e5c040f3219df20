"""Choose the setting where the flexible units are curtailed by a common share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._equations.interface import Point
from ..._model.problem import Problem
from ..fairness import flexible_units, least_share_cost
from ..optimise import optimise
from ..run import Budget, Run, StopReason
from ..sensitivity import cost_sizes
from .choice import Choice, Search, Solve, Trial

_SAME_SHARE = 10  # in tolerances: each of several searches may leave one


def fairest_trial(choice: Choice, first: Trial, solve: Solve, budget: Budget, tolerance: float) -> Trial:
    """Find the setting with the largest common share, and then the cheapest that keeps that share.

    `solve` shares out fairly. Its answer there is taken only if it is no worse than the first, in share or in cost.
    """
    assert first.run is not None
    start = first.run.answer
    problem = start.problem
    flexible = flexible_units(start)
    full = problem.units.upper[flexible]
    same_share = _SAME_SHARE * tolerance

    def common_share(point: Point) -> float:
        return float((point.u[flexible] / full).min())

    def is_better(answer: Point) -> bool:
        more_share = common_share(answer) - common_share(start)
        saved = start.cost - answer.cost
        # Where the present setting does not fit, the first trial is any that does, and its cost sets no bar.
        too_dear = saved < 0 and choice.moves(first.setting) == 0
        if more_share < -same_share or too_dear:
            return False
        return more_share > same_share or saved > tolerance * cost_sizes(start).present

    def with_share_cost(there: Problem) -> Problem:
        return replace(there, cost=least_share_cost(there, flexible))

    fairest = _best_restated(choice, first, with_share_cost, budget, tolerance)
    assert fairest.point is not None

    lower = problem.units.lower.copy()
    lower[flexible] = np.maximum(lower[flexible], (common_share(fairest.point) - same_share) * full)

    def keeping_share(there: Problem) -> Problem:
        return replace(there, units=replace(there.units, lower=lower))

    cheapest = _best_restated(choice, fairest, keeping_share, budget, tolerance)

    best = first
    candidates = [cheapest] if np.array_equal(cheapest.setting, fairest.setting) else [cheapest, fairest]
    for trial in candidates:
        if trial.point is None or np.array_equal(trial.setting, first.setting):
            continue
        run = solve(trial.point, False)
        if is_better(run.answer):
            best = Trial.solved(trial.setting, run)
            break
    return best.timed_out() if budget.spent() is StopReason.TIME_LIMIT else best


def _best_restated(
    choice: Choice, origin: Trial, restate: Callable[[Problem], Problem], budget: Budget, tolerance: float
) -> Trial:
    """Search under another cost or other ranges. The result's point has the user's again, and no run."""
    assert origin.point is not None
    problem = origin.point.problem

    def descend(point: Point, widely: bool = False) -> Run:
        return optimise(point, replace(budget), tolerance, widely)

    run = descend(origin.point.under(restate(problem)))
    first = Trial.solved(origin.setting, run)
    found = Search(choice, descend, first, run.answer.u, tolerance, budget.deadline, restate=restate).best_trial()
    assert found.point is not None
    own = choice.stack_at(found.setting).problem
    return Trial(found.setting, found.point.under(replace(found.point.problem, cost=own.cost, units=own.units)))
