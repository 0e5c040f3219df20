"""The sequential loop that both methods share."""

import enum
import math
import time
from dataclasses import dataclass, field, replace
from typing import Protocol

from .._model.arrays import Array
from .._restrictions.box import Anchor


class StopReason(str, enum.Enum):
    """Why the solver stopped. The answer is feasible in every case."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"  # a better point may exist nearby, but no step towards it could be proved
    NOTHING_TO_CONTROL = "nothing_to_control"


@dataclass(frozen=True, eq=False)
class Prices:
    """The marginal cost of each limit row, and the weights for Cost.slopes."""

    rows: Array
    line_weights: Array | None = None


class Method(Protocol):
    prices: Prices | None

    def step(self, anchor: Anchor) -> tuple[Anchor | None, StopReason | None]:
        """A proved point that costs no more, if one was found, and a reason to stop there, if there is one."""


@dataclass
class Budget:
    iterations: float = math.inf
    deadline: float = math.inf  # on time.perf_counter

    def spent(self) -> StopReason | None:
        if self.iterations <= 0:
            return StopReason.MAX_ITERATIONS
        return StopReason.TIME_LIMIT if time.perf_counter() >= self.deadline else None


@dataclass(frozen=True, eq=False)
class Iterate:
    u: Array
    x: Array
    cost: float
    time: float = field(default_factory=time.perf_counter)

    @classmethod
    def at(cls, anchor: Anchor) -> "Iterate":
        return cls(anchor.u, anchor.x, anchor.cost)


@dataclass(frozen=True, eq=False)
class Run:
    iterates: list[Iterate]
    answer: Anchor
    stop_reason: StopReason
    prices: Prices | None

    def after(self, earlier: list[Iterate]) -> "Run":
        """The run with these iterates before its own, keeping each only if it is the best so far."""
        kept: list[Iterate] = []
        for iterate in (*earlier, *self.iterates):
            if not kept or (iterate.cost <= kept[-1].cost and iterate.u is not kept[-1].u):
                kept.append(iterate)
        return replace(self, iterates=kept)


def descend(anchor: Anchor, method: Method, budget: Budget) -> Run:
    """Step from a feasible anchor until the method or the budget says stop."""
    iterates = [Iterate.at(anchor)]
    if not len(anchor.problem.units.free):
        return Run(iterates, anchor, StopReason.NOTHING_TO_CONTROL, Prices(0 * anchor.excess))
    while (reason := budget.spent()) is None:
        found, reason = method.step(anchor)
        if found is not None:
            budget.iterations -= 1
            anchor = found
            iterates.append(Iterate.at(anchor))
        if reason is not None:
            break
    return Run(iterates, anchor, reason, method.prices if reason is StopReason.CONVERGED else None)
