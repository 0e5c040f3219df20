"""The record of a search, and how long it may go on."""

import enum
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

from .._equations.interface import Point
from .._model.arrays import Reals

DEFAULT_TOLERANCE = 1e-5
DEFAULT_ITERATIONS = 200


class StopReason(str, enum.Enum):
    """Why the solver stopped. The answer is feasible in every case. Each member equals its name in lower case.

    Attributes:
        CONVERGED: A further step would gain less than the tolerance.
        MAX_ITERATIONS: It took `max_iterations` steps.
        TIME_LIMIT: `time_limit_s` had passed.
        STALLED: A better point may exist nearby, but no step towards it could be proved. The logger "pp_polyrestrict"
            says why, at the level DEBUG.
        NOTHING_TO_CONTROL: No set-point has a range, so the net was only checked.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.runopp(pr.networks.three_node()).stop_reason == "converged"
        True
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    NOTHING_TO_CONTROL = "nothing_to_control"


OUT_OF_BUDGET = (StopReason.MAX_ITERATIONS, StopReason.TIME_LIMIT)


@dataclass(frozen=True, eq=False)
class Prices:
    """The Lagrange multipliers of the limit rows, and those of the lines of the cost's curves, for Cost.slopes."""

    rows: Reals
    line_weights: Reals | None = None


@dataclass
class Budget:
    """What is left. Every search that serves one call draws on the same budget."""

    iterations: float = DEFAULT_ITERATIONS
    deadline: float = math.inf  # on time.perf_counter
    on_step: Callable[[float | None], None] | None = None  # gets the best proved cost, if there is one yet
    wants_prices: bool = True  # without them, the descent needs no last step that only confirms the optimum

    def spent(self) -> StopReason | None:
        if self.iterations <= 0:
            return StopReason.MAX_ITERATIONS
        return StopReason.TIME_LIMIT if time.perf_counter() >= self.deadline else None

    def count_step(self, best_cost: float | None) -> None:
        """Pay for a step that was taken, and report it."""
        self.iterations -= 1
        if self.on_step is not None:
            self.on_step(best_cost)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point that was proved feasible, and when."""

    point: Point
    time: float = field(default_factory=time.perf_counter)

    @property
    def y(self) -> Reals:
        return self.point.y

    @property
    def cost(self) -> float:
        return self.point.cost

    def release(self) -> None:
        """Drop what the point has cached, as its factorised equations take far more memory than it does itself."""
        cached = vars(self.point).keys() - {own.name for own in fields(self.point)}
        for name in cached - {"cost"}:
            del vars(self.point)[name]


@dataclass(frozen=True, eq=False)
class Run:
    """The last iterate is the answer, and the cost never rises on the way to it."""

    iterates: tuple[Iterate, ...]
    answer: Point
    stop_reason: StopReason
    prices: Prices | None = None

    def after(self, earlier: tuple[Iterate, ...]) -> "Run":
        """Return the run with these iterates before its own. Each is kept only if it is the best so far."""
        last = self.iterates[-1]
        kept: list[Iterate] = []
        for iterate in (*earlier, *self.iterates[:-1]):
            is_best_so_far = not kept or (iterate.cost <= kept[-1].cost and iterate.y is not kept[-1].y)
            precedes_answer = iterate.cost >= last.cost and iterate.y is not last.y
            if is_best_so_far and precedes_answer:
                kept.append(iterate)
        return replace(self, iterates=(*kept, last))
