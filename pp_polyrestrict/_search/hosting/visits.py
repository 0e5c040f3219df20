"""Lower some powers until every request has proved them as they stand.

A power that one request has proved says nothing of a lower one, so a request is visited again when another has lowered
what it proved. The tasks are the same with an executor as without, and so is the answer.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from ..._proofs.series.baseline import Before
from ..deadline import Deadline
from ..run import Budget
from .brackets import NO_LIMIT, NO_TIME
from .request import Bench, Request, benches_of

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # as the built-in one, or an executor's

_WAVE = 8  # requests that are handed out together. An executor holds them all in memory
_FIRST_ROUND = 0.7  # of the work, where there are several requests. Each later round counts that share of the rest


class Lowered(NamedTuple):
    """Powers that have passed the gate in one request, and what has lowered each."""

    power: Reals
    ended_by: Indices  # NO_LIMIT where nothing has
    case: Indices

    @staticmethod
    def untouched(power: Reals) -> "Lowered":
        return Lowered(power.copy(), np.full(len(power), NO_LIMIT), np.full(len(power), -1))

    def run_out_of_time(self, which: Indices) -> None:
        self.power[which] = 0.0
        self.ended_by[which] = NO_TIME
        self.case[which] = -1


class Piece(NamedTuple):
    """Some of the powers, with the function that lowers them. That gets the items and their present powers."""

    lower: Callable[[Bench, Indices, Reals, Deadline], Lowered]
    items: Indices  # what `lower` knows each by
    places: Indices  # among all the powers

    def take(self, which: Indices) -> "Piece":
        return Piece(self.lower, self.items[which], self.places[which])


@dataclass(frozen=True, eq=False)
class Settled:
    """Powers that are proved in every request, and where each meets its limit."""

    power: Reals
    ended_by: Indices  # a limit row of that request, NO_SOLUTION, NO_LIMIT or NO_TIME
    request: Indices  # -1 with NO_LIMIT and NO_TIME
    case: Indices
    before: list[Before]  # by request


class _Task(NamedTuple):
    bench: Bench
    piece: Piece
    power: Reals
    deadline: float
    share: float  # of its request's work


class _Report(NamedTuple):
    request: int
    part: int
    places: Indices
    lowered: Lowered
    before: Before
    share: float


def settle(
    requests: Sequence[Request],
    most: Reals,
    pieces_of: Callable[[Request], list[Piece]],
    budget: Budget | None,
    map_: Map,
    on_progress: Callable[[float], None] | None,
) -> Settled:
    """Lower the powers from `most`. Once the time is up, each one that is not yet proved everywhere gets 0."""
    count = len(most)
    settled = Settled(most.astype(float), np.full(count, NO_LIMIT), np.full(count, -1), np.full(count, -1), [])
    deadline = (budget or Budget()).deadline
    before: dict[int, Before] = {}
    # By request and part: the powers that it has proved, and NaN for those that it has no say in.
    proved: dict[tuple[int, int], Reals] = {}

    def tasks(numbers: list[int], power: Reals) -> Iterator[_Task]:
        for number in numbers:
            work = [
                (bench, piece)
                for bench in benches_of(requests[number], number)
                for piece in _stale_pieces(pieces_of(bench.request), proved.get((number, bench.part)), power)
            ]
            yield from (_Task(bench, piece, power[piece.places], deadline, 1 / len(work)) for bench, piece in work)

    done = 0.0
    stale = list(range(len(requests)))
    while stale:
        share = (1 - done) * (_FIRST_ROUND if len(requests) > 1 else 1.0) / len(stale)
        for wave in _waves(stale):
            for report in map_(_run, tasks(wave, settled.power.copy())):
                _record(settled, report)
                if report.part == 0:
                    before[report.request] = report.before
                own = proved.setdefault((report.request, report.part), np.full(count, np.nan))
                own[report.places] = report.lowered.power
                done += share * report.share
                if on_progress is not None:
                    on_progress(min(done, 1.0))
        stale = sorted({number for (number, _), own in proved.items() if _is_stale(own, settled.power).any()})
    if on_progress is not None:
        on_progress(1.0)
    settled.before.extend(before[number] for number in range(len(requests)))
    return settled


def _stale_pieces(pieces: list[Piece], proved: Reals | None, power: Reals) -> list[Piece]:
    """All the pieces on a first visit, and later what is stale of them."""
    if proved is None:
        return pieces
    is_stale = _is_stale(proved, power)
    stale = (piece.take(np.flatnonzero(is_stale[piece.places])) for piece in pieces)
    return [piece for piece in stale if len(piece.places)]


def _is_stale(proved: Reals, power: Reals) -> Mask:
    """Whether each power has been lowered since its proof. The first visit proves 0, and inf stands for all powers."""
    return (power < proved) & (power > 0) & np.isfinite(proved)


def _waves(numbers: list[int]) -> Iterator[list[int]]:
    """The first request goes alone, as its powers spare the others most of their climb."""
    yield numbers[:1]
    for first in range(1, len(numbers), _WAVE):
        yield numbers[first : first + _WAVE]


def _run(task: _Task) -> _Report:
    bench = task.bench
    before = bench.baseline.before  # even a power of 0 rests on this proof, so the time limit does not stop it
    lowered = task.piece.lower(bench, task.piece.items, task.power, Deadline(Budget(deadline=task.deadline)))
    lowered.ended_by[lowered.ended_by >= 0] += bench.first_row
    return _Report(bench.number, bench.part, task.piece.places, lowered, before, task.share)


def _record(settled: Settled, report: _Report) -> None:
    lowered = report.lowered
    is_lower = lowered.power < settled.power[report.places]
    places = report.places[is_lower]
    settled.power[places] = lowered.power[is_lower]
    settled.ended_by[places] = lowered.ended_by[is_lower]
    settled.case[places] = lowered.case[is_lower]
    settled.request[places] = np.where(lowered.case[is_lower] < 0, -1, report.request)
