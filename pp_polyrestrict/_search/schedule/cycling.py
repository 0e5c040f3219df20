"""Find when a storage should discharge at a negative price, to make room and be paid for filling again.

Such a storage would gain by charging and discharging at once. It may not, so each time step has to take one direction,
and the descent keeps those that it met first. Dynamic programming over the energy gives each storage the best
directions at the present marginal prices. The descent then runs again with those, and its plan counts if it is cheaper.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Mask, Reals
from ..._model.energy import CHARGING, DISCHARGING, EITHER, StoredEnergy
from ..._proofs import estimated_excess
from ..run import Budget, Prices, Run, StopReason
from ..sensitivity import cost_sizes, lagrangian_gradient
from .shortage import try_from

_LEVELS = 201  # of energy, at which the least cost of the remaining steps is known. It is interpolated in between
_MOST_ROUNDS = 4  # the prices move with the plan, so other directions may then be better
# Where only the net's limits make a price negative, cycling mostly gains far less than that price promises. It is then
# tried only if it could gain this share of the value of all that the storage takes and gives.
_LEAST_GAIN = 0.01

_log = logging.getLogger(__name__)


class _Tariff(NamedTuple):
    """What each storage's power costs, per unit, by time step and storage."""

    charging: Reals
    discharging: Reals


def with_cycles(energy: StoredEnergy, run: Run, budget: Budget, tolerance: float) -> Run:
    """Return the run, continued with other directions for as long as those lower the cost."""
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        if run.prices is None or not energy.has_kink.any():
            break
        before = run
        negligible = tolerance * cost_sizes(run.answer).present
        for direction in _proposals(energy, run.answer, run.prices, negligible):
            if direction.tobytes() in tried:
                continue
            if reason := budget.spent():
                return replace(run, stop_reason=reason)
            tried.add(direction.tobytes())
            other = _descend_with(replace(energy, direction=direction), run.answer, replace(budget), tolerance)
            if other is not None and other.answer.cost < run.answer.cost - negligible:
                run = other.after(run.iterates)
            elif other is not None and other.stop_reason is StopReason.TIME_LIMIT:
                return replace(run, stop_reason=other.stop_reason)
        if run is before:
            break
    return run


def _descend_with(turned: StoredEnergy, point: Point, budget: Budget, tolerance: float) -> Run | None:
    _log.debug("cycling: storage discharges at a negative price %d times", np.sum(turned.direction == DISCHARGING))
    couplings = tuple(turned if isinstance(own, StoredEnergy) else own for own in point.problem.couplings)
    return try_from(point.under(replace(point.problem, couplings=couplings)), budget, tolerance)


def _proposals(energy: StoredEnergy, point: Point, prices: Prices, negligible: float) -> Iterator[Indices]:
    """Yield directions that the point does not have. The net's limits count first as prices, and then as ranges.

    Prices suit a limit that other units can relieve, and ranges one that holds the storage itself.
    """
    with_limits = _tariff(energy, point, prices)
    if prices.rows.sum() <= negligible:  # no limit binds
        yield from _new_directions(energy, point, with_limits, negligible)
        return
    without_limits = _tariff(energy, point, replace(prices, rows=np.zeros(len(prices.rows))))
    if _waste_pays(energy, without_limits, negligible).any():
        yield from _new_directions(energy, point, with_limits, negligible)
        yield from _new_directions(_within_the_net(energy, point), point, without_limits, negligible)
    else:
        turnover = np.abs(with_limits.charging * point.u[energy.entries]).sum(axis=0)
        yield from _new_directions(energy, point, with_limits, np.maximum(negligible, _LEAST_GAIN * turnover))


def _within_the_net(energy: StoredEnergy, point: Point) -> StoredEnergy:
    """Narrow the ranges of power to about what the net allows, if all storage moves together and nothing else does."""
    p = point.u[energy.entries]
    slack = np.maximum(-estimated_excess(point), 0.0)
    ends = []
    for own_end, limit in zip((energy.units.lower, energy.units.upper), energy.power_range, strict=True):
        u = point.u.copy()
        u[energy.entries] = limit
        moved = point.formulation.power_flow(u, point)
        share = np.ones(len(p))
        if moved is not None:
            change = moved.values - point.values
            passed = np.flatnonzero(change > slack)
            np.minimum.at(share, point.problem.limits.case[passed], slack[passed] / change[passed])
        end = own_end.copy()
        end[energy.entries] = p + share[:, None] * (limit - p)
        ends.append(end)
    lower, upper = ends
    return replace(energy, units=replace(energy.units, lower=lower, upper=upper))


def _waste_pays(energy: StoredEnergy, tariff: _Tariff, negligible: Reals | float) -> Mask:
    """Find where charging and discharging at once would pay, for each storage that could gain enough by that."""
    lower, upper = energy.power_range
    round_trip = energy.storage.efficiency**2
    gain = energy.has_kink * np.maximum(round_trip * tariff.discharging - tariff.charging, 0.0)  # for a charge of 1
    most_gain = (gain * np.minimum(upper, -lower / round_trip)).sum(axis=0)
    return (gain > 0) & (most_gain > negligible)


def _new_directions(
    energy: StoredEnergy, point: Point, tariff: _Tariff, negligible: Reals | float
) -> Iterator[Indices]:
    """Yield the best direction for each step in which waste would pay, unless the point has them all already."""
    pays = _waste_pays(energy, tariff, negligible)
    direction = np.full(pays.shape, EITHER)
    for k in np.flatnonzero(pays.any(axis=0)).tolist():
        best = np.where(_cheapest_gains(energy, tariff, k) < -energy.storage.slack[k], DISCHARGING, CHARGING)
        direction[:, k] = np.where(pays[:, k], best, EITHER)
    present = np.where(energy.direction_at(point.u) == DISCHARGING, DISCHARGING, CHARGING)
    if (pays & (direction != present)).any():
        yield direction


def _tariff(energy: StoredEnergy, point: Point, prices: Prices) -> _Tariff:
    """The marginal price of power at the storage's bus, and the storage's own cost halfway to each limit."""
    cost = point.problem.cost
    in_y = point.problem.quantities.u[energy.entries]
    marginal = point.gradient(lagrangian_gradient(point, prices))[energy.entries]
    at_the_bus = marginal - cost.gradient(point.y, prices.line_weights)[in_y]

    def price_towards(limit: Reals) -> Reals:
        y = point.y.copy()
        y[in_y] = limit / 2
        return at_the_bus + cost.gradient(y)[in_y]

    return _Tariff(price_towards(energy.power_range.upper), price_towards(energy.power_range.lower))


def _cheapest_gains(energy: StoredEnergy, tariff: _Tariff, k: int) -> Reals:
    """Return what storage k stores in each step of its cheapest plan at this tariff, by Bellman's recursion."""
    storage = energy.storage
    least_gain = storage.stored(energy.power_range.lower)[:, k]
    most_gain = storage.stored(energy.power_range.upper)[:, k]
    price_of_gain = tariff.charging[:, k] / storage.efficiency[k]
    price_of_loss = tariff.discharging[:, k] * storage.efficiency[k]
    lowest = energy.viable_energy.lower[:, k]
    highest = np.maximum(energy.viable_energy.upper[:, k], lowest)
    levels = np.linspace(lowest, highest, _LEVELS, axis=1)
    cost_to_go = np.zeros(levels.shape)  # from each level at the end of each step

    def moves(t: int, before: Reals) -> tuple[Reals, Reals]:
        """The gains worth trying from each energy before step t, and the cost of each with all that follows."""
        kept = storage.retention[k] * before[:, None]
        idle_or_full = np.clip(kept + np.array([0.0, least_gain[t], most_gain[t]]), lowest[t], highest[t])
        gains = np.hstack([idle_or_full - kept, levels[t] - kept])
        costs = gains * np.where(gains > 0, price_of_gain[t], price_of_loss[t])
        costs[:, :-_LEVELS] += np.interp(idle_or_full, levels[t], cost_to_go[t])
        costs[:, -_LEVELS:] += cost_to_go[t]
        is_beyond = (gains < least_gain[t] - storage.slack[k]) | (gains > most_gain[t] + storage.slack[k])
        return gains, np.where(is_beyond, np.inf, costs)

    for t in range(len(levels) - 1, 0, -1):
        cost_to_go[t - 1] = moves(t, levels[t - 1])[1].min(axis=1)

    stored = np.zeros(len(levels))
    level = storage.start[k : k + 1]
    for t in range(len(levels)):
        gains, costs = moves(t, level)
        stored[t] = gains[0, costs[0].argmin()]
        level = storage.retention[k] * level + stored[t]
    return stored
