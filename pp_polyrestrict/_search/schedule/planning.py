"""The stages of the search for a schedule. Each is the one loop, on the horizon with another cost or coupling."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Protocol

from ..._equations.interface import Point
from ..._model.arrays import Reals
from ..._model.horizon import Horizon
from ..._model.problem import Problem
from ..optimise import optimise_from
from ..run import Budget, Run, StopReason
from .cycling import with_cycles
from .shortage import Rationing, share_out, try_from


class Starts(Protocol):
    """The power flows to start from. None of them need be feasible."""

    def idle(self, problem: Problem) -> Point | None:
        """The one with all units as idle as this problem's couplings allow."""

    def __iter__(self) -> Iterator[Point]:
        """Those of the horizon's own problem. The dearest to find come last."""


@dataclass(frozen=True, eq=False)
class Plan:
    """In each of the run's iterates, each need gets at least what is `promised`."""

    run: Run
    promised: Reals
    is_settled: bool = True  # False if the sharing of a shortage was cut short


def plan_horizon(horizon: Horizon, starts: Starts, budget: Budget, tolerance: float) -> Plan:
    """Serve the needs as far as they can be, and then lower the cost. Raise NoFeasiblePoint."""
    plan = _serve_needs(horizon, starts, budget, tolerance)
    return replace(plan, run=with_cycles(horizon.energy, plan.run, budget, tolerance))


def _serve_needs(horizon: Horizon, starts: Starts, budget: Budget, tolerance: float) -> Plan:
    needs = horizon.needed
    if not needs.attainable.any():
        return Plan(optimise_from(starts, budget, tolerance), needs.least)

    # Mostly there is enough for all, and then nothing has to be shared out. What that try caches goes with its copy.
    full = starts.idle(horizon.promising(needs.attainable))
    if full is not None and (run := try_from(replace(full), replace(budget), tolerance)) is not None:
        return Plan(run, needs.attainable)

    rationing = share_out(horizon, starts if full is None else chain([full], starts), budget, tolerance)
    return _cheapest(rationing, budget, tolerance)


def _cheapest(rationing: Rationing, budget: Budget, tolerance: float) -> Plan:
    """Let the cost decide among the plans that keep the shares."""
    run, promised = rationing.eased().minimise(rationing.horizon.problem.cost, budget, tolerance)
    is_settled = rationing.stop_reason is StopReason.CONVERGED
    return Plan(run if is_settled else replace(run, stop_reason=rationing.stop_reason), promised, is_settled)
