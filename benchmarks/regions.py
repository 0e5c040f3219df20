"""Regions as constraints in a problem of one's own, beside the linearised DistFlow equations."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.topology as top
import scipy.sparse as sp

import pp_polyrestrict as pr

from .measure import header, row
from .years import simbench_year

CODE = "1-LV-rural2--2-sw"
NOON = 19 * 96 + 48  # of a day in January, in SimBench's quarter-hours
CHARGER_MW = 0.011
SOLVERS = ("CLARABEL", "HIGHS")
REPEATS = 2


@dataclass(frozen=True)
class Night:
    """A car at every second household, from noon to noon."""

    nets: list[pp.pandapowerNet]  # one for each time step
    chargers: np.ndarray  # their rows in net.load
    at_home: np.ndarray  # time steps by cars
    need_mwh: np.ndarray

    @property
    def step_h(self) -> float:
        return 24 / len(self.nets)


@dataclass(frozen=True)
class Model:
    """The chargers' powers in one time step, and what is meant to keep the net within its limits."""

    p_mw: cp.Expression
    constraints: list[cp.Constraint]


def night(steps: int) -> Night:
    """The needs are three times the usual ones, so that the net decides how much of them is met."""
    net, year, _ = simbench_year(CODE)
    net.storage = net.storage.iloc[:0]
    homes = net.load.bus[net.load.profile.str.startswith("H0")].to_numpy()[::2]
    limits = {"min_p_mw": 0.0, "max_p_mw": CHARGER_MW, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    chargers = np.array([pp.create_load(net, bus, 0.0, controllable=True, **limits) for bus in homes])

    rng = np.random.default_rng(1)
    arrival = rng.integers(16, 32, len(homes))
    departure = rng.integers(70, 82, len(homes))
    need_mwh = 3 * rng.uniform(0.012, 0.045, len(homes))
    quarters = np.arange(0, 96, 96 // steps)
    nets = [copy.deepcopy(net) for _ in quarters]
    for one, quarter in zip(nets, quarters, strict=True):
        for (table, column), frame in year.items():
            if table != "storage" and frame.shape[1]:
                one[table].loc[frame.columns, column] = frame.loc[NOON + quarter].to_numpy()
    at_home = (quarters[:, None] >= arrival) & (quarters[:, None] < departure)
    return Night(nets, chargers, at_home, need_mwh)


def lin_dist_flow(net: pp.pandapowerNet, chargers: np.ndarray) -> Model:
    """Baran and Wu's equations without their losses, in MW, on a feeder with one transformer.

    The chargers do not change any Q, so that is known, and each rating is a range of P. That is the cheapest form.
    """
    # Closed switches fuse no buses in this net, so its graph is that of the lines and the transformer.
    graph = top.create_nxgraph(net, calc_branch_impedances=True, branch_impedance_unit="pu", multi=False)
    order = [net.ext_grid.bus.iloc[0]]
    parent = []
    for bus in order:
        children = [other for other in graph[bus] if other not in order]
        order += children
        parent += [bus] * len(children)
    buses = order[1:]
    place = {bus: k for k, bus in enumerate(buses)}
    branches = [graph[above][bus] for above, bus in zip(parent, buses, strict=True)]
    r = np.array([branch["r_pu"] for branch in branches]) / net.sn_mva
    x = np.array([branch["x_pu"] for branch in branches]) / net.sn_mva
    rating = np.array([_rating_mva(net, *branch["key"]) for branch in branches])

    def at_buses(table: str, rows: np.ndarray) -> sp.csr_matrix:
        places = [place[bus] for bus in net[table].bus[rows]]
        return sp.csr_matrix((np.ones(len(rows)), (places, np.arange(len(rows)))), (len(buses), len(rows)))

    fixed = np.zeros(len(buses), complex)
    for table, sign in (("load", 1), ("sgen", -1)):
        rows = net[table].index.difference(chargers if table == "load" else [])
        fixed += sign * at_buses(table, rows) @ (net[table].p_mw + 1j * net[table].q_mvar)[rows].to_numpy()
    below = [k for k, above in enumerate(parent) if above in place]
    above = sp.csr_matrix((np.ones(len(below)), (below, [place[parent[k]] for k in below])), (len(buses),) * 2)
    incidence = (sp.identity(len(buses)) - above).tocsc()
    Q = sp.linalg.spsolve(incidence.T, fixed.imag)
    from_slack = net.ext_grid.vm_pu.iloc[0] ** 2 * np.array([bus not in place for bus in parent])
    most_P = np.sqrt(rating**2 - Q**2)

    p_mw = cp.Variable(len(chargers))
    P = cp.Variable(len(buses))
    v = cp.Variable(len(buses))
    constraints = [
        fixed.real + at_buses("load", chargers) @ p_mw == incidence.T @ P,
        incidence @ v == from_slack - 2 * (cp.multiply(r, P) + x * Q),
        v >= net.bus.min_vm_pu[buses].to_numpy() ** 2,
        v <= net.bus.max_vm_pu[buses].to_numpy() ** 2,
        most_P >= P,
        -most_P <= P,
        p_mw >= 0,
        p_mw <= CHARGER_MW,
    ]
    return Model(p_mw, constraints)


def _rating_mva(net: pp.pandapowerNet, table: str, element: int) -> float:
    branch = net[table].loc[element]
    size = branch.sn_mva if table == "trafo" else 3**0.5 * branch.max_i_ka * net.bus.vn_kv[branch.from_bus]
    return size * branch.max_loading_percent / 100


def region(net: pp.pandapowerNet, chargers: np.ndarray) -> Model:
    own = pr.restriction(net).to_cvxpy()
    return Model(own.p_mw, own.constraints)


def _problem(cars: Night, models: list[Model]) -> cp.Problem:
    """The objective is the largest share of its need that every car can get."""
    p_mw = cp.vstack([model.p_mw for model in models])
    share = cp.Variable()
    own = [p_mw <= CHARGER_MW * cars.at_home, cars.step_h * cp.sum(p_mw, axis=0) >= share * cars.need_mwh]
    return cp.Problem(cp.Maximize(share), [rows for model in models for rows in model.constraints] + own)


def _worst_in_runpp(cars: Night, models: list[Model]) -> tuple[float, float]:
    """The results are the highest loading in percent and the lowest voltage, over the night."""
    loading = 0.0
    vm_pu = np.inf
    for net, model in zip(cars.nets, models, strict=True):
        net = copy.deepcopy(net)
        net.load.loc[cars.chargers, "p_mw"] = model.p_mw.value
        pp.runpp(net, numba=False)
        loading = max(loading, net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
        vm_pu = min(vm_pu, net.res_bus.vm_pu.min())
    return loading, vm_pu


def _timed(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def regions(step_counts: tuple[int, ...] = (24, 96)) -> None:
    """Times are of the processor. That of `solve` includes cvxpy's own work."""
    header(
        "Steps", "Constraints", "Rows", "To build", "Solver", "`solve`", "Share of the need met",
        "Highest loading", "Lowest voltage",
    )  # fmt: skip
    for steps in step_counts:
        cars = night(steps)
        for name, build in (("Linearised DistFlow", lin_dist_flow), ("Regions", region)):
            began = time.process_time()
            models = [build(net, cars.chargers) for net in cars.nets]
            to_build = time.process_time() - began
            for solver in SOLVERS:
                problems = [_problem(cars, models) for _ in range(REPEATS)]
                seconds = min(_timed(lambda one=one, solver=solver: one.solve(solver=solver)) for one in problems)
                rows = sum(constraint.size for constraint in problems[-1].constraints)
                loading, vm_pu = _worst_in_runpp(cars, models)
                share = f"{problems[-1].value:.1%}" if problems[-1].status == "optimal" else problems[-1].status
                times = (f"{to_build:.1f} s", solver, f"{seconds:.2f} s")
                row(steps, name, rows, *times, share, f"{loading:.1f} %", f"{vm_pu:.4f} pu")
