"""Typical sizes of a problem's numbers. They scale the programs, and no proof depends on their being right."""

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Reals, absolute, sum_at
from .limits import LimitKind

if TYPE_CHECKING:
    from .problem import Problem

VOLTAGE_SCALE = 0.1  # of a change in a squared voltage: that of a band of 5 %


def unit_scale(problem: "Problem") -> Reals:
    units, capacity = problem.units, problem.network.capacity
    size = np.maximum(np.abs(units.lower), np.abs(units.upper))
    weakest = capacity[np.isfinite(capacity)].min(initial=1e3 / problem.network.base_mva)
    capacity = np.where(np.isfinite(capacity), capacity, np.abs(problem.demand.power).sum() + weakest)
    p, q = (np.minimum(size[entries], capacity[units.node]) for entries in (units.layout.p, units.layout.q))
    return units.layout.join(p, q, VOLTAGE_SCALE)


def flow_scale(problem: "Problem") -> Reals:
    network, demand, limits, size = problem.network, problem.demand, problem.limits, len(problem.network)
    drawn = np.abs(demand.power) + np.abs(demand.current) + np.abs(demand.impedance)
    own = sum_at(network.port_bus, drawn + absolute(problem.units.demand) @ problem.unit_scale, size)
    charging = sum_at(network.branches.ends.ravel(), network.branches.end_shunt.ravel(), len(network.shunt))
    flow = network.tree.below(own + np.abs(network.shunt + charging)[:size])
    if network.closes_loop.any() or len(network.held) > len(network.tree.roots):
        # Power can then pass through a bus on its way to any other.
        flow = np.maximum(flow, 0.05 * flow[network.tree.roots][network.tree.island])
    # A loading row is about (l / rating^2 - 1) / 2.
    rows, per_l = np.flatnonzero(limits.kind == LimitKind.LOADING), np.zeros(size)
    np.maximum.at(per_l, limits.node[rows], limits.C.data[limits.C.indptr[rows]])
    rating = np.divide(0.5, per_l, out=np.full(size, np.inf), where=per_l > 0) ** 0.5
    flow = np.minimum(flow, np.minimum(2 * network.capacity, 2 * rating))
    return np.maximum(flow, 1e-6 * flow.max() or 1e-3 / network.base_mva)


def quantity_scale(problem: "Problem") -> Reals:
    network, flow = problem.network, problem.flow_scale
    exchange = flow[network.port_bus[network.held]]
    voltages, currents = np.full(len(network.voltage_bus), VOLTAGE_SCALE), flow[network.current_bus] ** 2
    if network.phases is not None:  # a stiff source keeps its other sequences small
        draw = network.phases.source_draw.tocoo()
        voltages[draw.col] = np.minimum(VOLTAGE_SCALE, (exchange[draw.row] / np.abs(draw.data)) ** 2)
    return np.concatenate([voltages, currents, exchange[: len(network.tree.roots)], exchange, problem.unit_scale])


def cost_range(problem: "Problem") -> float:
    cost, size = problem.cost, problem.term_scale
    return float(np.abs(cost.c1) @ size + cost.c2 @ size**2 + np.abs(cost.lines.slope) @ size[cost.lines.term]) or 1.0
