"""Choose integer positions together with the set-points.

A model proposes positions, the problem is solved there, and the model is made anew at that answer. Then single steps
are tried where the prices promise a gain. Only solved problems are compared, so the model need not be right.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Array
from ..._proofs import feasible_point, has_solution, is_feasible, proved_excess, proved_point
from ..exploration import losses_are_profitable
from ..run import Run, StopReason
from ..sensitivity import cost_sizes, lagrangian, merit_order
from ..start import NoFeasiblePoint, feasible_start, restored
from .effects import Choices, Effects, stepped
from .model import PositionModel

_MOST_PROPOSALS = 10
_MOST_SETBACKS = 2  # proposals in a row that gain nothing
_SMALL_GAIN = 10  # in prices of a step, for each entry of k. After such a proposal, no other is made
_MOST_NEIGHBOURS = 6
# With more entries than this, a model is dear and a single step gains little. The search ends after two gains.
_MANY = 12

Solve = Callable[[Point, bool], Run]  # from a feasible start to an answer, and whether to search widely


@dataclass(frozen=True, eq=False)
class Trial:
    """The answer at the positions k. With no run, the point is the least-violating one, if there is a power flow."""

    k: Array
    point: Point | None
    run: Run | None = None

    @property
    def violation(self) -> float:
        if self.point is None:
            return math.inf
        # A point with no proof still shows the way, but ranks behind those that have one.
        excess = proved_excess(self.point) if has_solution(self.point) else np.append(self.point.values, 1e6)
        return float(np.maximum(excess, 0.0).sum())


@dataclass
class _Search:
    choices: Choices
    solve: Solve
    tolerance: float
    deadline: float
    best: Trial
    tried: set[tuple[int, ...]] = field(default_factory=set)
    known: tuple[Trial, PositionModel] | None = None
    cut_short: bool = False

    def is_new(self, k: Array) -> bool:
        return tuple(k) not in self.tried

    def out_of_time(self) -> bool:
        """The search for a first feasible point always finishes."""
        self.cut_short = self.best.run is not None and time.perf_counter() >= self.deadline
        return self.cut_short

    def scales(self, point: Point) -> tuple[float, float]:
        """The cost at stake, and what a step away from the present positions has to gain."""
        whole, now = cost_sizes(point)
        stake = max(now, 1e-2 * whole) or 1.0
        return whole or 1.0, self.tolerance * stake / math.sqrt(len(self.choices.last))

    def gain(self, trial: Trial) -> float:
        """Over the best so far, in prices of a step."""
        best = self.best
        if trial.run is None or best.run is None:
            nearer = trial.run is not None or (best.run is None and trial.violation < best.violation)
            return math.inf if nearer else -math.inf
        saved = (best.run.answer.cost - trial.run.answer.cost) / self.scales(best.run.answer)[1]
        return saved + self.choices.moves(best.k) - self.choices.moves(trial.k)

    def attempt(self, k: Array, u: Array, near: Point | None) -> tuple[Trial, float]:
        """Solve at k, starting from u, and keep the answer if it is the best. Also returns its gain."""
        self.tried.add(tuple(k))
        formulation = self.choices.formulate(k)
        units = formulation.problem.units
        obvious = merit_order(formulation.problem, u)
        point = None if obvious is None else feasible_point(formulation, obvious, near)
        point = point or proved_point(formulation, u, near) or formulation.power_flow(units.idle(u))
        point = None if point is None else restored(point)
        run = self.solve(point, False) if point is not None and is_feasible(point) else None
        trial = Trial(k, point if run is None else run.answer, run)
        if (gain := self.gain(trial)) > 0:
            self.best = trial
        return trial, gain

    def model(self, trial: Trial, point: Point) -> PositionModel:
        if self.known is None or self.known[0] is not trial:
            effects, prices = Effects.at(self.choices, trial.k, point), None if trial.run is None else trial.run.prices
            self.known = trial, PositionModel(self.choices, trial.k, effects, prices, *self.scales(point))
        return self.known[1]

    def follow_model(self) -> None:
        """A proposal that turns out worse is the next model's base all the same: that corrects the model's error."""
        latest, setbacks, gains, corrected = self.best, 0, 0, False
        for _ in range(_MOST_PROPOSALS):
            if (point := latest.point) is None or self.out_of_time():
                return
            k, run, needed = self.best.k, self.best.run, -math.inf
            if run is not None:
                needed = point.cost - run.answer.cost - self.scales(point)[1] * self.choices.moves(k)
            move = self.model(latest, point).best_move(needed, self.is_new)
            if move is None or self.out_of_time():
                return
            trial, gain = self.attempt(move.k, move.u, point)
            # A near miss is first met by shifting the limits, which costs one power flow in place of a new model.
            if corrected := trial.run is None and not corrected and self.model(latest, point).correct(move):
                continue
            latest = trial
            setbacks = 0 if gain > 0 or self.best.run is None else setbacks + 1
            gains += gain > 0 and latest.run is not None
            if setbacks >= _MOST_SETBACKS or 0 < gain < _SMALL_GAIN * len(k) or (len(k) > _MANY and gains == 2):
                return

    def search_widely(self, u: Array) -> None:
        """A trial keeps to the optimum nearest its start. Where losses pay there are others, so start anew."""
        k, run = self.best.k, self.best.run
        if run is not None and losses_are_profitable(run.answer, run.prices) and not self.out_of_time():
            try:
                wider = self.solve(feasible_start(run.answer.formulation, u), True)
            except NoFeasiblePoint:
                return
            if wider.answer.cost < run.answer.cost:
                self.best = Trial(k, wider.answer, wider)

    def look_at_neighbours(self) -> None:
        """Take single steps in the order of their promise, and go through them again if any was a gain."""
        left = _MOST_NEIGHBOURS if self.best.run is not None else 4 * _MOST_NEIGHBOURS
        while (point := (base := self.best).point) is not None and not self.out_of_time():
            model = self.model(base, point)
            for side, entry in self._promising(base, model.effects):
                k = stepped(self.best.k, side, entry)
                if self.best.k[entry] != base.k[entry] or not self.is_new(k):
                    continue
                if (u := point.u if base.run is None else model.start_at(k)) is not None:
                    self.attempt(k, u, point)
                self.tried.add(tuple(k))
                if (left := left - 1) == 0 or self.out_of_time():
                    return
            if self.best is base:
                return

    def _promising(self, trial: Trial, effects: Effects) -> Array:
        """The side and the entry of each single step that gains to first order, the most promising first."""
        k, run, point = trial.k, trial.run, effects.point
        sign, limits = np.array([[-1], [1]]), point.problem.limits
        if run is None:
            rise = np.array(
                [np.maximum(point.values[:, None] + limits.C @ dy, 0).sum(axis=0) for dy in effects.changes]
            )
        else:
            weights, present = lagrangian(point, run.prices), self.choices.present
            slopes = weights @ effects.slopes + effects.second_order(weights)[0]
            further = np.abs(k + sign - present) - np.abs(k - present)
            rise = np.minimum(sign * slopes, weights @ effects.changes) + self.scales(point)[1] * further
        wanted = effects.known & ((rise < 0) | (run is None or run.prices is None))
        return np.argwhere(wanted)[np.argsort(rise[wanted], kind="stable")]


def best_positions(
    choices: Choices,
    first: Trial,
    u: Array,
    solve: Solve,
    tolerance: float,
    deadline: float,
    guess: tuple[Array, Array] | None = None,
) -> Trial:
    """The best trial found, which is never worse than the first. Among equal costs, it moves the least.

    `u` holds the set-points to start anew from, and
    `guess` holds the k and u of the answer to a similar problem.
    """
    search = _Search(choices, solve, tolerance, deadline, first, {tuple(first.k)})
    if guess is not None and search.is_new(guess[0]):
        search.attempt(guess[0], choices.formulate(guess[0]).problem.units.project(guess[1]), first.point)
    for k in (choices.last // 2, 0 * choices.last, choices.last):
        if search.best.point is None and search.is_new(k):
            search.attempt(k, u, None)
    search.follow_model()
    if search.best is not first and (guess is None or (search.best.k != guess[0]).any()):
        search.search_widely(u)
    if len(first.k) <= _MANY or search.best.run is None:
        search.look_at_neighbours()
    best = search.best
    if best.run is not None and search.cut_short:
        return replace(best, run=replace(best.run, stop_reason=StopReason.TIME_LIMIT))
    return best
