"""The units and the cost as cvxpy expressions."""

import cvxpy as cp
import numpy as np

from .._model.arrays import Indices, scaled
from .._model.problem import Problem


def setpoint_variable(problem: Problem) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the vector u, and the units' own limits on it. Its variables are scaled to about 1."""
    units = problem.units
    idle = units.idle(np.ones(len(units.lower)))
    if not len(units.free):
        return cp.Constant(idle), []
    scale = problem.unit_scale[units.free]
    change = cp.Variable(len(units.free))
    u = idle + scaled(units.basis, columns=scale) @ change

    constraints: list[cp.Constraint] = []
    for sign, limit in ((1, units.upper), (-1, units.lower)):
        slack = sign * (limit - idle)[units.free] / scale
        limited = np.flatnonzero(np.isfinite(slack))
        if len(limited):
            size = np.maximum(slack[limited], 1.0)
            constraints.append(cp.multiply(sign / size, change[limited]) <= slack[limited] / size)
    if len(units.rated):
        per_rating = 1 / units.rating[units.rated]
        p = cp.multiply(per_rating, u[units.layout.p[units.rated]])
        q = cp.multiply(per_rating, u[units.layout.q[units.rated]])
        constraints.append(cp.SOC(cp.Constant(np.ones(len(units.rated))), cp.vstack([p, q])))
    return u, constraints


def cost_expression(problem: Problem, terms: cp.Expression) -> cp.Expression:
    """Return the cost of these terms, less its constant, in units of the problem's `cost_range`."""
    cost = problem.cost
    if not len(cost.offset):
        return cp.Constant(0.0)
    size = problem.cost_range
    total = cost.c1 / size @ terms
    quadratic = np.flatnonzero(cost.c2)
    if len(quadratic):
        total = total + cp.sum_squares(cp.multiply(np.sqrt(cost.c2[quadratic] / size), terms[quadratic]))
    lines = cost.lines
    if len(lines):
        values = [
            cp.multiply(lines.slope[picked] / size, terms[lines.term[picked]]) + lines.intercept[picked] / size
            for picked in _lines_by_curve(lines.curve).T
        ]
        total = total + cp.sum(cp.max(cp.vstack(values), axis=0))
    return total


def _lines_by_curve(curve: Indices) -> Indices:
    """The table has a row of lines for each curve. A curve's last line is repeated to fill its row."""
    counts = np.bincount(curve)
    first = np.cumsum(counts) - counts
    within = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return np.argsort(curve, kind="stable")[first[:, None] + within]
