"""Which switching states are solved, and how they take turns with the taps.

Where nothing else is chosen, an estimate is as good as a power flow, and the best state by it is the answer. Otherwise
each gain brings new set-points and taps, at which the states are ranked again.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...._equations.interface import Point
from ...._errors import InvalidNetError, UnsupportedNetError
from ...._model.arrays import Indices, Mask
from ...._model.stack import Stack
from ...._model.switch_states import Neighbours, SwitchStates
from ...exploration import losses_are_profitable
from ..choice import Candidate, Choice, Search, Trial
from ..taps import Taps
from .aims import aims_at, limits_bind
from .flows import ClosedNet, StateFlows
from .scout import Estimate, Scout

_MOST_SETBACKS = 2  # states in a row that an aim ranks high, and that gain nothing
_MOST_SETBACKS_IF_EXACT = 6  # each is only a power flow
# So many states next to the best are solved, though the estimates promise no gain.
_NEIGHBOURS = 6
_NEIGHBOURS_AT_LIMITS = 48  # where limits bind or are broken, new set-points decide, and the estimates say least
_NEIGHBOURS_AT_LIMITS_AFTER_A_GUESS = 16  # the search for a similar problem has been there
_MOST_TRIALS = 100  # after which only operations are undone
_MOST_TAP_SEARCHES = 8  # from states that gained nothing at the taps of the best


@dataclass(frozen=True, eq=False)
class Switching(Choice):
    """A setting has an entry for each group of taps, and then 1 for each closed switch and 0 for each open one."""

    present: Indices
    last_taps: Indices
    states: SwitchStates
    few_states: Sequence[Mask]  # all of them, or none if they are too many to try
    cases_at: Callable[[Indices], Stack]  # it raises an error for a state that cannot be modelled
    closed_net_at: Callable[[Indices], ClosedNet]

    @property
    def decisions(self) -> int:
        return max(len(self.last_taps), 1)

    def stack_at(self, setting: Indices) -> Stack:
        return self.cases_at(setting)

    def taps_of(self, setting: Indices) -> Indices:
        return setting[: len(self.last_taps)]

    def state_of(self, setting: Indices) -> Mask:
        return setting[len(self.last_taps) :].astype(bool)

    def setting_of(self, taps: Indices, closed: Mask) -> Indices:
        return np.append(taps, closed.astype(int))

    def proposals(self, search: Search) -> Iterator[Candidate]:
        return _Proposer(self, search).proposals()


@dataclass(eq=False)
class _Proposer:
    choice: Switching
    search: Search
    _trials: int = 0
    _tap_searches: int = 0
    _flows: dict[bytes, StateFlows] = field(default_factory=dict)  # by the taps
    _searched_widely: set[str] = field(default_factory=set)  # the aims' names
    _spent_aims: set[str] = field(default_factory=set)  # those that have led to no gain
    _moves_made: set[bytes] = field(default_factory=set)

    def proposals(self) -> Iterator[Candidate]:
        search = self.search
        searched_widely = search.best
        self._choose_taps(search.best)
        if len(self.choice.few_states) == 1:
            return
        base = None
        while search.best is not base and self._trials < _MOST_TRIALS and not search.out_of_time():
            base = search.best
            yield from self._one_round(base)
            if self._is_exact and base.run is not None:
                break
        yield from self._undo_operations()
        best = search.best
        is_moved = best is not searched_widely and not self._is_exact
        if is_moved and best.run is not None and losses_are_profitable(best.run.answer, best.run.prices):
            yield Candidate(best.setting, search.u, widely=True)

    @cached_property
    def _is_exact(self) -> bool:
        """Whether a state's estimate is its answer, so that a second round would only repeat the first."""
        if self._has_phases:
            return False
        problem = self._flows_at(self.choice.present).problem
        has_gens = len(problem.network.held) > len(problem.network.tree.roots)
        has_choice = len(problem.units.free) > 0 or len(self.choice.last_taps) > 0
        return not (has_choice or has_gens or problem.has_controllers or problem.uncertain is not None)

    @cached_property
    def _has_phases(self) -> bool:
        """Whether the estimates, which are balanced, miss what the unbalance does."""
        return self.choice.stack_at(self.choice.present).problem.network.phases is not None

    def _flows_at(self, setting: Indices) -> StateFlows:
        key = self.choice.taps_of(setting).tobytes()
        if key not in self._flows:
            net = self.choice.closed_net_at(setting)
            if self.search.restate is not None:
                net = net._replace(problem=self.search.restate(net.problem))
            self._flows[key] = StateFlows(net, self.choice.states.graph)
        return self._flows[key]

    def _one_round(self, base: Trial) -> Iterator[Candidate]:
        """It ends with the first gain, as the set-points and the prices are then others."""
        search = self.search
        choice = self.choice
        flows = self._flows_at(base.setting)
        closed = choice.state_of(base.setting)
        deadline = math.inf if base.run is None else search.deadline
        nearest = None  # the scout whose ranking tells most of the states next to the base
        for aim in aims_at(base, closed, flows, search, has_taps=len(choice.last_taps) > 0):
            scout = Scout(choice.states, flows, aim, deadline)
            if nearest is None or aim.is_pushed:
                nearest = scout
            if aim.name in self._spent_aims:
                continue
            if choice.few_states:
                ranked = scout.ranked(choice.few_states)
            else:
                ranked = scout.explore(closed, widely=aim.name not in self._searched_widely)
                self._searched_widely.add(aim.name)
            to_beat = scout.estimate(closed).merit
            better = (estimate for estimate in ranked if estimate.merit < to_beat)
            yield from self._until_a_gain(base, better, _MOST_SETBACKS_IF_EXACT if self._is_exact else _MOST_SETBACKS)
            if search.best is not base:
                return
            if not aim.must_fit and base.run is not None:
                self._spent_aims.add(aim.name)
        if nearest is not None and not self._is_exact:
            yield from self._unpromising(base, nearest)

    def _unpromising(self, base: Trial, scout: Scout) -> Iterator[Candidate]:
        """The estimates know nothing of new set-points, taps or unbalance. So the next best states are solved too."""
        choice = self.choice
        if base.run is None or limits_bind(base) or self._has_phases:
            is_followed_up = self.search.guess is not None and base.run is not None and not choice.few_states
            count = _NEIGHBOURS_AT_LIMITS_AFTER_A_GUESS if is_followed_up else _NEIGHBOURS_AT_LIMITS
        elif _sees_the_network(base.run.answer):
            count = _NEIGHBOURS
        else:
            return
        if choice.few_states:
            yield from self._until_a_gain(base, scout.ranked(choice.few_states), count)
            return
        closed = choice.state_of(base.setting)
        ranked = scout.neighbours(closed, count)
        yield from self._until_a_gain(base, (each for each in ranked if self._is_new_move(closed, each.closed)), count)

    def _is_new_move(self, closed: Mask, moved: Mask) -> bool:
        """A move that gained nothing seldom does so after a gain elsewhere, so each is made once."""
        operated = (closed != moved).tobytes()
        is_new = operated not in self._moves_made
        self._moves_made.add(operated)
        return is_new

    def _until_a_gain(self, base: Trial, ranked: Iterable[Estimate], most: int) -> Iterator[Candidate]:
        """Of the states that differ only in which ends are open, the best stands for all."""
        search = self.search
        seen = set()
        last_trial = self._trials + most
        for estimate in ranked:
            conducting = self.choice.states.graph.conducting(estimate.closed).tobytes()
            if conducting not in seen or self._is_exact:
                yield from self._solve(estimate.closed, base)
            seen.add(conducting)
            # If an exact estimate fits and is refused all the same, the next round would find none better.
            was_refused = self._is_exact and search.best.run is None and estimate.violation == 0
            if (search.best is not base and not was_refused) or self._trials >= min(last_trial, _MOST_TRIALS):
                return

    def _solve(self, closed: Mask, base: Trial) -> Iterator[Candidate]:
        """This yields the state at the base's taps and set-points, if it is new and can be modelled."""
        search = self.search
        setting = self.choice.setting_of(self.choice.taps_of(base.setting), closed)
        if not search.is_new(setting):
            return
        try:
            self.choice.stack_at(setting)
        except (InvalidNetError, UnsupportedNetError):
            search.rule_out(setting)
            return
        yield Candidate(setting, search.u if base.point is None else base.point.u)
        self._trials += 1
        trial = search.latest.trial
        if trial is not search.best:
            self._tap_searches += 1
        if trial is search.best or self._tap_searches <= _MOST_TAP_SEARCHES:
            self._choose_taps(trial)

    def _choose_taps(self, trial: Trial) -> None:
        """Search the taps in the trial's state, and have the result compete with the best."""
        choice = self.choice
        search = self.search
        if not len(choice.last_taps) or search.out_of_time():
            return
        closed = choice.state_of(trial.setting)

        def cases_at(own: Indices) -> Stack:
            return choice.stack_at(choice.setting_of(own, closed))

        taps = Taps(choice.taps_of(choice.present), choice.last_taps, cases_at)
        first = replace(trial, setting=choice.taps_of(trial.setting))
        inner = Search(taps, search.solve, first, search.u, search.tolerance, search.deadline, restate=search.restate)
        found = inner.best_trial()
        if found is not first:
            search.consider(replace(found, setting=choice.setting_of(found.setting, closed)))

    def _undo_operations(self) -> Iterator[Candidate]:
        """Where limits bind, an estimate can add operations that gain nothing. So each is tried without."""
        search = self.search
        states = self.choice.states
        base = None
        while search.best is not base and limits_bind(search.best):
            base = search.best
            closed = self.choice.state_of(base.setting)
            for other in Neighbours(states, closed).every():
                only_undoes = (other == states.graph.present)[other != closed].all()
                if only_undoes and search.best is base:
                    yield from self._solve(other, base)


def _sees_the_network(point: Point) -> bool:
    return bool(point.problem.cost.gradient(point.y)[: point.problem.quantities.measured].any())
