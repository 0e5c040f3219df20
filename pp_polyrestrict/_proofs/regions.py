"""The polytope around a point, on whichever equations, and the claims that are made of it."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from .._equations.interface import Formulation, Point
from .._equations.nodal.formulation import NodalPoint
from .._equations.radial.formulation import BranchFlow, TreePoint
from .._model.arrays import Reals
from .._model.limits import TOLERANCE
from .._model.problem import Problem
from .._model.stack import Stack
from .claims import Dispatch
from .gate import Claim
from .nodal.regions import nodal_polytope
from .polytopes.compact import compact_polytope
from .polytopes.polytope import Polytope
from .radial.kinked_remainders import polytope_with_controllers
from .radial.region import MovingBoxPolytope
from .radial.remainders import RadialExpansion

_MOST_RADIAL_CELLS = 1_500_000  # about 1,000 buses with 500 set-points, which take a few seconds
_MOST_ENTRIES_PER_BUS = 300  # the moving box has 125, but in three to ten times the rows
_BYTES_PER_CELL = 400  # an estimate: a compact polytope is built from a few dozen dense arrays


def _dense_cells(problem: Problem) -> int:
    """The result is the number of ports times that of the ports and the inputs."""
    ports = len(problem.demand.power)
    uncertain = 0 if problem.uncertain is None else 2 * np.count_nonzero(problem.uncertain.radius)
    uncertain += np.count_nonzero(problem.voltage_spread)
    return int(ports * (ports + len(problem.units.free) + uncertain))


def _is_too_large_to_be_dense(formulation: Formulation) -> bool:
    """The moving box's polytope then takes over, which covers no controllers."""
    has_moving_box = isinstance(formulation, BranchFlow) and not formulation.has_kinks
    return has_moving_box and _dense_cells(formulation.problem) > _MOST_RADIAL_CELLS


def bytes_to_build(formulation: Formulation) -> float:
    """The result is roughly the memory that the dense arrays of `polytope_around` take."""
    return 0.0 if _is_too_large_to_be_dense(formulation) else _BYTES_PER_CELL * _dense_cells(formulation.problem)


def polytope_around(point: Point) -> Polytope:
    """Build a polytope of feasible set-points around this feasible point. On a radial net it is the smaller of two."""
    if not isinstance(point, TreePoint):
        return nodal_polytope(cast(NodalPoint, point))
    if point.formulation.has_kinks:
        return polytope_with_controllers(point)
    moving_box = MovingBoxPolytope(point)
    if _is_too_large_to_be_dense(point.formulation):
        return moving_box
    compact = compact_polytope(point, RadialExpansion)
    entries = compact.system.A_ub.nnz + compact.system.A_eq.nnz
    return compact if entries <= _MOST_ENTRIES_PER_BUS * len(point.V) else moving_box


@dataclass(frozen=True, eq=False)
class SafePolytope(Claim):
    """The anchor is feasible as a `Dispatch` is, and so are all set-points that the polytope holds.

    A polytope's rows are its proof, so they must have been built from the very problem that was read.
    """

    polytope: Polytope

    def objection(self, stack: Stack) -> str | None:
        return _origin_objection(self.polytope, stack) or Dispatch(self.polytope.anchor).objection(stack)


@dataclass(frozen=True, eq=False)
class Member(Claim):
    """The set-points lie in a polytope of this problem. A power flow that is shown with them keeps the limits."""

    polytope: Polytope
    u: Reals
    shown: Point | None = None

    def objection(self, stack: Stack) -> str | None:
        if objection := _origin_objection(self.polytope, stack):
            return objection
        if not self.polytope.holds(self.u):
            return "it lies outside the polytope"
        if self.shown is None:
            return None
        if not np.array_equal(self.shown.u, self.u):
            return "its power flow is that of other set-points"
        # The polytope may use up the tolerance, and the power flow has a rounding error of its own.
        if not (stack.problem.limits.excess(self.shown.y) <= 2 * TOLERANCE).all():
            return "its power flow is not the solution that the polytope proves"
        return None


def _curves_act(problem: Problem) -> bool:
    """Whether a Q that follows a curve of its P acts on the net or on a limit, where a polytope would hold it still."""
    units = problem.units
    entries = [entry for curves in units.q_curves for entry in units.layout.q[curves.unit]]
    return bool(entries and (units.demand[:, entries].nnz or problem.limits_on_setpoints[:, entries].nnz))


def _origin_objection(polytope: Polytope, stack: Stack) -> str | None:
    if polytope.anchor.problem is not stack.problem:
        return "the polytope was built for another problem"
    if stack.problem.couplings:
        return "no polytope covers a coupling"
    if _curves_act(stack.problem):
        return "no polytope covers a Q that follows a curve of its P"
    return None
