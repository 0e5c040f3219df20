"""Find when a storage should discharge at a negative price, to make room and be paid for filling again.

Such a storage would gain by charging and discharging at once. It may not, so each time step has to take one direction,
and the descent keeps those that it met first. Dynamic programming over the energy gives each storage the best
directions at the present marginal prices. The descent then runs again with those, and its plan counts if it is cheaper.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Reals
from ..._model.energy import CHARGING, DISCHARGING, EITHER, StoredEnergy
from ..run import Budget, Prices, Run, StopReason
from ..sensitivity import cost_sizes, lagrangian_gradient
from .shortage import try_from

_LEVELS = 201  # of energy, at which the least cost of the remaining steps is known. It is interpolated in between
_MOST_ROUNDS = 4  # the prices move with the plan, so other directions may then be better

_log = logging.getLogger(__name__)


class _Tariff(NamedTuple):
    """What each storage's power costs, per unit, by time step and storage."""

    charging: Reals
    discharging: Reals


def with_cycles(energy: StoredEnergy, run: Run, budget: Budget, tolerance: float) -> Run:
    """Return the run, continued with other directions for as long as those lower the cost."""
    for _ in range(_MOST_ROUNDS):
        if run.prices is None or not energy.has_kink.any():
            break
        point = run.answer
        negligible = tolerance * cost_sizes(point).present
        direction = _best_directions(energy, point, run.prices, negligible)
        if direction is None:
            break
        if reason := budget.spent():
            return replace(run, stop_reason=reason)

        _log.debug("cycling: a storage discharges at a negative price in %d steps", (direction == DISCHARGING).sum())
        turned = replace(energy, direction=direction)
        couplings = tuple(turned if isinstance(own, StoredEnergy) else own for own in point.problem.couplings)
        other = try_from(point.under(replace(point.problem, couplings=couplings)), replace(budget), tolerance)
        if other is not None and other.answer.cost < point.cost - negligible:
            run = other.after(run.iterates)
        elif other is not None and other.stop_reason is StopReason.TIME_LIMIT:
            return replace(run, stop_reason=other.stop_reason)
        else:
            break
    return run


def _best_directions(energy: StoredEnergy, point: Point, prices: Prices, negligible: float) -> Indices | None:
    """Return a direction for each step in which waste would pay, or None if the point has those already."""
    tariff = _tariff(energy, point, prices)
    lower, upper = energy.power_range
    efficiency = energy.storage.efficiency
    # A charge of 1 and the discharge that undoes it, in the same step, would gain this.
    gain = energy.has_kink * np.maximum(efficiency**2 * tariff.discharging - tariff.charging, 0.0)
    at_stake = (gain * np.minimum(upper, -lower / efficiency**2)).sum(axis=0)

    direction = np.full(gain.shape, EITHER)
    for k in np.flatnonzero(at_stake > negligible).tolist():
        best = np.where(_cheapest_gains(energy, tariff, k) < -energy.storage.slack[k], DISCHARGING, CHARGING)
        direction[:, k] = np.where(gain[:, k] > 0, best, EITHER)
    present = np.where(energy.direction_at(point.u) == DISCHARGING, DISCHARGING, CHARGING)
    return direction if ((direction != EITHER) & (direction != present)).any() else None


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
