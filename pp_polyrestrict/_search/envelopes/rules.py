"""Where envelopes start, and the rules by which their sides share the room. `worst_case` says what a side is."""

from dataclasses import dataclass, replace

import numpy as np

from ..._equations.interface import Formulation, Point
from ..._model.arrays import Array
from ..._proofs import is_feasible
from ..optimise import nearest_feasible
from ..start import restored
from .filling import RESERVE, Allocation, fill, largest_sum

_CLEARANCE = 2e-3


def idle_anchor(formulation: Formulation, present: Array) -> Point:
    """The feasible point nearest to no active power, with Q and the slack voltages held as they are."""
    problem = formulation.problem
    units, count = problem.units, len(problem.units)
    held = units.project(present)
    lower, upper = held.copy(), held.copy()
    moving = np.concatenate([np.arange(count), count + units.tied])
    lower[moving], upper[moving] = units.lower[moving], units.upper[moving]
    most_p = np.sqrt(np.maximum(units.rating**2 - units.power(held).imag ** 2, 0.0))
    lower[:count], upper[:count] = np.clip([lower[:count], upper[:count]], -most_p, most_p)
    units = replace(units, lower=lower, upper=upper, rating=np.full(count, np.inf))
    problem, idle = replace(problem, units=units), units.idle(held)
    nearest = nearest_feasible(formulation.under(problem), idle)
    if np.array_equal(nearest.u, idle):
        return nearest
    # That point lies on a limit, where the proof of a wide box would have no room for its own small excess.
    inside = replace(problem, limits=replace(problem.limits, bound=problem.limits.bound - _CLEARANCE))
    found = restored(nearest.under(inside)).under(problem)
    return found if is_feasible(found) else nearest


def own_range(origin: Point) -> Array:
    units, u = origin.problem.units, origin.u
    return np.maximum(np.concatenate([(u - units.lower)[: len(units)], (units.upper - u)[: len(units)]]), 0.0)


def widest(origin: Point) -> Array:
    """The own range, but no more than could ever have a power flow."""
    problem = origin.problem
    return np.minimum(own_range(origin), np.tile(10 * problem.network.capacity[problem.units.node], 2))


@dataclass(frozen=True, eq=False)
class ByRate:
    """The sides grow together. Where units have to run, their way back towards idle comes last."""

    caps: Array
    rate: Array
    back: Array  # whether a side leads towards idle, and so uses up the origin's clearance

    @classmethod
    def of(cls, origin: Point, rate: Array) -> "ByRate":
        units = origin.problem.units
        running = (origin.u - units.idle(origin.u))[: len(units)]
        return cls(widest(origin), rate, np.concatenate([running > 0, running < 0]))

    def allocate(self, weights: Array, room: Array, widths: Array, growth: float) -> Allocation:
        """No side gets more than 1 + `growth` times its present width."""
        caps, back = self.caps, self.back
        found = fill(weights, room, 0 * caps, self.rate * ~back, caps)
        if back.any():
            start = found.widths * (1 - RESERVE * (found.widths < caps))
            second = fill(weights, room, start, np.where(back, self.rate, 0.0), caps)
            found = Allocation(second.widths, np.where(back, second.stopped_by, found.stopped_by))
        return found if growth > 1 else replace(found, widths=np.minimum(found.widths, (1 + growth) * widths))


@dataclass(frozen=True, eq=False)
class LargestSum:
    caps: Array
    rate: Array  # only says which sides are cut first, where a box has no proof at all

    def allocate(self, weights: Array, room: Array, widths: Array, growth: float) -> Allocation:
        """`growth` is a move limit, without which the program would jump from one vertex to another for ever."""
        mean = widths.sum() / max(np.count_nonzero(self.caps), 1)
        most = np.minimum(widths + growth * (widths + mean), self.caps) if growth <= 1 else self.caps
        return largest_sum(weights, room, self.caps, most)


Rule = ByRate | LargestSum
