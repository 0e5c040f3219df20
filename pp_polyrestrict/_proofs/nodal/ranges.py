"""Prove a whole box of powers feasible, on the admittance matrix.

The expansion around its middle shows that every point has a solution, and bounds the limits. A box that is too wide for
one expansion is halved, if one direction makes up much of its width.
"""

import numpy as np

from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from .expansion import Expansion, expand
from .range_limits import RangeLimits
from .response import Response

# These only trade time for tightness.
_MOST_SPLITS = 6
_DOMINANT = 0.2  # the least share of one direction in the error, for which a box is halved
_WORTH_A_SPLIT = 0.01  # the least excess, beside how far its row moves
_LEAST_PROGRESS = 0.9  # a half is halved again only if its excess is at most this share of the whole's


def prove_box(response: Response, splits: int = _MOST_SPLITS, excess_of_whole: float = np.inf) -> Reals | None:
    """A bound on each limit's excess over the response's box. None unless every point is proved to have a solution.

    `excess_of_whole` is the largest excess of the box that this one is a half of.
    """
    expansion = expand(response)
    if expansion is None:
        excess = None
        worst = np.inf
        shares = _width_shares(response)
    else:
        excess = RangeLimits(expansion).excess()
        worst = excess.max(initial=0.0)
        if worst <= TOLERANCE or worst > _LEAST_PROGRESS * excess_of_whole:
            return excess
        shares = _error_shares(expansion, int(excess.argmax()), worst)

    if not splits or shares.max(initial=0.0) <= _DOMINANT * shares.sum():
        return excess
    by_halves = _prove_halves(response, int(shares.argmax()), splits - 1, worst)
    return excess if by_halves is None else by_halves


def _prove_halves(response: Response, direction: int, splits: int, excess_of_whole: float) -> Reals | None:
    """(W3) The excess over a box is at most the larger of those over its halves. None unless both are proved."""
    count = response.box.directions.demand.shape[1]
    half_step = np.zeros(count)
    half_step[direction] = 0.5
    excesses = []
    for middle in (-half_step, half_step):
        half = response.of_part(middle, 1 - half_step, response.entries)
        excess = None if half is None else prove_box(half, splits, excess_of_whole)
        if excess is None:
            return None
        excesses.append(excess)
    return np.maximum(*excesses)


def _width_shares(response: Response) -> Reals:
    """How far each entry of t moves the voltage that moves most."""
    abs_D = np.abs(response.first_order.d)
    return abs_D[abs_D.sum(axis=1).argmax()]


def _error_shares(expansion: Expansion, row: int, excess: float) -> Reals:
    """How much each entry of t has to do with the error in a limit row. All are 0 if a split is not worth it."""
    response = expansion.response
    on_entries = response.box.problem.limits.abs_C[row][:, response.entries].toarray()[0]
    on_phasors = on_entries * np.where(response.squared, 2 * np.abs(response.middle), 1.0)
    row_travel = on_phasors @ response.first_order.travel.along
    if excess <= _WORTH_A_SPLIT * row_travel:
        return np.zeros(expansion.D.shape[1])

    weights = (on_phasors @ response.gain.phasors) * expansion.error / expansion.h
    abs_X = np.abs(expansion.X)
    abs_D = np.abs(expansion.D)
    return (weights * abs_D.sum(axis=1)) @ abs_X + (weights * abs_X.sum(axis=1)) @ abs_D
