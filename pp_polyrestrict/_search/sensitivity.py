"""First-order effects on the cost at a point."""

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array, sum_at
from .._model.problem import Problem
from .run import Prices


def lagrangian(point: Point, prices: Prices | None) -> Array:
    """The weights on y of the cost plus the priced limits."""
    problem = point.problem
    if prices is None:
        return problem.cost.gradient(point.y)
    return problem.cost.gradient(point.y, prices.line_weights) + problem.limits.transposed @ prices.rows


def bus_prices(point: Point, weights: Array) -> Array:
    """The change in weights . y per unit of demand at each bus, as dP + i dQ. It is the mean over a bus's ports."""
    network = point.problem.network
    return sum_at(network.port_bus, point.sensitivities(weights)[0], len(network)) / np.bincount(network.port_bus)


def loss_prices(problem: Problem, at_buses: Array) -> Array:
    """The cost per squared current in each branch. Its losses act like a demand at its middle."""
    branches = problem.network.branches
    return (at_buses[branches.ends % len(at_buses)].mean(axis=0).conj() * branches.impedance[0]).real


def branch_flow_scale(problem: Problem) -> Array:
    """A typical current in each branch."""
    network = problem.network
    return np.minimum(problem.flow_scale[network.branch_bus], 1 / np.abs(network.branches.impedance[0]))


def squared_currents(point: Point) -> Array:
    """In each branch's series impedance."""
    branches = point.problem.network.branches
    return np.abs((point.V[branches.ends[0]] / branches.tap - point.V[branches.ends[1]]) / branches.impedance[0]) ** 2


def cost_sizes(point: Point) -> tuple[float, float]:
    """How much cost is at stake over the units' whole ranges, and at the point's set-points.

    Both leave out what no set-point can change, such as the price of the fixed load.
    """
    problem, cost, units = point.problem, point.problem.cost, point.problem.units
    weights, ranges = cost.gradient(point.y), problem.term_scale
    bends = cost.c2 @ ranges**2 + np.abs(cost.lines.slope) @ ranges[cost.lines.term]
    gradient, losses = weights[problem.quantities.u], 0.0
    if weights[: problem.quantities.measured].any():
        gradient, per_current = point.gradient(weights), np.abs(loss_prices(problem, bus_prices(point, weights)))
        losses, bends = (
            float(per_current @ squared_currents(point)),
            bends + per_current @ branch_flow_scale(problem) ** 2,
        )
    gradient, scale, curvature = units.along_free(gradient), problem.unit_scale[units.free], 1e-2 * bends + losses
    # A unit that a huge price keeps at its limit, such as load that must not be shed, would drown all the others.
    stake, pinned = np.abs(gradient) * scale, held_at_limit(point, gradient)
    if rest := stake[~pinned].sum() + curvature:
        stake = np.where(pinned, np.minimum(stake, 100 * rest), stake)
    now, whole = stake @ np.minimum(np.abs(point.u[units.free]) / scale, 1.0) + losses, stake.sum() + curvature
    return float(whole), float(now)


def held_at_limit(point: Point, gradient: Array) -> Array:
    """The free set-points that sit at the limit which this gradient pushes them against."""
    units = point.problem.units
    return np.where(gradient > 0, (point.u <= units.lower)[units.free], (point.u >= units.upper)[units.free])


def merit_order(problem: Problem, u: Array) -> Array | None:
    """The optimum if the net had no limits, where a linear cost on the units alone makes that obvious."""
    cost, units, at = problem.cost, problem.units, problem.quantities
    if (cost.C.indices < at.measured).any() or cost.c2.any() or len(cost.lines) or len(units.rated):
        return None
    gradient = np.zeros(len(u))
    gradient[units.free] = units.along_free((cost.transposed @ cost.c1)[at.u])
    best = np.where(gradient > 0, units.lower, np.where(gradient < 0, units.upper, u))
    return units.project(best) if np.isfinite(best).all() else None
