"""Choose whole-number decisions, such as the positions of taps, together with the set-points.

A *setting* has one number for each decision. A `Choice` says what the problem is at a setting, and which settings are
worth a try. Each try solves that problem, and only solved problems are compared, so a proposal need not be right.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._equations.choice import formulate
from ..._equations.interface import Formulation, Point
from ..._model.arrays import Indices, Reals
from ..._model.problem import Problem
from ..._model.stack import Stack
from ..._proofs import feasible_point, has_solution, is_feasible, proved_excess, proved_point
from ..run import Run, StopReason
from ..sensitivity import cost_sizes, merit_order
from ..start import NoFeasiblePoint, feasible_start, restore_point

_log = logging.getLogger(__name__)

_UNPROVED = 1e6  # is added to the violation of a point with no proof, which thus ranks behind all that have one
_LEAST_COST_SHARE = 1e-2  # of the cost over the units' ranges. It stands in for a present cost that is near zero

Solve = Callable[[Point, bool], Run]  # from a feasible start to an answer, and whether to search widely


@dataclass(frozen=True, eq=False)
class Candidate:
    """A setting to try, and the set-points to start from."""

    setting: Indices
    u: Reals
    near: Point | None = None  # a power flow at a similar setting
    widely: bool = False  # whether to look beyond the local optimum that is nearest to u


@dataclass(frozen=True, eq=False)
class Trial:
    """The answer at a setting. With no run, the point is the least-violating one, if there is a power flow."""

    setting: Indices
    point: Point | None
    run: Run | None = None

    @classmethod
    def solved(cls, setting: Indices, run: Run) -> "Trial":
        return cls(setting, run.answer, run)

    @property
    def violation(self) -> float:
        if self.point is None:
            return math.inf
        if has_solution(self.point):
            return float(np.maximum(proved_excess(self.point), 0.0).sum())
        return float(np.maximum(self.point.values, 0.0).sum()) + _UNPROVED

    def timed_out(self) -> "Trial":
        return self if self.run is None else replace(self, run=replace(self.run, stop_reason=StopReason.TIME_LIMIT))


class Choice(ABC):
    """Decisions that change the network."""

    present: Indices  # the setting in the user's tables

    @abstractmethod
    def stack_at(self, setting: Indices) -> Stack:
        """Return the cases at this setting."""

    @abstractmethod
    def proposals(self, search: "Search") -> Iterator[Candidate]:
        """Yield what to try. Each is tried before the next is asked for, so `search.best` and `.latest` are current."""

    @property
    def decisions(self) -> int:
        """How many decisions share the tolerance on the cost."""
        return len(self.present)

    def moves(self, setting: Indices) -> int:
        """Return how many single moves lead from the present setting to this one."""
        return int(np.abs(setting - self.present).sum())

    def formulation_at(self, setting: Indices, restate: Callable[[Problem], Problem] | None = None) -> Formulation:
        """Return the equations at this setting. `restate` may give the problem another cost, or other ranges."""
        problem = self.stack_at(setting).problem
        return formulate(problem if restate is None else restate(problem))


@dataclass(frozen=True, eq=False)
class Outcome:
    trial: Trial
    gain: float  # over the best trial before it, in prices of a move. It is infinite where either has no answer


@dataclass(eq=False)
class Search:
    """What has been tried so far. It begins with `best` as the only trial."""

    choice: Choice
    solve: Solve
    best: Trial
    u: Reals  # the set-points to start anew from
    tolerance: float
    deadline: float
    guess: Candidate | None = None  # the answer to a similar problem
    restate: Callable[[Problem], Problem] | None = None
    latest: Outcome = field(init=False)
    _tried: set[tuple[int, ...]] = field(default_factory=set)
    _cut_short: bool = False

    def __post_init__(self) -> None:
        self.latest = Outcome(self.best, 0.0)
        self.rule_out(self.best.setting)

    def best_trial(self) -> Trial:
        """Try all proposals. The result is never worse than the first trial, and among equal costs it moves least."""
        if self.guess is not None and self.is_new(self.guess.setting):
            self._attempt(self.guess)
        for candidate in self.choice.proposals(self):
            if self.out_of_time():
                break
            self._attempt(candidate)
        return self.best.timed_out() if self._cut_short else self.best

    def formulation_at(self, setting: Indices) -> Formulation:
        return self.choice.formulation_at(setting, self.restate)

    def is_new(self, setting: Indices) -> bool:
        return tuple(setting) not in self._tried

    def rule_out(self, setting: Indices) -> None:
        self._tried.add(tuple(setting))

    def out_of_time(self) -> bool:
        """The search for a first feasible point always finishes."""
        self._cut_short = self.best.run is not None and time.perf_counter() >= self.deadline
        return self._cut_short

    def move_price(self, point: Point) -> float:
        """A move away from the present setting has to gain this much."""
        sizes = cost_sizes(point)
        cost_size = max(sizes.present, _LEAST_COST_SHARE * sizes.whole) or 1.0
        return self.tolerance * cost_size / math.sqrt(self.choice.decisions)

    def _attempt(self, candidate: Candidate) -> None:
        self.consider(self._wide_trial(candidate) if candidate.widely else self._near_trial(candidate))

    def consider(self, trial: Trial) -> None:
        """Keep a trial if it is the best so far."""
        self.rule_out(trial.setting)
        self.latest = Outcome(trial, self._gain(trial))
        _log.debug("setting %s gains %.3g prices of a move", trial.setting, self.latest.gain)
        if self.latest.gain > 0:
            self.best = trial

    def _near_trial(self, candidate: Candidate) -> Trial:
        formulation = self.formulation_at(candidate.setting)
        units = formulation.problem.units
        u = formulation.problem.project(candidate.u)
        cheapest = merit_order(formulation.problem, u)
        point = None if cheapest is None else feasible_point(formulation, cheapest, candidate.near)
        point = point or proved_point(formulation, u, candidate.near) or formulation.power_flow(units.idle(u))
        if point is None:
            return Trial(candidate.setting, None)
        point = restore_point(point)
        if not is_feasible(point):
            return Trial(candidate.setting, point)
        return Trial.solved(candidate.setting, self.solve(point, False))

    def _wide_trial(self, candidate: Candidate) -> Trial:
        try:
            start = feasible_start(self.formulation_at(candidate.setting), candidate.u)
        except NoFeasiblePoint as failure:
            return Trial(candidate.setting, failure.nearest)
        return Trial.solved(candidate.setting, self.solve(start, True))

    def _gain(self, trial: Trial) -> float:
        best = self.best
        if best.run is None:
            nearer = trial.run is not None or trial.violation < best.violation
            return math.inf if nearer else -math.inf
        if trial.run is None:
            return -math.inf
        saved = best.run.answer.cost - trial.run.answer.cost
        fewer_moves = self.choice.moves(best.setting) - self.choice.moves(trial.setting)
        return saved / self.move_price(best.run.answer) + fewer_moves
