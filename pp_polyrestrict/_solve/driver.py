"""From any set-points to a feasible start, and from there to an optimum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.cost import Cost
from .._model.problem import Problem
from .._restrictions.box import Anchor, anchor_at, feasible_at
from .loop import Budget, Run, descend
from .moving_box import MovingBox, violation
from .narrow import eased, easing, within_narrow_ranges
from .search import search
from .sensitivity import merit_order

DEFAULT_TOLERANCE = 1e-5
DEFAULT_ITERATIONS = 200


class NoFeasiblePoint(Exception):
    """`nearest` is the least-violating point, or None if no power flow was found. `proved` if none exists."""

    def __init__(self, nearest: Anchor | None, proved: bool) -> None:
        super().__init__(nearest, proved)
        self.nearest, self.proved = nearest, proved


def feasible_start(problem: Problem, u: Array) -> Anchor:
    """The set-points u if they are feasible, else some that are."""
    u = problem.units.project(u)
    present = anchor_at(problem, u)
    if present is not None and present.feasible:
        return present
    for other in (merit_order(problem, u), problem.units.idle(u)):
        if other is not None and not np.array_equal(other, u) and (found := feasible_at(problem, other)):
            return found
    nearest = None
    for anchor in _starts(problem, u, present):
        if isinstance(anchor, bool):
            raise NoFeasiblePoint(nearest, proved=anchor)
        anchor = _restore(anchor)
        if anchor.feasible:
            return anchor
        if nearest is None or violation(anchor) < violation(nearest):
            nearest = anchor
    raise NoFeasiblePoint(nearest, proved=False)


def warm_start(problem: Problem, present: Array, last: Array) -> Anchor | None:
    """A feasible point by the quick means alone. `last` is the answer to a similar problem."""
    obvious = merit_order(problem, problem.units.project(present))
    if obvious is not None and (found := feasible_at(problem, obvious)):
        return found
    anchor = anchor_at(problem, problem.units.project(last))
    if anchor is not None and not anchor.feasible:
        anchor = _restore(anchor)
    return anchor if anchor is not None and anchor.feasible else None


def _starts(problem: Problem, u: Array, present: Anchor | None) -> Iterator[Anchor | bool]:
    """Points to restore from, the dearest to find last. True once it is proved that none can succeed."""
    first = present or anchor_at(problem, problem.units.idle(u))
    if first is not None:
        yield first
    if not len(problem.units.free) and first is not None and problem.swing is None:
        yield True
    from .relaxation import least_current  # cvxpy takes a second to import, and most calls never need it

    if first is None:
        # Near the least currents, a power flow exists if it does anywhere.
        calm = least_current(problem, within_limits=False).u
        if calm is not None and (anchor := anchor_at(problem, calm)):
            yield anchor
    relaxed = least_current(problem, within_limits=True)
    if relaxed.infeasible:
        yield True
    for other in (relaxed.u, None if present is None else problem.units.idle(u)):
        if other is not None and (anchor := anchor_at(problem, other)):
            yield anchor


def _restore(anchor: Anchor) -> Anchor:
    problem, extra = anchor.problem, easing(anchor.problem)
    if extra.any():
        wider = eased(problem, extra)
        anchor = MovingBox(wider, DEFAULT_TOLERANCE).restore(anchor.under(wider)).under(problem)
    return MovingBox(problem, DEFAULT_TOLERANCE).restore(anchor)


def optimise(
    start: Anchor, budget: Budget | None = None, tolerance: float = DEFAULT_TOLERANCE, explore: bool = True
) -> Run:
    """Run the default method from a feasible start. Without `explore` it keeps to the optimum nearest the start."""
    budget, solve = budget or Budget(DEFAULT_ITERATIONS), search if explore else descend
    if easing(start.problem).any() and len(start.problem.units.free):
        return within_narrow_ranges(start, budget, tolerance, solve)
    return solve(start, MovingBox(start.problem, tolerance), budget)


def nearest_feasible(problem: Problem, u: Array) -> Anchor:
    """The feasible set-points nearest to u in the Euclidean sense, to a local optimum."""
    found = feasible_at(problem, problem.units.project(u))
    if found is not None:
        return found
    weight = np.ones(len(u))
    weight[2 * len(problem.units) :] = 10 * problem.flow_scale.max()
    closest = replace(problem, cost=Cost.distance(u, weight, problem.blocks.size))
    return optimise(feasible_start(closest, u)).answer.under(problem)
