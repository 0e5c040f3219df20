"""From any set-points to a feasible start, and from there to an optimum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.cost import Cost
from .._model.problem import Problem
from .._restrictions.box import Anchor, anchor_at, feasible_at
from .loop import Budget, Iterate, Run, StopReason, descend
from .moving_box import MovingBox, violation
from .sensitivity import merit_order

DEFAULT_TOLERANCE = 1e-6
DEFAULT_ITERATIONS = 200
_NARROW = 1e-2  # a range on the grid exchange below this share of the net's size is approached from a wider one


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
    obvious = merit_order(problem, u)
    if obvious is not None and not np.array_equal(obvious, u) and (found := feasible_at(problem, obvious)):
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


def _bands(problem: Problem) -> list[Problem]:
    """The problem with its narrow ranges on the grid exchange widened less and less.

    A box has to fit inside such a range, which would otherwise keep every step tiny.
    """
    limits = problem.limits
    narrowest = limits.half_width.min(initial=np.inf)
    if not np.isfinite(narrowest):
        return []
    size = problem.flow_scale[problem.feeder.tree.roots].max() * problem.feeder.base_mva
    band = _NARROW * size / np.abs(limits.gain[np.isfinite(limits.half_width)]).min()
    wider = []
    while band > 2 * narrowest:
        wider.append(replace(problem, limits=limits.widened(band)))
        band /= 10
    return wider


def _moved(anchor: Anchor, problem: Problem) -> Anchor:
    return Anchor(problem, anchor.u, anchor.V, anchor.x)


def _restore(anchor: Anchor) -> Anchor:
    problem = anchor.problem
    for wider in _bands(problem)[:1]:
        anchor = _moved(MovingBox(wider, DEFAULT_TOLERANCE).restore(_moved(anchor, wider)), problem)
    return MovingBox(problem, DEFAULT_TOLERANCE).restore(anchor)


def optimise(start: Anchor, budget: Budget | None = None, tolerance: float = DEFAULT_TOLERANCE) -> Run:
    """Run the default method from a feasible start."""
    problem, budget = start.problem, budget or Budget(DEFAULT_ITERATIONS)
    bands = _bands(problem)
    if not bands:
        return descend(start, MovingBox(problem, tolerance), budget)
    anchor, first = start, Iterate.at(start)
    for wider in bands:
        method = MovingBox(wider, tolerance)
        anchor = method.restore(_moved(anchor, wider))
        if anchor.feasible:
            anchor = descend(anchor, method, budget).answer
    method = MovingBox(problem, tolerance)
    anchor = method.restore(_moved(anchor, problem))
    if not anchor.feasible or anchor.cost >= start.cost:
        run = descend(start, method, budget)
        return run if anchor.feasible or budget.spent() else replace(run, stop_reason=StopReason.STALLED)
    run = descend(anchor, method, budget)
    return replace(run, iterates=[first, *run.iterates])


def nearest_feasible(problem: Problem, u: Array) -> Anchor:
    """The feasible set-points nearest to u in the Euclidean sense, to a local optimum."""
    found = feasible_at(problem, problem.units.project(u))
    if found is not None:
        return found
    weight = np.ones(len(u))
    weight[2 * len(problem.units) :] = 10 * problem.flow_scale.max()
    closest = replace(problem, cost=Cost.distance(u, weight, problem.blocks.size))
    return _moved(optimise(feasible_start(closest, u)).answer, problem)
