"""Solve x = M x + b in O(N), for a matrix M on the state."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import SuperLU, spilu

from ..._model.arrays import Array, Pattern, Sparse, row_of_entries


class Elimination:
    """What the factors of all matrices with the pattern of M have in common.

    Eliminating node by node from the leaves causes no fill beyond a node's parent, so no ordering has to be searched
    for. Pivots on the diagonal keep a tiny radius from drowning in the rounding of a large one.
    """

    def __init__(self, M: Sparse) -> None:
        size = M.shape[0]
        self.order = np.arange(size).reshape(4, -1).T[::-1].ravel()
        self.place = self.order.argsort()
        rows, columns, diagonal = row_of_entries(M), M.indices, np.arange(size)
        self._off = rows != columns
        self._on = rows[~self._off]
        self._rows, self._columns = (self.place[np.append(side[self._off], diagonal)] for side in (rows, columns))

    @cached_property
    def _by_columns(self) -> Pattern:
        return Pattern(self._columns, self._rows, (len(self.order),) * 2)

    @cached_property
    def _by_rows(self) -> Pattern:
        return Pattern(self._rows, self._columns, (len(self.order),) * 2)

    def lu(self, M: Sparse, transposed: bool) -> SuperLU:
        """Of I - M or its transpose, in `order`."""
        diagonal = np.ones(len(self.order))
        diagonal[self._on] -= M.data[~self._off]
        system = (self._by_rows if transposed else self._by_columns).matrix(np.append(-M.data[self._off], diagonal))
        system.eliminate_zeros()
        # With nothing dropped this is the exact LU. splu would reserve ten times the memory, and fragment the heap.
        exact = {"drop_tol": 0.0, "drop_rule": "basic", "permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}
        options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
        return spilu(system.T, fill_factor=3, relax=1, panel_size=1, options=options, **exact)


class Factors:
    """The LU factors of I - M, made when they are first needed."""

    def __init__(self, M: Sparse, elimination: Elimination) -> None:
        self._M, self._elimination = M, elimination

    def __reduce__(self) -> tuple[type["Factors"], tuple[Sparse, Elimination]]:
        """SuperLU cannot be pickled, and an error on its way back from a worker may refer to one."""
        return Factors, (self._M, self._elimination)

    @cached_property
    def _lu(self) -> SuperLU:
        return self._elimination.lu(self._M, transposed=False)

    @cached_property
    def _transposed_lu(self) -> SuperLU:
        return self._elimination.lu(self._M, transposed=True)

    def solve(self, b: Array) -> Array:
        return self._lu.solve(b[self._elimination.order])[self._elimination.place]

    def solve_adjoint(self, b: Array) -> Array:
        """x = M' x + b. On many columns, factors of its own are twice as fast as a transposed solve."""
        b = b[self._elimination.order]
        return (self._lu.solve(b, "T") if b.ndim == 1 else self._transposed_lu.solve(b))[self._elimination.place]
