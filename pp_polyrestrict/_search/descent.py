"""The trust-region loop: sequential quadratic programming with Levenberg-Marquardt damping.

Each step solves a convex program and runs the power flow at its proposal, which `acceptance` then judges. The damping
stands in for the trust region's radius, and follows the ratio of actual over predicted reduction (Nocedal and Wright,
Numerical Optimization, 2006, chapters 4 and 18, and section 10.3).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._equations.interface import Point
from .._proofs import is_feasible, proved_excess
from . import trace
from .acceptance import Judgement, Verdict, judge_by_cost, judge_by_lagrangian
from .jump import PHASE as JUMP
from .jump import Jump, can_jump_to_optimum, jump
from .program.objective import Objective
from .program.step import Proposal, StepProgram
from .program.working_set import propose
from .restoration import OVERSHOOT, approach_limits, restore
from .run import Budget, Prices, Run, StopReason
from .shorten import shorten
from .state import FIRST_DAMPING, State, has_finite_excess, slack_at, slack_with_margin, step_size, trial_point

LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e6  # beyond this, the search has stalled
# Beyond this damping the steps creep, and that one of them predicts little is no sign of an optimum.
_TRUSTED_DAMPING = 5.0
# The ratio of actual over predicted reduction, and the factor on the damping that follows from it.
_GOOD_RATIO = 0.7
_POOR_RATIO = 0.25
_AFTER_GOOD_STEP = 0.25
_AFTER_POOR_STEP = 5.0
_AFTER_NO_PROPOSAL = 10.0
_SHRINKING_AFTER_NO_PROPOSAL = 90.0  # of the squared size, which leaves about a third of the size

_ERROR_MARGIN = 0.3  # a step that may pass limits aims inside each by this share of its last error there
_ERROR_AFTER_REJECTION = 0.1  # the next step is shorter, so this share of that error is left

# If a Newton step's ratio misses 1, it leaves about this many times the squared miss, as a share of its reduction.
_LEFT_PER_SQUARED_MISS = 3.0
# A damped step also beats its prediction by what the damping has held back. The next would gain a multiple of that.
_LEFT_PER_DAMPED_MISS = 10.0
_LEAST_MISS = 0.02  # a smaller one may be two errors that cancel
_MOST_MISS = 0.5  # a larger one says nothing of what is left
_UNCONFIRMED_SHARE = 0.3  # of the tolerance. What is left is only estimated, unless a further step confirms it


@dataclass(frozen=True, eq=False)
class Step:
    """One attempt at a step, and why the search has to stop after it, if it has."""

    before: State
    after: State
    judgement: Judgement
    stop_reason: StopReason | None = None
    cause: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where some steps ended. With no reason to stop, the search goes on from there."""

    state: State
    stop_reason: StopReason | None


def descend(state: State, budget: Budget, tolerance: float) -> Run:
    """Step from a feasible point until no step gains enough, or the budget is spent."""
    if budget.wants_prices:
        outcome = trust_region_steps(state, budget, tolerance)
    else:
        outcome = _until_little_is_left(state, budget, tolerance, _UNCONFIRMED_SHARE * tolerance, is_damped=True)
    assert outcome.stop_reason is not None
    return outcome.state.run(outcome.stop_reason)


def trust_region_steps(
    state: State,
    budget: Budget,
    tolerance: float,
    *,
    until: Callable[[Step], bool] | None = None,
    phase: str = "descent",
) -> Outcome:
    """Take steps until there is a reason to stop, or `until` is true of one that ends at a feasible point.

    The outcome is at the cheapest feasible point on the way. If the steps may pass limits, the start need not be
    feasible. The time limit then waits for a point that is, and with none the outcome is at the last point.
    """
    best = state if state.is_feasible else None
    may_jump = not state.may_pass_limits and can_jump_to_optimum(state.point.problem)
    jumped = None
    while True:
        reason = budget.spent()
        if reason is StopReason.MAX_ITERATIONS or (reason is not None and best is not None):
            trace.out_of_budget(phase, reason)
            break

        step = take_step(state, tolerance)
        _trace(phase, step)
        if step.judgement.point is not None:
            budget.count_step(step.after.best_cost)
        if may_jump and _is_in_doubt(step) and not budget.spent():
            may_jump = False
            jumped = jump(state.point.formulation, step.after.point, budget.deadline)
            step = step if jumped is None else _after_jump(step, jumped, budget, tolerance)
        if jumped is not None:
            step = _judged_by_jump(step, jumped, tolerance)
        state = step.after
        reason = step.stop_reason
        if reason is StopReason.STALLED and best is not None and not state.is_feasible:
            state = restore(state, aim_at_cost=False)
            reason = None if state.is_feasible else reason

        best = _cheaper(best, state)
        if until is not None and best is state and until(step):
            return Outcome(state, None)
        if reason is not None:
            trace.stop(phase, reason, step.cause)
            break

    if best is not None and reason is not StopReason.STALLED and not state.is_feasible:
        best = _cheaper(best, approach_limits(state, aim_at_cost=False))
    return Outcome(best or state, reason)


def _is_in_doubt(step: Step) -> bool:
    return step.before.damping > _TRUSTED_DAMPING or step.stop_reason is StopReason.STALLED


def _after_jump(step: Step, jumped: Jump, budget: Budget, tolerance: float) -> Step:
    """Follow a step by a jump, or by as much of the way there as is proved. The steps then go on afresh."""
    state = step.after
    point = state.point

    def cheaper_point(share: float) -> Point | None:
        trial = trial_point(point, jumped.optimum.snapped, share)
        is_cheaper = trial is not None and trial.cost < point.cost - state.negligible(tolerance)
        return trial if trial is not None and is_cheaper and is_feasible(trial) else None

    after = jumped.landing(state)
    if after is state and jumped.promises_more(state, tolerance) and (shorter := shorten(cheaper_point)) is not None:
        trace.step(JUMP, Verdict.SHORTENED.value, shorter.value, share=shorter.share)
        after = state.move_to(shorter.value)
    if after is state:
        return step
    budget.count_step(after.best_cost)
    return Step(step.before, replace(after, damping=FIRST_DAMPING), Judgement(Verdict.TAKEN, after.point))


def _judged_by_jump(step: Step, jumped: Jump, tolerance: float) -> Step:
    """Hold a step's reason to stop against the optimum that a jump has found."""
    if jumped.confirms(step.after, tolerance):
        after = replace(step.after, prices=jumped.optimum.prices)
        return Step(step.before, after, step.judgement, StopReason.CONVERGED, "a jump finds nothing cheaper")
    if step.stop_reason is not None and _is_in_doubt(step) and jumped.promises_more(step.after, tolerance):
        return replace(step, stop_reason=StopReason.STALLED, cause="the optimum that a jump finds could not be proved")
    return step


def _cheaper(best: State | None, state: State) -> State | None:
    is_cheaper = best is None or state.point.cost <= best.point.cost
    return state if is_cheaper and state.is_feasible else best


def take_step(state: State, tolerance: float) -> Step:
    """Try one step, and adapt the damping to how well it went."""
    if not has_finite_excess(state.point):
        return Step(state, state, Judgement(Verdict.NO_PROOF), StopReason.STALLED, "the start has no proof")
    if state.cost_sizes.whole == 0:
        unpriced = replace(state, prices=Prices(np.zeros(len(state.point.values))))
        reason = StopReason.CONVERGED if state.is_feasible else StopReason.STALLED
        return Step(state, unpriced, Judgement(Verdict.NOTHING_TO_GAIN), reason, "no set-point changes the cost")

    program = state.program(state.size)
    objective = state.objective(program)
    proposal = _propose_step(state, program, objective)
    if proposal is None:
        return _without_proposal(state)
    judge = judge_by_lagrangian if state.may_pass_limits else judge_by_cost
    judgement = judge(program, objective, proposal, state.negligible(tolerance))

    after = replace(state.learn(proposal), damping=_next_damping(state.damping, judgement.ratio))
    if judgement.point is None:
        after = replace(after, model_error=_ERROR_AFTER_REJECTION * state.model_error)
    else:
        after = replace(after.move_to(judgement.point), couplings=proposal.couplings, model_error=judgement.model_error)

    if judgement.is_last and judgement.lacks_proof and state.damping > FIRST_DAMPING:
        return Step(state, after, judgement, StopReason.STALLED, "even a step that gains next to nothing has no proof")
    if judgement.is_last:
        return Step(state, after, judgement, StopReason.CONVERGED, "the predicted reduction is within the tolerance")
    if after.damping > _MOST_DAMPING:
        return Step(state, after, judgement, StopReason.STALLED, "even the most damped step fails")
    return Step(state, after, judgement)


def _propose_step(state: State, program: StepProgram, objective: Objective) -> Proposal | None:
    point = state.point
    slack = slack_with_margin(point, _ERROR_MARGIN * state.model_error) if state.may_pass_limits else slack_at(point)
    proposal = propose(program, objective, slack, state.working, overshoot=OVERSHOOT)
    if proposal is not None or not (state.may_pass_limits or program.couplings) or not state.is_feasible:
        return proposal
    # With no margin, and with couplings that allow it, the program has at least the step of length zero.
    program = program.with_couplings([coupling.convex_around(point.u) for coupling in point.problem.couplings])
    return propose(program, objective, slack_at(point), state.working, overshoot=OVERSHOOT)


def _without_proposal(state: State) -> Step:
    judgement = Judgement(Verdict.NO_PROPOSAL)
    if not state.is_feasible:
        return Step(state, state, judgement, StopReason.STALLED, "no one step leads back within the limits")
    # The program has a point, so the solver has failed. It may do better with more damping and another scaling.
    after = replace(
        state,
        damping=_AFTER_NO_PROPOSAL * state.damping,
        size=step_size(state.size**2 / _SHRINKING_AFTER_NO_PROPOSAL),
        model_error=_ERROR_AFTER_REJECTION * state.model_error,
    )
    if state.damping > _MOST_DAMPING:
        return Step(state, after, judgement, StopReason.STALLED, "the solver fails even on the most damped step")
    return Step(state, after, judgement)


def _next_damping(damping: float, ratio: float) -> float:
    if ratio > _GOOD_RATIO:
        return max(_AFTER_GOOD_STEP * damping, LEAST_DAMPING)
    if ratio > _POOR_RATIO:
        return damping
    return _AFTER_POOR_STEP * damping


def _trace(phase: str, step: Step) -> None:
    judgement = step.judgement
    trace.step(
        phase,
        judgement.verdict.value,
        judgement.trial,
        predicted=judgement.predicted,
        actual=judgement.actual,
        damping=step.before.damping,
    )


def newton_steps(state: State, budget: Budget, tolerance: float, may_leave: float) -> Outcome:
    """Begin with undamped steps, for where the model is good: near an optimum, or if the cost is that of the losses.

    They end as soon as a step's own error shows that what is left to gain is within the tolerance `may_leave`.
    """
    working = np.zeros(len(state.point.values), bool) if state.working is None else state.working
    state = replace(state, damping=LEAST_DAMPING, working=working)
    return _until_little_is_left(state, budget, tolerance, may_leave, is_damped=False)


def _until_little_is_left(state: State, budget: Budget, tolerance: float, may_leave: float, is_damped: bool) -> Outcome:
    phase = "descent" if is_damped else "newton"

    def leaves_little(step: Step) -> bool:
        miss = abs(step.judgement.ratio - 1)
        if miss >= _MOST_MISS or step.after.prices is None or _is_in_doubt(step):
            return False
        share_left = _LEFT_PER_SQUARED_MISS * max(miss, _LEAST_MISS) ** 2
        if is_damped:
            share_left += _LEFT_PER_DAMPED_MISS * miss
        left_in_limits = step.after.prices.rows @ np.abs(proved_excess(step.after.point))
        return bool(share_left * step.judgement.actual + left_in_limits <= step.before.negligible(may_leave))

    outcome = trust_region_steps(state, budget, tolerance, until=leaves_little, phase=phase)
    if outcome.stop_reason is not None:
        return outcome
    trace.stop(phase, StopReason.CONVERGED, "the last step's error leaves less than the tolerance")
    return Outcome(outcome.state, StopReason.CONVERGED)
