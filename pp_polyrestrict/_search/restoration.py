"""Feasibility restoration: steps from a point that breaks limits or couplings to one that does not.

At first the linearised limits are hard constraints. Where that does not work they become elastic, and the steps
minimise the sum of their excess (Nocedal and Wright, Numerical Optimization, 2006, section 18.5). The couplings are
hard constraints throughout. Where elastic steps creep along a narrow valley, a jump takes over.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._equations.interface import Point
from .._model.cost import Cost
from .._proofs import estimated_excess, has_solution
from . import trace
from .jump import can_jump, earlier_jump, jump
from .program.objective import distance_objective, violation_objective
from .program.step import Proposal
from .program.working_set import MARGIN, propose
from .state import State, slack_with_margin, step_size, trial_point, violation

OVERSHOOT = 0.03  # a row outside the working set may be passed by this share of its change, which is the model's error

_PHASE = "restoration"
_MOST_STEPS = 60  # of each kind
_ENOUGH_PROGRESS = 0.5  # a step with hard limits may leave this share of the violation
_LEAST_PROGRESS = 1e-4  # elastic steps end once one removes less than this share
_PACE_STEPS = 4  # the pace of elastic steps is measured over this many
_CREEPING = 0.2  # they creep if so many leave more than this share of the violation
_ERROR_SHARE = 0.02  # of a row's excess: about the model's error in the step that removes it
_BACKTRACKING_SHARES = tuple(0.5**halvings for halvings in range(12))
_FIRST_DAMPING = 0.03
_AFTER_WHOLE_STEP = 0.25  # the factor on the damping
_AFTER_SHORTENED_STEP = 5.0


class _Progress(NamedTuple):
    point: Point
    share: float  # of the proposed step


def restore(state: State, aim_at_cost: bool = True) -> State:
    """Step until the point is feasible, or end at the least-violating point found."""
    return _minimise_violation(approach_limits(state, aim_at_cost))


def approach_limits(state: State, aim_at_cost: bool) -> State:
    """Step into the linearised limits, for as long as each step halves the violation.

    The steps aim at a low cost, or else are as short as they can be.
    """
    for _ in range(_MOST_STEPS):
        if not _can_restore(state):
            break
        if aim_at_cost and state.cost_sizes.whole == 0:
            break
        point = state.point
        program = state.program(_size_at(point))
        objective = state.objective(program) if aim_at_cost else distance_objective(program.model)

        # The model's error in any row goes with the square of the step, and so of the largest excess.
        excess = np.maximum(estimated_excess(point), 0.0)
        largest = excess.max(initial=0.0)
        margin = _ERROR_SHARE * excess + min(largest**2, _ERROR_SHARE * largest)
        proposal = propose(program, objective, slack_with_margin(point, margin), state.working, overshoot=OVERSHOOT)
        progress = _backtrack(point, proposal, [1.0], _ENOUGH_PROGRESS * _to_beat(point))
        if proposal is None or progress is None:
            trace.note(_PHASE, "no step with hard limits halves the violation")
            break

        prices = proposal.prices if aim_at_cost else state.prices
        state = replace(_move(state, proposal, progress), prices=prices, couplings=proposal.couplings)
    return state


def _minimise_violation(state: State) -> State:
    """Take damped steps with elastic limits, each with a backtracking line search."""
    damping = _FIRST_DAMPING
    violations: list[float] = []
    may_jump = can_jump(state.point.problem)
    has_jumped = earlier_jump(state.point) is not None
    for steps_left in range(_MOST_STEPS, 0, -1):
        if not _can_restore(state):
            break
        violations.append(violation(state.point))
        earlier = violations[-1 - _PACE_STEPS] if len(violations) > _PACE_STEPS else np.inf
        if may_jump and not has_jumped and violations[-1] > _CREEPING * earlier:
            state = _after_jump(state)
            has_jumped = True
            continue
        if has_jumped and violations[-1] > steps_left * (earlier - violations[-1]) / _PACE_STEPS:
            trace.note(_PHASE, "given up, as the steps that are left would not do at this pace")
            break

        point = state.point
        to_beat = _to_beat(point)
        state = replace(state, couplings=None)  # they were tightened for another objective
        program = state.program(_size_at(point))
        gradient = point.problem.limits.transposed @ (estimated_excess(point) > 0).astype(float)
        objective = violation_objective(program.model, violation(point) or MARGIN).with_curvature(gradient, damping)

        proposal = propose(program, objective, slack_with_margin(point), state.working)
        progress = _backtrack(point, proposal, _BACKTRACKING_SHARES, to_beat)
        if proposal is None or progress is None:
            trace.note(_PHASE, "given up, as no step lowers the violation")
            break

        state = _move(state, proposal, progress)
        damping *= _AFTER_WHOLE_STEP if progress.share == 1 else _AFTER_SHORTENED_STEP
        if violation(progress.point) > (1 - _LEAST_PROGRESS) * to_beat:
            trace.note(_PHASE, "given up, as the violation hardly falls any more")
            break
    return state


def _after_jump(state: State) -> State:
    """Return the state after a jump, if that lowers the violation. With no cost to aim at, the jump is a short one."""
    point = state.point
    problem = point.problem
    if state.cost_sizes.whole == 0:
        free = problem.units.free
        weight = 1 / problem.unit_scale[free]
        distance = Cost.distance(problem.quantities.u[free], point.u[free], weight, problem.quantities.size)
        point = point.under(replace(problem, cost=distance))
    jumped = jump(point.formulation, point)
    if jumped is None or jumped.point is None:
        return state
    landed = jumped.point if jumped.point.problem is problem else jumped.point.under(problem)
    if not (violation(landed) < violation(point) and has_solution(landed)):
        return state
    return approach_limits(replace(state.move_to(landed), working=None), aim_at_cost=False)


def _can_restore(state: State) -> bool:
    """Return whether something is broken that steps can mend. They cannot mend the mere lack of a proof."""
    point = state.point
    if not len(point.problem.units.free) or state.is_feasible or not np.isfinite(violation(point)):
        return False
    return _to_beat(point) > 0


def _to_beat(point: Point) -> float:
    """Return the violation that a step has to get below. Any will do if the step mends a coupling."""
    return violation(point) if point.problem.keeps_couplings(point.u) else np.inf


def _size_at(point: Point) -> float:
    return step_size(_to_beat(point))


def _backtrack(point: Point, proposal: Proposal | None, shares: Iterable[float], below: float) -> _Progress | None:
    """Find the first of these shares of the step that has a proved power flow and a violation below this."""
    if proposal is None:
        return None
    for share in shares:
        trial = trial_point(point, proposal.u, share)
        if trial is not None and _to_beat(trial) < below and has_solution(trial):
            return _Progress(trial, share)
    return None


def _move(state: State, proposal: Proposal, progress: _Progress) -> State:
    trace.step(_PHASE, "taken", progress.point, share=progress.share, violation=violation(progress.point))
    return replace(state.move_to(progress.point), working=proposal.working, model_error=0.0)
