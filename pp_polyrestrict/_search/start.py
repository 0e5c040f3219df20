"""From any set-points to a feasible start."""

import logging
from collections.abc import Iterator

import numpy as np

from .._equations.interface import Formulation, Point
from .._model.arrays import Reals
from .._proofs import NoDispatch, feasible_point, has_solution, is_feasible
from .bounds.solving import calmest_setpoints, least_current
from .jump import begins_with_jump, can_jump, earlier_jump, jump
from .narrow import eased, easing
from .restoration import restore
from .run import Prices
from .sensitivity import merit_order
from .state import State, violation

_log = logging.getLogger(__name__)


class NoFeasiblePoint(Exception):
    """The search for a feasible point has failed. That alone proves nothing.

    Attributes:
        nearest: The least-violating point. It has a proof if any point had one. None if no power flow was solved.
        claim: The evidence that no feasible point exists, if some was found. It has yet to pass the gate.
    """

    def __init__(self, nearest: Point | None, claim: NoDispatch | None = None) -> None:
        super().__init__(nearest, claim)
        self.nearest = nearest
        self.claim = claim


def feasible_start(formulation: Formulation, u: Reals) -> Point:
    """The result is the point at u if that is feasible, and else some point that is."""
    problem = formulation.problem
    u = problem.project(u)
    present = formulation.power_flow(u)
    if present is not None and is_feasible(present):
        return present
    for other in (merit_order(problem, u), problem.units.idle(u)):
        if other is not None and not np.array_equal(other, u) and (found := feasible_point(formulation, other)):
            return found

    misses: list[Point] = []
    for start in _starts(formulation, u, present):
        if isinstance(start, NoDispatch):
            raise NoFeasiblePoint(_nearest(misses), start)
        if start is None:
            continue
        point = restore_point(start) if has_solution(start) else start
        if is_feasible(point):
            return point
        _log.debug("a start ended %s", "beyond the limits" if has_solution(point) else "solved, but with no proof")
        misses.append(point)
    raise NoFeasiblePoint(_nearest(misses))


def warm_start(formulation: Formulation, present: Reals, last: Reals, prices: Prices | None = None) -> Point | None:
    """This looks for a feasible point by the quick means alone. `last` and `prices` answer a similar problem."""
    problem = formulation.problem
    cheapest = merit_order(problem, problem.project(present))
    if cheapest is not None and (found := feasible_point(formulation, cheapest)):
        return found
    point = formulation.power_flow(problem.project(last))
    if point is None:
        return None
    point = restore_point(point, prices)
    return point if is_feasible(point) else None


def restore_point(point: Point, prices: Prices | None = None) -> Point:
    """The result is a feasible point near this one, or else the least-violating one found."""
    problem = point.problem
    extra = easing(problem)
    if extra.any() and earlier_jump(point) is None:  # a jump has no trouble with narrow ranges
        point = restore(State(point.under(eased(problem, extra)))).point.under(problem)
    return restore(State(point, prices=prices)).point


def _starts(formulation: Formulation, u: Reals, present: Point | None) -> Iterator[Point | NoDispatch | None]:
    """These are the power flows to restore from, the dearest to find last. A claim says that none can succeed."""
    problem = formulation.problem
    idle = problem.units.idle(u)
    has_choice = len(problem.units.free) > 0
    present_is_proved = present is not None and has_solution(present)

    def plain_starts() -> Iterator[Point | None]:
        yield present
        if has_choice and not present_is_proved:
            at_idle = formulation.power_flow(idle)
            yield at_idle
            if (at_idle is None or not has_solution(at_idle)) and (calmest := calmest_setpoints(problem)) is not None:
                yield formulation.power_flow(calmest)

    jumps_first = begins_with_jump(problem)
    jumped = _after_flat_jump(formulation) if jumps_first else None
    yield jumped
    # The end of a jump is as near as the plain starts would get, so the dear steps from them can wait for the disproof.
    plain_starts_wait = jumped is not None and has_solution(jumped)
    if not plain_starts_wait:
        yield from plain_starts()

    relaxed = least_current(problem)
    yield relaxed.infeasible
    if plain_starts_wait:
        yield from plain_starts()
    if has_choice and relaxed.u is not None:
        yield formulation.power_flow(relaxed.u)
    if has_choice and present_is_proved:
        yield formulation.power_flow(idle)
    if not jumps_first and not formulation.has_relaxed_steps and can_jump(problem):
        yield _after_flat_jump(formulation)


def _after_flat_jump(formulation: Formulation) -> Point | None:
    jumped = jump(formulation)
    return None if jumped is None else jumped.point


def _nearest(misses: list[Point]) -> Point | None:
    if proved := [point for point in misses if has_solution(point)]:
        return min(proved, key=violation)
    return min(misses, key=lambda point: np.maximum(point.values, 0.0).sum(), default=None)
