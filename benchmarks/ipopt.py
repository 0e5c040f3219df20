"""IPOPT on the exact AC problem, through CasADi, for nets with linear costs.

It gets the branch-flow equations of the package's own model, which suit a radial net better than the polar form, and
its time for reading the net is left out. Both choices favour IPOPT.
"""

import time
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_polyrestrict._adapter.read.reading import read
from pp_polyrestrict._adapter.write.setpoints import setpoint_table
from pp_polyrestrict._formulations.branch_flow.sweep import power_flow


@dataclass(frozen=True)
class Solved:
    setpoints: pd.DataFrame | None
    cost: float
    build_s: float
    solve_s: float


def _matrix(matrix) -> ca.DM:
    matrix = sp.csc_matrix(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.DM(matrix)


def solve(net) -> Solved:
    reading = read(net)
    problem, units, cost = reading.problem, reading.problem.units, reading.problem.cost
    nodes, began = len(problem.feeder), time.perf_counter()
    u, x = ca.MX.sym("u", len(units.lower)), ca.MX.sym("x", 4 * nodes)
    P, Q, v, l = (x[k * nodes : (k + 1) * nodes] for k in range(4))
    linear = (sp.identity(4 * nodes) - problem.A).tocsr()[: 3 * nodes]
    balance = _matrix(linear) @ x - _matrix(problem.B[: 3 * nodes]) @ u - problem.fixed(0.0)[: 3 * nodes]
    current = (l * v - P**2 - Q**2) / problem.flow_scale**2
    objective = ca.dot(ca.DM(cost.c1 @ cost.on_u), u) + ca.dot(ca.DM(cost.c1 @ cost.on_x), x)

    # Voltage limits are bounds on a variable, which IPOPT handles better than rows.
    rows = np.flatnonzero(~np.char.endswith(problem.limits.column, "vm_pu"))
    low, high = np.full((2, 4, nodes), np.inf) * np.array([-1, 1])[:, None, None]
    low[2], high[2] = np.square(problem.vm_range)
    constraints = ca.vertcat(balance, current, _matrix(problem.limits.C[rows]) @ x)
    options = {
        "print_time": False,
        "expand": False,
        "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0},
    }
    solver = ca.nlpsol("opf", "ipopt", {"x": ca.vertcat(u, x), "f": objective, "g": constraints}, options)
    built = time.perf_counter()

    start = units.idle(reading.present)
    found = solver(
        x0=np.concatenate([start, power_flow(problem, start)[1]]),
        lbx=np.concatenate([units.lower, low.ravel()]),
        ubx=np.concatenate([units.upper, high.ravel()]),
        lbg=np.concatenate([np.zeros(4 * nodes), np.full(len(rows), -np.inf)]),
        ubg=np.concatenate([np.zeros(4 * nodes), problem.limits.bound[rows]]),
    )
    times = built - began, time.perf_counter() - built
    if not solver.stats()["success"]:
        return Solved(None, np.nan, *times)
    u_found, x_found = np.split(np.ravel(found["x"]), [len(start)])
    return Solved(setpoint_table(reading, u_found, x_found), cost(u_found, x_found), *times)
