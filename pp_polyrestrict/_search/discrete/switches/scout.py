"""A local search over the switching states at fixed set-points, on estimates of the cost and of the limits."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Indices, Mask, Reals
from ...._model.switch_states import Neighbours, SwitchStates
from .aims import Aim
from .exchange import Tableau
from .flows import StateFlows

_SEED = 0  # the restarts are the same on every run
_LOCAL_OPTIMA = 6  # of the losses, which are estimated in full
_FEW_EXCHANGES = 8  # are estimated in full where the losses alone decide
_CELLS_IN_A_BATCH = 40_000  # nodes times states
_LEAST_IN_A_BATCH = 24
_CELLS_FOR_RESTARTS = 400_000  # ... after which no further restart begins. Five times that, while no state fits
_MORE_UNTIL_FEASIBLE = 5
_MOST_RESTARTS = 12
_KICK = 2  # random moves before a restart


class Estimate(NamedTuple):
    merit: float
    violation: float
    closed: Mask


@dataclass(eq=False)
class Scout:
    states: SwitchStates
    flows: StateFlows
    aim: Aim
    deadline: float
    _known: dict[bytes, Estimate] = field(default_factory=dict)
    _descended: set[bytes] = field(default_factory=set)

    def ranked(self, states: Iterable[Mask]) -> list[Estimate]:
        """The estimates of these states, with the best first."""
        wanted = {closed.tobytes(): closed for closed in states}
        new = [closed for key, closed in wanted.items() if key not in self._known]
        for first in range(0, len(new), self._batch_size):
            batch = new[first : first + self._batch_size]
            self._known |= {estimate.closed.tobytes(): estimate for estimate in self._estimates(batch)}
        return sorted((self._known[key] for key in wanted), key=_merit)

    def estimate(self, closed: Mask) -> Estimate:
        return self.ranked([closed])[0]

    def explore(self, start: Mask, widely: bool) -> list[Estimate]:
        """Search from this state, and `widely` from others too. The result has all that were seen, the best first."""
        if widely:
            self._explore_widely(start)
        else:
            self.estimate(start)
            self._descend(start)
        self._choose_ends(self._best.closed)
        return sorted(self._known.values(), key=_merit)

    def neighbours(self, closed: Mask, count: int) -> list[Estimate]:
        """So many exchanges and the moves on loops, with the best first."""
        around = Neighbours(self.states, closed)
        return self.ranked([*self._exchanges(around, self._tableau(around), count), *around.loop_moves()])

    @property
    def _best(self) -> Estimate:
        return min(self._known.values(), key=_merit)

    @property
    def _batch_size(self) -> int:
        return max(_CELLS_IN_A_BATCH // len(self.flows.problem.network), _LEAST_IN_A_BATCH)

    @property
    def _out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    def _estimates(self, states: Sequence[Mask]) -> list[Estimate]:
        aim = self.aim
        costs, violations = self.flows.assess(states, aim.u)
        operations = np.array([self.states.operations(closed) for closed in states])
        merits = np.nan_to_num(costs + aim.operation_price * operations + aim.violation_price * violations, nan=np.inf)
        return [Estimate(*each) for each in zip(merits.tolist(), violations.tolist(), states, strict=True)]

    def _tableau(self, around: Neighbours) -> Tableau:
        return Tableau(around, self.flows.loading(around.closed, self.aim.u), self.aim.operation_price)

    def _explore_widely(self, start: Mask) -> None:
        """The states of least losses are the best or, where the limits are in the way, good starts."""
        nearer = self._tableau(Neighbours(self.states, start)).descended().closed  # whose currents are more telling
        optima = self._tableau(Neighbours(self.states, nearer)).local_optima(_LOCAL_OPTIMA)
        starts = self.ranked([start, self.states.graph.present, *optima])
        self._descend(starts[0].closed)
        if not self._limits_are_in_the_way():
            return
        for each in (start, self.states.graph.present, optima[0]):
            self._descend(each)
        if self.aim.must_fit:  # the other aims are too rough for their best state to be worth the time
            self._restart()

    def _restart(self) -> None:
        random = np.random.default_rng(_SEED)
        for restart in range(_MOST_RESTARTS * _MORE_UNTIL_FEASIBLE):
            effort = _MORE_UNTIL_FEASIBLE if self._best.violation > 0 else 1
            cells = len(self._known) * len(self.flows.problem.network)
            if restart >= effort * _MOST_RESTARTS or cells > effort * _CELLS_FOR_RESTARTS or self._out_of_time:
                return
            self._descend(self._kicked(self._best.closed, random))

    def _limits_are_in_the_way(self) -> bool:
        """Whether the best state breaks a limit, or another would be better if it did not."""
        price = self.aim.violation_price
        best = self._best
        breaking = (each for each in self._known.values() if each.violation > 0)
        return price > 0 and any(each.merit - price * each.violation < best.merit for each in breaking)

    def _kicked(self, closed: Mask, random: np.random.Generator) -> Mask:
        for _ in range(_KICK):
            around = Neighbours(self.states, closed)
            pairs = random.permutation(around.exchangeable)
            closed = next(around.exchanges(pairs), closed)
        return closed

    def _descend(self, closed: Mask) -> None:
        """Take the best move for as long as one gains. All the exchanges that lower the losses count as one more."""
        while closed.tobytes() not in self._descended and not self._out_of_time:
            self._descended.add(closed.tobytes())
            around = Neighbours(self.states, closed)
            tableau = self._tableau(around)
            likeliest = self._exchanges(around, tableau, _FEW_EXCHANGES)
            best = self.ranked([closed, *likeliest, tableau.descended().closed, *around.loop_moves()])[0]
            if self._limits_are_in_the_way():
                best = self.ranked([best.closed, *self._exchanges(around, tableau, self._batch_size)])[0]
            closed = best.closed

    def _exchanges(self, around: Neighbours, tableau: Tableau, count: int) -> list[Mask]:
        """So many exchanges. A few are those that lower the losses most, and many also those that move least load."""
        pairs = around.exchangeable
        rank = tableau.changes_of(pairs)
        if count > _FEW_EXCHANGES:
            rank = np.minimum(_rank_within(pairs[:, 0], rank), _rank_within(pairs[:, 0], tableau.moved_by(pairs)))
        return list(around.exchanges(pairs[np.argsort(rank, kind="stable")[:count]]))

    def _choose_ends(self, closed: Mask) -> None:
        """The open edges hardly act on each other, so all get their best ends at once."""
        around = Neighbours(self.states, closed)
        switch_edge = self.states.graph.switch_edge
        to_beat = self.estimate(closed).merit
        chosen = closed
        for estimate in self.ranked(around.end_moves()):
            operated = estimate.closed != closed
            is_untouched = (chosen == closed)[switch_edge == switch_edge[operated.argmax()]].all()
            if estimate.merit < to_beat and is_untouched and self.states.is_affordable(chosen ^ operated):
                chosen = chosen ^ operated
        self.estimate(chosen)


def _merit(estimate: Estimate) -> float:
    return estimate.merit


def _rank_within(group: Indices, values: Reals) -> Reals:
    """The place of each value among those of its group, from the least. The groups are in order."""
    rank = np.empty(len(values))
    rank[np.lexsort((values, group))] = np.arange(len(values)) - np.searchsorted(group, group)
    return rank
