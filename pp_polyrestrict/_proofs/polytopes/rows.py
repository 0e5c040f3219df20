"""The conditions as linear rows, without those that the box or another row implies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Mask, Reals
from .box import Box
from .expansion import Circles, Conditions, Majorants

_MAIN_ENTRY = 0.3  # of a row's largest
_PASSES = 5  # each tries the rows that are left against each other
_LEAST_PROGRESS = 0.05  # a pass that drops a smaller share of them is the last
_TINY = 1e-30  # keeps a divisor above zero
_BATCH = 500  # rows that are compared with all others in one array


def side_normals(circles: Circles) -> Complexes:
    """P5: Re(normal w) <= radius for each side keeps w in the circle. The result is sides by circles.

    The side between two corners lies at cos(half their angle) times the radius from the middle.
    """
    corners = np.concatenate([-circles.corners[:0:-1], circles.corners])
    middles = (corners[:-1] + corners[1:]) / 2
    distances = np.cos(np.diff(corners) / 2)
    return np.exp(-1j * (middles[:, None] + np.angle(circles.centre))) / distances[:, None]


def breakable_rows(conditions: Conditions, inputs: Box, highest_h: Reals) -> Majorants:
    """P6: only those rows and sides are kept that some input could break, with remainders up to `highest_h`."""

    def breakable(rows: Majorants) -> Majorants:
        return rows[~(rows.constant + inputs.highest(rows.slope) + rows.gain @ highest_h <= 0)]

    parts = [breakable(conditions.flat)]
    for circles in conditions.circles:
        parts += [breakable(circles.along(normal)) for normal in side_normals(circles)]
    return Majorants.joined(parts)


def is_reachable(circles: Circles, inputs: Box, highest_h: Reals) -> Mask:
    """The mask is False only where no input in the box takes the phasor beyond its radius."""
    rest = circles.minus_radius
    modulus = inputs.highest_modulus(circles.centre, circles.slope)
    return ~(modulus + rest.constant + inputs.highest(rest.slope) + circles.modulus_gain @ highest_h <= 0)


def at_worst_uncertainty(rows: Majorants, setpoints: int) -> Majorants:
    """The result is on the first inputs alone, and holds for each of the others from -1 to 1."""
    constant = rows.constant + np.abs(rows.slope[:, setpoints:]).sum(axis=1)
    return replace(rows, constant=constant, slope=rows.slope[:, :setpoints])


def without_implied(rows: Majorants, box: Box, allowance: Reals) -> Majorants:
    """P6: a row goes if an earlier one implies it on the box of t and s, once that has given up at most its
    `allowance` of slack. So the rows that stay imply all others."""
    if not len(box):
        return rows
    matrix = rows.matrix * box.half_width
    length = np.maximum(np.linalg.norm(matrix, axis=1), _TINY)
    matrix = matrix / length[:, None]
    at_middle = (rows.constant + rows.matrix @ box.middle) / length
    given_up = np.zeros(len(rows))
    # The rows that cut off most of the box come first.
    kept = np.argsort(-at_middle, kind="stable")
    for _ in range(_PASSES):
        other, excess = _best_dominators(matrix[kept], (at_middle + given_up)[kept])
        merged = merge_into_earlier(other, excess, (allowance / length - given_up)[kept])
        given_up[kept] += merged.given_up
        kept = kept[~merged.is_dropped]
        if merged.is_dropped.sum() <= _LEAST_PROGRESS * len(kept):
            break
    return replace(rows, constant=rows.constant + given_up * length)[np.sort(kept)]


class Merged(NamedTuple):
    """Which conditions go, and how much more each of the others must ask."""

    is_dropped: Mask
    given_up: Reals


def merge_into_earlier(other: Indices, excess: Reals, allowance: Reals) -> Merged:
    """Each condition holds where its `other` does with `excess` to spare. Only an earlier one may stand in for it."""
    is_dropped = np.zeros(len(other), bool)
    given_up = np.zeros(len(other))
    for k in np.flatnonzero((other < np.arange(len(other))) & (excess <= np.maximum(allowance[other], 0.0))):
        # One that has gone still holds, but can be asked for no more.
        if excess[k] <= 0 or not is_dropped[other[k]]:
            is_dropped[k] = True
            given_up[other[k]] = max(given_up[other[k]], excess[k])
    return Merged(is_dropped, given_up)


def _best_dominators(matrix: Reals, constant: Reals) -> tuple[Indices, Reals]:
    """The rows are constant + matrix x <= 0, for x from -1 to 1. The results are for `merge_into_earlier`."""
    other = np.arange(len(matrix))
    excess = np.full(len(matrix), np.inf)
    for first in range(1, len(matrix), _BATCH):
        batch = np.arange(first, min(first + _BATCH, len(matrix)))
        for earlier in _likely_dominators(matrix, constant, batch):
            is_open = (excess[batch] > 0) & (earlier < batch)
            row = batch[is_open]
            tried = earlier[is_open]
            found = excess_over_row(matrix[row], constant[row], matrix[tried], constant[tried])
            is_better = found < excess[row]
            other[row[is_better]] = tried[is_better]
            excess[row[is_better]] = found[is_better]
    return other, excess


def _likely_dominators(matrix: Reals, constant: Reals, batch: Indices) -> Iterator[Indices]:
    """Each result has, for each row of the batch, an earlier row that may well imply it."""
    rows = matrix[batch]
    earlier = matrix[: batch[-1]]
    is_later = np.arange(len(earlier)) >= batch[:, None]

    # One that is nearly parallel, and cuts deeper.
    cosine = np.clip(rows @ earlier.T, -1.0, 1.0)
    estimate = np.abs(rows).sum(axis=1, keepdims=True) * np.sqrt(1 - cosine**2) - cosine * constant[: len(earlier)]
    yield np.where(is_later, np.inf, estimate).argmin(axis=1)

    # One that is broken where the row's main entries are at their worst, however much the other entries help.
    worst = np.clip(rows / (_MAIN_ENTRY * np.abs(rows).max(axis=1, keepdims=True) + _TINY), -1.0, 1.0)
    exposed = np.abs(worst) @ np.abs(earlier).T
    lowest = constant[: len(earlier)] - np.abs(earlier).sum(axis=1)
    depth = (lowest + exposed + worst @ earlier.T) / (exposed + _TINY)
    yield np.where(is_later, -np.inf, depth).argmax(axis=1)


def excess_over_row(rows: Reals, constant: Reals, others: Reals, other_constant: Reals) -> Reals:
    """For x from -1 to 1, each row holds wherever its other row does with this much to spare.

    A row is multiplier times the other, plus a difference that has a largest value. That holds for any multiplier >= 0.
    The best is a weighted median of the ratios of their entries, as in the continuous knapsack problem.
    """
    ratios = np.divide(rows, others, out=np.zeros_like(rows), where=others != 0)
    order = ratios.argsort(axis=1)
    passed = np.take_along_axis(np.abs(others), order, axis=1).cumsum(axis=1)
    median = (2 * passed < passed[:, -1:] + other_constant[:, None]).sum(axis=1)
    each = np.arange(len(rows))
    multiplier = np.maximum(ratios[each, order[each, np.minimum(median, rows.shape[1] - 1)]], 0.0)
    difference = constant - multiplier * other_constant + np.abs(rows - multiplier[:, None] * others).sum(axis=1)
    return np.divide(difference, multiplier, out=np.where(difference <= 0, 0.0, np.inf), where=multiplier > 0)


def without_entries(rows: Majorants, box: Box, dropped: Mask) -> Majorants:
    """P6: the marked entries of (slope, gain) give way to their largest value on the box, so the rows ask no less."""
    matrix = rows.matrix
    constant = rows.constant + box.highest(np.where(dropped, matrix, 0.0))
    slope, gain = np.hsplit(np.where(dropped, 0.0, matrix), [rows.slope.shape[1]])
    return Majorants(constant, slope, gain, rows.role)
