"""Array types and sparse-matrix shorthands."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_matrix


def sparse(entries: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """Add up (rows, columns, values) triples. Scalars are broadcast."""
    parts = [np.broadcast_arrays(*entry) for entry in entries]
    if not parts:
        return sp.csr_matrix(shape)
    rows, columns, values = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    return sp.csr_matrix((values.astype(float), (rows, columns)), shape=shape)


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
