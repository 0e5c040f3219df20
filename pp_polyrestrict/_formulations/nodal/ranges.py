"""Prove a whole box of set-points feasible, on the admittance matrix.

The expansion around its middle shows that every point has a solution, and encloses each phasor. A limit that fails
there is replaced by functions above it that are linear in the phasors. Each of those is a quadratic in the set-points,
give or take an error of third order, and is bounded over the box.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, sparse, sum_at
from ..._model.limits import TOLERANCE, Limits
from .expansion import Expansion
from .quadratics import upper_bounds

_SECTOR_ERROR = 5e-4  # of how far a phasor moves
_CELLS = 30_000  # rows times ports or directions in one batch. A row has up to about a hundred sectors
_LEAST_BATCH = 16


@dataclass(frozen=True, eq=False)
class RangeTest:
    """The set-points u + moves t, for every t from -1 to 1. `moves` has a column for each of the expansion's."""

    expansion: Expansion
    limits: Limits
    u: Array
    moves: Sparse

    @cached_property
    def _rows(self) -> tuple[Sparse, Sparse, Array]:
        """The limit rows on the expansion's entries of y and on t, and what is left of each."""
        C = self.limits.C
        on_u = C[:, C.shape[1] - len(self.u) :]
        return C[:, self.expansion.response.entries], on_u @ self.moves, on_u @ self.u - self.limits.bound

    @cached_property
    def _enclosure(self) -> tuple[Array, Array]:
        """The least and the most of each of those entries."""
        found, response = self.expansion, self.expansion.response
        size, along = np.abs(response.middle), found.along + found.beyond
        most = np.minimum(np.hypot(size + found.along, found.across), size + found.radius) + found.beyond
        squares = np.maximum(size - along, 0.0) ** 2, most**2
        linear = response.middle.real - along, response.middle.real + along
        return tuple(np.where(response.squared, squares, linear))

    @cached_property
    def _first_bound(self) -> Array:
        (C, on_t, rest), (low, high) = self._rows, self._enclosure
        return C @ (low + high) / 2 + abs(C) @ (high - low) / 2 + abs(on_t) @ np.ones(on_t.shape[1]) + rest

    @cached_property
    def excess(self) -> Array:
        """How far each limit row may pass its bound. The box is proved if none does."""
        excess = self._first_bound.copy()
        rows = np.flatnonzero(excess > TOLERANCE)
        rows = rows[np.argsort(self.limits.node[rows], kind="stable")]
        batch = max(_CELLS // max(self.expansion.D.shape), _LEAST_BATCH)
        for first in range(0, len(rows), batch):
            own = rows[first : first + batch]
            excess[own] = np.minimum(excess[own], self._second_bound(own))
        return excess

    def _second_bound(self, rows: Array) -> Array:
        found, response = self.expansion, self.expansion.response
        which = np.unique(self._rows[0][rows].indices)
        a, b = response.adjoint(which)
        first_order = a @ found.S + b @ found.S.conj()
        row, W, constant = self._linear_cases(rows, which, first_order)
        g = (W @ first_order).real + self._rows[1][rows].toarray()[row]
        constant = constant + (W @ response.middle[which]).real
        bound = constant + np.abs(g).sum(axis=1) + abs(W) @ found.beyond[which]
        k = np.flatnonzero(bound > TOLERANCE)
        weights = W[k] @ a + (W[k] @ b).conj()
        weights[:, len(response.ports) :].imag = 0.0  # the forcing of a held voltage is real
        constant = constant[k] + np.abs(weights) @ found.error + abs(W[k]) @ found.residual[which]
        # Parts of the net that another slack feeds have no effect at all.
        forcings = np.flatnonzero(weights.any(axis=0))
        X, D = found.X[forcings], found.D[forcings]
        used = X.any(axis=0) | D.any(axis=0) | g[k].any(axis=0)
        second = upper_bounds(g[k][:, used], weights[:, forcings], X[:, used], D[:, used], -constant, row[k])
        bound[k] = np.minimum(bound[k], constant + second)
        excess = np.zeros(len(rows))  # outside its cases, a row is known to be within its limit
        np.maximum.at(excess, row, bound)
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
        most, least = np.sqrt([high[lead], np.maximum(high[lead] - self._first_bound[rows[row[lead]]] / c[lead], 0.0)])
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
    nearest, moves = np.abs(middle) - found.along[which] - beyond, found.radius[which] + beyond
    reach = np.where(nearest > 0, np.arctan2(found.across[which] + beyond, nearest), np.pi)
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
