"""Give the plants, and the flexible loads, a common share of their full power.

Within each of those two kinds the shares are max-min fair: none can be raised without lowering a smaller one.

Between the kinds that would not do. Loads make room for plants, and the near loads could make a little more of it if
the far ones gave way, so all that is left over would go to the near ones. Instead both kinds start from one common
share, and then take turns: each is shared out fairly while the other stays as it is.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Indices, Mask, Reals, picking
from .._model.cost import Cost, Lines
from .._model.problem import Problem
from .optimise import optimise
from .run import OUT_OF_BUDGET, Budget, Iterate, Run, StopReason
from .ties import with_least_losses

_BEARS = 0.02  # a unit is held if, per MW, its multiplier is this share of the largest
_SAME_PRICE = 1e-9  # prices that differ by less than this share differ only by rounding
_SPREAD_PENALTY = 10.0  # where units grow together, a gap between them costs so many times what their growth gains
_SETTLED = 5e-4  # the turns end when no share grows by more than this
_MAX_TURNS = 12  # of each kind
_SLOW = 0.5  # turns converge slowly if one gains this share of what the one before gained

_log = logging.getLogger(__name__)


class _Shared(NamedTuple):
    """A point, under a problem whose units' ranges keep the shares that have been given out."""

    point: Point
    stop_reason: StopReason


def flexible_units(point: Point) -> Indices:
    """The entries of u that get a share: the P of each plant and load that the cost does not want lower at full power.

    A dear plant is there for other ends, and so is a load that is not worth the price at the slack.
    """
    problem = point.problem
    units = problem.units
    entries = units.layout.p
    lower = units.lower[entries]
    upper = units.upper[entries]

    at_full_power = point.y.copy()
    at_full_power[problem.quantities.u[entries]] = np.where(np.isfinite(upper), upper, point.u[entries])
    gradient = problem.cost.gradient(at_full_power)
    own_price = gradient[problem.quantities.u[entries]]
    slack_price = _price_at_slacks(problem, gradient)[entries]
    rounding = _SAME_PRICE * np.abs(slack_price)
    pays = own_price + slack_price < -rounding
    breaks_even = np.abs(own_price + slack_price) <= rounding

    is_plant = (units.sign < 0) & (pays | breaks_even | (own_price <= 0))
    # A consumer that the cost is indifferent to must look like a demand. A storage with no price is there to help.
    is_demand = (lower >= 0) & np.isfinite(upper)
    is_load = (units.sign > 0) & ~_feeds_in(problem)[entries] & (pays | (breaks_even & is_demand))
    return entries[(is_plant | is_load) & (upper > np.maximum(lower, 0.0))]


def _price_at_slacks(problem: Problem, gradient: Reals) -> Reals:
    """What the active power that each entry of u draws costs at the slacks, if there were no losses."""
    network = problem.network
    price_by_port = gradient[problem.quantities.P][network.tree.island[network.port_bus]]
    return (problem.units.demand_transposed @ price_by_port).real


def _feeds_in(problem: Problem) -> Mask:
    """Whether each entry of u feeds in active power anywhere. A DC line does, although it counts as a consumer."""
    demand = problem.units.demand
    return np.bincount(demand.indices, demand.data.real < 0, demand.shape[1]) > 0


def least_share_cost(problem: Problem, entries: Indices) -> Cost:
    """Minus the smallest share of these entries of u."""
    shares = picking(problem.quantities.u[entries], problem.quantities.size, 1 / problem.units.upper[entries])
    return Cost.largest(shares, slope=-1.0)


def bearing(multipliers: Reals) -> Mask:
    """Find the shares that end the smallest one, from their multipliers per MW."""
    return multipliers >= _BEARS * multipliers.max()


def share_fairly(start: Point, entries: Indices, budget: Budget, tolerance: float, widely: bool = True) -> Run:
    """Share out among these entries of u. The problem's own cost then decides on the set-points that are left."""
    problem = start.problem
    first = Iterate(start)
    is_plant = problem.units.sign[problem.units.layout.unit_of(entries)] < 0
    if is_plant.all() or not is_plant.any():
        shared = _fill(start, entries, budget, tolerance, widely)
    else:
        shared = _take_turns(start, entries[is_plant], entries[~is_plant], budget, tolerance, widely)

    rest = with_least_losses(optimise(shared.point, budget, tolerance, widely=False), budget, tolerance)
    answer = rest.answer.under(problem)
    stop_reason = rest.stop_reason if rest.stop_reason in OUT_OF_BUDGET else shared.stop_reason
    # The cost is not what was minimised, so the limits have no price in its terms.
    return Run((Iterate(answer),), answer, stop_reason).after((first,))


def _fill(start: Point, growing: Indices, budget: Budget, tolerance: float, widely: bool = False) -> _Shared:
    """Progressive filling: raise the smallest share as far as it goes, hold the units that end it, and go on."""
    problem = start.problem
    full = problem.units.upper
    point = start
    stop_reason = StopReason.CONVERGED
    while len(growing) and stop_reason is StopReason.CONVERGED:
        raising = replace(problem, cost=least_share_cost(problem, growing))
        run = optimise(point.under(raising), budget, tolerance, widely)
        point = run.answer
        stop_reason = run.stop_reason
        widely = False

        share = (point.u[growing] / full[growing]).min()
        is_held = np.ones(len(growing), bool)
        if run.prices is not None and run.prices.line_weights is not None and share < 1 - tolerance:
            is_held = bearing(run.prices.line_weights / full[growing])
        _log.debug("%d units reach a share of %.6g, and %d are held there", len(growing), share, is_held.sum())

        lower = problem.units.lower.copy()
        lower[growing] = np.clip(share * full[growing], lower[growing], point.u[growing])
        units = replace(problem.units, lower=lower).holding(growing[is_held], point.u)
        problem = replace(problem, units=units)
        growing = growing[~is_held]
    return _Shared(point.under(problem), stop_reason)


def _take_turns(
    start: Point, plants: Indices, loads: Indices, budget: Budget, tolerance: float, widely: bool
) -> _Shared:
    """From a common share of all, fill each kind in turn while the other is held, until neither gains."""
    problem = start.problem
    entries = np.concatenate([plants, loads])
    full = problem.units.upper

    def holding(held: Indices, point: Point) -> Point:
        return point.under(replace(problem, units=problem.units.holding(held, point.u)))

    together = replace(problem, cost=_growth_cost(problem, [entries], np.zeros(len(full)), full))
    run = optimise(start.under(together), budget, tolerance, widely)
    point = run.answer
    stop_reason = run.stop_reason
    gain_before = np.inf
    for turn in range(_MAX_TURNS):
        if stop_reason in OUT_OF_BUDGET or (point.u[entries] >= (1 - tolerance) * full[entries]).all():
            break
        before = point.u
        # A turn is a whole search, so each may take as many steps as the user allows for one.
        of_plants = _fill(holding(loads, point), plants, replace(budget), tolerance)
        of_loads = _fill(holding(plants, of_plants.point), loads, replace(budget), tolerance)
        point = of_loads.point
        stop_reason = of_plants.stop_reason if of_loads.stop_reason is StopReason.CONVERGED else of_loads.stop_reason

        gains = (point.u - before)[entries] / full[entries]
        if gains.max() <= _SETTLED:
            break
        if gains.max() > _SLOW * gain_before and turn + 1 < _MAX_TURNS:
            point = _extrapolate(point.under(problem), before, entries[gains > _SETTLED], replace(budget), tolerance)
        gain_before = gains.max()
    return _Shared(holding(entries, point), stop_reason)


def _extrapolate(point: Point, before: Reals, moving: Indices, budget: Budget, tolerance: float) -> Point:
    """Let these entries go on together as they came from `before`, as far as they can. No other P is lowered.

    A large plant and a large load behind one weak line can each pass the other only by a little in each turn.
    """
    problem = point.problem
    layout = problem.units.layout
    lower = problem.units.lower.copy()
    lower[moving] = point.u[moving]
    units = replace(problem.units, lower=lower).holding(np.setdiff1d(layout.p, moving), point.u)
    onward = replace(problem, units=units)

    is_plant = units.sign[layout.unit_of(moving)] < 0
    kinds = [kind for kind in (moving[is_plant], moving[~is_plant]) if len(kind)]
    cost = _growth_cost(onward, kinds, point.u, point.u - before)
    return optimise(point.under(replace(onward, cost=cost)), budget, tolerance, widely=False).answer


def _growth_cost(problem: Problem, groups: Sequence[Indices], base: Reals, pace: Reals) -> Cost:
    """The cost that makes each group of entries grow as u = base + t pace, with one t that is as large as it can be.

    A group costs -min t + penalty (max t - min t). An entry whose lower limit keeps it ahead is not in the maximum.
    """
    entries = np.concatenate(groups)
    group = np.repeat(np.arange(len(groups)), [len(own) for own in groups])
    every_term = np.arange(len(entries))
    level_terms = np.flatnonzero(problem.units.lower[entries] <= base[entries])

    # A curve costs the largest of its lines. Each group has one curve for its minimum, and one for its maximum.
    curve = np.concatenate([group, len(groups) + group[level_terms]])
    slope = np.repeat([-1 - _SPREAD_PENALTY, _SPREAD_PENALTY], [len(every_term), len(level_terms)])
    lines = Lines(
        curve=np.unique(curve, return_inverse=True)[1],
        term=np.concatenate([every_term, level_terms]),
        slope=slope,
        intercept=np.zeros(len(slope)),
    )
    terms = picking(problem.quantities.u[entries], problem.quantities.size, 1 / pace[entries])
    zeros = np.zeros(len(entries))
    return Cost(terms, offset=-base[entries] / pace[entries], c1=zeros, c2=zeros, lines=lines)
