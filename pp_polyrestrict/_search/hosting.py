"""The most power that each place can take on its own, searched for many places at once."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array, Sparse
from .._model.limits import TOLERANCE
from .._proofs import feasible_point, proved_excess
from .shorten import longest

NO_SOLUTION, NO_LIMIT = -1, -2  # what ends the search, where it is not a limit row
_ACCURACY = 1e-4
_CELLS = 60_000  # nodes times candidates in one batch of power flows


@dataclass(frozen=True, eq=False)
class Capacity:
    power: float
    ended_by: int
    point: Point | None  # at that power


def no_worse(base: Point) -> Point:
    """The same point, with each limit that it breaks eased to its present value."""
    limits = base.problem.limits
    eased = np.where(proved_excess(base) > TOLERANCE, proved_excess(base), 0.0)
    # An element's limit has a row for each end and phase, and the worst of them is its present value.
    labels = np.rec.fromarrays([limits.et, limits.element, limits.column])
    group = np.unique(labels, return_inverse=True)[1]
    worst = np.zeros(len(limits))
    np.maximum.at(worst, group, eased)
    eased = np.where(limits.column == "max_loading_percent", worst[group], eased)
    return base.under(replace(base.problem, limits=limits.eased(eased, base.y)))


def capacities(base: Point, buses: Array, demand: Sparse) -> Iterator[Capacity]:
    """For each row of `demand`, which is by port, the largest multiple of it that is proved feasible."""
    batch = max(_CELLS // len(base.V), 16)
    for first in range(0, len(buses), batch):
        extra = demand[first : first + batch].toarray()
        for entry in zip(extra, *_search(base, buses[first : first + batch], extra.T), strict=True):
            yield _proved(base, *entry)


def _proved(base: Point, extra: Array, power: float, row: int) -> Capacity:
    if np.isinf(power):
        return Capacity(power, NO_LIMIT, None)
    share, point = longest(
        lambda share: feasible_point(
            base.formulation.under(base.problem.with_demand(share * power * extra)), base.u, base
        )
    )
    return Capacity(share * power, row if share > 0.999 or not power else NO_SOLUTION, point or base)


def _search(base: Point, buses: Array, extra: Array) -> tuple[Array, Array]:
    """Climb to the first limit, then close in on it. A voltage can rise past its limit and fall back, so never leap."""
    problem, limits, count = base.problem, base.problem.limits, len(buses)
    capacity, ceiling = problem.network.capacity[buses], problem.network.short_circuit_power[buses]
    size = np.minimum(capacity, problem.flow_scale.max())
    low, high, trial = np.zeros(count), np.full(count, np.inf), 1e-3 * size
    ended_by, open_ = np.full(count, NO_SOLUTION), np.arange(count)
    at_low, at_high = np.repeat(base.values[:, None], count, axis=1), np.full((len(limits), count), np.nan)
    for attempt in itertools.count():
        y = base.formulation.power_flows(base.u[:, None], extra[:, open_] * trial[open_], base)[1]
        excess, solved = limits.excess(y), np.isfinite(y).all(axis=0) & (trial < ceiling)[open_]
        passed = solved & (excess <= TOLERANCE / 2).all(axis=0)
        good, bad = open_[passed], open_[~passed]
        high[bad], at_high[:, bad] = trial[bad], excess[:, ~passed]
        ended_by[bad] = np.where(solved, excess.argmax(axis=0) if len(limits) else 0, NO_SOLUTION)[~passed]

        # Where each row would be reached, going by its last rise. For a row that bends back, that falls short.
        rise = np.maximum(excess[:, passed] - at_low[:, good], 1e-100)
        ahead = ((TOLERANCE - excess[:, passed]) / rise).min(axis=0, initial=np.inf) * (trial - low)[good]
        low[good], at_low[:, good] = trial[good], excess[:, passed]
        trial[good] = np.minimum((low[good] + ahead) * (1 + _ACCURACY / 2), np.minimum(8 * low, ceiling)[good])
        k = open_[np.isfinite(high[open_])]
        share = _crossing(at_low[:, k], at_high[:, k]) if attempt % 3 else 0.5
        least = np.minimum(0.45 * _ACCURACY * high[k], (high[k] - low[k]) / 2)
        trial[k] = np.clip(low[k] + share * (high[k] - low[k]), low[k] + least, high[k] - least)

        # Only at an ideal slack can the power grow this far. If no limit has moved by then, none ever will.
        unmoved = np.isinf(np.minimum(capacity, ceiling)[good]) & (rise < 1e-12).all(axis=0) & (low[good] >= size[good])
        low[good[unmoved | (low[good] > 1e9 * size[good])]] = np.inf
        open_ = open_[high[open_] > low[open_] * (1 + _ACCURACY) + 1e-9 * size[open_]]
        if not len(open_):
            break
    return low, ended_by


def _crossing(before: Array, after: Array) -> Array:
    """For each column, the share of the way at which the first row passes zero on a straight line. Else a half."""
    crosses = after > TOLERANCE / 2
    share = np.divide(before, before - after, out=np.ones_like(before), where=crosses).min(axis=0, initial=1.0)
    return np.where(crosses.any(axis=0), share, 0.5)
