"""Among answers of equal cost, the one with the least losses."""

from dataclasses import replace

import numpy as np

from .._model.arrays import absolute, row_of_entries, sum_at
from .._model.cost import Cost
from .descent import State, newton_steps
from .optimise import optimise_by
from .run import Budget, Iterate, Run, StopReason
from .sensitivity import cost_sizes, lagrangian

_OF_THE_LOSSES = 0.01  # the tolerance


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
    found = optimise_by(_least_losses, State.at(point.under(rest)), budget, max(tolerance, _OF_THE_LOSSES))
    better = found.answer.under(problem)
    if better.cost > point.cost + 1e-12 * (cost_scale + abs(point.cost)) or found.answer.u is point.u:
        return run
    return replace(run, iterates=(Iterate.at(better),), answer=better).after(run.iterates[:-1] or run.iterates)


def _least_losses(state: State, budget: Budget, tolerance: float) -> Run:
    state, reason = newton_steps(state, budget, tolerance, leave=tolerance)
    return state.run(reason)
