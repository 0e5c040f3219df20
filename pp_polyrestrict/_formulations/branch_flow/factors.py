"""Solve x = M x + b in O(N), for a matrix M on the state."""

import numpy as np
from scipy.sparse.linalg import spilu

from ..._model.arrays import Array, Sparse, row_of_entries, sparse


class Factors:
    """The LU factors of I - M.

    Eliminating node by node from the leaves causes no fill beyond a node's parent, so no ordering has to be searched
    for. Pivots on the diagonal keep a tiny radius from drowning in the rounding of a large one.
    """

    def __init__(self, M: Sparse) -> None:
        self._M, size = M, M.shape[0]
        self._order = np.arange(size).reshape(4, -1).T[::-1].ravel()
        self._place = np.empty(size, np.int32)
        self._place[self._order] = np.arange(size)
        used, diagonal = M.data != 0, np.arange(size)
        entries = [
            (self._place[M.indices[used]], self._place[row_of_entries(M)[used]], -M.data[used]),
            (diagonal, diagonal, 1.0),
        ]
        system = sparse(entries, M.shape).T
        # With nothing dropped this is the exact LU. splu would reserve ten times the memory, and fragment the heap.
        exact = {"drop_tol": 0.0, "drop_rule": "basic", "permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}
        self._lu = spilu(
            system,
            fill_factor=3,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
            **exact,
        )

    def __reduce__(self) -> tuple[type["Factors"], tuple[Sparse]]:
        """SuperLU cannot be pickled, and an error on its way back from a worker may refer to one."""
        return Factors, (self._M,)

    def solve(self, b: Array) -> Array:
        return self._lu.solve(b[self._order])[self._place]
