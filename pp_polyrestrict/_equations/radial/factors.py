"""Solve x = M x + b in O(N), for a matrix M on the state."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import SuperLU, spilu

from ..._model.arrays import Pattern, Reals, Sparse, row_of_entries

# With nothing dropped, spilu gives the exact LU. splu would reserve ten times the memory, and fragment the heap.
_EXACT_LU_IN_THE_GIVEN_ORDER = {
    "drop_tol": 0.0,
    "drop_rule": "basic",
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0.0,
    "fill_factor": 3,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
}
_FEW_COLUMNS = 8  # for up to so many, factors of the transpose take longer to make than they save


class Elimination:
    """What the factors of all matrices with the pattern of M have in common.

    Eliminating node by node from the leaves causes no fill beyond a node's parent, so no ordering has to be searched
    for. Pivots on the diagonal keep a tiny radius from drowning in the rounding of a large one.
    """

    def __init__(self, M: Sparse, blocks: tuple[int, ...] = (0, 1, 2, 3)) -> None:
        """`blocks` is the order of P, Q, v and l within a node."""
        states = np.arange(M.shape[0])
        self.order = states.reshape(4, -1)[list(blocks)].T[::-1].ravel()
        self.place = self.order.argsort()
        rows = row_of_entries(M)
        self._is_off_diagonal = rows != M.indices
        self._on_diagonal = rows[~self._is_off_diagonal]
        self._rows = self.place[np.append(rows[self._is_off_diagonal], states)]
        self._columns = self.place[np.append(M.indices[self._is_off_diagonal], states)]

    @cached_property
    def _by_columns(self) -> Pattern:
        return Pattern(self._columns, self._rows, (len(self.order), len(self.order)))

    @cached_property
    def _by_rows(self) -> Pattern:
        return Pattern(self._rows, self._columns, (len(self.order), len(self.order)))

    def system(self, M: Sparse, transposed: bool = False) -> Sparse:
        """I - M or its transpose, in `order` and stored by columns."""
        diagonal = np.ones(len(self.order))
        diagonal[self._on_diagonal] -= M.data[~self._is_off_diagonal]
        pattern = self._by_rows if transposed else self._by_columns
        system = pattern.matrix(np.append(-M.data[self._is_off_diagonal], diagonal))
        system.eliminate_zeros()
        return system.T


def factorise(system: Sparse) -> SuperLU:
    """The LU factors of a matrix that is stored by columns, with no change of order."""
    return spilu(system, **_EXACT_LU_IN_THE_GIVEN_ORDER)


class Factors:
    """The LU factors of I - M, made when they are first needed."""

    def __init__(self, M: Sparse, elimination: Elimination) -> None:
        self._M = M
        self._elimination = elimination

    def __reduce__(self) -> tuple[type["Factors"], tuple[Sparse, Elimination]]:
        """SuperLU cannot be pickled, and an error on its way back from a worker may refer to one."""
        return Factors, (self._M, self._elimination)

    @cached_property
    def system(self) -> Sparse:
        return self._elimination.system(self._M)

    @cached_property
    def triangles(self) -> SuperLU:
        return factorise(self.system)

    @cached_property
    def _transposed_lu(self) -> SuperLU:
        return factorise(self._elimination.system(self._M, transposed=True))

    def solve(self, b: Reals) -> Reals:
        """Solve x = M x + b."""
        return self.triangles.solve(b[self._elimination.order])[self._elimination.place]

    def solve_adjoint(self, b: Reals) -> Reals:
        """Solve x = M' x + b. On many columns, factors of its own are twice as fast as a transposed solve."""
        b = b[self._elimination.order]
        x = self.triangles.solve(b, "T") if b.size <= _FEW_COLUMNS * len(b) else self._transposed_lu.solve(b)
        return x[self._elimination.place]
