"""First-order effects on the cost at a point."""

from typing import NamedTuple

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Complexes, Mask, Reals, sum_at
from .._model.problem import Problem
from .run import Prices

# The share of the second-order terms that counts towards the cost's size. It is enough to give a size to a cost that
# has no slope at the point, and too little to loosen the tolerance of one that has.
_CURVATURE_SHARE = 1e-2
# A unit that a huge price holds at its limit, such as load that must not be shed, would drown all the others. So it
# counts for at most this many times the rest.
_MOST_HELD_WEIGHT = 100.0


class CostSizes(NamedTuple):
    """How much of the cost the set-points account for. What they cannot change, such as the fixed load, is left out."""

    whole: float  # over the units' whole ranges
    present: float  # at the point's set-points


def lagrangian_gradient(point: Point, prices: Prices | None) -> Reals:
    """Return the gradient by y of the Lagrangian: the cost plus the limit rows times their multipliers."""
    problem = point.problem
    if prices is None:
        return problem.cost.gradient(point.y)
    return problem.cost.gradient(point.y, prices.line_weights) + problem.limits.transposed @ prices.rows


def bus_prices(point: Point, weights: Reals) -> Complexes:
    """Return the change in weights . y per unit of demand at each bus, as dP + i dQ: the mean over its ports."""
    network = point.problem.network
    by_port, _ = point.sensitivities(weights)
    ports_at_bus = np.bincount(network.port_bus)
    return (sum_at(network.port_bus, by_port, len(network)) / ports_at_bus).astype(complex, copy=False)


def loss_prices(problem: Problem, nodal_prices: Complexes) -> Reals:
    """Return the cost per squared current in each branch. Its losses act like a demand at its middle."""
    branches = problem.network.branches
    end_buses = branches.ends % len(nodal_prices)
    at_middle = nodal_prices[end_buses].mean(axis=0)
    return (at_middle.conj() * branches.impedance[0]).real


def branch_flow_scale(problem: Problem) -> Reals:
    """Return a typical current in each branch."""
    network = problem.network
    short_circuit_current = 1 / np.abs(network.branches.impedance[0])
    return np.minimum(problem.flow_scale[network.branch_bus], short_circuit_current)


def squared_currents(point: Point) -> Reals:
    """Return the squared current in each branch's series impedance."""
    current, _ = point.problem.network.branches.series_ends(point.V)
    return np.abs(current) ** 2


def cost_sizes(point: Point) -> CostSizes:
    """Estimate the sizes by which programs are scaled, and against which a tolerance is measured."""
    problem = point.problem
    cost = problem.cost
    units = problem.units
    weights = cost.gradient(point.y)

    term_scale = problem.term_scale
    second_order = cost.c2 @ term_scale**2 + np.abs(cost.lines.slope) @ term_scale[cost.lines.term]
    gradient = weights[problem.quantities.u]
    cost_of_losses = 0.0
    if weights[: problem.quantities.measured].any():  # the cost also depends on the power flow
        gradient = point.gradient(weights)
        per_squared_current = np.abs(loss_prices(problem, bus_prices(point, weights)))
        cost_of_losses = float(per_squared_current @ squared_currents(point))
        second_order += per_squared_current @ branch_flow_scale(problem) ** 2
    curvature = _CURVATURE_SHARE * second_order + cost_of_losses

    gradient = units.tangent_at(point.u).along_free(gradient)
    ranges = problem.unit_scale[units.free]
    over_range = np.abs(gradient) * ranges
    is_held = held_at_limit(point, gradient)
    if rest := over_range[~is_held].sum() + curvature:
        over_range = np.where(is_held, np.minimum(over_range, _MOST_HELD_WEIGHT * rest), over_range)

    share_in_use = np.minimum(np.abs(point.u[units.free]) / ranges, 1.0)
    return CostSizes(
        whole=float(over_range.sum() + curvature),
        present=float(over_range @ share_in_use + cost_of_losses),
    )


def held_at_limit(point: Point, gradient: Reals) -> Mask:
    """Find the free set-points that sit at the limit which this gradient pushes them against."""
    units = point.problem.units
    at_lower = (point.u <= units.lower)[units.free]
    at_upper = (point.u >= units.upper)[units.free]
    return np.where(gradient > 0, at_lower, at_upper)


def merit_order(problem: Problem, u: Reals) -> Reals | None:
    """Return the optimum if the net had no limits and no couplings, where a linear cost on u makes that obvious."""
    cost = problem.cost
    units = problem.units
    is_on_setpoints = (cost.C.indices >= problem.quantities.measured).all()
    is_linear = not cost.c2.any() and not len(cost.lines)
    if not is_on_setpoints or not is_linear or len(units.rated) or units.q_curves:
        return None
    gradient = np.zeros(len(u))
    gradient[units.free] = units.along_free((cost.transposed @ cost.c1)[problem.quantities.u])
    best = np.where(gradient > 0, units.lower, u)
    best = np.where(gradient < 0, units.upper, best)
    return units.project(best) if np.isfinite(best).all() else None
