"""A flexible connection: the power that one plant is allowed in each step, up to what it wants."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._proofs import ConnectionsInSeries, certify
from ..._proofs.series.screening import Screen
from ..deadline import Deadline
from ..run import Budget
from .brackets import NO_LIMIT, NO_SOLUTION, NO_TIME
from .firm import Firm, lower_sizes
from .request import Bench, Request
from .visits import Lowered, Map, Piece, settle

_THE_CONNECTION = np.array([0])
_FIRST_STEP = 1  # the firm size comes first among the powers, and then each step's
_FIRST_SHARE = 0.5  # of a wanted power that fails. The climb to its limit starts there


@dataclass(frozen=True, eq=False)
class Flexible:
    """By step."""

    power: Reals
    ended_by: Indices  # a limit row of that request, NO_SOLUTION or NO_TIME. NO_LIMIT where all is allowed
    request: Indices  # -1 with NO_LIMIT and NO_TIME
    case: Indices  # of that request's series
    firm: Firm


def flexible_connection(
    requests: Sequence[Request],
    size: float,
    budget: Budget | None = None,
    map_: Map = map,
    on_progress: Callable[[float], None] | None = None,
) -> Flexible:
    """The firm size of one connection, and the most of `size` times its shape that passes the gate in each step.

    A step's power is proved in every request that has a case for it. The rest is as for `firm_capacities`.
    """
    wanted = size * _shape_by_step(requests)
    settled = settle(requests, np.append(np.inf, wanted), partial(_pieces, size), budget, map_, on_progress)
    steps = slice(_FIRST_STEP, None)
    firm = Firm.of(settled, slice(_FIRST_STEP))
    return Flexible(settled.power[steps], settled.ended_by[steps], settled.request[steps], settled.case[steps], firm)


def _steps_of(request: Request) -> Indices:
    return np.arange(len(request.series)) if request.steps is None else request.steps


def _shape_by_step(requests: Sequence[Request]) -> Reals:
    shape = np.zeros(0)
    for number in range(len(requests)):
        request = requests[number]
        steps = _steps_of(request)
        shape = np.append(shape, np.zeros(max(steps.max() + 1 - len(shape), 0)))
        shape[steps] = 1.0 if request.shape is None else request.shape
    return shape


def _pieces(rating: float, request: Request) -> list[Piece]:
    size = Piece(lower_sizes, _THE_CONNECTION, _THE_CONNECTION)
    powers = Piece(partial(_lower_powers, rating), np.arange(len(request.series)), _FIRST_STEP + _steps_of(request))
    return [size, powers]


def _lower_powers(rating: float, bench: Bench, cases: Indices, wanted: Reals, deadline: Deadline) -> Lowered:
    """Keep each wanted power that is proved, and lower each other one to a limit of its case.

    Power flows find that limit. Only where their answer is not proved do proofs find it again.
    """
    bench = bench.rated(rating)
    found = Lowered.untouched(np.zeros(len(bench.shape)))
    found.power[cases] = wanted
    powers = found.power[None, :]  # a view, which follows every change
    screen = Screen(bench.baseline)
    for by_proofs in (False, True):
        if deadline.has_passed():
            found.run_out_of_time(np.flatnonzero(screen.is_open(_THE_CONNECTION, powers)[0]))
            break
        broken = screen.breaches(_THE_CONNECTION, powers, deadline.has_passed).trials
        if not len(broken):
            break
        power, ended_by = bench.first_limits(broken, deadline, by_proofs, _FIRST_SHARE)
        is_lower = ended_by != NO_LIMIT
        lowered = broken.case[is_lower]
        found.power[lowered] = power[is_lower]
        found.ended_by[lowered] = ended_by[is_lower]
        found.case[lowered] = lowered
        found.run_out_of_time(broken.case[ended_by == NO_TIME])
    else:
        unproved = screen.breaches(_THE_CONNECTION, powers, deadline.has_passed).trials.case
        found.power[unproved] = 0.0
        found.ended_by[unproved] = NO_SOLUTION
        found.case[unproved] = unproved
        if deadline.has_stopped:
            found.run_out_of_time(unproved)

    certify(bench.request.series.stack, ConnectionsInSeries(screen, _THE_CONNECTION, powers))
    return Lowered(found.power[cases], found.ended_by[cases], found.case[cases])
