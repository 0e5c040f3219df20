"""The two rules by which a proposed step is taken or rejected. Its power flow shows how far the program misjudged it.

`judge_by_cost` keeps to feasible points. A step that breaks a limit is shortened, or gets a second-order correction
(Nocedal and Wright, Numerical Optimization, 2006, section 15.6), and is taken once it is proved and costs no more.

`judge_by_lagrangian` is for many coupled cases. Some limit is always misjudged there, and shortening each step until
all hold would keep the steps tiny. So a step may pass limits, with the Lagrangian as its merit function.
"""

import enum
from dataclasses import dataclass, replace

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Reals
from .._model.limits import TOLERANCE
from .._proofs import estimated_excess, has_solution, is_feasible
from .program.objective import Objective
from .program.step import Proposal, StepProgram
from .program.working_set import propose
from .state import WIDE_MARGIN, has_finite_excess, slack_at, trial_point, violation

_LEAST_SHARE = 0.01  # of a step. What is shorter is not worth a power flow
_LEAST_SHARE_UNCORRECTED = 0.9  # a step that would lose more by shortening is corrected instead
_SHORTENING_MARGIN = 0.1  # a shortened step stops short by this much, times its share and the share that it loses
_CORRECTION_MARGIN = 0.1  # how much further inside a correction aims, as a share of the error
_ENOUGH_LESS_VIOLATION = 0.5  # a step that leaves less than this share of the violation is taken whatever its merit
_TINY = 1e-300


class Verdict(enum.Enum):
    """What came of a step, in the words of the trace."""

    TAKEN = "taken"
    SHORTENED = "taken after shortening"
    CORRECTED = "taken after a second-order correction"
    PASSES_LIMITS = "taken, though not yet feasible"
    NOTHING_TO_GAIN = "no step"
    NO_PROPOSAL = "rejected, as the solver found no point in the program"
    NO_POWER_FLOW = "rejected, as no power flow was found"
    NO_PROOF = "rejected, as its power flow could not be proved"
    BREAKS_LIMIT = "rejected, as it breaks a limit"
    PROOF_TOO_WIDE = "rejected, as it is too near a limit to be proved within it"
    BREAKS_COUPLING = "rejected, as it breaks a coupling"
    COSTS_MORE = "rejected, as it costs more"


_TAKEN = (Verdict.TAKEN, Verdict.SHORTENED, Verdict.CORRECTED, Verdict.PASSES_LIMITS)


@dataclass(frozen=True, eq=False)
class Judgement:
    """A verdict, with the predicted and the actual reduction of the merit function."""

    verdict: Verdict
    trial: Point | None = None  # the last power flow that was tried
    predicted: float = np.nan
    actual: float = np.nan
    ratio: float = 0.0  # of actual over predicted reduction, as far as the damping should go by it
    is_last: bool = False  # whether nothing is left to gain
    model_error: Reals | float = 0.0  # in each limit row, where the next step has to allow for it

    @property
    def point(self) -> Point | None:
        """Where the step leads, if it is taken."""
        return self.trial if self.verdict in _TAKEN else None

    @property
    def lacks_proof(self) -> bool:
        return self.verdict in (Verdict.NO_POWER_FLOW, Verdict.NO_PROOF)


def judge_by_cost(program: StepProgram, objective: Objective, proposal: Proposal, negligible: float) -> Judgement:
    """Look for a proved point near the proposal that costs no more."""
    point = program.model.point
    trial = trial_point(point, proposal.u)
    judgement = take_or_shorten(point, proposal, trial, _LEAST_SHARE_UNCORRECTED)
    if judgement.verdict is Verdict.BREAKS_LIMIT:
        assert trial is not None
        judgement = _correct(program, objective, proposal, trial)

    actual = np.nan if judgement.trial is None else point.cost - judgement.trial.cost
    return replace(
        judgement,
        predicted=proposal.reduction,
        actual=actual,
        ratio=0.0 if judgement.point is None else actual / max(proposal.reduction, _TINY),
        is_last=proposal.reduction <= negligible,
    )


def take_or_shorten(
    point: Point, proposal: Proposal, trial: Point | None, least_share: float = _LEAST_SHARE
) -> Judgement:
    """Take the proposal, whose power flow is `trial`, or else the share of it that keeps the limits."""
    if trial is None:
        return Judgement(Verdict.NO_POWER_FLOW)
    if not has_finite_excess(trial):
        return Judgement(Verdict.NO_PROOF, trial)
    if estimated_excess(trial).max(initial=0.0) <= TOLERANCE:
        return Judgement(_verdict_within_limits(point, trial), trial)

    share = _longest_share(estimated_excess(point), proposal.limit_change, _model_error(point, proposal, trial))
    shorter = trial_point(point, proposal.u, share) if share >= least_share else None
    if shorter is not None and shorter.cost <= point.cost and is_feasible(shorter):
        return Judgement(Verdict.SHORTENED, shorter)
    return Judgement(Verdict.BREAKS_LIMIT, trial)


def _verdict_within_limits(point: Point, trial: Point) -> Verdict:
    if not has_solution(trial):
        return Verdict.NO_PROOF
    if trial.cost > point.cost:
        return Verdict.COSTS_MORE
    if is_feasible(trial):
        return Verdict.TAKEN
    return Verdict.PROOF_TOO_WIDE if trial.problem.keeps_couplings(trial.u) else Verdict.BREAKS_COUPLING


def _model_error(point: Point, proposal: Proposal, trial: Point) -> Reals:
    """Return by how much each limit row rose more than predicted."""
    return estimated_excess(trial) - estimated_excess(point) - proposal.limit_change


def _longest_share(excess: Reals, change: Reals, error: Reals) -> float:
    """Return the share s of a step at which the first row reaches its limit, going as excess + s change + s^2 error."""
    broken = excess + change + error > TOLERANCE
    slack = np.maximum(-excess[broken], 0.0)
    change = change[broken]
    error = error[broken]

    # The positive root of  error s^2 + change s - slack,  in whichever form has no cancellation.
    root = np.sqrt(np.maximum(change**2 + 4 * error * slack, 0.0))
    with np.errstate(all="ignore"):
        shares = np.where(change > 0, 2 * slack / (change + root), (root - change) / (2 * error))
    share = np.nan_to_num(shares).min(initial=1.0)
    return float(share - _SHORTENING_MARGIN * share * (1 - share))


def _correct(program: StepProgram, objective: Objective, proposal: Proposal, trial: Point) -> Judgement:
    """Make the second-order correction: solve again, with each limit shifted by the error in it."""
    point = program.model.point
    error = _model_error(point, proposal, trial)
    margin = np.minimum(_CORRECTION_MARGIN * np.abs(error), point.problem.limits.half_width / 2)
    slack = slack_at(point) - error - margin
    working = proposal.working | (estimated_excess(trial) > 0)

    second = propose(program.with_couplings(proposal.couplings), objective, slack, working)
    if second is None:
        return Judgement(Verdict.BREAKS_LIMIT, trial)
    judgement = take_or_shorten(point, second, trial_point(point, second.u))
    return judgement if judgement.point is None else replace(judgement, verdict=Verdict.CORRECTED)


def judge_by_lagrangian(program: StepProgram, objective: Objective, proposal: Proposal, negligible: float) -> Judgement:
    """Take the proposal unless it raises the Lagrangian, even if it passes limits.

    The fall in the Lagrangian is what will be left of the fall in cost once the next step has corrected the error.
    """
    point = program.model.point
    trial = trial_point(point, proposal.u)
    if trial is None:
        return Judgement(Verdict.NO_POWER_FLOW)
    if not has_finite_excess(trial):
        return Judgement(Verdict.NO_PROOF, trial)

    multipliers = proposal.prices.rows
    limit_change = estimated_excess(trial) - estimated_excess(point)
    predicted = float(proposal.reduction - multipliers @ proposal.limit_change)
    actual = float(point.cost - trial.cost - multipliers @ limit_change)

    is_worse = actual < min(predicted - negligible, 0.0)
    is_nearer = violation(trial) < _ENOUGH_LESS_VIOLATION * violation(point)
    if is_worse and not is_nearer and point.problem.keeps_couplings(point.u):
        return Judgement(Verdict.COSTS_MORE, trial, predicted, actual)

    feasible = is_feasible(trial)
    cost_of_margins = multipliers @ np.maximum(-estimated_excess(trial) - 2 * WIDE_MARGIN, 0.0)
    return Judgement(
        Verdict.TAKEN if feasible else Verdict.PASSES_LIMITS,
        trial,
        predicted,
        actual,
        # With nothing left to gain there is only the error to remove, and more damping shrinks that.
        ratio=actual / predicted if abs(predicted) > negligible else 0.0,
        is_last=feasible and max(abs(predicted), cost_of_margins) <= negligible,
        model_error=np.abs(limit_change - proposal.limit_change),
    )
