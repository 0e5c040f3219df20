"""The largest box of active powers that passes the gate, shared out by a rule.

The box is settled on tangents first, and only then proved. One that fails is made smaller until it passes. Every proof
here is the gate's, so the last box that passes comes with its certificate, and is not proved twice.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from ..._model.stack import Stack
from ..._proofs import Certificate, NotProved, Range, certify, within_limits
from ..deadline import Deadline
from ..run import Budget
from .boxes import Boxes, halves
from .origin import Origin
from .rules import ByRate, LargestSum, Rule, with_cuts
from .settling import NO_PROOF, NO_TIME, OWN_LIMIT, Draft, Settling, reference_widths

RuleName = Literal["proportional", "equal", "max_total"]

_MAX_REPAIRS = 12  # of a box that fails its proof
# A margin is so many times the gap that it has to cover. The factor grows with the square of the repairs.
_FIRST_MARGIN_FACTOR = 1.1
_MARGIN_FACTOR_GROWTH = 0.3
# A margin of a similar problem is kept only if it is small, and it shrinks, so that one hard time step does not cost
# the later ones any width.
_MARGIN_DECAY = 0.9
_LARGEST_KEPT_MARGIN = 5e-3  # of the row's slack at the origin

_COSTLY = 0.015  # a margin that takes more than this share of a width, or of a row's slack, is worth avoiding
_LATER = 1.05  # a width has grown longer than another if it has grown so many times as long
_AFFECTS = 0.01  # a unit affects a row if its slope is this share of the steepest
_TRIM = 0.07  # of each width that is trimmed
_TRIM_HELPS = 0.7  # a trim is kept if it leaves at most this share of the row's excess

_CLOSE = 0.01  # a failed box is worth approaching by bisection only if some width differs by more than this share
_CLOSE_IN_SUM = 0.2 * _CLOSE  # ... and their sum by more than this one
_BISECTIONS_FOR_SOLUTION = 10
# Once the time is up, these shares of a box are tried in turn. A box near its limits is by far the dearest to prove.
_HASTY_SHARES = (0.8, 0.4, 0.1)
_UNSETTLED_SHARE = 0.5  # is taken first of a box that had no time to settle, as it may lie far beyond the limits
_TINY = 1e-300  # keeps a division by zero away

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Envelope:
    """A box that has passed the gate."""

    certificate: Certificate[Range]
    draft: Draft
    timed_out: bool = False

    @property
    def widths(self) -> Reals:
        """The widths that were certified."""
        claim = self.certificate.claim
        return np.concatenate([-claim.low, claim.high])


class _Verdict(NamedTuple):
    """What the gate said of a box."""

    widths: Reals
    certificate: Certificate[Range] | None  # None if the box failed
    excess: Reals | None  # of a failed box: each row's proved bound, or None if no solution was proved

    @property
    def has_solutions(self) -> bool:
        return self.certificate is not None or self.excess is not None


class _Failure(NamedTuple):
    """A box that failed, at a share of the way from one that has passed to the ceiling."""

    share: float
    excess: Reals


class _Trimmed(NamedTuple):
    draft: Draft
    verdict: _Verdict


def find_envelope(
    stack: Stack, origin: Origin, rule: RuleName, budget: Budget | None = None, last: Envelope | None = None
) -> Envelope:
    """The proved box around an origin of the stack's problem. `last` is the envelope of a similar problem."""
    sizing = _Sizing(stack, origin, Deadline(budget or Budget()))
    envelope = sizing.size(rule, sizing.first_draft(last))
    if not sizing.deadline.has_stopped:
        return envelope
    ended_by = np.where(envelope.widths < origin.own_widths, NO_TIME, OWN_LIMIT)
    return Envelope(envelope.certificate, replace(envelope.draft, ended_by=ended_by), timed_out=True)


@dataclass(frozen=True, eq=False)
class _Sizing:
    stack: Stack
    origin: Origin
    deadline: Deadline

    @cached_property
    def boxes(self) -> Boxes:
        return Boxes(self.origin.point)

    @cached_property
    def settling(self) -> Settling:
        return Settling(self.origin, self.boxes, self.deadline)

    def first_draft(self, last: Envelope | None) -> Draft:
        """The draft of a similar problem if it has the same units and rows, and else the box of no width."""
        caps = self.origin.caps
        values = self.origin.point.values
        if last is None or len(last.draft.widths) != len(caps) or len(last.draft.margins) != len(values):
            return self._empty_draft()
        draft = last.draft
        return replace(
            draft,
            widths=np.minimum(draft.widths, caps),
            watched=np.unique(draft.ended_by[draft.ended_by >= 0]),
            margins=np.minimum(_MARGIN_DECAY * draft.margins, _LARGEST_KEPT_MARGIN * np.abs(values)),
        )

    def _empty_draft(self) -> Draft:
        count = len(self.origin.caps)
        return Draft(
            widths=np.zeros(count),
            ended_by=np.full(count, OWN_LIMIT),
            probes=self.boxes.first_probes,
            watched=np.zeros(0, int),
            margins=np.zeros(len(self.origin.point.values)),
        )

    def size(self, rule: RuleName, start: Draft) -> Envelope:
        origin = self.origin
        if not origin.caps.any():
            return Envelope(self._certify_origin(), self._empty_draft())
        equal = ByRate(origin.caps, np.ones(len(origin.caps)), origin.towards_idle)
        proportional = replace(equal, rates=origin.own_widths)
        if rule != "max_total":
            return self._size_by(equal if rule == "equal" else proportional, start)

        # The linear programs find a local optimum, so they start from the better of the other rules.
        best = self._size_by(equal, start)
        if np.isfinite(proportional.rates).all():
            best = _larger(best, self._size_by(proportional, start))
        if (best.widths == origin.caps).all() or self.deadline.has_passed():
            return best
        start = replace(best.draft, margins=np.zeros(len(start.margins)))
        return _larger(best, self._size_by(LargestSum(origin.caps, equal.rates), start))

    def _size_by(self, rule: Rule, start: Draft) -> Envelope:
        draft, model = self.settling.settle(rule, start)
        if self.deadline.has_stopped:
            return self._prove_hastily(replace(draft, widths=_UNSETTLED_SHARE * draft.widths), model.points)
        verdict = self._prove(draft.widths, model.points)
        ceiling = verdict  # the box worth approaching again, if the repairs go too far

        for repairs in range(_MAX_REPAIRS):
            if verdict.certificate is not None:
                break
            if self.deadline.has_passed():
                return self._prove_hastily(draft, model.points)

            if verdict.excess is None:
                cut = self._cut_until_solvable(rule.rates, draft.widths)
                rule = with_cuts(rule, draft.widths, cut)
                draft = replace(draft, widths=cut, ended_by=np.where(cut < draft.widths, NO_PROOF, draft.ended_by))
                ceiling = verdict = self._prove(draft.widths, model.points)
                continue

            factor = _FIRST_MARGIN_FACTOR + _MARGIN_FACTOR_GROWTH * repairs**2
            smaller, model = self.settling.add_margins(rule, model, draft, verdict.excess, factor)
            trimmed = self._trim(rule, draft, smaller, verdict.excess, model.points)
            if trimmed is None:
                draft = smaller
                verdict = self._prove(draft.widths, model.points)
            else:
                rule = with_cuts(rule, draft.widths, trimmed.draft.widths)
                draft, verdict = trimmed
                ceiling = verdict

        if verdict.certificate is None:
            verdict = _Verdict(np.zeros(len(draft.widths)), self._certify_origin(), None)
        verdict = self._approach(verdict, ceiling, model.points)
        assert verdict.certificate is not None
        is_short = (draft.ended_by == OWN_LIMIT) & (verdict.widths < self.origin.own_widths)
        ended_by = np.where(is_short, NO_PROOF, draft.ended_by)
        return Envelope(verdict.certificate, replace(draft, widths=verdict.widths, ended_by=ended_by))

    def _claim(self, widths: Reals, hints: Sequence[Point] = ()) -> Range:
        down, up = halves(widths)
        return Range(self.origin.point, self.boxes.directions, -down, up, hints)

    def _certify_origin(self) -> Certificate[Range]:
        """The certificate of the box of no width, which is there to fall back on."""
        return certify(self.stack, self._claim(np.zeros(len(self.origin.caps))))

    def _prove(self, widths: Reals, hints: Sequence[Point] = ()) -> _Verdict:
        """Take a box to the gate. `hints` are points where limits are at their worst."""
        claim = self._claim(widths, hints)
        try:
            verdict = _Verdict(widths, certify(self.stack, claim), None)
            _log.debug("proof: widths of %.6g pu in all pass", widths.sum())
        except NotProved as objection:
            # Margins cannot mend a box that fails for anything but the limit rows.
            verdict = _Verdict(widths, None, None if within_limits(claim.excess) else claim.excess)
            _log.debug("proof: widths of %.6g pu in all fail: %s", widths.sum(), objection)
        if (on_step := self.deadline.budget.on_step) is not None:
            on_step(None)
        return verdict

    def _prove_hastily(self, draft: Draft, hints: Sequence[Point]) -> Envelope:
        """The first of a few smaller boxes that passes, or else the box of no width."""
        for share in _HASTY_SHARES:
            verdict = self._prove(share * draft.widths, hints)
            if verdict.certificate is not None:
                return Envelope(verdict.certificate, replace(draft, widths=verdict.widths))
        return Envelope(self._certify_origin(), self._empty_draft())

    def _cut_until_solvable(self, rates: Reals, widths: Reals) -> Reals:
        """Cut back the widths that have grown longest, until every point is proved to have a solution."""
        grows = rates > 0
        longest = (widths[grows] / rates[grows]).max()

        def cut(share: float) -> Reals:
            return np.minimum(widths, share**2 * (rates * longest))  # squared, to resolve small boxes finely

        return cut(self._bisect(lambda share: self._prove(cut(share)).has_solutions, _BISECTIONS_FOR_SOLUTION))

    def _trim(self, rule: Rule, draft: Draft, smaller: Draft, excess: Reals, hints: list[Point]) -> _Trimmed | None:
        """The draft with the widths that grew longest trimmed, if that spares the others the margins of `smaller`.

        A wider box is harder to prove, and widths that grew longer must not push back those that stopped before them.
        """
        pushed_back = np.flatnonzero(smaller.widths < (1 - _COSTLY) * draft.widths)
        if not isinstance(rule, ByRate) or not len(pushed_back):
            return None
        duration = np.divide(draft.widths, rule.rates, out=np.zeros(len(rule.rates)), where=rule.rates > 0)
        first = pushed_back[duration[pushed_back].argmin()]
        row = smaller.ended_by[first]
        if row < 0 or excess[row] < _COSTLY * abs(self.origin.point.values[row]):
            return None

        worst_point = max(hints, key=lambda point: point.values[row])
        slopes = np.abs(self.boxes.slopes([worst_point], np.zeros(1, int), np.array([row]))[0])
        affects_row = np.tile(slopes > _AFFECTS * slopes.max(), 2)
        to_trim = affects_row & (duration > _LATER * duration[first])
        if not to_trim.any():
            return None

        shorter_duration = np.maximum((1 - _TRIM) * duration, duration[first])
        widths = np.where(to_trim, shorter_duration * rule.rates, draft.widths)
        verdict = self._prove(widths, hints)
        if verdict.certificate is None and (verdict.excess is None or verdict.excess[row] > _TRIM_HELPS * excess[row]):
            return None
        ended_by = np.where(to_trim & (draft.ended_by < 0), row, draft.ended_by)
        return _Trimmed(replace(draft, widths=widths, ended_by=ended_by), verdict)

    def _approach(self, passed: _Verdict, ceiling: _Verdict, hints: Sequence[Point]) -> _Verdict:
        """The largest box that bisection finds to pass, on the way from one that has passed to the ceiling."""
        gap = np.maximum(ceiling.widths - passed.widths, 0.0)
        distance = np.max(gap / (reference_widths(ceiling.widths) + _TINY))
        if distance <= _CLOSE or gap.sum() <= _CLOSE_IN_SUM * ceiling.widths.sum():
            return passed
        low = 0.0
        failures = [] if ceiling.excess is None else [_Failure(1.0, ceiling.excess)]
        high = 1.0
        start = passed.widths
        for _ in range(int(np.log2(distance / _CLOSE)) + 2):  # to less than half of what counts as close
            high = min(high, _predict_failure(failures))
            if (high - low) * distance <= _CLOSE / 2 or self.deadline.has_passed():
                break
            share = (low + high) / 2
            verdict = self._prove(start + share * gap, hints)
            if verdict.certificate is not None:
                low = share
                passed = verdict
            else:
                high = share
                failures += [] if verdict.excess is None else [_Failure(share, verdict.excess)]
        return passed

    def _bisect(self, holds: Callable[[float], bool], bisections: int) -> float:
        """The largest share below 1 that is found to hold, or else 0."""
        low = 0.0
        high = 1.0
        for _ in range(bisections):
            if self.deadline.has_passed():
                break
            middle = (low + high) / 2
            if holds(middle):
                low = middle
            else:
                high = middle
        return low


def _predict_failure(failures: list[_Failure]) -> float:
    """The least share at which a row would fail, by the secant through the last two failures, or else 1."""
    if len(failures) < 2:
        return 1.0
    far, near = failures[-2:]
    rows = (near.excess > TOLERANCE) & (far.excess > near.excess)
    steps = near.excess[rows] / (far.excess[rows] - near.excess[rows])
    return near.share - (far.share - near.share) * float(steps.max(initial=0.0))


def _larger(first: Envelope, second: Envelope) -> Envelope:
    return max(first, second, key=lambda envelope: envelope.widths.sum())
