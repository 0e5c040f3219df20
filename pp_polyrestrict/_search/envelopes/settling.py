"""Newton's method on the widths of a box. Nothing here is a proof.

Each round linearises the limits where they are worst in the box, and the rule shares out what those tangents allow.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.limits import TOLERANCE
from ..deadline import Deadline
from .ascent import ascend, climb_from_extremes
from .boxes import Boxes, Probes
from .filling import FREE, Allocation
from .origin import Origin
from .rules import Rule
from .survey import Survey
from .tangents import Tangents, sample_rows

# What ends a width, where it is not a limit row.
OWN_LIMIT = -1
NO_PROOF = -2
NO_TIME = -3

_SAFETY = 5e-4  # of each tangent's bound is left unused, so that most boxes pass their first proof
_SETTLED = 0.015  # a relative change so small is the last, as Newton's next would be about its square
_SMALL_WIDTH = 0.1  # of the mean: a smaller width's changes are measured against this
_MAX_ROUNDS = 30
_RETREAT = 0.3  # of the way is kept, from the last box that had power flows to one that has none
# Which widths a limit stops is a matter of yes or no, so the rounds could cycle. After some free rounds, a move limit
# shrinks from round to round.
_FREE_ROUNDS = 6
_FIRST_MOVE_LIMIT = 2.0
_MOVE_LIMIT_DECAY = 0.4
_UNDONE = 0.5  # a width oscillates if a round undoes this share of the change before
_ROUNDS_TO_WAIT = 3  # for oscillating widths, where all others have settled
_ASCENTS = 2  # in each round
_MOST_ASCENTS = 6  # ... unless a tangent still breaks a limit that its probe does not
_ROWS_TO_CLIMB = 2  # of those that fail a proof, so many are searched for a second peak
_NEARLY_SIZED = 0.3  # in a box that still changes by more than this share, probes would be sought in vain

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Draft:
    """A box, and what was learnt in sizing it. That of a similar problem is a good start."""

    widths: Reals
    ended_by: Indices  # for each width a limit row, OWN_LIMIT, NO_PROOF or NO_TIME
    probes: Probes  # the extremes, and then where the binding limits are worst
    watched: Indices  # the rows that have been binding
    margins: Reals  # how far below its limit each row is kept


class Linearised(NamedTuple):
    """A draft, and the tangents that gave it."""

    draft: Draft
    model: Tangents


def reference_widths(widths: Reals) -> Reals:
    """What a change in each width is measured against."""
    return widths + _SMALL_WIDTH * widths.mean()


@dataclass(frozen=True, eq=False)
class Settling:
    """The rounds, for the boxes around one origin."""

    origin: Origin
    boxes: Boxes
    deadline: Deadline

    def settle(self, rule: Rule, draft: Draft) -> Linearised:
        """Repeat the rounds until the widths stay, or the time is up."""
        model = None
        solved: Reals = np.zeros(len(draft.widths))  # the last widths whose probes had power flows
        change = np.zeros(len(draft.widths))  # from those to what the rule made of them
        for rounds in range(_MAX_ROUNDS):
            if self.deadline.has_passed():
                return Linearised(draft, model or Tangents.at_origin(self.boxes))
            tangents = self._linearise(draft, draft.watched)
            if tangents is None:
                _log.debug("round %d: a probe has no power flow", rounds)
                draft = replace(draft, widths=solved + _RETREAT * (draft.widths - solved))
                continue

            solved_before = solved
            change_before = change
            solved = draft.widths
            move_limit = _FIRST_MOVE_LIMIT * _MOVE_LIMIT_DECAY ** max(rounds - _FREE_ROUNDS, 0)
            draft, model = self._share_out(rule, tangents, draft, move_limit)
            change = draft.widths - solved
            _log.debug("round %d: the widths add up to %.6g pu", rounds, draft.widths.sum())

            # A width that lives on what the others leave can swing to and fro.
            moves = np.abs(change) > _SETTLED * reference_widths(solved)
            turns_back = change * change_before < -_UNDONE * change_before**2
            oscillates = moves & turns_back & (solved_before > 0)
            total_stays = rounds > _ROUNDS_TO_WAIT and np.abs(change).sum() < _SETTLED * solved.sum()
            unsettled = moves & ~oscillates if total_stays else moves
            if not unsettled.any():
                widths = np.where(oscillates, np.minimum(draft.widths, solved), draft.widths)
                return Linearised(replace(draft, widths=widths), model)

            # The secant method finds where such a width would not change.
            share = np.divide(change, change - change_before, out=np.zeros(len(change)), where=oscillates)
            by_secant = solved + share * (solved_before - solved)
            draft = replace(draft, widths=np.where(oscillates, by_secant, draft.widths))
        return Linearised(replace(draft, widths=solved), model or Tangents.at_origin(self.boxes))

    def add_margins(self, rule: Rule, model: Tangents, draft: Draft, excess: Reals, factor: float) -> Linearised:
        """A smaller box, for one whose proof came to this `excess`.

        Each row that failed gets a margin of `factor` times the gap between its proved bound and its worst value.
        """
        failed = np.flatnonzero(excess > TOLERANCE)
        watched = np.union1d(draft.watched, sample_rows(failed, self.boxes.relative_excess(excess)))
        is_stale = np.abs(draft.widths - model.widths) > 2 * _SETTLED * reference_widths(draft.widths)
        if is_stale.any():
            model = self._linearise(draft, watched) or model
        model = model.with_rows(watched)
        worst = failed[np.argsort(-self.boxes.relative_excess(excess)[failed], kind="stable")[:_ROWS_TO_CLIMB]]
        model = climb_from_extremes(model, worst, watched) or model
        for _ in range(_ASCENTS):
            model = ascend(model, np.flatnonzero(excess[model.row] > TOLERANCE), watched) or model

        gap = excess - model.highest_by_row(draft.widths)
        at_least = draft.margins + (factor - 1) * excess  # so that a row which fails again always gets more
        margins = draft.margins.copy()
        margins[failed] = np.maximum(at_least, factor * gap)[failed]
        return self._share_out(rule, model, replace(draft, watched=watched, margins=margins), move_limit=0.0)

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.boxes)

    def _linearise(self, draft: Draft, watched: Indices) -> Tangents | None:
        probes = self._survey.with_hidden_corners(draft.widths, draft.probes)
        return Tangents.of(self.boxes, draft.widths, probes, watched)

    def _share_out(self, rule: Rule, model: Tangents, draft: Draft, move_limit: float) -> Linearised:
        """One round. The limits that bind are first followed towards the probes where they are worst."""

        def allocate(model: Tangents) -> Allocation:
            bounds = model.bounds(draft.margins) * (1 - _SAFETY)
            return rule.allocate(model.weights, bounds, draft.widths, move_limit)

        allocation = allocate(model)
        watched = np.union1d(draft.watched, model.row[allocation.binding])
        is_nearly_sized = np.abs(allocation.widths - model.widths).sum() < _NEARLY_SIZED * model.widths.sum()
        for ascents in range(_MOST_ASCENTS):
            # A tangent lies above a concave row, so it can stop a width at a limit that no power flow comes near.
            to_follow = allocation.binding
            if ascents >= _ASCENTS or not is_nearly_sized:
                to_follow = to_follow[model.is_unconfirmed[to_follow]]
            higher = ascend(model, to_follow, watched)
            if higher is None:
                break
            model = higher
            allocation = allocate(model)
            watched = np.union1d(watched, model.row[allocation.binding])

        # A width that only the move limit or a cut holds back keeps the limit that it met before.
        ended_by = np.where(allocation.widths < self.origin.own_widths, draft.ended_by, OWN_LIMIT)
        is_stopped = allocation.stopped_by != FREE
        ended_by[is_stopped] = model.row[allocation.stopped_by[is_stopped]]
        probes = model.probes_of(watched, allocation.binding)
        return Linearised(Draft(allocation.widths, ended_by, probes, watched, draft.margins), model)
