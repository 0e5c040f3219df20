"""The claims that set-points are feasible: those of one point, and those of a whole box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._equations.interface import Formulation, Point
from .._model.arrays import Reals, Sparse, absolute, take
from .._model.problem import Problem
from .._model.stack import Stack
from .gate import Claim
from .point import prove_point, within_limits
from .ranges import prove_range
from .setpoint_box import SetpointBox

_OTHER_NETWORK = "it was found on another network"
_BEYOND_UNITS = "a unit is beyond its own limits"


@dataclass(frozen=True, eq=False)
class Dispatch(Claim):
    """The set-points keep the units' limits and the couplings, and have a power flow within the net's limits."""

    point: Point

    def objection(self, stack: Stack) -> str | None:
        problem = stack.problem
        u = self.point.u
        if not np.array_equal(self.point.y[problem.quantities.measured :], u):
            return "its quantities are those of other set-points"
        if len(problem.beyond_units(u)):
            return _BEYOND_UNITS
        if not problem.keeps_couplings(u):
            return "it breaks a coupling between set-points, such as the energy in a storage"
        return power_flow_objection(problem, self.point)


@dataclass(frozen=True, eq=False)
class Range(Claim):
    """All set-points origin.u + directions t, for t from `low` to `high`, are feasible as a `Dispatch` is.

    A unit whose Q follows a curve of its P has it on that curve.
    """

    origin: Point
    directions: Sparse
    low: Reals
    high: Reals
    hints: Sequence[Point] = ()  # points where limits are at their worst

    @cached_property
    def box(self) -> SetpointBox:
        return SetpointBox(self.origin.u, self.directions, self.low, self.high)

    @cached_property
    def excess(self) -> Reals | None:
        """`prove_range` for the origin's own problem. A search that has asked for it pays nothing more at the gate."""
        if not (self.low.any() or self.high.any()):
            return prove_point(self.origin)
        return _prove_with_curves(self.origin.formulation, self.box, self.hints)

    def objection(self, stack: Stack) -> str | None:
        problem = stack.problem
        if self.origin.problem.network is not problem.network:
            return _OTHER_NETWORK
        if not (self.low <= self.high).all():
            return "a range is empty"
        if problem.couplings:
            return "no proof covers a coupling over a range"
        if take(self.directions, problem.units.layout.v).data.any():
            return "no proof covers a range of held voltages"
        if not _box_within_units(problem, self.box):
            return _BEYOND_UNITS
        if _has_same_proofs(self.origin.problem, problem):
            return _limits_objection(self.excess)
        return _limits_objection(_prove_with_curves(self.origin.formulation.under(problem), self.box))


def _prove_with_curves(formulation: Formulation, box: SetpointBox, hints: Sequence[Point] = ()) -> Reals | None:
    covering = box.around_curves(formulation.problem.units)
    return None if covering is None else prove_range(formulation, covering, hints)


def power_flow_objection(problem: Problem, point: Point) -> str | None:
    """Why this problem is not proved to have a solution within its limits at the point, or None if it is."""
    if point.problem.network is not problem.network:
        return _OTHER_NETWORK
    if not _has_same_proofs(point.problem, problem):
        point = point.under(problem)
    return _limits_objection(prove_point(point))


def _limits_objection(excess: Reals | None) -> str | None:
    if excess is None:
        return "no power flow solution is proved to exist"
    return None if within_limits(excess) else "a limit of the net is not proved to hold"


def _has_same_proofs(one: Problem, other: Problem) -> bool:
    """Whether two problems on one network have the same equations and limit rows."""
    return (
        one.limits is other.limits
        and one.uncertain is other.uncertain
        and one.units.demand is other.units.demand
        and one.units.shared_layout is other.units.shared_layout
        and np.array_equal(one.demand.power, other.demand.power)
        and one.demand.current is other.demand.current
        and one.demand.impedance is other.demand.impedance
        and one.units.q_curves is other.units.q_curves
        and one.droops is other.droops
        and one.reactive_range is other.reactive_range
    )


def _box_within_units(problem: Problem, box: SetpointBox) -> bool:
    """Whether every point of the box keeps the units' ranges, their power factors and their ratings."""
    units = problem.units
    layout = units.layout
    tolerance = problem.setpoint_tolerance
    middle = box.at(box.middle)
    spread = absolute(box.directions) @ box.half_width
    in_ranges = (middle - spread >= units.lower - tolerance) & (middle + spread <= units.upper + tolerance)
    in_ratings = np.abs(units.power(np.abs(middle) + spread)) <= units.rating + tolerance[layout.p]
    if not (in_ranges.all() and in_ratings.all()):
        return False
    if not len(units.tied):
        return True
    on_ties = units.project(box.origin) if units.q_curves else 0 * box.origin  # a curve's tie does not pass through 0
    off_tie = np.abs(units.ties @ (middle - on_ties)) + abs(units.ties @ box.directions) @ box.half_width
    return bool((off_tie <= tolerance[layout.q[units.tied]]).all())
