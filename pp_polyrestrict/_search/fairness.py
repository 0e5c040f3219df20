"""Curtail the plants by a common share of what they could give."""

from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array, picking
from .._model.cost import Cost, Lines
from .._model.problem import Problem
from .optimise import optimise
from .run import Budget, Iterate, Run, StopReason
from .ties import with_least_losses

# A plant is held if, per MW, it weighs this much on the common share beside the one that weighs most.
_HELD = 0.02


def curtailable(point: Point) -> Array:
    """The generating units that the cost does not want lower at full power. A dear one is there for other ends."""
    problem, units, at = point.problem, point.problem.units, point.problem.quantities
    free = units.free[units.free < len(units)]
    plants = free[(units.sign[free] < 0) & (units.upper[free] > 0)]
    full = point.y.copy()
    full[at.u[plants]] = np.where(np.isfinite(units.upper), units.upper, point.u)[plants]
    weights = problem.cost.gradient(full)
    own = weights[at.u[plants]]
    at_slack = (weights[at.P] if len(at.P) else np.zeros(1))[problem.network.tree.island[units.node[plants]]]
    return plants[own <= np.maximum(at_slack, 0.0)]


def proportional(start: Point, plants: Array, budget: Budget, tolerance: float, widely: bool = True) -> Run:
    """Raise the smallest share as far as it goes, hold the plants that end it, and go on with the others.

    The problem's own cost then decides on the set-points that are left.
    """
    first = Iterate.at(start)
    problem, point, growing, reason = start.problem, start, plants, StopReason.CONVERGED
    lower, upper, full = problem.units.lower.copy(), problem.units.upper.copy(), problem.units.upper

    def narrowed() -> Problem:
        return replace(problem, units=replace(problem.units, lower=lower.copy(), upper=upper.copy()))

    while len(growing) and reason is StopReason.CONVERGED:
        run = optimise(point.under(replace(narrowed(), cost=least_share(problem, growing))), budget, tolerance, widely)
        point, reason, widely = run.answer, run.stop_reason, False
        share = point.u[growing] / full[growing]
        lower[growing] = np.clip(share.min() * full[growing], lower[growing], point.u[growing])
        held = np.ones(len(growing), bool)
        if run.prices is not None and run.prices.line_weights is not None and share.min() < 1 - tolerance:
            weight = run.prices.line_weights / full[growing]
            held = weight >= _HELD * weight.max()
        lower[growing[held]] = upper[growing[held]] = point.u[growing[held]]
        growing = growing[~held]
    last = with_least_losses(optimise(point.under(narrowed()), budget, tolerance, widely=False), budget, tolerance)
    answer = last.answer.under(problem)
    reason = last.stop_reason if last.stop_reason in (StopReason.MAX_ITERATIONS, StopReason.TIME_LIMIT) else reason
    # The cost is not what was minimised, so the limits have no price in its terms.
    return Run((Iterate.at(answer),), answer, reason).after((first,))


def least_share(problem: Problem, plants: Array) -> Cost:
    """Minus the smallest share of these plants."""
    zeros, at = np.zeros(len(plants)), problem.quantities
    shares = picking(at.u[plants], at.size, 1 / problem.units.upper[plants])
    return Cost(shares, zeros, zeros, zeros, 0.0, Lines(zeros.astype(int), np.arange(len(plants)), zeros - 1, zeros))
