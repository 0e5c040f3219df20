"""The largest box of active powers that can be proved feasible, shared out by a rule.

Each limit is linearised where it is worst in the box, the rule shares out the room that those tangents leave, and that
is repeated until the box settles. Only then is it proved. A limit that fails is given a margin, as wide as the gap
between its proved bound and its worst value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Array
from ..._model.limits import TOLERANCE
from .filling import FREE, Allocation
from .rules import ByRate, LargestSum, Rule, own_range, widest
from .worst_case import Boxes, Tangents, nearest

OWN_LIMIT, NO_PROOF = -1, -2  # what ends a side, where it is not a limit row
_SAFETY = 5e-4  # of each tangent's room
_SETTLED = 0.015  # Newton's next step would be about the square of this
_FREE_ROUNDS, _MAX_ROUNDS = 6, 30
_CLIMBS = 2
_ROUGH = 0.3
_MAX_PROOFS = 12
_COSTLY, _TRIM = 0.015, 0.07  # of a side
_CLOSE = 0.01  # of a side: a failed box is worth approaching by bisection only from further away than this


@dataclass(frozen=True, eq=False)
class Envelope:
    """A box, and what was learnt in sizing it. Those of a similar problem are a good start."""

    widths: Array
    ended_by: Array  # for each side a limit row, OWN_LIMIT or NO_PROOF
    positions: Array  # where the binding limits are worst, after the two extremes
    watched: Array  # the rows that have been binding
    margins: Array  # by row


def envelope(origin: Point, rule: str, last: Envelope | None = None) -> Envelope:
    """The proved box around a feasible origin. `last` is that of a similar problem."""
    boxes, caps, rows = Boxes(origin), widest(origin), len(origin.values)
    start = Envelope(0 * caps, np.full(len(caps), OWN_LIMIT), boxes.extremes, np.zeros(0, int), np.zeros(rows))
    if not caps.any():
        return start
    warm = last is not None and (len(last.widths), len(last.margins)) == (len(caps), rows)
    if last is not None and warm:
        watched = np.unique(last.ended_by[last.ended_by >= 0])
        # Only small margins are kept, and they shrink, so that a hard step does not cost the later ones any room.
        margins = np.minimum(0.9 * last.margins, 5e-3 * np.abs(origin.values))
        start = replace(last, widths=np.minimum(last.widths, caps), watched=watched, margins=margins)
    rates = {"equal": np.ones(len(caps)), "proportional": own_range(origin)}
    if rule in rates:
        return _proved(boxes, ByRate.of(origin, rates[rule]), start)
    # The linear programs find a local optimum, so they start from the better of the other rules.
    others = [_proved(boxes, ByRate.of(origin, rate), start) for rate in rates.values() if np.isfinite(rate).all()]
    best = max(others, key=lambda found: found.widths.sum())
    if (best.widths == caps).all():
        return best
    found = _proved(boxes, LargestSum(caps, rates["equal"]), replace(best, margins=0 * best.margins))
    return max(best, found, key=lambda found: found.widths.sum())


def _proved(boxes: Boxes, rule: Rule, start: Envelope) -> Envelope:
    box, model = _settled(boxes, rule, start)
    excess, failed = boxes.prove(box.widths, model.points), box.widths
    for attempt in range(_MAX_PROOFS):
        if _passes(excess):
            break
        if np.isfinite(excess).all():
            smaller, model = _with_margins(rule, model, box, excess, 1.1 + 0.3 * attempt**2)
            if isinstance(rule, ByRate) and (trimmed := _trimmed(boxes, rule, box, smaller, excess, model.points)):
                rule, failed, (box, excess) = _capped(rule, box.widths, trimmed[0].widths), trimmed[0].widths, trimmed
                continue
            box = smaller
        else:
            failed = _solvable(boxes, rule.rate, box.widths)
            ended_by = np.where(failed < box.widths, NO_PROOF, box.ended_by)
            rule, box = _capped(rule, box.widths, failed), replace(box, widths=failed, ended_by=ended_by)
        excess = boxes.prove(box.widths, model.points)
    widths = box.widths if _passes(excess) else 0 * box.widths  # the origin has a proof of its own
    gap = np.maximum(failed - widths, 0.0)
    apart = np.max(gap / (failed + 0.1 * failed.mean() + 1e-300))
    if apart > _CLOSE and gap.sum() > 0.2 * _CLOSE * failed.sum():
        steps = int(np.log2(apart / _CLOSE)) + 2
        widths = widths + gap * _furthest(lambda share: _passes(boxes.prove(widths + share * gap, model.points)), steps)
    short = (box.ended_by == OWN_LIMIT) & (widths < own_range(boxes.origin))
    return replace(box, widths=widths, ended_by=np.where(short, NO_PROOF, box.ended_by))


def _capped(rule: Rule, widths: Array, cut: Array) -> Rule:
    return replace(rule, caps=np.where(cut < widths, cut, rule.caps))


def _trimmed(
    boxes: Boxes, rule: ByRate, box: Envelope, smaller: Envelope, excess: Array, hints: list[Point]
) -> tuple[Envelope, Array] | None:
    """A wider box is harder to prove. Sides that grew longer must not push back those that stopped before them.

    So where the margins of the `smaller` box cost much, the later sides are cut instead, if that helps the proof.
    """
    level = np.divide(box.widths, rule.rate, out=np.zeros(len(rule.rate)), where=rule.rate > 0)
    pushed = smaller.widths < (1 - _COSTLY) * box.widths
    if not pushed.any():
        return None
    first = np.flatnonzero(pushed)[level[pushed].argmin()]
    if (row := smaller.ended_by[first]) < 0 or excess[row] < _COSTLY * abs(boxes.origin.values[row]):
        return None
    worst = max(hints or [boxes.origin], key=lambda point: point.values[row])
    slopes = np.abs(boxes.slopes([worst], np.zeros(1, int), row[None]))
    later = (level > 1.05 * level[first]) & np.tile(slopes[0] > 0.01 * slopes.max(), 2)
    if not later.any():
        return None
    widths = np.where(later, np.maximum((1 - _TRIM) * level, level[first]) * rule.rate, box.widths)
    found = boxes.prove(widths, hints)
    if found[row] > 0.7 * excess[row]:
        return None
    return replace(box, widths=widths, ended_by=np.where(later & (box.ended_by < 0), row, box.ended_by)), found


def _passes(excess: Array) -> bool:
    return bool((excess <= TOLERANCE).all())


def _furthest(holds: Callable[[float], bool], steps: int) -> float:
    """The largest share up to 1 that bisection finds to hold, or else 0."""
    low, high = 0.0, 1.0
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _solvable(boxes: Boxes, rate: Array, widths: Array) -> Array:
    """The widths, with the sides that have grown longest cut back until every point is proved to have a solution."""
    top = rate * (widths[rate > 0] / rate[rate > 0]).max()
    share = _furthest(lambda share: bool(np.isfinite(boxes.prove(np.minimum(widths, share**2 * top))).all()), 10)
    return np.minimum(widths, share**2 * top)


def _settled(boxes: Boxes, rule: Rule, box: Envelope) -> tuple[Envelope, Tangents]:
    """Newton's method on the widths. It also gives the last tangents.

    A side that lives on what the others leave can swing to and fro. Its next trial is then the secant's.
    """
    model, solvable, change = None, 0 * box.widths, 0 * box.widths
    for rounds in range(_MAX_ROUNDS):
        if (found := Tangents.of(boxes, box.widths, box.positions, box.watched)) is None:
            box = replace(box, widths=solvable + 0.3 * (box.widths - solvable))
            continue
        # Which sides a limit stops is a matter of yes or no, so the rounds could cycle if growth were never damped.
        growth = 2.0 * 0.4 ** max(rounds - _FREE_ROUNDS, 0)
        before, solvable, (box, model) = solvable, box.widths, _shared(rule, found, box, growth)
        earlier, change = change, box.widths - solvable
        moved = np.abs(change) > _SETTLED * (solvable + 0.1 * solvable.mean())
        swinging = moved & (before > 0) & (change * earlier < -0.5 * earlier**2)
        slight = rounds > 3 and np.abs(change).sum() < _SETTLED * solvable.sum()
        if (moved == (swinging & slight)).all():
            return replace(box, widths=np.where(swinging, np.minimum(box.widths, solvable), box.widths)), model
        back = np.divide(change, change - earlier, out=np.zeros(len(change)), where=swinging)
        box = replace(box, widths=np.where(swinging, solvable + back * (before - solvable), box.widths))
    return replace(box, widths=solvable), model or Tangents.at_origin(boxes)


def _shared(rule: Rule, model: Tangents, box: Envelope, growth: float) -> tuple[Envelope, Tangents]:
    """One step of that method, after the binding limits have climbed towards their worst positions."""

    def allocate() -> Allocation:
        return rule.allocate(model.weights, model.room(box.margins) * (1 - _SAFETY), box.widths, growth)

    found, watched = allocate(), box.watched
    # In a box that is still far from its final size, those positions would be found in vain.
    for _ in range(_CLIMBS if np.abs(found.widths - model.widths).sum() < _ROUGH * model.widths.sum() else 0):
        watched = np.union1d(watched, model.row[found.binding])
        if (higher := model.climbed(found.binding, watched)) is None:
            break
        model = higher
        found = allocate()
    watched = np.union1d(watched, model.row[found.binding])
    used = np.union1d([0, 1], model.at[np.isin(model.row, watched)])
    # A side that only `growth` or a cut holds back keeps the limit that it met before.
    unstopped = np.where(found.widths < own_range(model.boxes.origin), box.ended_by, OWN_LIMIT)
    ended_by = np.where(found.stopped_by == FREE, unstopped, np.append(model.row, 0)[found.stopped_by])
    return Envelope(found.widths, ended_by, model.positions[used], watched, box.margins), model


def _with_margins(
    rule: Rule, model: Tangents, box: Envelope, excess: Array, factor: float
) -> tuple[Envelope, Tangents]:
    """A smaller box, for one whose proof came to this `excess`."""
    boxes, failing = model.boxes, np.flatnonzero(excess > TOLERANCE)
    watched = np.union1d(box.watched, nearest(failing, boxes.nearness(excess)))
    if (np.abs(box.widths - model.widths) > 2 * _SETTLED * (box.widths + 0.1 * box.widths.mean())).any():
        model = Tangents.of(boxes, box.widths, box.positions, watched) or model
    model = model.watching(watched)
    for _ in range(_CLIMBS):
        model = model.climbed(np.flatnonzero(excess[model.row] > TOLERANCE), watched) or model
    seen, margins = np.full(len(excess), -np.inf), box.margins.copy()
    np.maximum.at(seen, model.row, model.worst + model.weights @ (box.widths - model.widths))
    seen = np.where(np.isinf(seen), model.values.max(axis=0), seen)
    margins[failing] = np.maximum(margins + (factor - 1) * excess, factor * (excess - seen))[failing]
    return _shared(rule, model, replace(box, watched=watched, margins=margins), 0.0)
