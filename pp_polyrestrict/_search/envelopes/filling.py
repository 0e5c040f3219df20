"""Share out widths under linear constraints `weights @ widths <= bounds`, whose weights are not negative.

Progressive filling gives a max-min fair share, and a linear program the largest sum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Indices, Reals, Rows
from ..solvers.conic import Program, minimise

FREE = -1  # in place of a constraint, for a width that none has stopped
RESERVE = 0.007  # of a stopped width, given back so that widths which barely touch its constraint can go on

_NEVER = 1e100  # a time that is too long to matter, and can still be multiplied
_BEARS = 0.1  # a width bears on a constraint if its weight is this share of the largest among those that grow
_AT_BOUND = 1e-4  # an interior-point solver can end this far from a bound, where the width would count as stopped
_AT_CAP = 1 - 1e-9  # a width at this share of its cap differs from it only by rounding
_NEARLY_ACTIVE = 1e-4  # constraints with less slack than this, as a share of their bounds, count alike


@dataclass(frozen=True, eq=False)
class Allocation:
    widths: Reals
    stopped_by: Indices  # for each width a constraint, or FREE

    @property
    def binding(self) -> Indices:
        """The constraints that stop a width."""
        return np.unique(self.stopped_by[self.stopped_by != FREE])


class _Event(NamedTuple):
    """The constraint that is reached first, or FREE, and the time until then."""

    constraint: int
    time: float


class _Reserve(NamedTuple):
    """What some widths gave back when they were stopped."""

    which: Indices
    amounts: Reals


def fill(weights: Reals, bounds: Reals, start: Reals, rates: Reals, caps: Reals) -> Allocation:
    """Progressive filling: the widths grow at their rates, and each constraint stops those that bear on it."""
    widths = start.copy()
    stopped_by = np.full(len(start), FREE)
    rates = np.where(widths < caps, rates, 0.0)
    slack = bounds - weights @ widths
    usage = weights @ rates  # how fast each constraint's slack is used up
    reserves: list[_Reserve] = []

    while (growing := rates > 0).any():
        event = _next_event(slack, usage)
        if event.constraint == FREE:
            widths[growing] = caps[growing]
            break
        bearing = weights[event.constraint] * growing
        if not bearing.any():  # what was left of its usage was rounding
            usage[event.constraint] = 0.0
            continue

        time_to_cap = (caps - widths)[growing] / rates[growing]
        time = min(event.time, time_to_cap.max())
        widths = widths + time * rates
        slack = slack - time * usage

        stopped = np.flatnonzero(growing)[time_to_cap <= time]
        if len(stopped):  # they leave some of the slack unused, so the constraint is not reached yet
            kept = caps[stopped]
        else:
            stopped = np.flatnonzero(bearing >= _BEARS * bearing.max())
            stopped_by[stopped] = event.constraint
            kept = (1 - RESERVE) * widths[stopped]
            reserves.append(_Reserve(stopped, widths[stopped] - kept))
        own_weights = weights[:, stopped]
        slack = slack + own_weights @ (widths[stopped] - kept)
        usage = usage - own_weights @ rates[stopped]
        widths[stopped] = kept
        rates[stopped] = 0.0

    return Allocation(_return_reserves(weights, bounds, widths, reserves), stopped_by)


def _next_event(slack: Reals, usage: Reals) -> _Event:
    time = np.divide(np.maximum(slack, 0.0), usage, out=np.full(len(usage), _NEVER), where=usage > 1 / _NEVER)
    if not time.min(initial=_NEVER) < _NEVER:
        return _Event(FREE, _NEVER)
    return _Event(int(time.argmin()), float(time.min()))


def _return_reserves(weights: Reals, bounds: Reals, widths: Reals, reserves: list[_Reserve]) -> Reals:
    """The widths, with as much of each reserve as nobody has used. Those that stopped first are served first."""
    widths = widths.copy()
    slack = bounds - weights @ widths
    for reserve in reserves:
        usage = weights[:, reserve.which] @ reserve.amounts
        share = min(_next_event(slack, usage).time, 1.0)
        widths[reserve.which] += share * reserve.amounts
        slack -= share * usage
    return widths


def largest_sum(weights: Reals, bounds: Reals, caps: Reals, most: Reals) -> Allocation:
    """The widths up to `most` that have the largest sum. One that ends below its cap counts as stopped."""
    if not len(bounds):
        return Allocation(most.copy(), np.full(len(most), FREE))
    # Each constraint and each width is scaled to 1, since the solver's tolerances are absolute.
    unit_weights = weights / bounds[:, None]
    alone = most / np.maximum((unit_weights * most).max(axis=0), 1.0)  # what each could have if the others had nothing
    rows = np.flatnonzero(unit_weights @ alone > 1)
    columns = np.flatnonzero(alone)
    widths = alone.copy()
    if len(rows):
        matrix = (unit_weights * alone)[np.ix_(rows, columns)]
        widths[columns] *= _solve_packing(matrix, alone[columns] / alone.max())

    slack = np.maximum(1 - unit_weights @ widths, 0.0)
    pressure = unit_weights / (slack + _NEARLY_ACTIVE)[:, None]
    is_short = widths < _AT_CAP * caps
    stopped_by = np.where(is_short & pressure.any(axis=0), pressure.argmax(axis=0), FREE)
    return Allocation(np.where(is_short, widths, caps), stopped_by)


def _solve_packing(matrix: Reals, values: Reals) -> Reals:
    """The x from 0 to 1 that maximises values . x under matrix x <= 1. If the solver fails, an even x that fits."""
    count = len(values)
    identity = sp.identity(count, format="csr")
    at_most: list[Rows] = [
        (sp.csr_matrix(matrix), np.ones(len(matrix))),
        (identity, np.ones(count)),
        (-identity, np.zeros(count)),
    ]
    solution = minimise(Program(linear=-values, equal=[], at_most=at_most))
    if solution is None:
        return np.full(count, 1 / matrix.sum(axis=1).max())
    x = solution.x.copy()
    x[x < _AT_BOUND] = 0.0
    x[x > 1 - _AT_BOUND] = 1.0
    return x
