"""The positions of tap changers and shunts, as a `Choice`.

A model proposes a setting, the problem is solved there, and the model is made anew at that answer. Then single moves
are tried where the multipliers promise a gain.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Mask, Reals
from ..._model.stack import Stack
from ..exploration import losses_are_profitable
from ..sensitivity import lagrangian_gradient
from .branching import best_move
from .choice import Candidate, Choice, Search, Trial
from .effects import SIGN, Effects, neighbour
from .model import TapModel

_MOST_PROPOSALS = 10  # from the model. It seldom needs more than three
_MOST_SETBACKS = 2  # proposals in a row that gain nothing
_SMALL_GAIN = 10  # in prices of a move, for each entry. After a proposal that gains less, no other is made
_MOST_NEIGHBOURS = 6  # each is a whole solve
_MOST_NEIGHBOURS_UNTIL_FEASIBLE = 24
# With more entries than this, a model is dear and a single move gains little. The search then ends after a few gains.
_MANY_ENTRIES = 12
_MOST_GAINS_WITH_MANY = 2


@dataclass(frozen=True, eq=False)
class Taps(Choice):
    """Entry j of a setting runs from 0 to last[j], and neighbouring numbers give similar networks."""

    present: Indices
    last: Indices
    cases_at: Callable[[Indices], Stack]

    def stack_at(self, setting: Indices) -> Stack:
        return self.cases_at(setting)

    def proposals(self, search: Search) -> Iterator[Candidate]:
        proposer = _Proposer(self, search)
        searched_widely = search.best  # the first trial was, and so was a guess when it was found
        yield from proposer.until_a_power_flow()
        yield from proposer.from_the_model()
        if search.best is not searched_widely:
            yield from proposer.from_a_new_start()
        if len(self.last) <= _MANY_ENTRIES or search.best.run is None:
            yield from proposer.neighbours()


class _Proposer:
    """The stages of one search, and the latest model, which they share."""

    def __init__(self, taps: Taps, search: Search) -> None:
        self._taps = taps
        self._search = search
        self._model: TapModel | None = None

    def _model_at(self, trial: Trial, point: Point) -> TapModel:
        if self._model is None or self._model.effects.point is not point:
            search = self._search
            effects = Effects.measure(trial.setting, point, self._taps.last, search.formulation_at)
            prices = None if trial.run is None else trial.run.prices
            self._model = TapModel(effects, self._taps.present, self._taps.last, prices, search.move_price(point))
        return self._model

    def until_a_power_flow(self) -> Iterator[Candidate]:
        """A model needs a power flow. With none so far, the middle and the two ends of the ranges may have one."""
        last = self._taps.last
        for setting in (last // 2, np.zeros_like(last), last):
            if self._search.best.point is None and self._search.is_new(setting):
                yield Candidate(setting, self._search.u)

    def from_the_model(self) -> Iterator[Candidate]:
        """A proposal that turns out worse is the next model's base all the same: that corrects the model's error."""
        search = self._search
        base = search.best
        progress = _Progress(entries=len(self._taps.last))
        may_correct = True
        for _ in range(_MOST_PROPOSALS):
            if base.point is None or search.out_of_time():
                return
            model = self._model_at(base, base.point)
            move = best_move(model, self._reduction_to_beat(base.point), search.is_new)
            if move is None:
                return
            yield Candidate(move.whole_setting, move.u, near=base.point)

            # A near miss is first met by shifting the limits, which costs one power flow in place of a new model.
            missed = search.latest.trial.run is None
            if missed and may_correct and model.correct(move, search.formulation_at(move.whole_setting)):
                may_correct = False
                continue
            may_correct = True
            base = search.latest.trial
            progress.record(search)
            if progress.is_over:
                return

    def _reduction_to_beat(self, base: Point) -> float:
        """From the model's base, a proposal has to lower the cost by more than this to be better than the best."""
        best = self._search.best
        if best.run is None:
            return -math.inf
        price_of_best = self._search.move_price(base) * self._taps.moves(best.setting)
        return base.cost - best.run.answer.cost - price_of_best

    def from_a_new_start(self) -> Iterator[Candidate]:
        """A trial keeps to the optimum nearest its start. Where more losses lower the cost, there are others."""
        best = self._search.best
        if best.run is not None and losses_are_profitable(best.run.answer, best.run.prices):
            yield Candidate(best.setting, self._search.u, widely=True)

    def neighbours(self) -> Iterator[Candidate]:
        """Single moves come in the order of their promise, and are gone through again if any was a gain."""
        search = self._search
        left = _MOST_NEIGHBOURS_UNTIL_FEASIBLE if search.best.run is None else _MOST_NEIGHBOURS
        base = None
        while search.best is not base:
            base = search.best
            if base.point is None or search.out_of_time():
                return
            model = self._model_at(base, base.point)
            for direction, entry in self._promising_moves(base, model):
                setting = neighbour(search.best.setting, direction, entry)
                has_moved = search.best.setting[entry] != base.setting[entry]
                if has_moved or not search.is_new(setting):
                    continue
                u = base.point.u if base.run is None else model.setpoints_at(setting)
                if u is None:
                    search.rule_out(setting)
                else:
                    yield Candidate(setting, u, near=base.point)
                left -= 1
                if left == 0 or search.out_of_time():
                    return

    def _promising_moves(self, base: Trial, model: TapModel) -> Indices:
        """Each row is the direction and the entry of a move that gains to first order. The most promising is first."""
        effects = model.effects
        point = effects.point
        if base.run is None:
            violation = np.maximum(point.values[:, None] + effects.limit_changes, 0.0).sum(axis=1)
            return _in_order(violation, effects.known)

        sign = SIGN[:, None]
        weights = lagrangian_gradient(point, base.run.prices)
        slopes = weights @ effects.slopes + effects.correction(weights).slope
        distance = base.setting - self._taps.present
        more_moves = np.abs(distance + sign) - np.abs(distance)
        cost_change = np.minimum(sign * slopes, weights @ effects.changes) + model.move_price * more_moves
        if base.run.prices is None:  # without multipliers, the sign of the change says little
            return _in_order(cost_change, effects.known)
        return _in_order(cost_change, effects.known & (cost_change < 0))


def _in_order(rank: Reals, wanted: Mask) -> Indices:
    return np.argwhere(wanted)[np.argsort(rank[wanted], kind="stable")]


@dataclass
class _Progress:
    """Whether the model's proposals still pay."""

    entries: int
    setbacks: int = 0  # in a row
    gains: int = 0
    latest_gain: float = math.inf

    def record(self, search: Search) -> None:
        self.latest_gain = search.latest.gain
        if search.best.run is None:
            return  # until some setting fits, every proposal is worth a try
        if self.latest_gain > 0:
            self.setbacks = 0
            self.gains += 1
        else:
            self.setbacks += 1

    @property
    def is_over(self) -> bool:
        if self.setbacks >= _MOST_SETBACKS:
            return True
        if 0 < self.latest_gain < _SMALL_GAIN * self.entries:
            return True
        return self.entries > _MANY_ENTRIES and self.gains >= _MOST_GAINS_WITH_MANY
