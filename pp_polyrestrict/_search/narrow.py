"""Narrow ranges on an exchange or a voltage, down to a minimum that equals the maximum.

Every step would have to land inside such a range, which keeps the steps tiny. So the range is first eased on both
sides. The side that the cost presses on then goes back to its true place, and the other follows in stages.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array
from .._model.limits import TOLERANCE
from .._model.problem import Problem
from .._proofs import is_feasible, proved_excess
from .descent import State, descend
from .restoration import restore
from .run import Budget, Iterate, Run, StopReason

_WIDE = 2e-2  # of the quantity's typical size
_MAX_STAGES = 20


def easing(problem: Problem) -> Array:
    """How much to ease each end of each range at first."""
    limits, rows = problem.limits, problem.limits.ranges
    if not len(rows):
        return np.zeros((0, 2))
    return np.maximum(_WIDE * (limits.abs_C @ problem.quantity_scale)[rows] - limits.half_width[rows], 0.0)


def eased(problem: Problem, extra: Array) -> Problem:
    return replace(problem, limits=problem.limits.widened(extra))


def within_narrow_ranges(
    start: Point, budget: Budget, tolerance: float, search: Callable[[State, Budget, float], Run]
) -> Run:
    """The points on the way miss the true range, so the run holds only its start and its answer."""
    problem, extra = start.problem, easing(start.problem)
    point, run, first = start, None, Iterate.at(start)
    for _ in range(_MAX_STAGES):
        point = restore(State(point.under(eased(problem, extra)))).point
        if not is_feasible(point):
            break
        run, search = search(State.at(point), budget, tolerance), descend
        point = run.answer
        missed = proved_excess(point.under(problem))[problem.limits.ranges]
        if missed.max() <= 1e-4 * easing(problem).max():
            break
        extra = np.where(missed > TOLERANCE, np.minimum(missed, extra) / 10 * (extra[:, ::-1] == 0), extra)
    point = restore(State(point.under(problem))).point
    if run is None or not is_feasible(point):
        return replace(descend(State.at(start), budget, tolerance), stop_reason=budget.spent() or StopReason.STALLED)
    answer = point if point.cost < start.cost else start
    return Run((Iterate.at(answer),), answer, run.stop_reason, run.prices).after((first,))
