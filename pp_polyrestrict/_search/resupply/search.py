"""The best state by the estimate.

1. From the states that supply all that the ties reach, look for transfers that make one fit.
2. If none does, shed load from those that came nearest. Then supply more again, and mend that likewise.
3. Take back each operation that can be spared.

The first two are one best-first search, which dives from each state that it takes up towards one that fits.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Mask
from ..deadline import Deadline
from .moves import Prediction, relieving_moves, sparing_moves
from .states import Case, Rank, Space, State, most_load
from .supply import Flips

_DEFICIT_WEIGHT = 1.2  # against the dark load. Above 1, a move that sheds what has to go anyway counts as progress
_PROGRESS = 0.99  # a state is nearer to fitting than another if it has at most this share of its deficit
_MOST_STATES = 300  # that one search takes up
_NEAREST = 2  # so many of the first stage's states start the second
_MOST_ROUNDS = 30  # of supplying more again
_MOST_EXTENSIONS = 4  # in one such round

# A search gives up after so many states that were no better. Those of a small net cost less, so it gets more.
_PATIENCE_TIMES_VERTICES = 3_000
_PATIENCE_RANGE = (16, 80)
_SHORT_PATIENCE = 6


def with_load(cases: list[Case]) -> Mask:
    return np.any([case.load_mw > 0 for case in cases], axis=0)


def fullest_state(state: State, cases: list[Case]) -> State:
    """This state with all the load in reach supplied. Each island gets its nearest tie, and of those the strongest."""
    has_load = with_load(cases)
    while pickups := [state.space.state(flips) for flips in state.supply.pickups(has_load)]:
        best = min(pickup.rank(cases) for pickup in pickups)
        equals = [pickup for pickup in pickups if pickup.rank(cases) == best]
        state = equals[0] if len(equals) == 1 else min(equals, key=lambda pickup: _strain(pickup, cases))
    return state


def _strain(state: State, cases: list[Case]) -> tuple[float, float]:
    """The deficit, and among states that have none, how far the voltages spread."""
    spread = max(float(np.abs(state.solved(case).flow.V).var()) for case in cases)
    return state.deficit(cases), spread


def better_state(
    space: Space, cases: list[Case], best: State | None, tried: Collection[Flips], deadline: Deadline
) -> State | None:
    """The best state that seems to fit, if it ranks before `best` and is none of those `tried`."""
    patience = int(np.clip(_PATIENCE_TIMES_VERTICES // space.damage.graph.size, *_PATIENCE_RANGE))
    search = _Search(space, cases, tried, deadline, best)
    starts = search.starts()
    nearest = search.run(starts, patience, may_shed=False)
    if search.may_gain_by_shedding():
        search.run([*nearest[:_NEAREST], *starts], patience, may_shed=True)
    for _ in range(_MOST_ROUNDS):
        before = search.best
        search.spare_operations()
        if before is not None and search.may_gain_by_shedding():
            search.run(search.fuller_states(), _SHORT_PATIENCE, may_shed=True)
        if search.best is before:
            break
    return None if search.best is best else search.best


def state_with_same_supply(
    start: State, cases: list[Case], tried: Collection[Flips], deadline: Deadline
) -> State | None:
    """The first state that seems to fit, among those that transfers lead to from this one."""
    search = _Search(start.space, cases, tried, deadline, takes_first=True)
    search.run([start], _SHORT_PATIENCE, may_shed=False)
    return search.best


class _Frontier:
    """The states that one run has yet to take up. Those that it starts from come first, and then the most promising."""

    def __init__(self, space: Space, starts: Iterable[State]) -> None:
        self.starts = deque(starts)
        self._space = space
        self._waiting: list[tuple[float, int, int, Prediction]] = []  # a heap
        self._order = itertools.count()
        self._seen: set[Flips] = set()

    def add(self, predictions: Iterable[Prediction]) -> None:
        for prediction in predictions:
            entry = (self.promise(prediction), prediction.rank.operations, next(self._order), prediction)
            heapq.heappush(self._waiting, entry)

    def promise(self, prediction: Prediction) -> float:
        """About the load in MW that will be dark once the state has been made to fit."""
        return prediction.rank.dark_mw + _DEFICIT_WEIGHT * self._space.whole.network.base_mva * prediction.deficit

    def take(self, flips: Flips) -> State | None:
        """This state, unless it has been taken before."""
        state = self._space.state(flips)
        if state.flips in self._seen:
            return None
        self._seen.add(state.flips)
        return state

    def take_next(self, to_beat: Rank | None) -> State | None:
        while self.starts:
            if state := self.take(self.starts.popleft().flips):
                return state
        while self._waiting:
            flips, rank, _ = heapq.heappop(self._waiting)[-1]
            if (to_beat is None or rank < to_beat) and (state := self.take(flips)):
                return state
        return None


@dataclass(eq=False)
class _Search:
    space: Space
    cases: list[Case]
    tried: Collection[Flips]
    deadline: Deadline
    best: State | None = None
    takes_first: bool = False  # whether the first state that fits will do

    @property
    def to_beat(self) -> Rank | None:
        return None if self.best is None else self.best.rank(self.cases)

    def may_gain_by_shedding(self) -> bool:
        """Whether the best state leaves load dark that a tie reaches."""
        least_dark_mw = most_load(self.cases, ~self.space.damage.is_in_reach)
        return self.best is None or self.best.rank(self.cases).dark_mw > least_dark_mw

    def starts(self) -> list[State]:
        """The states that supply all that is in reach, with each tie that can be the first to close."""
        untouched = self.space.untouched
        pickups = map(self.space.state, untouched.supply.pickups(with_load(self.cases)))
        starts = [fullest_state(pickup, self.cases) for pickup in pickups]
        return sorted(starts, key=lambda state: state.deficit(self.cases)) or [untouched]

    def fuller_states(self) -> list[State]:
        """The best state with one more island supplied, or with the least part of one."""
        assert self.best is not None
        has_load = with_load(self.cases)
        extensions = map(self.space.state, self.best.supply.least_extensions(has_load))
        nearest = sorted(extensions, key=lambda state: state.deficit(self.cases))[:_MOST_EXTENSIONS]
        return [*map(self.space.state, self.best.supply.pickups(has_load)), *nearest]

    def spare_operations(self) -> None:
        while self.best is not None and not self.deadline.has_passed():
            spared = (self.space.state(move.flips) for move in sparing_moves(self.best, self.cases))
            if not any(map(self._keep_if_best, spared)):
                return

    def _keep_if_best(self, state: State) -> bool:
        is_better = self.to_beat is None or state.rank(self.cases) < self.to_beat
        is_best = is_better and state.flips not in self.tried and state.fits(self.cases)
        if is_best:
            self.best = state
        return is_best

    def run(self, starts: Iterable[State], patience: int, may_shed: bool) -> list[State]:
        """This returns the states that it has taken up, the nearest to fitting first."""
        frontier = _Frontier(self.space, starts)
        taken: list[State] = []
        least_deficit = math.inf
        left = patience
        following = None
        while left and len(taken) < _MOST_STATES and not self.deadline.has_passed():
            state = following or frontier.take_next(self.to_beat)
            if state is None:
                break
            taken.append(state)
            is_best = self._keep_if_best(state)
            if is_best and self.takes_first:
                break
            deficit = state.deficit(self.cases)
            is_nearer = self.best is None and (may_shed or deficit < _PROGRESS * least_deficit)
            least_deficit = min(least_deficit, deficit)
            left = patience if is_best or is_nearer else left - (not frontier.starts)
            following = self._expand(state, frontier, may_shed)
        return sorted(taken, key=lambda state: state.deficit(self.cases))

    def _expand(self, state: State, frontier: _Frontier, may_shed: bool) -> State | None:
        """Add what a state leads to. This returns the state to dive on to, if there is one."""
        if not state.supply.is_radial:
            frontier.starts.extend(self.space.state(state.flips ^ {edge}) for edge in state.supply.loop_edges.tolist())
        if not state.supply.is_radial or state.fits(self.cases):
            return None
        predictions = sorted(relieving_moves(state, self.cases, self.to_beat, may_shed), key=frontier.promise)
        frontier.add(predictions)
        if frontier.starts and not may_shed:  # each start gets its one transfer before any gets two
            predictions = [prediction for prediction in predictions if not prediction.deficit]
        enough = _PROGRESS * state.deficit(self.cases)
        return next(filter(None, (frontier.take(own.flips) for own in predictions if own.deficit < enough)), None)
