"""Share out energy that is too little for all needs, so that no share can be raised without lowering a smaller one.

This is progressive filling, as in `fairness`: raise the smallest share as far as it goes, hold the needs that end it,
and go on with the others. A share is that of the energy which a need wants.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Mask, Reals, picking, scaled, take
from ..._model.cost import Cost
from ..._model.horizon import Horizon
from ..._model.problem import Problem
from ..fairness import bearing
from ..optimise import optimise_from, steps_from
from ..run import OUT_OF_BUDGET, Budget, Run, StopReason
from ..start import NoFeasiblePoint

# A share is held this much below its largest, relative to it. At the very largest the plans would have no interior,
# and no step could aim inside the limits.
_EASING = 1e-4
_SAME_SHARE = 5e-5  # the search does not tell shares apart that differ by less
_FINISHED = (StopReason.CONVERGED, StopReason.NOTHING_TO_CONTROL)

_log = logging.getLogger(__name__)


class Minimum(NamedTuple):
    run: Run
    least: Reals  # the energies that each of its iterates delivers


@dataclass(frozen=True, eq=False)
class Rationing:
    """A feasible plan, and the energy that each need is to keep from here on. The plan may just miss that."""

    horizon: Horizon
    point: Point
    least: Reals
    is_growing: Mask
    stop_reason: StopReason = StopReason.CONVERGED

    @property
    def delivered(self) -> Reals:
        return self.horizon.needed.delivered(self.point.u)

    def eased(self) -> "Rationing":
        """Leave the next search an interior. A need that has all it can draw keeps it."""
        is_short = self.least < self.horizon.needed.attainable
        return replace(self, least=np.where(is_short, (1 - _EASING) * self.least, self.least))

    def minimise(self, cost: Cost, budget: Budget, tolerance: float) -> Minimum:
        """Search from the plan. If no plan is found that has the least energies, those of this one have to do."""
        problem = _problem(self.horizon, cost, self.least)
        start = self.point.under(problem)
        if not problem.keeps_couplings(start.u):
            lifted = start.formulation.power_flow(problem.project(start.u), start)
            if lifted is not None:
                with suppress(NoFeasiblePoint):
                    return Minimum(optimise_from([lifted], replace(budget), tolerance), self.least)
        least = np.minimum(self.least, self.delivered)
        start = self.point.under(_problem(self.horizon, cost, least))
        return Minimum(optimise_from([start], replace(budget), tolerance), least)

    def holding(self, held: Mask, energy: Reals) -> "Rationing":
        return replace(self, least=np.where(held, energy, self.least), is_growing=self.is_growing & ~held)


def try_from(start: Point, budget: Budget, tolerance: float) -> Run | None:
    """Descend from a power flow that need not be feasible. Give up as soon as no one step leads within the limits."""
    outcome = steps_from(start, budget, tolerance)
    assert outcome.stop_reason is not None
    return outcome.state.run(outcome.stop_reason) if outcome.state.is_feasible else None


def share_out(horizon: Horizon, starts: Iterable[Point], budget: Budget, tolerance: float) -> Rationing:
    """Find each need's share, from starts that need not be feasible. Raise NoFeasiblePoint.

    Each round is a whole search, so each may take as many steps as the budget has.
    """
    needs = horizon.needed
    is_growing = needs.attainable > 0
    problem = _problem(horizon, _least_share_cost(horizon, is_growing, needs.wanted), needs.least)
    run = optimise_from((start.under(problem) for start in starts), replace(budget), tolerance)
    rationing = _hold(Rationing(horizon, run.answer, needs.least, is_growing), run, budget, tolerance)
    while rationing.is_growing.any():
        cost = _least_share_cost(horizon, rationing.is_growing, needs.wanted)
        run, _ = rationing.minimise(cost, budget, tolerance)
        rationing = _hold(replace(rationing, point=run.answer), run, budget, tolerance)
    return rationing


def _problem(horizon: Horizon, cost: Cost, least: Reals) -> Problem:
    return replace(horizon.promising(least), cost=cost)


def _least_share_cost(horizon: Horizon, which: Mask, whole: Reals) -> Cost:
    """Minus the smallest share that these needs get of the `whole` of each."""
    at = horizon.problem.quantities
    shares = scaled(take(horizon.needed.sums, np.flatnonzero(which)), 1 / whole[which])
    return Cost.largest(shares @ picking(at.u, at.size), slope=-1.0)


def _hold(rationing: Rationing, run: Run, budget: Budget, tolerance: float) -> Rationing:
    """Hold the needs that have ended this run, which has raised the smallest share of the growing ones."""
    needs = rationing.horizon.needed
    growing = rationing.is_growing
    delivered = rationing.delivered
    if run.stop_reason not in _FINISHED:
        rationing = replace(rationing, stop_reason=run.stop_reason)
    shares = np.divide(delivered, needs.wanted, out=np.full(len(needs), np.inf), where=growing)
    level = max(shares.min(), 0.0)
    is_full = growing & (delivered >= (1 - _SAME_SHARE) * needs.attainable)
    is_lowest = shares <= level + _SAME_SHARE
    _log.debug("%d needs reach a share of %.6g", growing.sum(), level)

    if run.stop_reason in OUT_OF_BUDGET:
        return rationing.holding(growing, np.maximum(delivered, 0.0))
    if (is_full & is_lowest).any():  # no limit of the net has ended the run
        return _fill_up(rationing.holding(is_full & is_lowest, needs.attainable), budget, tolerance)
    held = is_lowest.copy()
    if run.prices is not None and run.prices.line_weights is not None:
        held[growing] = bearing(run.prices.line_weights / needs.wanted[growing])
    return rationing.holding(held, (1 - _EASING) * level * needs.wanted)


def _fill_up(rationing: Rationing, budget: Budget, tolerance: float) -> Rationing:
    """Hold, all at once, the needs whose loads' own limits end them before a limit of the net ends any.

    Each would else take a round. The highest such share that all can reach is found by bisection, from the top.
    """
    needs = rationing.horizon.needed
    growing = rationing.is_growing
    ends = np.divide(needs.attainable, needs.wanted, out=np.full(len(needs), np.inf), where=growing)
    levels = np.unique(ends[ends < 1])
    tried = len(levels) - 1
    while len(levels) and not budget.spent():
        aim = np.minimum(levels[tried] * needs.wanted, needs.attainable)
        run, _ = rationing.minimise(_least_share_cost(rationing.horizon, rationing.is_growing, aim), budget, tolerance)
        if -run.answer.cost >= 1 - _SAME_SHARE:
            is_full = rationing.is_growing & (ends <= levels[tried])
            rationing = replace(rationing, point=run.answer).holding(is_full, needs.attainable)
            levels = levels[tried + 1 :]
        else:
            levels = levels[:tried]
        tried = len(levels) // 2
    return rationing
