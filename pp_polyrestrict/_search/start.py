"""From any set-points to a feasible start."""

from collections.abc import Iterator

import numpy as np

from .._equations.interface import Formulation, Point
from .._model.arrays import Array
from .._proofs import feasible_point, has_solution, is_feasible, proved_point
from .narrow import eased, easing
from .restoration import restore
from .run import Prices
from .sensitivity import merit_order
from .state import State, violation


class NoFeasiblePoint(Exception):
    """`nearest` is the least-violating point, or None if no power flow was found. `proved` if none exists."""

    def __init__(self, nearest: Point | None, proved: bool) -> None:
        super().__init__(nearest, proved)
        self.nearest, self.proved = nearest, proved


def feasible_start(formulation: Formulation, u: Array) -> Point:
    """The set-points u if they are feasible, else some that are."""
    problem = formulation.problem
    u = problem.units.project(u)
    present = formulation.power_flow(u)
    if present is not None and is_feasible(present):
        return present
    for other in (merit_order(problem, u), problem.units.idle(u)):
        if other is not None and not np.array_equal(other, u) and (found := feasible_point(formulation, other)):
            return found
    nearest = None
    for point in _starts(formulation, u, present if present is not None and has_solution(present) else None):
        if isinstance(point, bool):
            raise NoFeasiblePoint(nearest, proved=point)
        point = restored(point)
        if is_feasible(point):
            return point
        if nearest is None or violation(point) < violation(nearest):
            nearest = point
    raise NoFeasiblePoint(nearest, proved=False)


def warm_start(formulation: Formulation, present: Array, last: Array, prices: Prices | None = None) -> Point | None:
    """A feasible point by the quick means alone. `last` and `prices` are the answer to a similar problem."""
    units = formulation.problem.units
    obvious = merit_order(formulation.problem, units.project(present))
    if obvious is not None and (found := feasible_point(formulation, obvious)):
        return found
    point = formulation.power_flow(units.project(last))
    point = None if point is None else restored(point, prices)
    return point if point is not None and is_feasible(point) else None


def restored(point: Point, prices: Prices | None = None) -> Point:
    """A feasible point near this one, or else the least-violating one found."""
    problem, extra = point.problem, easing(point.problem)
    if extra.any():
        point = restore(State(point.under(eased(problem, extra)))).point.under(problem)
    return restore(State(point, prices=prices)).point


def _starts(formulation: Formulation, u: Array, present: Point | None) -> Iterator[Point | bool]:
    """Points to restore from, the dearest to find last. True once it is proved that none can succeed."""
    problem = formulation.problem
    first = present or proved_point(formulation, problem.units.idle(u))
    if first is not None:
        yield first
    if not len(problem.units.free) and first is not None and problem.uncertain is None:
        yield True
    from .relaxation import least_current  # cvxpy takes a second to import, and is seldom needed

    if first is None:
        # Near the least currents, a power flow exists if it does anywhere.
        calm = least_current(problem, within_limits=False).u
        if calm is not None and (point := proved_point(formulation, calm)):
            yield point
    relaxed = least_current(problem, within_limits=True)
    if relaxed.infeasible:
        yield True
    for other in (relaxed.u, None if present is None else problem.units.idle(u)):
        if other is not None and (point := proved_point(formulation, other)):
            yield point
