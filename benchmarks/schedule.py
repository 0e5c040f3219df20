"""Schedules: two days of storage and a village's cars against IPOPT, a week against its day, and three phases.

IPOPT gets the exact branch-flow equations of all steps as sparse matrices, through CasADi. It may charge and discharge
at once, which spares it the kink at zero power, and its answer is neither proved nor cross-checked. Both favour it.
"""

import copy
import time
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp

from pp_polyrestrict._adapter import (
    Purpose,
    energy_of_needs,
    idle_outside_needs,
    read_needs,
    read_net,
    read_profiles,
    read_storage,
)
from pp_polyrestrict._equations.choice import formulation_for
from pp_polyrestrict._model.horizon import Horizon
from tests.support.horizons import Case, case33bw_day, ieee_day, simbench_days, village

from .measure import header, measure, row

_TIMES = ("pr.schedule", "IPOPT: read + build + solve", "Ratio", "Ratio, with IPOPT's reading left out")
_COMPARED = (*_TIMES, "Cost", "IPOPT's cost")


@dataclass(frozen=True)
class Solved:
    cost: float
    read_s: float  # from pandapower's tables to each step's arrays, by the package's own reader
    build_s: float
    solve_s: float


def _matrix(matrix) -> ca.DM:
    matrix = sp.csc_matrix(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.DM(matrix)


def _horizon(case: Case, wanted: pd.DataFrame | None) -> Horizon:
    reading = read_net(case.net, Purpose())
    series = read_profiles(reading.columns, case.profiles)
    table = None if wanted is None else read_needs(reading.columns, wanted, series.steps)
    if table is not None:
        series = idle_outside_needs(series, reading.columns, table)
    steps = [reading.source.at(replaced) for replaced in series.replacements(reading.columns)]
    horizon = Horizon([step.problem for step in steps], read_storage(reading.source, series, case.step_h, "initial"))
    return horizon if table is None else replace(horizon, needs=energy_of_needs(steps, table, case.step_h))


def ipopt(case: Case, wanted: pd.DataFrame | None = None) -> Solved:
    """For a radial net with linear costs and loads of constant power."""
    began = time.process_time()
    horizon = _horizon(case, wanted)
    was_read = time.process_time()
    problem, storage, steps = horizon.problem, horizon.storage, len(horizon)
    equations, units, nodes = formulation_for(problem.network)(problem), problem.units, len(problem.network)
    entries, (lower, upper) = horizon.storage_entries.ravel(), horizon.power_range
    u, x = ca.MX.sym("u", len(units.lower)), ca.MX.sym("x", 4 * nodes)
    charge, discharge, energy = (ca.MX.sym(name, len(entries)) for name in ("charge", "discharge", "energy"))
    P, Q, v, l = (x[k * nodes : (k + 1) * nodes] for k in range(4))
    linear, fixed = sp.identity(4 * nodes) - equations.A, equations.on_balances(problem.demand.power)
    efficiency, start = np.tile(storage.efficiency, steps), np.zeros(len(entries))
    start[: len(storage)] = storage.retention * storage.start
    earlier = sp.kron(sp.eye(steps, k=-1), sp.diags(storage.retention))
    equal = ca.vertcat(
        _matrix(linear.tocsr()[: 3 * nodes]) @ x - _matrix(equations.B[: 3 * nodes]) @ u - fixed[: 3 * nodes],
        (l * v - P**2 - Q**2) / problem.flow_scale**2,
    )
    if len(storage):
        stored = energy - _matrix(earlier) @ energy - start - charge * efficiency + discharge / efficiency
        equal = ca.vertcat(equal, u[entries.tolist()] - charge + discharge, stored)
    if len(horizon.needed):
        equal = ca.vertcat(equal, _matrix(horizon.needed.sums) @ u - horizon.needed.wanted)
    on_y, measured = problem.cost.c1 @ problem.cost.C, problem.quantities.measured
    objective = ca.dot(ca.DM(on_y[:measured] @ equations.feeder.measures), x) + ca.dot(ca.DM(on_y[measured:]), u)

    # Voltage limits are bounds on a variable, which IPOPT handles better than rows.
    rows = np.flatnonzero(~np.char.endswith(problem.limits.column, "vm_pu"))
    low, high = np.full((2, 4, nodes), np.inf) * np.array([-1, 1])[:, None, None]
    low[2], high[2] = np.square(problem.vm_range / np.abs(problem.network.ratio))
    variables = ca.vertcat(u, x, charge, discharge, energy)
    model = {"x": variables, "f": objective, "g": ca.vertcat(equal, _matrix(equations.C[rows]) @ x)}
    quiet = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}
    solver = ca.nlpsol("schedule", "ipopt", model, {"print_time": False, "ipopt": quiet})
    built = time.process_time()

    idle, none = equations.power_flow(units.idle(units.upper)), np.zeros(len(entries))
    found = solver(
        x0=np.concatenate([idle.u, idle.x, none, none, np.tile(storage.start, steps)]),
        lbx=np.concatenate([units.lower, low.ravel(), none, none, storage.least.ravel()]),
        ubx=np.concatenate([units.upper, high.ravel(), upper.ravel(), -lower.ravel(), storage.most.ravel()]),
        lbg=np.concatenate([np.zeros(equal.numel()), np.full(len(rows), -np.inf)]),
        ubg=np.concatenate([np.zeros(equal.numel()), problem.limits.bound[rows]]),
    )
    solve_s, (u_found, x_found, _) = (
        time.process_time() - built,
        np.split(np.ravel(found["x"]), np.cumsum([len(idle.u), len(idle.x)])),
    )
    cost = problem.cost(np.concatenate([equations.feeder.measures @ x_found, u_found])) * case.step_h
    return Solved(cost if solver.stats()["success"] else np.nan, was_read - began, built - was_read, solve_s)


def _against_ipopt(name: str, case: Case, wanted: pd.DataFrame | None = None) -> None:
    ours = measure(partial(case.schedule, energy_needs=wanted))
    peer = min((ipopt(case, wanted) for _ in range(3)), key=lambda run: run.read_s + run.build_s + run.solve_s)
    own_s = peer.build_s + peer.solve_s
    parts = f"{peer.read_s:.2f} + {peer.build_s:.2f} + {peer.solve_s:.2f} s"
    ratios = (f"{ours.seconds / seconds:.2f}" for seconds in (peer.read_s + own_s, own_s))
    row(name, f"{ours.seconds:.2f} s", parts, *ratios, f"{ours.value.cost:.4f}", f"{peer.cost:.4f}")


def needs() -> None:
    header("Day", *_COMPARED)
    _against_ipopt("46 cars in a SimBench village, 96 quarter hours", *village())

    case, wanted = ieee_day()
    plain = partial(pp.runpp_3ph, copy.deepcopy(case.net))
    plain()  # numba compiles
    unit = measure(plain).seconds
    run = measure(partial(case.schedule, energy_needs=wanted, three_phase=True), repeats=1)
    header("Three phases", "Steps", "Time", "In calls of pp.runpp_3ph", "Added memory")
    name = f"{len(wanted)} cars on the IEEE European LV feeder"
    row(name, len(run.value.steps), f"{run.seconds:.1f} s", f"{run.seconds / unit:.0f}", f"{run.megabytes:.0f} MB")


def schedule() -> None:
    day = simbench_days(1)
    header("Day", *_COMPARED)
    _against_ipopt("case33bw, 24 hours", case33bw_day())
    _against_ipopt("SimBench LV, 96 quarter hours", day)

    header("SimBench LV", "Steps", "Time", "Times the day's", "Added memory")
    runs = {"day": measure(day.schedule), "week": measure(simbench_days(7).schedule)}
    for name, run in runs.items():
        ratio = f"{run.seconds / runs['day'].seconds:.1f}"
        row(name, len(run.value.steps), f"{run.seconds:.2f} s", ratio, f"{run.megabytes:.0f} MB")
