"""Among answers of equal cost, the one with the least losses."""

from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Indices, Mask, absolute, row_of_entries, sum_at
from .._model.cost import Cost
from . import trace
from .descent import newton_steps
from .optimise import optimise_by
from .run import Budget, Iterate, Prices, Run, StopReason
from .sensitivity import cost_sizes, lagrangian_gradient
from .state import State

_LOSS_TOLERANCE = 0.01  # the losses are only a second aim
_COST_ROUNDING = 1e-12  # relative. A cost that rises by no more is the same


def with_least_losses(run: Run, budget: Budget, tolerance: float) -> Run:
    """Move the set-points that have no price of their own, and that no priced exchange or limit sees."""
    if run.stop_reason is not StopReason.CONVERGED or budget.spent():
        return run
    point = run.answer
    problem = point.problem
    is_priced = _has_own_price(point)
    if is_priced.all():
        return run
    cost_scale = cost_sizes(point).whole
    is_priced |= _is_seen_by_prices(point, run.prices, tolerance * cost_scale)
    if is_priced.all():
        return run

    better = _least_losses(point, problem.units.free[is_priced], budget, max(tolerance, _LOSS_TOLERANCE))
    # On a flat piece of a curve, a set-point is free of cost only up to the next kink.
    costs_more = better.cost > point.cost + _COST_ROUNDING * (cost_scale + abs(point.cost))
    if costs_more or better.u is point.u:
        return run
    return replace(run, iterates=(Iterate(better),), answer=better).after(run.iterates[:-1] or run.iterates)


def _has_own_price(point: Point) -> Mask:
    """Find the free set-points that stand in a priced term of the cost."""
    problem = point.problem
    cost = problem.cost
    is_priced = (cost.c1 != 0) | (cost.c2 != 0) | (cost.slopes(point.y) != 0)
    weight = (absolute(cost.transposed) @ is_priced)[problem.quantities.u]
    return (weight[problem.units.free] != 0) | (problem.units.along_free(weight) != 0)


def _is_seen_by_prices(point: Point, prices: Prices | None, negligible: float) -> Mask:
    """Find the free set-points whose ranges change the Lagrangian, through the network, by more than is negligible."""
    problem = point.problem
    units = problem.units
    by_demand, by_held_voltage = point.sensitivities(lagrangian_gradient(point, prices))
    by_port = np.abs(units.demand.data * by_demand[row_of_entries(units.demand)])
    slopes = sum_at(units.demand.indices, by_port, len(point.u))
    slopes += sum_at(np.append(units.layout.held, units.layout.targets), np.abs(by_held_voltage), len(point.u))
    # At its optimum a voltage has no slope. It still moves the losses, which are priced if the power at its port is.
    by_exchange = np.abs(by_demand[problem.network.held]) * problem.quantity_scale[problem.quantities.Q]
    changes = slopes * problem.unit_scale + sum_at(units.layout.held, by_exchange, len(point.u))
    return changes[units.free] > negligible


def _least_losses(point: Point, held: Indices, budget: Budget, tolerance: float) -> Point:
    """Minimise the losses with these entries of u held."""
    trace.note("ties", "the set-points with no price now minimise the losses")
    problem = point.problem
    losses = replace(problem, units=problem.units.holding(held, point.u), cost=Cost.linear(problem.infeed()))
    unreported = replace(budget, on_step=None)  # these steps have another cost than the user's
    run = optimise_by(_newton_search, State.at(point.under(losses)), unreported, tolerance)
    budget.iterations = unreported.iterations
    return run.answer.under(problem)


def _newton_search(state: State, budget: Budget, tolerance: float) -> Run:
    outcome = newton_steps(state, budget, tolerance, may_leave=tolerance)
    assert outcome.stop_reason is not None
    return outcome.state.run(outcome.stop_reason)
