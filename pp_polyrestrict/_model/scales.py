"""Typical sizes of a problem's numbers. They scale the programs, and no proof depends on their being right."""

from typing import TYPE_CHECKING

import numpy as np

from .arrays import Reals, absolute, sum_at
from .limits import LimitKind

if TYPE_CHECKING:
    from .problem import Problem

VOLTAGE_SCALE = 0.1  # of a change in a squared voltage: that of a band of 5 %
_STRONG_BUS_MVA = 1e3  # stands in for the capacity where no bus has an impedance before it
_IDLE_NET_MVA = 1e-3  # stands in for the flows of a net in which nothing is drawn
# Of the power that could pass through a bus on its way elsewhere. A solver copes with a scale that is this far off.
_THROUGH_SHARE = 0.05
_OVERLOAD = 2.0  # no flow of interest is more than this times what the voltage or the rating allows
_LEAST_SHARE = 1e-6  # of the largest flow, so that a bus with nothing behind it has a scale too


def unit_scale(problem: "Problem") -> Reals:
    """Each set-point has the size of its limits, but no more than the net could take at its bus."""
    units = problem.units
    network = problem.network
    is_finite = np.isfinite(network.capacity)
    weakest = network.capacity[is_finite].min(initial=_STRONG_BUS_MVA / network.base_mva)
    at_a_slack = np.abs(problem.demand.power).sum() + weakest
    capacity = np.where(is_finite, network.capacity, at_a_slack)[units.node]
    size = np.maximum(np.abs(units.lower), np.abs(units.upper))
    p = np.minimum(size[units.layout.p], capacity)
    q = np.minimum(size[units.layout.q], capacity)
    return units.layout.join(p, q, VOLTAGE_SCALE)


def flow_scale(problem: "Problem") -> Reals:
    """This is the size of the power that arrives at each bus: what is drawn behind it, or what passes through."""
    network = problem.network
    tree = network.tree
    flow = tree.below(_drawn(problem))
    if network.closes_loop.any() or len(network.held) > len(tree.roots):
        # Power can then pass through a bus on its way to any other, and flows even where none is drawn.
        flow = np.maximum(flow, _THROUGH_SHARE * flow[tree.roots][tree.island])
        flow = np.maximum(flow, _THROUGH_SHARE * _driven_flow(problem))
    flow = np.minimum(flow, _OVERLOAD * np.minimum(network.capacity, _rated_flow(problem)))
    return np.maximum(flow, _LEAST_SHARE * flow.max() or _IDLE_NET_MVA / network.base_mva)


def _drawn(problem: "Problem") -> Reals:
    """This is the size of all that is connected to each bus."""
    network = problem.network
    demand = problem.demand
    fixed = np.abs(demand.power) + np.abs(demand.current) + np.abs(demand.impedance)
    by_units = absolute(problem.units.demand) @ problem.unit_scale
    charging = sum_at(network.branches.ends.ravel(), network.branches.end_shunt.ravel(), len(network.shunt))
    by_shunts = np.abs(network.shunt + charging)[: len(network)]
    return sum_at(network.port_bus, fixed + by_units, len(network)) + by_shunts


def _driven_flow(problem: "Problem") -> Reals:
    """Unequal voltages drive a current between two infeeds, and unequal ratios one around a loop.

    It is their difference at no load over the impedance between them, and it takes the tree's paths to the slacks.
    """
    network = problem.network
    tree = network.tree
    units = problem.units
    low, high = (np.sqrt(end[units.layout.held]) for end in (units.lower, units.upper))
    held = network.port_bus[network.held]
    slacks = np.arange(len(tree.roots))
    no_load = network.ratio * ((low + high) / 2)[slacks][tree.island]
    radius = np.abs(network.ratio) * ((high - low) / 2)[slacks][tree.island]
    distance = tree.above(network.feeding_impedance)
    flow = np.zeros(len(network))

    branches = network.branches
    loops = np.flatnonzero(network.closes_loop & (branches.ends < len(network)).all(axis=0))
    start, end = branches.ends[:, loops]
    difference = np.abs(no_load[start] / branches.tap[loops] - no_load[end])
    difference += np.where(tree.island[start] != tree.island[end], radius[start] + radius[end], 0.0)
    around = difference / (np.abs(branches.impedance[0, loops]) + distance[start] + distance[end])
    np.maximum.at(flow, start, around)
    np.maximum.at(flow, end, around)

    gens = np.arange(len(tree.roots), len(held))
    buses = held[gens]
    own = np.abs(no_load[buses])
    difference = np.maximum(high[gens] - own, own - low[gens]) + radius[buses]
    np.maximum.at(flow, buses, np.minimum(difference / distance[buses], _largest_q(problem)[gens]))

    for ancestor in tree.leaps:
        np.maximum.at(flow, ancestor, flow.copy())
    return flow


def _largest_q(problem: "Problem") -> Reals:
    """The limits on the Q of each held port allow about this much. It is infinite unless there is one on each side."""
    limits = problem.limits
    rows = np.flatnonzero(np.diff(limits.C.indptr) == 1)
    entry = limits.C.indices[limits.C.indptr[rows]]
    coefficient = limits.C.data[limits.C.indptr[rows]]
    ends = np.full((2, problem.quantities.size), np.inf)
    for side, own in enumerate((coefficient < 0, coefficient > 0)):
        ends[side, entry[own]] = np.abs(limits.bound[rows[own]] / coefficient[own])
    return ends[:, problem.quantities.Q].max(axis=0)


def _rated_flow(problem: "Problem") -> Reals:
    """This is the least rating of a branch that ends at each bus. A loading row is about (l / rating^2 - 1) / 2."""
    limits = problem.limits
    rows = np.flatnonzero(limits.kind == LimitKind.LOADING)
    per_l = np.zeros(len(problem.network))
    np.maximum.at(per_l, limits.node[rows], limits.leading.coefficient[rows])
    return np.sqrt(np.divide(0.5, per_l, out=np.full(len(per_l), np.inf), where=per_l > 0))


def quantity_scale(problem: "Problem") -> Reals:
    """This is the size of a change in each entry of y."""
    network = problem.network
    flow = problem.flow_scale
    voltages = np.full(len(network.voltage_bus), VOLTAGE_SCALE)
    currents = flow[network.current_bus] ** 2
    exchange = flow[network.port_bus[network.held]]
    if network.phases is not None:  # a stiff source keeps its other sequences small
        draw = network.phases.source_draw.tocoo()
        voltages[draw.col] = np.minimum(VOLTAGE_SCALE, (exchange[draw.row] / np.abs(draw.data)) ** 2)
    of_slacks = exchange[: len(network.tree.roots)]
    return np.concatenate([voltages, currents, of_slacks, exchange, problem.unit_scale])


def cost_range(problem: "Problem") -> float:
    """The cost can vary by about this much. It is 1 for a cost that cannot."""
    cost = problem.cost
    size = problem.term_scale
    of_lines = np.abs(cost.lines.slope) @ size[cost.lines.term]
    return float(np.abs(cost.c1) @ size + cost.c2 @ size**2 + of_lines) or 1.0
