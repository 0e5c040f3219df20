"""Algorithm 1 of the paper: solve over the polytope, run a power flow, update delta, and repeat."""

import warnings

import cvxpy as cp
import numpy as np

from .._model.arrays import Array
from .._restrictions.box import Anchor, feasible_at
from .._restrictions.paper import PaperModel, fixed_point, polytope, split
from .._restrictions.shorten import longest
from .conic import Unbounded
from .expressions import cost_expression, setpoint_variable
from .loop import Prices, StopReason


class Algorithm1:
    prices: Prices | None = None  # the polytope's multipliers say nothing of the net's limits

    def __init__(self, model: PaperModel, delta: float, epsilon: float) -> None:
        self.model, self.delta, self.epsilon = model, delta, epsilon

    def deviation(self, anchor: Anchor) -> float:
        return float(np.abs(self.model.normalised(anchor.V) - 1).max(initial=0.0))

    def step(self, anchor: Anchor) -> tuple[Anchor | None, StopReason | None]:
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

    def _best_in(self, anchor: Anchor, A_ub: Array, b_ub: Array) -> Array | None:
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
        cost = problem.cost
        slopes = cost.on_u.toarray()
        if cost.on_state.any():
            slopes[cost.on_state] += anchor.lu.solve(cost.on_x[cost.on_state].toarray().T, "T").T @ problem.B
        terms = cost.terms(anchor.u, anchor.x) + slopes @ (u - anchor.u)
        program = cp.Problem(cp.Minimize(cost_expression(problem, terms)), constraints)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        if program.status == cp.UNBOUNDED:
            raise Unbounded(np.zeros(len(anchor.u)))
        return None if u.value is None else np.asarray(u.value)

    def _checked(self, anchor: Anchor, u: Array) -> Anchor | None:
        """The theorem knows no loading limits and is unproved for a loaded anchor, so each iterate is tested."""
        u = anchor.problem.units.project(u)
        V = fixed_point(self.model.Z, self.model.load(u))
        if V is None or np.abs(V - 1).max(initial=0.0) > self.delta:
            return None
        found = feasible_at(anchor.problem, u, anchor)
        return found if found is not None and found.cost <= anchor.cost else None
