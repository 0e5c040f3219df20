"""First-order effects on the cost at an anchor."""

import numpy as np

from .._model.arrays import Array
from .._model.problem import Problem
from .._restrictions.box import Anchor
from .loop import Prices


def marginal_costs(anchor: Anchor, prices: Prices) -> Array:
    """The change in the optimal cost per unit added to the right-hand side of each equation."""
    cost, limits = anchor.problem.cost, anchor.problem.limits
    slopes = cost.slopes(cost.terms(anchor.u, anchor.x), prices.line_weights)
    return anchor.lu.solve(slopes @ cost.on_x + prices.rows @ limits.C, "T")


def cost_sizes(anchor: Anchor) -> tuple[float, float]:
    """How much cost is at stake over the units' whole ranges, and at the anchor's set-points.

    Both leave out what no set-point can change, such as the price of the fixed load.
    """
    problem, cost = anchor.problem, anchor.problem.cost
    slopes = cost.slopes(cost.terms(anchor.u, anchor.x))
    on_state = anchor.lu.solve(slopes @ cost.on_x, "T")
    gradient = (slopes @ cost.on_u + on_state @ problem.B) @ problem.units.basis
    free, l = problem.units.free, problem.blocks[3]
    losses = np.abs(on_state[l]) @ anchor.x[l]
    ranges = problem.term_scale
    bends = cost.c2 @ ranges**2 + np.abs(cost.line_slope) @ ranges[cost.line_term]
    scale, curvature = problem.unit_scale[free], 1e-2 * (np.abs(on_state[l]) @ problem.state_scale[l] + bends) + losses
    # A unit that a huge price keeps at its limit, such as load that must not be shed, would drown all the others.
    stake, pinned = np.abs(gradient) * scale, held_at_limit(anchor, gradient)
    if rest := stake[~pinned].sum() + curvature:
        stake = np.where(pinned, np.minimum(stake, 100 * rest), stake)
    now, whole = stake @ np.minimum(np.abs(anchor.u[free]) / scale, 1.0) + losses, stake.sum() + curvature
    return float(whole), float(now)


def held_at_limit(anchor: Anchor, gradient: Array) -> Array:
    """The free set-points that sit at the limit which this gradient pushes them against."""
    units = anchor.problem.units
    return np.where(gradient > 0, (anchor.u <= units.lower)[units.free], (anchor.u >= units.upper)[units.free])


def merit_order(problem: Problem, u: Array) -> Array | None:
    """The optimum if the net had no limits, where a linear cost on the units alone makes that obvious."""
    cost, units = problem.cost, problem.units
    if cost.on_x.nnz or cost.c2.any() or len(cost.line_term) or len(units.rated):
        return None
    gradient = np.zeros(len(u))
    gradient[units.free] = cost.c1 @ cost.on_u @ units.basis
    best = np.where(gradient > 0, units.lower, np.where(gradient < 0, units.upper, u))
    return units.project(best) if np.isfinite(best).all() else None
