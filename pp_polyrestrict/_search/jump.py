"""A jump: one step that goes all the way to a local optimum of the exact equations, by the interior-point method.

The points on its way need be neither feasible nor power flows, so no narrow valley slows it. Like any other step it is
only a proposal. The power flow is run at its set-points, and becomes an iterate only once it is proved.
"""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from .._equations.exact import has_exact_equations
from .._equations.interface import Formulation, Point
from .._model.arrays import Reals
from .._model.problem import Problem
from .._proofs import estimated_excess, is_feasible
from . import trace
from .program.exact import Optimum, solve_exactly
from .state import State, has_finite_excess

PHASE = "jump"

# A search that is handed a point has no use for the jump that has already led to it.
_optimum_at: WeakKeyDictionary[Point, Optimum] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Jump:
    """What the method has found, and the power flow at its set-points, if there is one."""

    optimum: Optimum
    point: Point | None

    @property
    def is_feasible(self) -> bool:
        return self.point is not None and is_feasible(self.point)

    def confirms(self, state: State, tolerance: float) -> bool:
        """Return whether the state is as cheap as this optimum, to the tolerance, and no cheaper."""
        distance = abs(state.point.cost - state.point.problem.cost(self.optimum.y)) + self.optimum.gap
        return self.optimum.prices is not None and distance <= state.negligible(tolerance)

    def promises_more(self, state: State, tolerance: float) -> bool:
        """Return whether this optimum is cheaper than the state, by more than the tolerance."""
        cost = state.point.problem.cost(self.optimum.y)
        return self.optimum.prices is not None and cost < state.point.cost - state.negligible(tolerance)

    def landing(self, state: State) -> State:
        """Return the state after the jump, or the same one unless it ends feasible and no dearer."""
        if self.point is None or not self.is_feasible or self.point.cost > state.point.cost:
            return state
        moved = state if self.point is state.point else state.move_to(self.point)
        return replace(moved, prices=self.optimum.prices, working=None)


def can_jump(problem: Problem) -> bool:
    return has_exact_equations(problem) and not problem.couplings and len(problem.units.free) > 0


def can_jump_to_optimum(problem: Problem) -> bool:
    """Return whether a jump sees the whole problem. Of uncertainty it sees only the margins at its start."""
    return can_jump(problem) and problem.uncertain is None


def begins_with_jump(problem: Problem) -> bool:
    """Return whether gens hold voltages. Their limits on Q then bend so sharply that the steps of the loop creep."""
    network = problem.network
    return len(network.held) > len(network.tree.roots) and can_jump(problem)


def jump(formulation: Formulation, near: Point | None = None, deadline: float = math.inf) -> Jump | None:
    """Jump from a power flow, or else from a flat start. Return None if the method fails."""
    margin: Reals | float = 0.0
    if near is not None and has_finite_excess(near):
        margin = estimated_excess(near) - near.values
    optimum = solve_exactly(formulation.problem, near, margin, deadline)
    if optimum is None:
        trace.note(PHASE, "the interior-point method found no optimum")
        return None
    point = _power_flow(formulation, optimum, near)
    if point is None:
        trace.note(PHASE, "no power flow was found at its set-points")
        return Jump(optimum, None)
    trace.step(PHASE, "found the least excess" if optimum.prices is None else "found an optimum", point)
    _optimum_at[point] = optimum
    return Jump(optimum, point)


def earlier_jump(point: Point) -> Jump | None:
    """Return the jump that has led to this point, if one has."""
    return Jump(_optimum_at[point], point) if point in _optimum_at else None


def _power_flow(formulation: Formulation, optimum: Optimum, near: Point | None) -> Point | None:
    """Find the solution that a plain power flow leads to, which the method's own need not be."""
    problem = formulation.problem
    point = formulation.power_flow(optimum.snapped, near)
    u = problem.units.project(optimum.y[problem.quantities.u])
    if point is None and near is None:
        point = formulation.power_flow(optimum.snapped, formulation.point_at(u, optimum.V, optimum.y))
    if point is None or optimum.prices is None or is_feasible(point):
        return point
    return formulation.power_flow(u, point)
