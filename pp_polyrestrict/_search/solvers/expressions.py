"""The units and the cost as cvxpy expressions."""

import cvxpy as cp
import numpy as np

from ..._model.arrays import scaled
from ..._model.problem import Problem


def setpoint_variable(problem: Problem) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The vector u, and the units' own limits on it."""
    units, free = problem.units, problem.units.free
    base = units.idle(np.ones(len(units.lower)))
    if not len(free):
        return cp.Constant(base), []
    scale = problem.unit_scale[free]
    change = cp.Variable(len(free))
    u = base + scaled(units.basis, columns=scale) @ change
    constraints: list[cp.Constraint] = []
    for side, limit in ((1, units.upper), (-1, units.lower)):
        room = side * (limit - base)[free] / scale
        k = np.flatnonzero(np.isfinite(room))
        if len(k):
            size = np.maximum(room[k], 1.0)
            constraints.append(cp.multiply(side / size, change[k]) <= room[k] / size)
    if len(units.rated):
        k = units.rated
        shares = [cp.multiply(1 / units.rating[k], u[first + k]) for first in (0, len(units))]
        constraints.append(cp.SOC(cp.Constant(np.ones(len(k))), cp.vstack(shares)))
    return u, constraints


def cost_expression(problem: Problem, terms: cp.Expression) -> cp.Expression:
    """The cost of these terms, less its constant, in units that suit a solver."""
    cost = problem.cost
    if not len(cost.offset):
        return cp.Constant(0.0)
    size = problem.cost_range
    total = cost.c1 / size @ terms
    if cost.c2.any():
        k = np.flatnonzero(cost.c2)
        total = total + cp.sum_squares(cp.multiply(np.sqrt(cost.c2[k] / size), terms[k]))
    position = cost.lines.curve
    if len(position):
        # One row of lines for each curve, its last line repeated to fill the row.
        order, count = np.argsort(position, kind="stable"), np.bincount(position)
        grid = order[(np.cumsum(count) - count)[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)]
        lines = [
            cp.multiply(cost.lines.slope[k] / size, terms[cost.lines.term[k]]) + cost.lines.intercept[k] / size
            for k in grid.T
        ]
        total = total + cp.sum(cp.max(cp.vstack(lines), axis=0))
    return total
