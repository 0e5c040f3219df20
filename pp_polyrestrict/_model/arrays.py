"""Array types and sparse-matrix shorthands."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_matrix
Rows: TypeAlias = tuple[Sparse, Array]  # A and b, of A z = b or A z <= b
Cones: TypeAlias = tuple[
    Sparse, Array, int
]  # A, b and d: each d consecutive entries of b + A z lie in a second-order cone


def sparse(entries: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """Add up (rows, columns, values) triples. Scalars are broadcast."""
    parts = [np.broadcast_arrays(*entry) for entry in entries]
    if not parts:
        return sp.csr_matrix(shape)
    rows, columns, values = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    return sp.csr_matrix((values.astype(np.result_type(values, float)), (rows, columns)), shape=shape)


def scaled(matrix: Sparse, rows: Array | None = None, columns: Array | None = None) -> Sparse:
    """Return diag(rows) @ matrix @ diag(columns)."""
    data = matrix.data
    if rows is not None:
        data = data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        data = data * columns[matrix.indices]
    return sp.csr_matrix((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def sum_at(index: Array, values: Array, size: int) -> Array:
    """Add real or complex `values` into `size` bins."""
    total = np.zeros(size, dtype=np.result_type(values, float))
    np.add.at(total, index, values)
    return total


def widened(matrix: Sparse, width: int) -> Sparse:
    """The matrix with empty columns added on the right."""
    if matrix.shape[1] == width:
        return matrix
    return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def stacked(blocks: Sequence[Sparse], width: int) -> Sparse:
    """The blocks below each other, each widened as needed."""
    starts = np.cumsum([0, *(block.indptr[-1] for block in blocks)])
    pointers = np.concatenate([[0], *(block.indptr[1:] + start for block, start in zip(blocks, starts, strict=False))])
    data, columns = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("data", "indices"))
    return sp.csr_matrix((data, columns, pointers), (len(pointers) - 1, width))


def picking(columns: Array, width: int, values: Array | complex = 1.0) -> Sparse:
    """A matrix with one entry in each row."""
    data = np.broadcast_to(values, len(columns)).copy()
    return sp.csr_matrix((data, columns, np.arange(len(columns) + 1)), (len(columns), width))
