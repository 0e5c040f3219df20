"""Prove a whole box of set-points feasible, on the admittance matrix.

The expansion around its middle shows that every point has a solution, and encloses each phasor. A limit that fails
there is replaced by functions above it that are linear in the phasors, which `faces` bounds. A box that is too wide for
one expansion is halved, if one direction makes up much of its width.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, sparse, sum_at
from ..._model.limits import TOLERANCE
from .expansion import Expansion, PowerBox, expand
from .faces import Functionals, Phasors, highest
from .response import Response

_SECTOR_ERROR = 5e-4  # of how far a phasor moves
_CELLS = 30_000  # rows times ports or directions in one batch. A row has up to about a hundred sectors
_LEAST_BATCH = 16
_MOST_SPLITS = 6
_DOMINANT = 0.2  # the least share of one direction in the error, for which a box is halved
_WORTH_A_SPLIT = 0.01  # an excess, beside how far its row moves


def prove_box(box: PowerBox, response: Response, splits: int = _MOST_SPLITS, whole: float = np.inf) -> Array | None:
    """A bound on each limit's excess, or None if not every point is proved to have a solution.

    `whole` is the largest excess of the box that this one is a half of.
    """
    found = expand(box, response)
    if found is None:
        D = np.abs(response.first_order[0])
        excess, worst, shares = None, np.inf, D[D.sum(axis=1).argmax()]
    else:
        excess = RangeTest(found).excess
        if (worst := excess.max(initial=0.0)) <= TOLERANCE or worst > 0.9 * whole:
            return excess
        shares = _error_shares(found, int(excess.argmax()), worst)
    if not splits or shares.max(initial=0.0) <= _DOMINANT * shares.sum():
        return excess
    widest, parts = np.arange(len(shares)) == shares.argmax(), []
    for side in (-0.5, 0.5):
        half = box.part(side * widest, 1 - 0.5 * widest)
        own = half.response(response.entries, response.jacobian, response.exchange)
        if own is None or (part := prove_box(half, own, splits - 1, worst)) is None:
            return excess
        parts.append(part)
    return np.maximum(*parts)


def _error_shares(found: Expansion, row: int, excess: float) -> Array:
    """How much each t has to do with the error in a limit row. All are 0 if its excess is not worth a split."""
    response, C = found.response, found.box.problem.limits.abs_C
    on_phasors = C[row][:, response.entries].toarray()[0] * np.where(response.squared, 2 * np.abs(response.middle), 1.0)
    weights = on_phasors @ response.gain[len(found.h) :] * found.error / found.h
    X, D = np.abs(found.X), np.abs(found.D)
    worthwhile = excess > _WORTH_A_SPLIT * on_phasors @ response.first_order[2][0]
    return worthwhile * ((weights * D.sum(axis=1)) @ X + (weights * X.sum(axis=1)) @ D)


@dataclass(frozen=True, eq=False)
class RangeTest:
    expansion: Expansion

    @cached_property
    def _rows(self) -> tuple[Sparse, Sparse, Array]:
        """The limit rows on the expansion's entries of y and on t, and what is left of each."""
        box, limits = self.expansion.box, self.expansion.box.problem.limits
        on_u = limits.C[:, box.problem.quantities.measured :]
        return limits.C[:, self.expansion.response.entries], on_u @ box.moves, on_u @ box.u - limits.bound

    @cached_property
    def _enclosure(self) -> tuple[Array, Array]:
        """The least and the most of each of those entries."""
        found, response = self.expansion, self.expansion.response
        size, (along, across, radius) = np.abs(response.middle), response.first_order[2]
        most = np.minimum(np.hypot(size + along, across), size + radius) + found.beyond
        along = along + found.beyond
        squares = np.maximum(size - along, 0.0) ** 2, most**2
        linear = response.middle.real - along, response.middle.real + along
        return tuple(np.where(response.squared, squares, linear))

    @cached_property
    def first_bound(self) -> Array:
        (C, on_t, rest), (low, high) = self._rows, self._enclosure
        return C @ (low + high) / 2 + abs(C) @ (high - low) / 2 + abs(on_t) @ np.ones(on_t.shape[1]) + rest

    @cached_property
    def excess(self) -> Array:
        """How far each limit row may pass its bound. The box is proved if none does."""
        excess = self.first_bound.copy()
        rows = np.flatnonzero(excess > TOLERANCE)
        rows = rows[np.argsort(self.expansion.box.problem.limits.node[rows], kind="stable")]
        batch = max(_CELLS // max(self.expansion.D.shape), _LEAST_BATCH)
        for first in range(0, len(rows), batch):
            own = rows[first : first + batch]
            excess[own] = np.minimum(excess[own], self._second_bound(own))
        return excess

    def _second_bound(self, rows: Array) -> Array:
        C, on_t, _ = self._rows
        which = np.unique(C[rows].indices)
        phasors = Phasors.of(self.expansion, which)
        row, W, constant = self._linear_cases(rows, which, phasors.first_order)
        excess = np.zeros(len(rows))  # outside its cases, a row is known to be within its limit
        np.maximum.at(excess, row, highest(phasors, Functionals(row, W, on_t[rows][row], constant)))
        return excess

    def _linear_cases(self, rows: Array, which: Array, first_order: Array) -> tuple[Array, Sparse, Array]:
        """Wherever one of these rows is broken, it is at most Re(W phasors) + constant + its terms in t, for one of
        its cases. This gives the row of each case, W on the phasors `which`, and the constants.

        A square with a negative coefficient lies below any tangent. One with a positive coefficient has a case for
        each sector that its phasor can lie in.
        """
        found, response, (C, _, rest) = self.expansion, self.expansion.response, self._rows
        terms = C[rows][:, which].tocoo()
        row, k, c = terms.row, terms.col, terms.data
        middle, squared, high = response.middle[which], response.squared[which][k], self._enclosure[1][which][k]
        concave, convex = squared & (c < 0), np.flatnonzero(squared & (c > 0))
        lead, pivot = convex[np.unique(row[convex], return_index=True)[1]], np.zeros(len(c), complex)
        pivot[concave] = _nearest_to_zero(middle[k[concave]], first_order[k[concave]])
        constant = np.where(concave, -c * np.abs(pivot) ** 2, c * high * squared)  # a second convex term is at its most
        shared = sparse([(row, k, np.where(squared, 2 * c * pivot.conj(), c))], terms.shape)
        # The row is broken only for moduli from `least` up, and there the square lies below its chord.
        most, least = np.sqrt([high[lead], np.maximum(high[lead] - self.first_bound[rows[row[lead]]] / c[lead], 0.0)])
        constant[lead] = -c[lead] * least * most
        sector, turn = _sectors(found, which[k[lead]])
        plain = np.setdiff1d(np.arange(len(rows)), row[lead])
        case_row = np.append(row[lead][sector], plain)
        chords = (np.arange(len(sector)), k[lead][sector], (c[lead] * (least + most))[sector] * turn)
        W = shared[case_row] + sparse([chords], (len(case_row), len(which)))
        return case_row, W, (rest[rows] + sum_at(row, constant, len(rows)))[case_row]


def _sectors(found: Expansion, which: Array) -> tuple[Array, Array]:
    """Sectors that cover these phasors: whose each is, and a factor such that |M| <= Re(factor M) within it."""
    middle, beyond = found.response.middle[which], found.beyond[which]
    along, across, moves = found.response.first_order[2][:, which] + beyond
    reach = np.where(np.abs(middle) > along, np.arctan2(across, np.abs(middle) - along), np.pi)
    wanted = np.sqrt(2 * _SECTOR_ERROR * moves / (np.abs(middle) + moves + 1e-300))
    count = np.maximum(np.ceil(reach / np.maximum(wanted, 1e-6)), 1).astype(int)
    owner = np.repeat(np.arange(len(which)), count)
    half, place = (reach / count)[owner], np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
    return owner, np.exp(-1j * (np.angle(middle[owner]) - reach[owner] + (2 * place + 1) * half)) / np.cos(half)


def _nearest_to_zero(middle: Array, first_order: Array) -> Array:
    """Roughly the smallest value of each phasor, by Frank-Wolfe steps. A tangent is tightest there."""
    point = middle
    for _ in range(6):
        move = middle - (first_order * np.sign((first_order * point.conj()[:, None]).real)).sum(axis=1) - point
        point = point + move * np.clip(-(point * move.conj()).real / (np.abs(move) ** 2 + 1e-300), 0.0, 1.0)
    return point
