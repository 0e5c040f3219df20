"""Algorithm 1 of the paper: solve over the polytope, run a power flow, update delta, and repeat."""

import cvxpy as cp
import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array
from .._model.problem import Unbounded
from .._proofs import feasible_point
from .._search.run import Budget, Iterate, Run, StopReason
from .._search.shorten import longest
from .._search.solvers.expressions import cost_expression, setpoint_variable
from .restriction import PaperModel, fixed_point, polytope, split


class Algorithm1:
    def __init__(self, model: PaperModel, delta: float, epsilon: float) -> None:
        self.model, self.delta, self.epsilon = model, delta, epsilon

    def deviation(self, anchor: Point) -> float:
        return float(np.abs(self.model.normalised(anchor.V) - 1).max(initial=0.0))

    def run(self, anchor: Point, budget: Budget) -> Run:
        """The polytope's multipliers say nothing of the net's limits, so the run has no prices."""
        iterates, reason = (
            [Iterate.at(anchor)],
            None if len(anchor.problem.units.free) else StopReason.NOTHING_TO_CONTROL,
        )
        while reason is None and (reason := budget.spent()) is None:
            found, reason = self.step(anchor)
            if found is not None:
                budget.iterations -= 1
                iterates.append(Iterate.at(anchor := found))
        return Run(tuple(iterates), anchor, reason)

    def step(self, anchor: Point) -> tuple[Point | None, StopReason | None]:
        # Line 6, with the new voltages as the paper's text has it.
        delta = self.delta - self.deviation(anchor)
        # Lines 3 and 4.
        A_ub, b_ub = polytope(self.model.ABC, self.model.normalised(anchor.V), self.model.load(anchor.u), delta)
        u = self._best_in(anchor, A_ub, b_ub) if delta > 0 else None
        if u is None:
            return None, StopReason.STALLED
        # Line 5.
        share, found = longest(lambda share: self._checked(anchor, anchor.u + share * (u - anchor.u)))
        if found is None:
            arrived = np.allclose(u, anchor.u, rtol=0, atol=1e-6 * anchor.problem.unit_scale.max())
            return None, StopReason.CONVERGED if arrived else StopReason.STALLED
        # Line 2, multiplied out because the cost starts at 0.
        if abs(found.cost - anchor.cost) > self.epsilon * abs(anchor.cost):
            return found, None
        return found, StopReason.CONVERGED if share > 0.99 else StopReason.STALLED

    def _best_in(self, anchor: Point, A_ub: Array, b_ub: Array) -> Array | None:
        problem, model = anchor.problem, self.model
        u, constraints = setpoint_variable(problem)
        # Only the nodes with a unit need variables. The others' part of s~ is known.
        moved = np.flatnonzero(abs(model.of_setpoints @ problem.units.basis).sum(axis=1))
        if len(moved):
            columns = (moved + len(model.nodes) * np.arange(4)[:, None]).ravel()
            known = split(model.load(anchor.u))
            known[columns] = 0.0
            scale = problem.flow_scale[model.nodes[moved]]
            s_tilde = cp.Variable((4, len(moved)), nonneg=True)
            for k, part in enumerate((np.real, np.imag)):
                load = part(model.fixed[moved]) + part(model.of_setpoints[moved].toarray()) @ u
                constraints.append(s_tilde[k] - s_tilde[k + 2] == load / scale)
            constraints.append(A_ub[:, columns] * np.tile(scale, 4) @ cp.vec(s_tilde, order="C") <= b_ub - A_ub @ known)
        # The polytope has no variable for the grid exchange, so a cost on that is linearised at the anchor.
        terms = problem.cost.terms(anchor.y) + anchor.gradient(problem.cost.transposed.toarray()).T @ (u - anchor.u)
        program = cp.Problem(cp.Minimize(cost_expression(problem, terms)), constraints)
        # Solved by hand, since cvxpy would warn of an inaccurate answer, which the test below makes harmless.
        data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts={})
        solution = chain.invert(chain.solve_via_data(program, data, solver_opts={}), inverse)
        if solution.status == cp.UNBOUNDED:
            raise Unbounded(np.zeros(len(anchor.u)))
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return None
        program.unpack(solution)
        return np.asarray(u.value)

    def _checked(self, anchor: Point, u: Array) -> Point | None:
        """The theorem knows no loading limits and is unproved for a loaded anchor, so each iterate is tested."""
        u = anchor.problem.units.project(u)
        V = fixed_point(self.model.Z, self.model.load(u))
        if V is None or np.abs(V - 1).max(initial=0.0) > self.delta:
            return None
        found = feasible_point(anchor.formulation, u, anchor)
        return found if found is not None and found.cost <= anchor.cost else None
