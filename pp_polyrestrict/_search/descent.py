"""Steps that lower the cost and stay feasible.

A step's program only proposes a point. Its power flow shows by how much the program misjudged each limit. If that
breaks one, the step is shortened, or the program is solved again with its limits shifted by the error: a second-order
correction. The point is taken once it is proved feasible and costs no more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array
from .._model.limits import TOLERANCE
from .._proofs import estimated_excess, has_solution, is_feasible, proved_excess
from .program.dense import step_program
from .program.step import Objective, Proposal, StepProgram
from .program.working_set import MARGIN, propose
from .run import Budget, Iterate, Prices, Run, StopReason
from .sensitivity import cost_sizes, lagrangian

_FURTHER = 0.1  # how much further inside a correction aims, as a share of the error
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e6
_LEAST_MISS = 0.02  # a smaller one may be two errors that cancel


@dataclass(frozen=True, eq=False)
class State:
    """Where a search stands, and what it has learned on the way."""

    point: Point
    iterates: tuple[Iterate, ...] = ()
    prices: Prices | None = None
    working: Array | None = None  # the limit rows that the last step came close to
    size: float = 1.0  # of the next step, relative to the units' sizes
    damping: float = 0.1
    gained: float = 0.0
    success: float = 0.0  # the share of its promised gain that the last step made

    @classmethod
    def at(cls, start: Point) -> "State":
        return cls(start, (Iterate.at(start),))

    def moved(self, point: Point) -> "State":
        """At a new point, which is recorded if it is proved feasible."""
        problem, free = point.problem, point.problem.units.free
        moved = (np.abs(point.u - self.point.u)[free] / problem.unit_scale[free]).max(initial=0.0)
        iterates = (*self.iterates, Iterate.at(point)) if is_feasible(point) else self.iterates
        gained = self.gained + max(self.point.cost - point.cost, 0.0)
        return replace(self, point=point, iterates=iterates, size=step_size(moved), gained=gained)

    def run(self, reason: StopReason) -> Run:
        prices = self.prices if reason is StopReason.CONVERGED else None
        return Run(self.iterates[-1:], self.point, reason, prices).after(self.iterates)

    @cached_property
    def _cost_sizes(self) -> tuple[float, float]:
        return cost_sizes(self.point)

    def negligible(self, tolerance: float) -> tuple[float, float]:
        """The cost at stake over the units' ranges, and a gain too small to go on for."""
        whole, now = self._cost_sizes
        return whole, tolerance * (now + self.gained) + 1e-9 * whole


def step_size(moved: float) -> float:
    """The size to expect after a move, or a violation, of this size."""
    return float(np.clip(3 * np.sqrt(moved), 1e-3, 1.0))


def room_at(point: Point) -> Array:
    """How far each limit row may rise. It is negative for a row that has to come back."""
    room = -estimated_excess(point) - np.minimum(MARGIN, point.problem.limits.half_width / 4)
    return np.where(estimated_excess(point) <= TOLERANCE, np.maximum(room, 0.0), room)


def between(point: Point, u: Array, share: float) -> Point | None:
    """The power flow at a share of the way to u."""
    u = u if share == 1 else point.problem.units.project(point.u + share * (u - point.u))
    return point.formulation.power_flow(u, point)


def descend(state: State, budget: Budget, tolerance: float) -> Run:
    """Step from a feasible point until no step gains enough, or the budget is spent."""
    reason = None
    while reason is None and (reason := budget.spent()) is None:
        state, reason = step(state, budget, tolerance)
    return state.run(reason)


def newton_steps(state: State, budget: Budget, tolerance: float, leave: float) -> tuple[State, StopReason]:
    """Undamped steps, for where the model is good: near an optimum, or if the cost is that of the losses.

    A step that misses its promise by some share leaves about three times the square of that share to gain. They end
    once that is within the tolerance `leave`.
    """
    working = np.zeros(len(state.point.values), bool) if state.working is None else state.working
    state, reason = replace(state, damping=_LEAST_DAMPING, working=working), None
    while reason is None and (reason := budget.spent()) is None:
        before, negligible = state.point, state.negligible(leave)[1]
        state, reason = step(state, budget, tolerance)
        if abs(state.success - 1) < 0.5 and state.prices is not None:
            left = 3 * max(abs(state.success - 1), _LEAST_MISS) ** 2 * (before.cost - state.point.cost)
            if left + state.prices.rows @ np.abs(proved_excess(state.point)) <= negligible:
                reason = StopReason.CONVERGED
    return state, reason


def step(state: State, budget: Budget, tolerance: float) -> tuple[State, StopReason | None]:
    """Try one step, and adapt the damping to how well it went. Also says why to stop, if there is a reason."""
    point, (cost_scale, negligible) = state.point, state.negligible(tolerance)
    if cost_scale == 0:
        return replace(state, prices=Prices(np.zeros(len(point.values)))), StopReason.CONVERGED
    program = step_program(point, state.size, state.prices)
    objective = program.with_curvature(program.cost(cost_scale), lagrangian(point, state.prices), state.damping)
    first, working = propose(program, objective, room_at(point), state.working, overshoot=0.03)
    if first is None:
        harder = replace(state, damping=10 * state.damping, size=step_size(state.size**2 / 90), success=0.0)
        return harder, StopReason.STALLED if state.damping > _MOST_DAMPING else None
    last = first.gain <= negligible
    found, provable = corrected(program, objective, first, working)
    success = 0.0 if found is None else (point.cost - found.cost) / max(first.gain, 1e-300)
    damping = state.damping * (0.25 if success > 0.7 else 1.0 if success > 0.25 else 5.0)
    state = replace(state, prices=first.prices, working=working, damping=max(damping, _LEAST_DAMPING), success=success)
    if found is not None:
        budget.iterations -= 1
        state = state.moved(found)
    if last and provable:
        return state, StopReason.CONVERGED
    return state, StopReason.STALLED if last or damping > _MOST_DAMPING else None


def corrected(
    program: StepProgram, objective: Objective, proposal: Proposal, working: Array
) -> tuple[Point | None, bool]:
    """A proved point near the proposal that costs no more, and whether the power flows on the way had a proof."""
    point, trial = program.point, between(program.point, proposal.u, 1.0)
    found, provable = accepted(point, proposal, trial, least_share=0.9)
    if found is not None or not provable or trial is None or estimated_excess(trial).max(initial=0.0) <= TOLERANCE:
        return found, provable
    error = estimated_excess(trial) - estimated_excess(point) - proposal.rise
    room = room_at(point) - error - np.minimum(_FURTHER * np.abs(error), point.problem.limits.half_width / 2)
    second = propose(program, objective, room, working | (estimated_excess(trial) > 0))[0]
    return (None, True) if second is None else accepted(point, second, between(point, second.u, 1.0))


def accepted(
    point: Point, proposal: Proposal, trial: Point | None, least_share: float = 0.01
) -> tuple[Point | None, bool]:
    """As `corrected`, but the step may only be shortened. `trial` is the proposal's power flow."""
    if trial is None or not np.isfinite(estimated_excess(trial)).all():
        return None, False
    if estimated_excess(trial).max(initial=0.0) <= TOLERANCE:
        return (trial if is_feasible(trial) and trial.cost <= point.cost else None), has_solution(trial)
    share = _longest_share(
        estimated_excess(point), proposal.rise, estimated_excess(trial) - estimated_excess(point) - proposal.rise
    )
    shorter = between(point, proposal.u, share) if share >= least_share else None
    return (shorter if shorter is not None and shorter.cost <= point.cost and is_feasible(shorter) else None), True


def _longest_share(excess: Array, rise: Array, error: Array) -> float:
    """Where the first row reaches its limit, going as excess + share rise + share^2 error, less a little."""
    over = excess + rise + error > TOLERANCE
    room, rise, error = np.maximum(-excess[over], 0.0), rise[over], error[over]
    root = np.sqrt(np.maximum(rise**2 + 4 * error * room, 0.0))
    with np.errstate(all="ignore"):
        share = np.nan_to_num(np.where(rise > 0, 2 * room / (rise + root), (root - rise) / (2 * error))).min(
            initial=1.0
        )
    return float(share - 0.1 * share * (1 - share))
