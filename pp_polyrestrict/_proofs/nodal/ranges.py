"""Prove a whole box of powers feasible, on the admittance matrix.

The expansion around its middle shows that every point has a solution, and bounds the limits. A box that is too wide for
one expansion is halved, if one direction makes up much of its width. The halves then bound the rows that failed.
"""

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.limits import TOLERANCE
from .box import PowerBox
from .expansion import Expansion, expand
from .feeders import split_off_feeder, with_rows
from .frames import turned
from .range_limits import RangeLimits, limits_over
from .response import Response, response_of

# These only trade time for tightness.
_MOST_SPLITS = 6
_SPLITS_WITH_KINKS = 2
_DOMINANT = 0.2  # the least share of one direction in the error, for which a box is halved
_WORTH_A_SPLIT = 0.01  # the least excess, beside how far its row moves
_LEAST_PROGRESS = 0.9  # a half is halved again only if its excess is at most this share of the whole's


def prove_box(response: Response, splits: int = _MOST_SPLITS) -> Reals | None:
    """A bound on each limit's excess over the response's box. None unless every point is proved to have a solution."""
    limits = _limits_in_best_frame(response)
    if limits is None:
        travel = np.abs(response.first_order.d)
        furthest = travel.sum(axis=1).argmax()
        if feeders := split_off_feeder(response.box, response.port_numbers[furthest]):
            return _prove_apart(response, feeders, splits)
        return _prove_halves(response, travel[furthest], splits)
    excess = limits.excess()
    if not (excess > TOLERANCE).any():
        return excess
    if limits.ties is None and limits.expansion.slope_error is not None:
        return _refine_by_halves(limits.expansion, excess, splits)
    # An opening's own halves would lose the ties, so the true box is halved, and each half is opened anew.
    shares = _error_shares(limits.expansion, excess)[: response.box.directions.moves.shape[1]]
    by_halves = _prove_halves(response, shares, splits if limits.ties is None else min(splits, _SPLITS_WITH_KINKS))
    return excess if by_halves is None else by_halves


def _limits_in_best_frame(response: Response) -> RangeLimits | None:
    """A turned frame has larger errors at the slacks, so it only serves where their own limits are far."""
    problem = response.box.problem
    in_frame = turned(response)
    expansion = None if in_frame is None else expand(in_frame)
    limits = None if expansion is None else RangeLimits(expansion)
    at_slack = np.isin(problem.limits.node, problem.network.tree.roots)
    if limits is not None and (limits.first_bound[at_slack] <= TOLERANCE).all():
        return limits
    return limits_over(response) or limits


def _prove_apart(response: Response, feeders: list[tuple[Indices, PowerBox]], splits: int) -> Reals | None:
    """(W5) Solutions for separate feeders make one for the whole, so each row is bounded on its own feeder's box."""
    excess = np.empty(len(response.box.problem.limits))
    for rows, box in feeders:
        own = prove_box(Response(box, response.anchor, _entries_in_rows(response, box)), splits)
        if own is None:
            return None
        excess[rows] = own
    return excess


def _entries_in_rows(whole: Response, part: PowerBox) -> Indices:
    return np.intersect1d(whole.entries, part.problem.limits.C.indices)


def _halves(box: PowerBox, shares: Reals, splits: int) -> list[PowerBox]:
    """The two halves along the direction with the largest share, or none if that is not worth it."""
    if not splits or shares.max(initial=0.0) <= _DOMINANT * shares.sum():
        return []
    half_step = np.zeros(len(shares))
    half_step[shares.argmax()] = 0.5
    return [box.part(middle, 1 - half_step) for middle in (-half_step, half_step)]


def _prove_halves(response: Response, shares: Reals, splits: int) -> Reals | None:
    """(W3) The excess over a box is at most the larger of those over its halves. None unless both are proved."""
    excesses = []
    for box in _halves(response.box, shares, splits):
        half = response_of(box, response.entries, response.anchor, response.jacobian)
        excess = None if half is None else prove_box(half, splits - 1)
        if excess is None:
            return None
        excesses.append(excess)
    return np.maximum(*excesses) if excesses else None


def _refine_by_halves(expansion: Expansion, excess: Reals, splits: int) -> Reals:
    """(W4) The rows that failed are bounded on each half, for the very solutions that the expansion encloses."""
    if expansion.slope_error is None:
        return excess
    rows = np.flatnonzero(excess > TOLERANCE)
    by_halves = []
    for box in _halves(expansion.response.box, _error_shares(expansion, excess), splits):
        limits = _limits_on_part(expansion, with_rows(box, rows))
        if limits is None:
            return excess
        own = limits.excess()
        if TOLERANCE < own.max() <= _LEAST_PROGRESS * excess.max():
            own = _refine_by_halves(limits.expansion, own, splits - 1)
        by_halves.append(own)
    refined = excess.copy()
    if by_halves:
        refined[rows] = np.minimum(excess[rows], np.maximum(*by_halves))
    return refined


def _limits_on_part(expansion: Expansion, part: PowerBox) -> RangeLimits | None:
    """The limits on a part of the box. None unless the power flow at its middle passes (E5)."""
    whole = expansion.response
    response = response_of(part, _entries_in_rows(whole, part), whole.anchor, whole.jacobian)
    if response is None or not expansion.encloses(response.jacobian):
        return None
    return _limits_in_best_frame(response)


def _error_shares(expansion: Expansion, excess: Reals) -> Reals:
    """How much each entry of t has to do with the error in the worst row. All are 0 if a split is not worth it."""
    response = expansion.response
    row = int(excess.argmax())
    on_entries = response.box.problem.limits.abs_C[row][:, response.entries].toarray()[0]
    on_phasors = on_entries * np.where(response.squared, 2 * np.abs(response.middle), 1.0)
    row_travel = on_phasors @ response.first_order.travel.along
    if excess[row] <= _WORTH_A_SPLIT * row_travel:
        return np.zeros(expansion.D.shape[1])

    weights = (on_phasors @ response.gain.phasors) * expansion.error / expansion.h
    abs_X = np.abs(expansion.X)
    abs_D = np.abs(expansion.D)
    return (weights * abs_D.sum(axis=1)) @ abs_X + (weights * abs_X.sum(axis=1)) @ abs_D
