"""The optimal power flow over the set-points and the positions of taps and shunts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._adapter.read.positions import Positions
from ..._adapter.read.reading import Reading
from ..._equations.interface import Formulation, Point
from ..._errors import InfeasibleError
from ..._model.arrays import Array
from ..._search.discrete.effects import Choices
from ..._search.discrete.fairness import fair_positions
from ..._search.discrete.search import Trial, best_positions
from ..._search.fairness import curtailable
from ..._search.run import DEFAULT_TOLERANCE, Budget, Prices, Run, StopReason
from ..._search.start import NoFeasiblePoint, feasible_start, warm_start
from ..pipeline.failures import infeasible
from .solving import Fairness, solve

# A proof over all positions needs one for each combination. Beyond this many, none is claimed.
MOST_COMBINATIONS = 40
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Answer:
    reading: Reading  # at the chosen positions
    run: Run
    k: Array
    start: Array | None = None  # the set-points of the answer at the present positions, if there is one

    def prices_for(self, reading: Reading) -> Prices | None:
        """The limits' prices, as a guess for another time step. Its profiles may add or remove limits."""
        prices = self.run.prices
        return Prices(prices.rows) if prices is not None and len(prices.rows) == len(reading.problem.limits) else None


def solve_with_positions(
    reading: Reading,
    positions: Positions,
    budget: Budget,
    fairness: Fairness,
    tolerance: float = DEFAULT_TOLERANCE,
    last: Answer | None = None,
) -> Answer:
    """Solve at the present positions, and then look for better ones. `last` is the answer to a similar problem."""

    def finish(start: Point, widely: bool = False, prices: Prices | None = None) -> Run:
        return solve(reading, start, replace(budget), fairness, tolerance, widely, prices)

    def shares_out(trial: Trial) -> bool:
        return fairness is not None and trial.run is not None and len(curtailable(trial.run.answer)) > 0

    def from_scratch(formulation: Formulation, k: Array) -> tuple[Trial, bool]:
        try:
            run = finish(feasible_start(formulation, reading.present), widely=True)
        except NoFeasiblePoint as failure:
            if not positions.groups:
                raise
            return Trial(k, failure.nearest), failure.proved
        return Trial(k, run.answer, run), False

    warm, prices = None, None if last is None else last.prices_for(reading)
    if last is not None and last.start is not None:
        warm = warm_start(reading.formulation, reading.present, last.start, prices)
    if warm is None:
        first, proved = from_scratch(reading.formulation, positions.present)
    else:
        run = finish(warm, prices=prices)
        first, proved = Trial(positions.present, run.answer, run), False
    best, choices = first, Choices(positions.last, positions.present, partial(positions.formulate, reading.problem))
    if positions.groups and (first.run is None or budget.iterations > 0):
        u, guess = reading.problem.units.project(reading.present), None if last is None else (last.k, last.run.answer.u)
        search = partial(best_positions, choices, u=u, solve=finish, tolerance=tolerance, deadline=budget.deadline)
        if first.run is None or not shares_out(first):
            best = search(first, guess=guess)
        if best.run is None:
            few = positions.combinations <= MOST_COMBINATIONS
            best, proved = (
                _try_all(positions, choices, best, proved, from_scratch, budget.deadline) if few else (best, False)
            )
            best = best if best.run is None else search(best)
        if shares_out(best):
            best = fair_positions(choices, best, finish, budget, tolerance)
    there = positions.reading_at(reading, best.k)
    if best.run is None:
        raise _no_positions_fit(there, positions, best, proved)
    run = best.run
    if positions.groups and run.stop_reason is StopReason.NOTHING_TO_CONTROL:
        run = replace(run, stop_reason=budget.spent() or StopReason.CONVERGED)
    return Answer(there, run, best.k, None if first.run is None else first.run.answer.u)


def _try_all(
    positions: Positions,
    choices: Choices,
    nearest: Trial,
    proved: bool,
    from_scratch: Callable[[Formulation, Array], tuple[Trial, bool]],
    deadline: float,
) -> tuple[Trial, bool]:
    """Any other positions that fit. Or else the nearest miss, and whether each was proved not to fit."""
    others = [k for k in positions.every() if choices.moves(k)]
    for k in sorted(others, key=lambda k: np.abs(k - nearest.k).sum()):
        if time.perf_counter() >= deadline:
            return nearest, False
        trial, none_fits = from_scratch(choices.formulate(k), k)
        if trial.run is not None:
            return trial, False
        nearest, proved = min(nearest, trial, key=lambda trial: trial.violation), proved and none_fits
    return nearest, proved


def _no_positions_fit(reading: Reading, positions: Positions, nearest: Trial, proved: bool) -> InfeasibleError:
    values = zip(positions.devices, positions.values(nearest.k), strict=True)
    moved = [f"{device.name} at {value}" for device, value in values if value != device.positions[device.present]]
    more = f" and {len(moved) - _MOST_NAMED} more moved" if len(moved) > _MOST_NAMED else ""
    where = ", ".join(moved[:_MOST_NAMED]) + more or "the present positions"
    if proved:
        lead = f"No dispatch exists within the limits, at any position of the taps and shunts. At best, with {where}"
    else:
        lead = f"No positions and dispatch within the limits were found, though some may exist. Nearest, with {where}"
    return infeasible(reading, nearest.point, lead, proved)
