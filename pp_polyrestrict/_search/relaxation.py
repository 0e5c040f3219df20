"""The second-order cone relaxation of a balanced network.

Each branch has the power S = P + iQ that enters its series impedance, and the squared series current l. With the
squared voltages v, every quantity is linear in these. The relaxation has l v >= |S|^2 in place of the equality, and
forgets that the angles add up to zero around a loop.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .._model.arrays import Array, scaled, sparse
from .._model.problem import Problem, Unbounded
from .solvers.expressions import cost_expression, setpoint_variable


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solution, or none: either because there is none (`infeasible`) or because the solver failed."""

    u: Array | None = None
    y: Array | None = None
    cost: float = np.nan
    bound: float = np.nan  # the cost less what the solver's inexactness may hide
    infeasible: bool = False


def _branch_scale(problem: Problem) -> Array:
    return problem.flow_scale[problem.network.branch_bus]


def _constraints(problem: Problem, within_limits: bool) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """The quantities y, each branch's l, and what ties them."""
    network, branches, demand, at = problem.network, problem.network.branches, problem.demand, problem.quantities
    buses, count, flow, z, tap = (
        len(network),
        len(branches),
        _branch_scale(problem),
        branches.impedance[0],
        branches.tap,
    )
    (start, end), (a, b) = branches.ends, branches.end_terms
    u, constraints = setpoint_variable(problem)
    scale = np.concatenate([np.ones(buses), flow, flow, flow**2, problem.quantity_scale[np.append(at.P, at.Q)]])
    scaled_x = cp.Variable(len(scale))
    x, v = cp.multiply(scale, scaled_x), scaled_x[:buses]
    P, Q, l = buses + np.arange(3 * count).reshape(3, -1)
    exchange, k, nodes = np.arange(buses + 3 * count, len(scale)), np.arange(count), np.arange(buses)

    def rows(*entries: tuple[Array, Array | complex]) -> Any:
        return sparse([(k, column, value + 0j) for column, value in entries], (count, len(scale)))

    # V conj(I) at each end, with that end's voltage and the series current.
    products = [rows((P, tap), (Q, 1j * tap)), rows((P, 1), (Q, 1j), (l, -z))]
    drawn = sparse([(nodes, nodes, network.shunt.conj() + demand.impedance)], (buses, len(scale)))
    squares = []
    for side, product in enumerate(products):
        node = branches.ends[side]
        power = rows((node, a[side].conj())) + scaled(product, b[side].conj())
        drawn = drawn + sparse([(node, k, 1.0)], (buses, count)) @ power
        cross = scaled(product, 2 * a[side] * b[side].conj())
        squares.append((rows((node, np.abs(a[side]) ** 2), (l, np.abs(b[side]) ** 2)) + cross).real @ x)
    fed = (
        np.append(network.held[: len(at.P)], network.held),
        exchange,
        np.append(np.ones(len(at.P)), np.full(len(at.Q), 1j)),
    )
    drawn = drawn - sparse([fed], drawn.shape)
    vm = cp.Variable(buses) if demand.current.any() else np.zeros(buses)
    if isinstance(vm, cp.Variable):
        constraints += [cp.square(vm) <= v, *_above_chord(problem, vm, v, within_limits)]
    for part in (np.real, np.imag):
        balance = part(drawn) @ x + part(problem.units.demand) @ u + cp.multiply(part(demand.current), vm)
        constraints.append(cp.multiply(1 / problem.flow_scale, balance + part(demand.power)) == 0)
    constraints.append(v[network.held] == u[2 * len(problem.units) :])
    if count:
        inner, share = cp.multiply(np.abs(tap) ** -2, v[start]), scaled_x[l]
        drop = rows((P, 2 * z.real), (Q, 2 * z.imag), (l, -(np.abs(z) ** 2))).real
        constraints.append(inner - v[end] == drop @ x)
        constraints.append(cp.SOC(share + inner, cp.vstack([2 * scaled_x[P], 2 * scaled_x[Q], share - inner])))
        constraints += _in_parallel(
            problem, rows((start, 1 / tap.conj()), (P, -tap * z.conj()), (Q, -1j * tap * z.conj())), x
        )
    y = cp.hstack([v, *(squares if count else []), x[exchange], u])
    if within_limits and len(problem.limits):
        size = np.maximum(np.abs(problem.limits.bound), 1.0)
        constraints.append(scaled(problem.limits.C, 1 / size) @ y <= problem.limits.bound / size)
    return y, x[l] if count else cp.Constant(np.zeros(0)), constraints


def _in_parallel(problem: Problem, product: Any, x: cp.Expression) -> list[cp.Constraint]:
    """Branches between the same two buses see the same angle. `product` is each one's V_from conj(V_to), on x."""
    branches = problem.network.branches
    start, end = branches.ends
    # Only the shift is taken out. A ratio's magnitude would scale two branches of opposite direction differently.
    shift = np.exp(1j * np.angle(problem.network.ratio))
    angle = scaled(product, shift[end] / shift[start] * np.where(start > end, -1, 1)).imag
    _, first, pair = np.unique(np.sort(branches.ends, axis=0), return_index=True, return_inverse=True, axis=1)
    other = first[pair.ravel()]
    k = np.flatnonzero((other != np.arange(len(other))) | (start == end))
    size = (np.abs(branches.impedance[0]) * _branch_scale(problem))[k]
    return [scaled(angle[k] - scaled(angle[other[k]], (start != end)[k]), 1 / size) @ x == 0] if len(k) else []


def _above_chord(problem: Problem, vm: cp.Variable, v: cp.Expression, within_limits: bool) -> list[cp.Constraint]:
    """sqrt(v) is concave, so between the voltage limits it lies above its chord."""
    low, high = problem.vm_range
    k = np.flatnonzero(np.isfinite(high) & (high > 0) & within_limits)
    return [vm >= 0] + ([cp.multiply(low[k] + high[k], vm[k]) >= v[k] + low[k] * high[k]] if len(k) else [])


def _solve(problem: Problem, objective: cp.Expression, y: cp.Expression, rows: list[cp.Constraint]) -> Relaxed:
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
            raise Unbounded(np.zeros(len(problem.quantities.u)))
        if status == "Solved" or (status == "AlmostSolved" and (_doubt(data, raw) < 1e-8 or accuracy == 1e-7)):
            program.unpack(chain.invert(raw, inverse))
            found = np.asarray(y.value)
            cost, u = problem.cost(found), problem.units.project(found[problem.quantities.u])
            return Relaxed(u, found, cost, cost - _doubt(data, raw) * problem.cost_range)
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
    y, _, constraints = _constraints(problem, within_limits=True)
    return _solve(problem, cost_expression(problem, problem.cost.terms(y)), y, constraints)


def least_current(problem: Problem, within_limits: bool) -> Relaxed:
    """The point with the least sum of |z| l, which is where the relaxation is most likely to be exact."""
    if problem.network.phases is not None:
        return Relaxed()
    y, l, constraints = _constraints(problem, within_limits)
    weight = np.abs(problem.network.branches.impedance[0])
    size = weight @ _branch_scale(problem) ** 2
    return _solve(problem, weight @ l / size if size else cp.Constant(0.0), y, constraints)
