"""Replace limit rows, which have squares of phasors in them, by linear functions that lie above them.

A row may have any number of squares, of either sign. The inequalities (L1) and (L2) are in docs/method-ranges.md.
"""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, sparse, sum_at, take
from .functions import LinearFunctions, Phasors

SECTOR_ERROR = 5e-4  # what a sector may add to a modulus, beside how far the phasor moves
_LEAST_HALF_ANGLE = 1e-6  # of a sector, in radians. It keeps their number finite for a phasor that stands still
_FRANK_WOLFE_STEPS = 6  # any point gives a valid tangent, so a rough one will do
_TINY = 1e-300  # turns 0 / 0 into 0


class LimitRows(NamedTuple):
    """The rows on_entries y + on_t t + constant <= 0, for some entries of y."""

    on_entries: Sparse
    on_t: Sparse
    constant: Reals


class _Terms(NamedTuple):
    """Terms of the rows: a coefficient times a phasor, or times its squared modulus."""

    row: Indices
    phasor: Indices
    coefficient: Reals


class _Lines(NamedTuple):
    """For each of some terms, slope x + constant."""

    slope: Complexes
    constant: Reals


class Sectors(NamedTuple):
    """Sectors of the complex plane, within each of which |M| <= Re(factor M)."""

    owner: Indices  # which of the phasors that were asked for
    factor: Complexes


def linear_majorants(
    phasors: Phasors, rows: LimitRows, highest_entry: Reals, first_bound: Reals, sector_error: float = SECTOR_ERROR
) -> LinearFunctions:
    """Wherever a row is broken, it is at most one of the functions in the group that has its number.

    A row's first convex square gives it one function for each sector that its phasor can lie in. Any further convex
    square is taken at its highest. `first_bound` must be each row's highest value on the interval of the entries.
    """
    row_count = len(first_bound)
    entries = rows.on_entries.tocoo()

    def terms(which: Indices) -> _Terms:
        return _Terms(entries.row[which], entries.col[which], entries.data[which])

    is_squared = phasors.response.squared[phasors.which][entries.col]
    convex = np.flatnonzero(is_squared & (entries.data > 0))
    first_in_row = np.unique(entries.row[convex], return_index=True)[1]
    linear = terms(np.flatnonzero(~is_squared))
    concave = terms(np.flatnonzero(is_squared & (entries.data < 0)))
    leading = terms(convex[first_in_row])
    further = terms(np.delete(convex, first_in_row))

    tangents = _tangents(phasors, concave)
    chords = _chords(leading, highest_entry[leading.phasor], first_bound[leading.row])
    constant = rows.constant + sum_at(concave.row, tangents.constant, row_count)
    constant += sum_at(leading.row, chords.constant, row_count)
    constant += sum_at(further.row, further.coefficient * highest_entry[further.phasor], row_count)
    in_every_sector = sparse([linear, (concave.row, concave.phasor, tangents.slope)], entries.shape)

    owner, factor = covering_sectors(phasors, leading.phasor, sector_error)
    without_sectors = np.setdiff1d(np.arange(row_count), leading.row)
    group = np.append(leading.row[owner], without_sectors)
    in_own_sector = (np.arange(len(owner)), leading.phasor[owner], chords.slope[owner] * factor)
    on_phasors = take(in_every_sector, group) + sparse([in_own_sector], (len(group), len(phasors.which)))
    return LinearFunctions(group, on_phasors, take(rows.on_t, group), constant[group])


def _tangents(phasors: Phasors, concave: _Terms) -> _Lines:
    """(L1) c |M|^2 <= Re(2 c conj(a) M) - c |a|^2, for c < 0 and any point a."""
    a = _nearest_to_zero(phasors.middle[concave.phasor], phasors.first_order[concave.phasor])
    return _Lines(2 * concave.coefficient * a.conj(), -concave.coefficient * np.abs(a) ** 2)


def _chords(convex: _Terms, highest_square: Reals, first_bound: Reals) -> _Lines:
    """(L2) c |M|^2 <= c (least + most) |M| - c least most, for c > 0 and |M| from `least` to `most`.

    Below `least` the row is kept, even with all its other terms at their highest.
    """
    c = convex.coefficient
    most = np.sqrt(highest_square)
    least = np.sqrt(np.maximum(highest_square - first_bound / c, 0.0))
    return _Lines(c * (least + most) + 0j, -c * least * most)


def covering_sectors(phasors: Phasors, which: Indices, sector_error: float = SECTOR_ERROR) -> Sectors:
    """(L2) |M| <= Re(exp(-i theta) M) / cos(delta) in the sector theta +- delta. These cover each phasor's range."""
    k = phasors.which[which]
    middle = phasors.response.middle[k]
    size = np.abs(middle)
    travel = phasors.response.first_order.travel
    error = phasors.expansion.phasor_error[k]
    along = travel.along[k] + error
    across = travel.across[k] + error
    distance = travel.modulus[k] + error

    # A phasor that can pass through zero can have any angle.
    widest_turn = np.where(size > along, np.arctan2(across, size - along), np.pi)
    # 1 / cos(delta) is about 1 + delta^2 / 2.
    wanted_half_angle = np.sqrt(2 * sector_error * distance / (size + distance + _TINY))
    count = np.ceil(widest_turn / np.maximum(wanted_half_angle, _LEAST_HALF_ANGLE))
    count = np.maximum(count, 1).astype(int)

    owner = np.repeat(np.arange(len(k)), count)
    first_of_owner = np.cumsum(count) - count
    place = np.arange(len(owner)) - first_of_owner[owner]
    half_angle = (widest_turn / count)[owner]
    lowest_angle = (np.angle(middle) - widest_turn)[owner]
    angle = lowest_angle + (2 * place + 1) * half_angle
    return Sectors(owner, np.exp(-1j * angle) / np.cos(half_angle))


def _nearest_to_zero(middle: Complexes, first_order: Complexes) -> Complexes:
    """Roughly the smallest value of each phasor over the box, by Frank-Wolfe steps. A tangent is tightest there."""
    point = middle
    for _ in range(_FRANK_WOLFE_STEPS):
        outward = np.sign((first_order * point.conj()[:, None]).real)
        innermost_corner = middle - (first_order * outward).sum(axis=1)
        way = innermost_corner - point
        share = -(point * way.conj()).real / (np.abs(way) ** 2 + _TINY)
        point = point + way * np.clip(share, 0.0, 1.0)
    return point
