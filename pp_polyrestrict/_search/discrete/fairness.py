"""Choose the positions where the plants are curtailed by a common share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._equations.interface import Formulation, Point
from ..._model.arrays import Array
from ..._model.problem import Problem
from ..fairness import curtailable, least_share
from ..optimise import optimise
from ..run import Budget, Run, StopReason
from ..sensitivity import cost_sizes
from .effects import Choices
from .search import Solve, Trial, best_positions

_SAME_SHARE = 10  # in tolerances


def fair_positions(choices: Choices, first: Trial, solve: Solve, budget: Budget, tolerance: float) -> Trial:
    """First the positions with the largest common share, and then the cheapest that keep that share.

    `solve` shares out fairly. Its answer there is taken only if it is no worse than the first, in share or in cost.
    """
    assert first.run is not None
    start = first.run.answer
    problem, plants = start.problem, curtailable(start)
    full = problem.units.upper[plants]

    def share(point: Point) -> float:
        return float((point.u[plants] / full).min())

    def search(origin: Trial, restated: Callable[[Problem], Problem]) -> Trial:
        def formulate(k: Array) -> Formulation:
            formulation = choices.formulate(k)
            return formulation.under(restated(formulation.problem))

        def descend(point: Point, widely: bool = False) -> Run:
            return optimise(point, replace(budget), tolerance, widely)

        assert origin.point is not None
        run = descend(origin.point.under(restated(origin.point.problem)))
        own, there = replace(choices, formulate=formulate), Trial(origin.k, run.answer, run)
        found = best_positions(own, there, run.answer.u, descend, tolerance, budget.deadline)
        assert found.point is not None
        return Trial(found.k, found.point.under(replace(found.point.problem, cost=problem.cost, units=problem.units)))

    fairest = search(first, lambda there: replace(there, cost=least_share(problem, plants)))
    assert fairest.point is not None
    lower, margin = problem.units.lower.copy(), _SAME_SHARE * tolerance
    lower[plants] = np.maximum(lower[plants], (share(fairest.point) - margin) * full)
    cheapest = search(fairest, lambda there: replace(there, units=replace(problem.units, lower=lower)))
    best = first
    for trial in (cheapest, fairest)[: 1 + (cheapest.k != fairest.k).any()]:
        if trial.point is not None and (trial.k != first.k).any():
            run = solve(trial.point, False)
            more, saved = share(run.answer) - share(start), start.cost - run.answer.cost
            # Where the present positions do not fit, the first trial is any that does, and its cost sets no bar.
            no_worse = more >= -margin and (saved >= 0 or choices.moves(first.k) > 0)
            if no_worse and (more > margin or saved > tolerance * cost_sizes(start)[1]):
                best = Trial(trial.k, run.answer, run)
                break
    if best.run is not None and budget.spent() is StopReason.TIME_LIMIT:
        return replace(best, run=replace(best.run, stop_reason=StopReason.TIME_LIMIT))
    return best
