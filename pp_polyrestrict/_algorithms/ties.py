"""Among answers of equal cost, the one with the least losses."""

from dataclasses import replace

import numpy as np

from .._model.cost import Cost
from .run import Budget, Iterate, Run, StopReason
from .search import optimise
from .sensitivity import cost_sizes, lagrangian


def with_least_losses(run: Run, budget: Budget, tolerance: float) -> Run:
    """Move the set-points that have no price of their own, and that no priced exchange or limit sees."""
    if run.stop_reason is not StopReason.CONVERGED or budget.spent():
        return run
    point, problem = run.answer, run.answer.problem
    units, cost, at, cost_scale = problem.units, problem.cost, problem.quantities, cost_sizes(point)[0]
    priced = (cost.c1 != 0) | (cost.c2 != 0) | (cost.slopes(point.y) != 0)
    own = ((abs(cost.transposed) @ priced)[at.u] @ abs(units.basis)) != 0
    if own.all():
        return run
    on_demand, on_held = point.sensitivities(lagrangian(point, run.prices))
    seen = abs(units.demand).T @ np.abs(on_demand)
    seen[2 * len(units) :] = np.abs(on_held)
    tied = ~own & ((seen * problem.unit_scale)[units.free] <= tolerance * cost_scale)
    if not tied.any():
        return run
    # On a flat piece of a curve, a set-point stays free only up to the next kink. The cost is checked for that below.
    rest = replace(problem, units=units.holding(units.free[~tied], point.u), cost=Cost.linear(problem.infeed()))
    found = optimise(point.under(rest), budget, max(tolerance, 1e-3))
    better = found.answer.under(problem)
    if better.cost > point.cost + 1e-12 * (cost_scale + abs(point.cost)) or found.answer.u is point.u:
        return run
    return replace(run, iterates=(Iterate.at(better),), answer=better).after(run.iterates[:-1] or run.iterates)
