"""The linear system of an interior-point step, for functions that are quadratic:

    | H + G' D G + shift    E' | | dx |
    | E                      0 | | dy |

E is the Jacobian of the equalities, G that of some other functions, and H the Hessian of the Lagrangian. All entries
are linear in x, in the multipliers or in D, so their places and the order of elimination are worked out once.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ..._model.arrays import Indices, Mask, Reals, Sparse, csr, row_of_entries, take
from ..._model.quadratics import Quadratics

# With this on both diagonals, no pivot on the diagonal is zero, so one order serves every step. The pivots' signs then
# tell whether the step leads to a minimum.
_REGULARISATION = 1e-9
_MOST_REFINEMENTS = 3
_SOLVED = 1e-9  # a residual, as a share of the right-hand side


@dataclass(frozen=True, eq=False)
class Factors:
    matrix: sp.csc_matrix  # in the order of elimination
    lu: SuperLU
    place: Indices  # of each unknown in that order

    def solve(self, right: Reals) -> Reals:
        """Solve with iterative refinement, as small pivots lose half of the digits."""
        ordered = np.empty(len(right))
        ordered[self.place] = right
        solution = self.lu.solve(ordered)
        for _ in range(_MOST_REFINEMENTS):
            residual = ordered - self.matrix @ solution
            if np.abs(residual).max() <= _SOLVED * np.abs(right).max():
                break
            solution += self.lu.solve(residual)
        return solution[self.place]


class NewtonSystem:
    """The functions begin with the equalities. The unknowns are x without its leading 1, and then their multipliers."""

    def __init__(self, functions: Quadratics, variables: int, equalities: int, has_weight: Mask) -> None:
        """`has_weight` marks the functions of G."""
        self._variables = variables
        self._size = variables + equalities

        # Each term counts twice, as the derivative by either of its factors.
        function = np.tile(functions.function, 2).astype(np.int64)
        by = np.append(functions.left, functions.right) - 1
        other = np.append(functions.right, functions.left) - 1
        coefficient = np.tile(functions.coefficient, 2)

        varies = by >= 0
        places, entry = np.unique(function[varies] * variables + by[varies], return_inverse=True)
        row, column = np.divmod(places, variables)
        self._entries_by_x = Sparse((coefficient[varies], (entry, other[varies] + 1)), (len(places), variables + 1))
        starts = row.searchsorted(np.arange(len(functions) + 1))
        self._pattern = csr(np.arange(len(places)), column, starts, (len(functions), variables))

        is_curved = varies & (other >= 0)
        self._curved_function = function[is_curved]
        self._curvature = coefficient[is_curved]

        weighted = np.flatnonzero(has_weight[row])
        partners = take(self._pattern, row[weighted])
        self._first = weighted[row_of_entries(partners)]
        self._second = partners.data
        self._pair_function = row[self._first]

        self._of_equalities = slice(0, starts[equalities])
        multiplier = variables + row[self._of_equalities]
        variable = column[self._of_equalities]
        diagonal = np.arange(self._size)
        rows = np.concatenate([by[is_curved], column[self._first], multiplier, variable, diagonal])
        columns = np.concatenate([other[is_curved], column[self._second], variable, multiplier, diagonal])
        self._place = _elimination_order(rows, columns, self._size)
        cells, self._cell = np.unique(self._place[columns] * self._size + self._place[rows], return_inverse=True)
        self._rows = (cells % self._size).astype(np.int32)
        self._starts = cells.searchsorted(np.arange(self._size + 1) * self._size).astype(np.int32)

    def jacobian(self, x: Reals) -> Sparse:
        """Return that of all the functions."""
        return csr(self._entries_by_x @ x, self._pattern.indices, self._pattern.indptr, self._pattern.shape)

    def factorise(
        self, jacobian: Sparse, multipliers: Reals, weights: Reals, shift: float, size: float
    ) -> Factors | None:
        """Return None unless the upper left block is positive definite along the equalities.

        `size` is that of a typical multiplier, and the shift is relative to it.
        """
        entries = jacobian.data
        diagonal = np.full(self._size, -_REGULARISATION / size)
        diagonal[: self._variables] = (_REGULARISATION + shift) * size
        values = [
            self._curvature * multipliers[self._curved_function],
            entries[self._first] * entries[self._second] * weights[self._pair_function],
            entries[self._of_equalities],
            entries[self._of_equalities],
            diagonal,
        ]
        data = np.bincount(self._cell, np.concatenate(values))
        matrix = sp.csc_matrix((data, self._rows, self._starts), (self._size, self._size))
        try:
            lu = _factorise_on_diagonal(matrix, "NATURAL")
        except RuntimeError:
            return None
        return Factors(matrix, lu, self._place) if (lu.U.diagonal() > 0).sum() >= self._variables else None


def _elimination_order(rows: Indices, columns: Indices, size: int) -> Indices:
    """Return each unknown's place in the order of minimum degree, which SuperLU gives only along with some factors."""
    dominant = np.where(rows == columns, len(rows), 1.0)
    matrix = sp.csc_matrix((dominant, (rows, columns)), (size, size))
    return _factorise_on_diagonal(matrix, "MMD_AT_PLUS_A").perm_c.astype(np.int64)


def _factorise_on_diagonal(matrix: sp.csc_matrix, order: str) -> SuperLU:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
