"""Narrow ranges on the grid exchange, down to a minimum that equals the maximum.

A step's whole box has to fit inside such a range, which keeps every step tiny. So the range is first eased on both
sides. The side that the cost presses on then goes back to its true place, and the other follows in stages.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.limits import TOLERANCE
from .._model.problem import Problem
from .._restrictions.box import Anchor
from .loop import Budget, Iterate, Run, StopReason, descend
from .moving_box import MovingBox

_WIDE = 2e-2  # of the feeder's size
_MAX_STAGES = 20


def easing(problem: Problem) -> Array:
    """How much to ease each end of each range at first."""
    limits, rows = problem.limits, problem.limits.ranges
    size = problem.flow_scale[limits.node[rows]] * problem.feeder.base_mva / np.abs(limits.gain[rows])
    return np.maximum(_WIDE * size - limits.half_width[rows], 0.0)


def eased(problem: Problem, extra: Array) -> Problem:
    return replace(problem, limits=problem.limits.widened(extra))


def within_narrow_ranges(
    start: Anchor, budget: Budget, tolerance: float, solve: Callable[[Anchor, MovingBox, Budget], Run]
) -> Run:
    """The points on the way miss the true range, so the run holds only its start and its answer."""
    problem, extra = start.problem, easing(start.problem)
    anchor, run = start, None
    for _ in range(_MAX_STAGES):
        wider = eased(problem, extra)
        method = MovingBox(wider, tolerance)
        anchor = method.restore(anchor.under(wider))
        if not anchor.feasible:
            break
        run, solve = solve(anchor, method, budget), descend
        anchor = run.answer
        missed = anchor.under(problem).excess[problem.limits.ranges]
        if missed.max() <= 1e-4 * easing(problem).max():
            break
        extra = np.where(missed > TOLERANCE, np.minimum(missed, extra) / 10 * (extra[:, ::-1] == 0), extra)
    anchor = MovingBox(problem, tolerance).restore(anchor.under(problem))
    if run is None or not anchor.feasible:
        return replace(
            descend(start, MovingBox(problem, tolerance), budget), stop_reason=budget.spent() or StopReason.STALLED
        )
    answer = anchor if anchor.cost < start.cost else start
    return Run([Iterate.at(answer)], answer, run.stop_reason, run.prices).after([Iterate.at(start)])
