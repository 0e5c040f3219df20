"""IPOPT on the exact AC problem, through CasADi, for nets with polynomial costs and loads of constant power.

A radial net gets the branch-flow equations, and any other net rectangular voltages and branch currents. Both suit a
distribution net better than the polar form. The time for reading the net is left out, which also favours IPOPT.
"""

import time
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_polyrestrict._adapter.read.reading import Purpose, read_net
from pp_polyrestrict._adapter.write.setpoints import setpoint_table
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._equations.radial.formulation import BranchFlow
from pp_polyrestrict._model.stack import stack


@dataclass(frozen=True)
class Solved:
    setpoints: pd.DataFrame | None
    cost: float
    build_s: float
    solve_s: float


@dataclass(frozen=True)
class Equations:
    x: ca.MX
    start: np.ndarray
    bounds: np.ndarray
    residual: ca.MX
    measured: ca.MX  # the quantities, but for the set-points
    rows: np.ndarray  # the limits that are not among the bounds


def _matrix(matrix) -> ca.DM:
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.DM(matrix)


def _branch_flow(point, u) -> Equations:
    problem, equations, nodes = point.problem, point.formulation, len(point.V)
    x = ca.MX.sym("x", 4 * nodes)
    P, Q, v, l = ca.vertsplit(x, nodes)
    linear, fixed = (sp.identity(4 * nodes) - equations.A).tocsr(), equations.on_balances(problem.demand.power)
    balance = _matrix(linear[: 3 * nodes]) @ x - _matrix(equations.B[: 3 * nodes]) @ u - fixed[: 3 * nodes]
    residual = ca.vertcat(balance, (l * v - P**2 - Q**2) / problem.flow_scale**2)
    # Voltage limits are bounds on a variable, which IPOPT handles better than rows.
    bounds = np.full((2, 4, nodes), np.inf) * np.array([-1, 1])[:, None, None]
    bounds[:, 2] = np.square(problem.vm_range / np.abs(problem.network.ratio))
    rows = np.flatnonzero(~np.char.endswith(problem.limits.column, "vm_pu"))
    return Equations(x, point.x, bounds.reshape(2, -1), residual, _matrix(equations.feeder.measures) @ x, rows)


def _nodal(point, u) -> Equations:
    problem, network, at = point.problem, point.problem.network, point.problem.quantities
    branches, nodes, held = network.branches, len(point.V), network.held
    (a, b), (start, end), count = branches.end_terms, branches.ends, len(branches)
    phasors = np.append(point.V, (point.V[start] / branches.tap - point.V[end]) / branches.impedance[0])
    x = ca.MX.sym("x", 2 * len(phasors) + len(at.P) + len(at.Q))
    state, P, Q = ca.vertsplit(x, np.cumsum([0, 2 * len(phasors), len(at.P), len(at.Q)]).tolist())

    def times(matrix):
        return (_matrix(sp.hstack(pair)) @ state for pair in ((matrix.real, -matrix.imag), (matrix.imag, matrix.real)))

    V, I = sp.eye(nodes, nodes + count, format="csr"), sp.eye(count, nodes + count, nodes, format="csr")
    ends = sp.diags(a.ravel()) @ V[branches.ends.ravel()] + sp.diags(b.ravel()) @ sp.vstack([I, I])
    taken = V[branches.ends.ravel(), :nodes].T @ ends + sp.diags(network.shunt) @ V
    drop = sp.diags(1 / branches.tap) @ V[start] - V[end] - sp.diags(branches.impedance[0]) @ I
    (e, f), (real, imaginary), (end_real, end_imaginary) = times(V), times(taken), times(ends)
    power, units, v = problem.demand.power, problem.units.demand, e**2 + f**2
    active = (
        e * real + f * imaginary + power.real + _matrix(units.real) @ u - _matrix(V[held[: len(at.P)], :nodes].T) @ P
    )
    reactive = f * real - e * imaginary + power.imag + _matrix(units.imag) @ u - _matrix(V[held, :nodes].T) @ Q
    _, angle = times(sp.diags(np.exp(-1j * network.slack_angle)) @ V[network.tree.roots])
    residual = ca.vertcat(
        active, reactive, *times(drop), angle, v[held.tolist()] - u[problem.units.layout.held.tolist()]
    )
    first = np.concatenate([phasors.real, phasors.imag, point.y[at.P], point.y[at.Q]])
    measured, bounds = ca.vertcat(v, end_real**2 + end_imaginary**2, P, Q), np.outer([-np.inf, np.inf], 1 + 0 * first)
    return Equations(x, first, bounds, residual, measured, np.arange(len(problem.limits)))


def solve(net) -> Solved:
    reading = read_net(net, Purpose())
    return _solve(reading, reading.formulation, reading.present, slice(None))


def solve_for_all(nets) -> Solved:
    """One copy of the equations for each net, with the same set-points in all, and the cost of the first."""
    readings = [read_net(net, Purpose(holding="always")) for net in nets]
    whole = stack([reading.problem for reading in readings], weights=np.eye(len(nets))[0])
    present = whole.u_entries.join([reading.present for reading in readings])
    return _solve(readings[0], formulate(whole.problem), present, whole.y_entries[0])


def _solve(reading, formulation, present, own_entries) -> Solved:
    """`own_entries` are the reading's entries of y."""
    problem, units, cost = formulation.problem, formulation.problem.units, formulation.problem.cost
    point = formulation.power_flow(units.idle(present)) or formulation.power_flow(present)
    began, u = time.process_time(), ca.MX.sym("u", len(units.lower))
    equations = (_branch_flow if isinstance(formulation, BranchFlow) else _nodal)(point, u)
    y, variables, equalities = ca.vertcat(equations.measured, u), ca.vertcat(u, equations.x), equations.residual.numel()
    terms = _matrix(cost.C) @ y + cost.offset
    objective = ca.dot(ca.DM(cost.c1), terms) + (ca.dot(ca.DM(cost.c2), terms**2) if cost.c2.any() else 0.0)
    constraints = ca.vertcat(equations.residual, _matrix(problem.limits.C[equations.rows]) @ y)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}}
    solver = ca.nlpsol("opf", "ipopt", {"x": variables, "f": objective, "g": constraints}, options)
    built = time.process_time()

    found = solver(
        x0=np.concatenate([point.u, equations.start]),
        lbx=np.concatenate([units.lower, equations.bounds[0]]),
        ubx=np.concatenate([units.upper, equations.bounds[1]]),
        lbg=np.concatenate([np.zeros(equalities), np.full(len(equations.rows), -np.inf)]),
        ubg=np.concatenate([np.zeros(equalities), problem.limits.bound[equations.rows]]),
    )
    times = built - began, time.process_time() - built
    if not solver.stats()["success"]:
        return Solved(None, np.nan, *times)
    answer = np.ravel(ca.Function("y", [variables], [y])(found["x"]))
    return Solved(setpoint_table(reading, answer[own_entries]), cost(answer), *times)
