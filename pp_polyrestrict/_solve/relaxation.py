"""The second-order cone relaxation: l >= (P^2 + Q^2) / v in place of the equality."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .._model.arrays import Array, scaled
from .._model.problem import Problem
from .conic import Unbounded
from .expressions import cost_expression, setpoint_variable


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solution, or none: either because there is none (`infeasible`) or because the solver failed."""

    u: Array | None = None
    x: Array | None = None
    cost: float = np.nan
    bound: float = np.nan  # the cost less what the solver's inexactness may hide
    infeasible: bool = False


def _constraints(problem: Problem, within_limits: bool) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    nodes, flow = len(problem.feeder), problem.flow_scale
    u, constraints = setpoint_variable(problem)
    scale = np.concatenate([flow, flow, np.ones(nodes), flow**2])
    state = cp.Variable(4 * nodes)
    x = cp.multiply(scale, state)
    P, Q, v, l = (state[k * nodes : (k + 1) * nodes] for k in range(4))
    right = problem.A @ x + problem.B @ u + problem.fixed(0.0)
    if problem.demand.current.any():
        vm = cp.Variable(nodes)
        constraints += [cp.square(vm) <= v, *_above_chord(problem, vm, v, within_limits)]
        current = problem.demand.current
        right = right + cp.hstack([cp.multiply(current.real, vm), cp.multiply(current.imag, vm), np.zeros(2 * nodes)])
    constraints.append(cp.multiply(1 / scale, x - right)[: 3 * nodes] == 0)
    k = problem.feeder.tree.children
    constraints.append(l[problem.feeder.tree.roots] == 0)
    if len(k):
        constraints.append(cp.SOC(l[k] + v[k], cp.vstack([2 * P[k], 2 * Q[k], l[k] - v[k]])))
    if within_limits and len(problem.limits):
        size = np.maximum(np.abs(problem.limits.bound), 1.0)
        constraints.append(scaled(problem.limits.C, 1 / size) @ x <= problem.limits.bound / size)
    return u, x, constraints


def _above_chord(problem: Problem, vm: cp.Variable, v: cp.Expression, within_limits: bool) -> list[cp.Constraint]:
    """sqrt(v) is concave, so between the voltage limits it lies above its chord."""
    low, high = problem.vm_range
    k = np.flatnonzero(np.isfinite(high) & (high > 0) & within_limits)
    return [vm >= 0] + ([cp.multiply(low[k] + high[k], vm[k]) >= v[k] + low[k] * high[k]] if len(k) else [])


def _solve(
    problem: Problem, objective: cp.Expression, u: cp.Expression, x: cp.Expression, rows: list[cp.Constraint]
) -> Relaxed:
    """For an objective in units of the problem's `cost_range`, the result's `bound` is on the cost."""
    program = cp.Problem(cp.Minimize(objective), rows)
    data, chain, inverse = program.get_problem_data(cp.CLARABEL, solver_opts={})
    for accuracy in (1e-11, 1e-9, 1e-7):
        options = {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
        raw = chain.solve_via_data(program, data, solver_opts=options)
        status = str(raw.status)
        if status == "PrimalInfeasible":
            return Relaxed(infeasible=True)
        if status == "DualInfeasible":
            raise Unbounded(np.zeros(u.size))
        if status == "Solved" or (status == "AlmostSolved" and (_doubt(data, raw) < 1e-8 or accuracy == 1e-7)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.unpack_results(raw, chain, inverse)
            found, state = np.asarray(u.value), np.asarray(x.value)
            cost = problem.cost(found, state)
            return Relaxed(problem.units.project(found), state, cost, cost - _doubt(data, raw) * problem.cost_range)
    return Relaxed()


def _doubt(data: dict[str, Any], raw: Any) -> float:
    """How far below the solver's objective the optimum can lie, by weak duality.

    The dual point misses its equation a little. That is charged at each variable's size, which the scaling puts near 1.
    """
    y, z = np.array(raw.x), np.array(raw.z)
    gradient = data["c"] + (data["P"] @ y if "P" in data else 0.0)
    return float(gradient @ y + data["b"] @ z + np.abs(gradient + data["A"].T @ z) @ np.maximum(np.abs(y), 1.0))


def least_cost(problem: Problem) -> Relaxed:
    """No feasible point costs less than this."""
    u, x, constraints = _constraints(problem, within_limits=True)
    return _solve(problem, cost_expression(problem, problem.cost.terms(u, x)), u, x, constraints)


def least_current(problem: Problem, within_limits: bool) -> Relaxed:
    """The point with the least sum of |z| l, which is where the relaxation is most likely to be exact."""
    u, x, constraints = _constraints(problem, within_limits)
    weight, l = np.abs(problem.feeder.z), problem.blocks[3]
    return _solve(problem, weight @ x[l] / (weight @ problem.state_scale[l] or 1.0), u, x, constraints)
