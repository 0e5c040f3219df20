"""Among answers of equal cost, the one with the least losses."""

from dataclasses import replace

import numpy as np

from .._model.arrays import absolute, row_of_entries, sum_at
from .._model.cost import Cost
from .descent import LEAST_DAMPING, State, step
from .run import Budget, Iterate, Run, StopReason
from .search import optimise_by
from .sensitivity import cost_sizes, lagrangian


def with_least_losses(run: Run, budget: Budget, tolerance: float) -> Run:
    """Move the set-points that have no price of their own, and that no priced exchange or limit sees."""
    if run.stop_reason is not StopReason.CONVERGED or budget.spent():
        return run
    point, problem = run.answer, run.answer.problem
    units, cost, at, cost_scale = problem.units, problem.cost, problem.quantities, cost_sizes(point)[0]
    priced = (cost.c1 != 0) | (cost.c2 != 0) | (cost.slopes(point.y) != 0)
    on_u = (absolute(cost.transposed) @ priced)[at.u]
    own = (on_u[units.free] != 0) | (units.along_free(on_u) != 0)
    if own.all():
        return run
    (on_demand, on_held), demand = point.sensitivities(lagrangian(point, run.prices)), units.demand
    seen = sum_at(demand.indices, np.abs(demand.data * on_demand[row_of_entries(demand)]), len(point.u))
    seen[2 * len(units) :] = np.abs(on_held)
    tied = ~own & ((seen * problem.unit_scale)[units.free] <= tolerance * cost_scale)
    if not tied.any():
        return run
    # On a flat piece of a curve, a set-point stays free only up to the next kink. The cost is checked for that below.
    rest = replace(problem, units=units.holding(units.free[~tied], point.u), cost=Cost.linear(problem.infeed()))
    found = optimise_by(_newton_steps, State.at(point.under(rest)), budget, max(tolerance, 1e-3))
    better = found.answer.under(problem)
    if better.cost > point.cost + 1e-12 * (cost_scale + abs(point.cost)) or found.answer.u is point.u:
        return run
    return replace(run, iterates=(Iterate.at(better),), answer=better).after(run.iterates[:-1] or run.iterates)


def _newton_steps(state: State, budget: Budget, tolerance: float) -> Run:
    """Losses are nearly quadratic, so a step that keeps its promise to 10 % leaves about 1 % of it to gain."""
    state, reason = replace(state, damping=LEAST_DAMPING), None
    while reason is None and (reason := budget.spent()) is None:
        state, reason = step(state, budget, tolerance)
        reason = reason or (StopReason.CONVERGED if abs(state.success - 1) < 0.1 else None)
    return state.run(reason)
