"""The firm capacity: the largest size of each plant that is proved in every case of every request.

A size is bracketed in the few cases that are likeliest to end it, and then screened in all. A case that fails the
screen is bracketed too, until none is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._equations.series.equations import Trials
from ..._model.arrays import Indices, Reals
from ..._model.limits import TOLERANCE
from ..._proofs import ConnectionsInSeries, certify
from ..._proofs.series.baseline import Before
from ..._proofs.series.screening import Screen
from ..deadline import Deadline
from ..run import Budget
from .brackets import NO_LIMIT, NO_SOLUTION, NO_TIME
from .request import Bench, Request
from .visits import Lowered, Map, Piece, Settled, settle

_PIECE_CELLS = 1_200_000  # connections times cases in one task
_LARGEST_PIECE = 128  # connections, so that a long map shows progress and keeps what it has when the time is up
_SCREEN_CELLS = 300_000  # connections times cases that are screened together. Later ones learn from their cases

_FEW_CASES = 12  # up to this many, every case is bracketed
_NEAREST = 2  # else so many for each connection in a round
_WORST_BREACHES = 16  # of each connection, among which those are chosen
_FIRST_TRIAL = 0.1  # of a typical power. It ranks the cases before any size is known
_MAX_ROUNDS = 50  # a size takes two or three
_TINY = 1e-100  # keeps a division by zero away


@dataclass(frozen=True, eq=False)
class Firm:
    """By connection."""

    size: Reals  # inf where nothing limits it
    ended_by: Indices  # a limit row of that request, NO_SOLUTION, NO_LIMIT or NO_TIME
    request: Indices  # -1 with NO_LIMIT and NO_TIME
    case: Indices  # of that request's series
    before: list[Before]  # by request

    @staticmethod
    def of(settled: Settled, places: slice) -> "Firm":
        return Firm(
            settled.power[places],
            settled.ended_by[places],
            settled.request[places],
            settled.case[places],
            settled.before,
        )


def firm_capacities(
    requests: Sequence[Request],
    budget: Budget | None = None,
    map_: Map = map,
    on_progress: Callable[[float], None] | None = None,
) -> Firm:
    """For each connection on its own, the largest size that passes the gate in every request.

    Args:
        requests: They have the same connections, in the same order. The sequence may build each when it is asked for.
        budget: Once its time is up, each connection that is left gets 0.
        map_: Runs the tasks, which can be pickled.
        on_progress: Gets the share of the work that is done.

    Raises:
        BrokenCase: A case is not feasible before anything is connected.
    """
    most = np.full(requests[0].demands.shape[0], np.inf)
    return Firm.of(settle(requests, most, _pieces, budget, map_, on_progress), slice(None))


def _pieces(request: Request) -> list[Piece]:
    connections = np.arange(request.demands.shape[0])
    size = np.clip(_PIECE_CELLS // len(request.series), 1, _LARGEST_PIECE)
    count = max(-(-len(connections) // size), 1)
    return [Piece(lower_sizes, own, own) for own in np.array_split(connections, count)]


def lower_sizes(bench: Bench, connections: Indices, sizes: Reals, deadline: Deadline) -> Lowered:
    """Lower each size to the first limit that it meets in a case of this request."""
    search = _Search(bench, connections, Lowered.untouched(sizes), deadline, _extreme_cases(bench))
    together = max(_SCREEN_CELLS // len(bench.shape), 1)
    for first in range(0, len(connections), together):
        search.prove(np.arange(first, min(first + together, len(connections))))
    return search.found


def _extreme_cases(bench: Bench) -> Indices:
    """The cases at the rim of the traits, on their own and together with a high shape. The plant runs in each."""
    running = np.flatnonzero(bench.shape > 0)
    if len(running) <= _FEW_CASES:
        return running
    traits = bench.traits[running]
    both_ways = np.hstack([traits, -traits[:, :-1]])
    scores = np.hstack([both_ways, both_ways + traits[:, -1:], bench.baseline.worst[running, None]])
    return running[np.unique(scores.argmax(axis=0))]


@dataclass(eq=False)
class _Search:
    """Methods take `which`: places among the connections."""

    bench: Bench
    connections: Indices  # in rising order
    found: Lowered
    deadline: Deadline
    suspects: Indices  # the cases that are tried first: the extreme ones, and those that have ended a size

    def prove(self, which: Indices) -> None:
        """Lower these sizes until they pass the gate."""
        bench = self.bench
        screen = Screen(bench.baseline)
        limited = which[~bench.is_unlimited[self.connections[which]] & (self.found.power[which] > 0)]
        if len(self.suspects) and len(limited):
            self._fit_to_suspects(limited)
            self._fit_to_all(screen, limited)
        claim = ConnectionsInSeries(screen, self.connections[which], self._powers(which))
        certify(bench.request.series.stack, claim)

    def _fit_to_suspects(self, which: Indices) -> None:
        if self.deadline.has_passed():
            return
        if (self.bench.shape > 0).sum() <= _FEW_CASES:
            self._lower(self._trials(which, self.suspects))
            return
        trials = self._trials(which, self.suspects)
        first_power = _FIRST_TRIAL * self.bench.typical_power(trials)
        probes = Trials(trials.case, trials.connection, np.minimum(trials.power, first_power))
        sizes = self._shares_to_limit(probes) * probes.power / self.bench.shape[trials.case]
        self._lower(trials[_least_of_each(trials.connection, sizes, _NEAREST)])
        for _ in range(_MAX_ROUNDS):
            which = which[self.found.power[which] > 0]
            if not len(which) or self.deadline.has_passed():
                return
            trials = self._trials(which, self.suspects)
            shares = self._shares_to_limit(trials)
            broken = trials[shares < 1]
            which = self._lower(broken[_least_of_each(broken.connection, shares[shares < 1], _NEAREST)])

    def _fit_to_all(self, screen: Screen, which: Indices) -> None:
        for _ in range(_MAX_ROUNDS):
            which = which[self.found.power[which] > 0]
            if not len(which):
                return
            if self.deadline.has_passed():
                self.found.run_out_of_time(which)
                return
            broken, excess = screen.breaches(self.connections[which], self._powers(which), self.deadline.has_passed)
            which = self.connections.searchsorted(np.unique(broken.connection))
            broken = broken[_least_of_each(broken.connection, -excess, _WORST_BREACHES)]
            nearest = broken[_least_of_each(broken.connection, self._shares_to_limit(broken), _NEAREST)]
            self._lower(nearest, by_proofs=True)
            self.suspects = np.union1d(self.suspects, nearest.case)
        self.found.power[which] = 0.0
        self.found.ended_by[which] = NO_SOLUTION

    def _powers(self, which: Indices) -> Reals:
        """Connections by cases."""
        shape = self.bench.shape
        return np.where(shape > 0, self.found.power[which, None], 0.0) * shape

    def _trials(self, which: Indices, cases: Indices) -> Trials:
        """Each of these connections at its present size, in each of these cases."""
        place = np.repeat(which, len(cases))
        case = np.tile(cases, len(which))
        return Trials(case, self.connections[place], self.found.power[place] * self.bench.shape[case])

    def _shares_to_limit(self, trials: Trials) -> Reals:
        """The share of each trial's power at which a secant from 0 meets the first limit. 0 without a solution."""
        before = self.bench.excess_without(trials.case)
        after, solved = self.bench.measure(trials)
        shares = np.maximum(TOLERANCE - before, _TINY) / np.maximum(after - before, _TINY)
        return np.where(solved, shares.min(axis=0, initial=1 / _TINY), 0.0)

    def _lower(self, trials: Trials, by_proofs: bool = False) -> Indices:
        """Lower each size to the first limit of its trials. This returns the connections that were lowered."""
        found = self.found
        power, ended_by = self.bench.first_limits(trials, self.deadline, by_proofs)
        place = self.connections.searchsorted(trials.connection)
        size = np.where(ended_by == NO_LIMIT, np.inf, power / self.bench.shape[trials.case])
        least = _least_of_each(place, size, 1)
        least = least[size[least] < found.power[place[least]]]
        found.power[place[least]] = size[least]
        found.ended_by[place[least]] = ended_by[least]
        found.case[place[least]] = trials.case[least]
        found.run_out_of_time(place[ended_by == NO_TIME])
        return place[least]


def _least_of_each(owner: Indices, values: Reals, count: int) -> Indices:
    """The places of each owner's `count` least values."""
    order = np.lexsort((values, owner))
    rank = np.arange(len(order)) - owner[order].searchsorted(owner[order])
    return order[rank < count]
