"""Algorithm 1 of the paper: solve over the polytope, run a power flow, update delta, and repeat."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .._equations.interface import Point
from .._model.arrays import Complexes, Reals
from .._model.problem import Unbounded
from .._proofs import feasible_point
from .._search.run import Budget, Iterate, Run, StopReason
from .._search.shorten import shorten
from .expressions import cost_expression, setpoint_variable
from .restriction import SPLIT_NAMES, PaperModel, Theorem, fixed_point, split

_SAME_POINT = 1e-6  # of the largest set-point's typical size: about the solver's accuracy
_WHOLE_STEP = 0.99  # a step that is cut shorter than this has met a limit which the polytope does not know


@dataclass(frozen=True, eq=False)
class Iteration:
    """The outcome of one pass through the algorithm's loop."""

    point: Point | None  # the next iterate, if one was proved
    stop_reason: StopReason | None  # None if the loop goes on


@dataclass(frozen=True, eq=False)
class Algorithm1:
    """`delta` bounds the distance from the no-load voltage, and `epsilon` is the relative change at which it stops."""

    model: PaperModel
    delta: float
    epsilon: float

    def deviation(self, V: Complexes) -> float:
        """The result is the largest distance of these voltages from the no-load ones."""
        return _distance_from_one(self.model.normalised(V))

    def run(self, start: Point, budget: Budget) -> Run:
        """Iterate from a feasible start. The polytope's multipliers are no prices of limits, so the run has none."""
        iterates = [Iterate(start)]
        stop_reason = budget.spent() if len(start.problem.units.free) else StopReason.NOTHING_TO_CONTROL
        while stop_reason is None:
            iteration = self._iterate(iterates[-1].point)
            if iteration.point is not None:
                iterates.append(Iterate(iteration.point))
                budget.count_step(iteration.point.cost)
            stop_reason = iteration.stop_reason or budget.spent()
        return Run(tuple(iterates), iterates[-1].point, stop_reason)

    def _iterate(self, anchor: Point) -> Iteration:
        # Line 6, with the new voltages as the paper's text has it.
        delta = self.delta - self.deviation(anchor.V)
        # Lines 3 and 4.
        u = self._optimum_in(self.model.theorem_around(anchor, delta), anchor) if delta > 0 else None
        if u is None:
            return Iteration(None, StopReason.STALLED)
        # Line 5.
        step = u - anchor.u
        found = shorten(lambda share: self._proved_iterate(anchor, anchor.u + share * step))
        if found is None:
            has_arrived = np.abs(step).max() <= _SAME_POINT * anchor.problem.unit_scale.max()
            return Iteration(None, StopReason.CONVERGED if has_arrived else StopReason.STALLED)
        # Line 2, multiplied out because the cost starts at 0.
        if abs(found.value.cost - anchor.cost) > self.epsilon * abs(anchor.cost):
            return Iteration(found.value, None)
        return Iteration(found.value, StopReason.CONVERGED if found.share > _WHOLE_STEP else StopReason.STALLED)

    def _optimum_in(self, theorem: Theorem, anchor: Point) -> Reals | None:
        """Propose the cheapest set-points in the theorem's polytope. None if the solver finds none."""
        problem = anchor.problem
        u, constraints = setpoint_variable(problem)
        constraints += self._polytope_constraints(theorem, anchor, u)
        # The polytope has no variable for the grid exchange, so a cost on that is linearised at the anchor.
        slopes = anchor.gradient(problem.cost.transposed.toarray()).T
        terms = problem.cost.terms(anchor.y) + slopes @ (u - anchor.u)
        program = cp.Problem(cp.Minimize(cost_expression(problem, terms)), constraints)

        # cvxpy's own solve would warn of an inaccurate answer, which the proof of each iterate makes harmless.
        data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts={})
        solution = chain.invert(chain.solve_via_data(program, data, solver_opts={}), inverse)
        if solution.status == cp.UNBOUNDED:
            raise Unbounded(np.zeros(len(anchor.u)))
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return None
        program.unpack(solution)
        return np.asarray(u.value)

    def _polytope_constraints(self, theorem: Theorem, anchor: Point, u: cp.Expression) -> list[cp.Constraint]:
        """These say A_ub s~ <= b_ub. Only the nodes with a unit need variables, as the others' part of s~ is known."""
        model = self.model
        problem = anchor.problem
        moved = np.flatnonzero(abs(model.of_setpoints @ problem.units.basis).sum(axis=1))
        if not len(moved):
            return []
        blocks = len(SPLIT_NAMES)
        columns = (moved + len(model.nodes) * np.arange(blocks)[:, None]).ravel()
        known = split(model.load(anchor.u))
        known[columns] = 0.0

        scale = problem.flow_scale[model.nodes[moved]]
        s_tilde = cp.Variable((blocks, len(moved)), nonneg=True)
        pc, qc, pg, qg = (s_tilde[block] for block in range(blocks))
        fixed = model.fixed[moved]
        of_setpoints = model.of_setpoints[moved].toarray()
        A = theorem.A_ub[:, columns] * np.tile(scale, blocks)
        return [
            pc - pg == (fixed.real + of_setpoints.real @ u) / scale,
            qc - qg == (fixed.imag + of_setpoints.imag @ u) / scale,
            A @ cp.vec(s_tilde, order="C") <= theorem.b_ub - theorem.A_ub @ known,
        ]

    def _proved_iterate(self, anchor: Point, u: Reals) -> Point | None:
        """The theorem knows no loading limits and is unproved for a loaded anchor, so each iterate is tested."""
        u = anchor.problem.units.project(u)
        V = fixed_point(self.model.Z, self.model.load(u))
        if V is None or _distance_from_one(V) > self.delta:
            return None
        found = feasible_point(anchor.formulation, u, anchor)
        return found if found is not None and found.cost <= anchor.cost else None


def _distance_from_one(V: Complexes) -> float:
    return float(np.abs(V - 1).max(initial=0.0))
