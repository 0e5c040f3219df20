"""Narrow ranges on an exchange or a voltage, down to a minimum that equals the maximum.

Every step would have to land inside such a range, which keeps the steps tiny. So the range is first eased at both
ends. The end that the cost presses on then goes back to its true place, and the other follows in stages.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Reals
from .._model.limits import TOLERANCE
from .._model.problem import Problem
from .._proofs import is_feasible, proved_excess
from . import trace
from .descent import descend
from .restoration import restore
from .run import Budget, Iterate, Run, StopReason
from .state import State

Search = Callable[[State, Budget, float], Run]  # from a feasible state to an answer, within a budget and a tolerance

_PHASE = "narrow ranges"
_WIDE = 2e-2  # a range is eased to this half-width, as a share of its quantity's typical size
_NEAR_ENOUGH = 1e-4  # of the first easing. A restoration from so near loses next to nothing
_TIGHTENING = 10.0  # each stage divides the easing by this
_MOST_STAGES = 20


def easing(problem: Problem) -> Reals:
    """Return how much to ease each end of each range at first."""
    limits = problem.limits
    if not len(limits.ranges):
        return np.zeros((0, 2))
    typical_size = (limits.abs_C @ problem.quantity_scale)[limits.ranges]
    return np.maximum(_WIDE * typical_size - limits.half_width[limits.ranges], 0.0)


def eased(problem: Problem, extra: Reals) -> Problem:
    return replace(problem, limits=problem.limits.widened(extra))


def within_narrow_ranges(start: Point, budget: Budget, tolerance: float, search: Search) -> Run:
    """Search in stages. The points on the way miss the true ranges, so the run holds only its start and its answer."""
    problem = start.problem
    first = Iterate(start)
    extra = easing(problem)
    near_enough = _NEAR_ENOUGH * extra.max()

    point = start
    run = None
    for _ in range(_MOST_STAGES):
        trace.note(_PHASE, "a stage with eased ranges begins")
        point = _restore_under(point, eased(problem, extra))
        if not is_feasible(point):
            break
        run = search(State.at(point), budget, tolerance)
        search = descend  # later stages keep to the optimum that the first has found
        point = run.answer
        excess = proved_excess(point.under(problem))[problem.limits.ranges]
        if excess.max() <= near_enough:
            break
        extra = _next_easing(extra, excess)

    point = _restore_under(point, problem)
    if run is None or not is_feasible(point):
        run = descend(State.at(start), budget, tolerance)
        reason = budget.spent() or StopReason.STALLED
        trace.stop(_PHASE, reason, "the stages did not lead back into the true ranges")
        return replace(run, stop_reason=reason)
    answer = point if point.cost < start.cost else start
    return Run((Iterate(answer),), answer, run.stop_reason, run.prices).after((first,))


def _restore_under(point: Point, problem: Problem) -> Point:
    return restore(State(point.under(problem))).point


def _next_easing(extra: Reals, excess: Reals) -> Reals:
    """Tighten each end that is passed: at once while its opposite end is still eased, and else by a stage."""
    opposite_is_eased = extra[:, ::-1] != 0
    tightened = np.where(opposite_is_eased, 0.0, np.minimum(excess, extra) / _TIGHTENING)
    return np.where(excess > TOLERANCE, tightened, extra)
