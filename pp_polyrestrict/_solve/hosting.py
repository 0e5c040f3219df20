"""The most power that each node can take on its own, searched for many nodes at once."""

from dataclasses import dataclass, replace

import numpy as np

from .._model.arrays import Array
from .._model.limits import TOLERANCE
from .._model.powerflow import sweep
from .._model.problem import Problem
from .._restrictions.box import Anchor, feasible_at
from .._restrictions.shorten import longest

NO_SOLUTION, NO_LIMIT = -1, -2  # what ends the search, where it is not a limit row
_ACCURACY = 1e-4
_CELLS = 60_000  # nodes times candidates in one batch of power flows


@dataclass(frozen=True, eq=False)
class Capacity:
    power: float
    ended_by: int
    V: Array | None  # at that power


def capacities(base: Anchor, nodes: Array, direction: complex) -> list[Capacity]:
    """For each node, the largest p for which the extra demand p * direction is proved feasible."""
    found, batch = [], max(_CELLS // len(base.V), 16)
    for first in range(0, len(nodes), batch):
        part = nodes[first : first + batch]
        found += [_proved(base, direction, *entry) for entry in zip(part, *_search(base, part, direction), strict=True)]
    return found


def with_demand(problem: Problem, node: int, power: complex) -> Problem:
    total = problem.demand.power.copy()
    total[node] += power
    return replace(problem, demand=replace(problem.demand, power=total))


def _proved(base: Anchor, direction: complex, node: int, power: float, row: int) -> Capacity:
    if np.isinf(power):
        return Capacity(power, NO_LIMIT, None)
    share, anchor = longest(
        lambda share: feasible_at(with_demand(base.problem, node, share * power * direction), base.u)
    )
    return Capacity(share * power, row if share > 0.999 or not power else NO_SOLUTION, (anchor or base).V)


def _search(base: Anchor, nodes: Array, direction: complex) -> tuple[Array, Array]:
    """Climb to the first limit, then bisect. A voltage can rise past its limit and fall back, so never leap."""
    problem, limits, count = base.problem, base.problem.limits, len(nodes)
    size = np.minimum(problem.feeder.capacity, problem.flow_scale.max())[nodes]
    low, high, trial = np.zeros(count), np.full(count, np.inf), 1e-3 * size
    ended_by, open_ = np.full(count, NO_SOLUTION), np.arange(count)
    at_low = np.repeat((limits.C @ base.x - limits.bound)[:, None], count, axis=1)
    V = np.repeat(base.V[:, None], count, axis=1)
    while len(open_):
        extra = np.zeros((len(V), len(open_)), complex)
        extra[nodes[open_], np.arange(len(open_))] = trial[open_] * direction
        voltage, x = sweep(problem, base.u, extra, V[:, open_])
        excess = limits.C @ x - limits.bound[:, None]
        solved = np.isfinite(x).all(axis=0)
        passed = solved & (excess <= TOLERANCE / 2).all(axis=0)
        good, bad = open_[passed], open_[~passed]
        high[bad] = trial[bad]
        ended_by[bad] = np.where(solved, excess.argmax(axis=0) if len(limits) else 0, NO_SOLUTION)[~passed]

        # Where each row would be reached, going by its last rise. For a row that bends back, that falls short.
        rise = np.maximum(excess[:, passed] - at_low[:, good], 1e-100)
        ahead = ((TOLERANCE - excess[:, passed]) / rise).min(axis=0, initial=np.inf) * (trial - low)[good]
        low[good], at_low[:, good], V[:, good] = trial[good], excess[:, passed], voltage[:, passed]
        trial[good] = np.minimum((low[good] + ahead) * (1 + _ACCURACY / 2), 8 * low[good])
        bracketed = np.isfinite(high)
        trial[bracketed] = (low + high)[bracketed] / 2

        # Only at a slack can the power grow this far, and there nothing but the grid exchange sees it.
        endless = (low > 1e9 * size) | (
            (low > 0) & np.isinf(problem.feeder.capacity[nodes]) & ~_limited(problem, nodes, direction)
        )
        low[endless] = np.inf
        open_ = open_[~endless[open_] & (high[open_] > low[open_] * (1 + _ACCURACY) + 1e-9 * size[open_])]
    return low, ended_by


def _limited(problem: Problem, nodes: Array, direction: complex) -> Array:
    """Whether extra demand at these nodes would raise a limit row even with no impedance on the way."""
    P, Q = problem.blocks[:2, nodes]
    rise = problem.limits.C[:, P] * direction.real + problem.limits.C[:, Q] * direction.imag
    return np.ravel((rise > 0).sum(axis=0)) > 0
