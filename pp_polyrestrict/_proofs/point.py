"""What is proved of a point, on whichever equations it was found."""

from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from .._equations.cases import CasesPoint
from .._equations.interface import Formulation, Point
from .._equations.nodal.formulation import NodalPoint
from .._equations.radial.formulation import TreePoint
from .._model.arrays import Reals
from .._model.limits import TOLERANCE
from .nodal import point as nodal
from .parts import parts_of, prove_each
from .radial import point as radial

_HOPELESS = 2 * TOLERANCE  # a row that the power flow itself puts this far out is not worth a proof

_proved: WeakKeyDictionary[Point, Reals | None] = WeakKeyDictionary()


def prove_point(point: Point) -> Reals | None:
    """A bound on each limit row less its own bound, for every uncertain demand. None if no solution is proved.

    Each point is proved once, however often this is asked.
    """
    if point not in _proved:
        _proved[point] = _prove(point)
    return _proved[point]


def _prove(point: Point) -> Reals | None:
    if isinstance(point, TreePoint):
        return radial.prove_point(point)
    if isinstance(point, CasesPoint):
        return _prove_case_by_case(point)
    if parts := parts_of(point.problem):
        return prove_each(parts, lambda part: _prove(part.point(point)))
    return nodal.prove_point(cast(NodalPoint, point))


def _prove_case_by_case(point: CasesPoint) -> Reals | None:
    """The cases are islands, and the limit rows of the whole are theirs, end to end."""
    each = []
    for part in point.formulation.case_points(point):
        if (excess := _prove(part)) is None:
            return None
        each.append(excess)
    return np.concatenate(each)


def has_solution(point: Point) -> bool:
    """Whether a solution is proved to exist, for every uncertain demand."""
    return prove_point(point) is not None


def proved_excess(point: Point) -> Reals:
    """`prove_point`, with inf for each row where no solution is proved. There may be no rows: ask `has_solution`."""
    excess = prove_point(point)
    return np.full(len(point.values), np.inf) if excess is None else excess


def estimated_excess(point: Point) -> Reals:
    """What `proved_excess` comes to, without the proof where only rounding lies between the two."""
    return point.values if point.problem.uncertain is None else proved_excess(point)


def within_limits(excess: Reals | None) -> bool:
    """Whether a proof found a solution, and no row beyond its bound."""
    return excess is not None and bool((excess <= TOLERANCE).all())


def is_feasible(point: Point) -> bool:
    """Whether the couplings hold, and a solution within the net's limits is proved. The gate also tests the units."""
    if not (point.values <= _HOPELESS).all():
        return False
    return point.problem.keeps_couplings(point.u) and within_limits(prove_point(point))


def proved_point(formulation: Formulation, u: Reals, near: Point | None = None) -> Point | None:
    """The solution at u, if one is proved to exist."""
    point = formulation.power_flow(u, near)
    return point if point is not None and has_solution(point) else None


def feasible_point(formulation: Formulation, u: Reals, near: Point | None = None) -> Point | None:
    """The solution at u, if it is proved to be within the limits."""
    point = formulation.power_flow(u, near)
    return point if point is not None and is_feasible(point) else None
