"""Steps to the optimum of the convex relaxation, for as long as that is exact.

No step can gain more than a relaxation predicts, so one that gains that much is the last. One that nearly does is
finished by Newton's steps, which cost less.
"""

import enum
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._equations.interface import Point
from .._proofs import estimated_excess, proved_excess
from . import trace
from .acceptance import take_or_shorten
from .program.model import Form
from .program.objective import cost_objective
from .program.step import Proposal
from .program.working_set import propose
from .run import Budget, StopReason
from .state import State, slack_at, trial_point

# What is left to gain is only estimated here, so it is held against this share of the tolerance.
TOLERANCE_SHARE = 0.3

_PHASE = "relaxed"
_OVERSHOOT = 0.1  # of its change, by which a row outside the working set may be passed. A relaxed program is dear
_NEARLY_DONE = 0.01  # a step that leaves no more than this share of its reduction is near the optimum
_POOR_RATIO = 0.5  # of actual over predicted reduction. Below this, damped steps do better
# The relaxation counts as exact if the whole step has this ratio, and no limit row ends further out than predicted by
# more than an absolute error plus a share of its change.
_EXACT_RATIO = 0.9
_EXACT_ERROR = 1e-3
_EXACT_ERROR_SHARE = 0.02


class Ending(enum.Enum):
    """How relaxed steps end, in the words of the trace."""

    OPTIMAL = "the step has gained all that the relaxation allows"
    NEAR_OPTIMUM = "near the optimum, so Newton's steps follow"
    INEXACT = "the relaxation is inexact, so there may be several optima"
    UNFINISHED = "the descent takes over"


@dataclass(frozen=True, eq=False)
class RelaxedOutcome:
    state: State
    ending: Ending


def relaxed_steps(state: State, budget: Budget, tolerance: float) -> RelaxedOutcome:
    """Take relaxed steps from a feasible point."""
    ending = None
    while ending is None and not budget.spent() and state.cost_sizes.whole != 0:
        state, ending = _relaxed_step(state, budget, tolerance)
    ending = ending or Ending.UNFINISHED
    if ending is Ending.OPTIMAL:
        trace.stop(_PHASE, StopReason.CONVERGED, ending.value)
    else:
        trace.note(_PHASE, ending.value)
    return RelaxedOutcome(state, ending)


def _relaxed_step(state: State, budget: Budget, tolerance: float) -> tuple[State, Ending | None]:
    point = state.point
    negligible = state.negligible(tolerance)
    program = state.program(state.size, Form.RELAXED)
    objective = cost_objective(program.model, state.cost_sizes.whole)
    is_futile = partial(_is_futile, point)
    proposal = propose(program, objective, slack_at(point), state.working, overshoot=_OVERSHOOT, enough=is_futile)
    if proposal is None:
        return state, Ending.UNFINISHED

    predicted = proposal.reduction
    trial = trial_point(point, proposal.u)
    if predicted > negligible and (trial is None or _is_inexact(point, proposal, trial)):
        return replace(state, working=proposal.working), Ending.INEXACT

    judgement = take_or_shorten(point, proposal, trial)
    state = state.learn(proposal)
    if judgement.point is not None:
        state = state.move_to(judgement.point)
        budget.count_step(state.best_cost)
    actual = point.cost - state.point.cost
    trace.step(_PHASE, judgement.verdict.value, judgement.trial, predicted=predicted, actual=actual)

    left = abs(predicted - actual) + proposal.prices.rows @ np.abs(proved_excess(state.point))
    if predicted <= negligible or left <= TOLERANCE_SHARE * (negligible + tolerance * actual):
        return state, Ending.OPTIMAL
    if left <= _NEARLY_DONE * actual:
        return state, Ending.NEAR_OPTIMUM
    return state, Ending.UNFINISHED if actual < _POOR_RATIO * predicted else None


def _is_futile(point: Point, proposal: Proposal) -> bool:
    """Return whether adding limit rows is of no use. While some are missing, the lack of a power flow says nothing."""
    trial = trial_point(point, proposal.u)
    return trial is not None and _is_inexact(point, proposal, trial)


def _is_inexact(point: Point, proposal: Proposal, trial: Point) -> bool:
    """Return whether the step counts on losses that its power flow lacks, as it does where they are profitable."""
    if point.cost - trial.cost < _EXACT_RATIO * proposal.reduction:
        return True
    predicted_excess = np.maximum(estimated_excess(point) + proposal.limit_change, 0.0)
    allowed_error = _EXACT_ERROR + _EXACT_ERROR_SHARE * np.abs(proposal.limit_change)
    return bool((estimated_excess(trial) - predicted_excess > allowed_error).any())
