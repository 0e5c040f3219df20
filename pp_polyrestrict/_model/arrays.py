"""Array types and sparse-matrix shorthands."""

import copy
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_matrix
Matrix = TypeVar("Matrix", Sparse, Array)
Rows: TypeAlias = tuple[Sparse, Array]  # A and b, of A z = b or A z <= b
Cones: TypeAlias = tuple[
    Sparse, Array, int
]  # A, b and d: each d consecutive entries of b + A z lie in a second-order cone

_FEW_ENTRIES = 4000  # up to this many, sorting them here takes less time than scipy's checks


def csr(data: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Sparse:
    """A matrix from its three arrays, unchecked. On small nets, scipy's checks take longer than the arithmetic."""
    matrix = copy.copy(_empty(shape))
    matrix.data, matrix.indices, matrix.indptr = data, columns.astype(np.int32), starts.astype(np.int32)
    return matrix


@lru_cache(maxsize=256)
def _empty(shape: tuple[int, int]) -> Sparse:
    return sp.csr_matrix(shape)


def sparse(entries: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """Add up (rows, columns, values) triples. Scalars are broadcast."""
    places, values = [np.zeros(0, np.int64)], [np.zeros(0)]
    for row, column, value in entries:
        place = np.multiply(row, shape[1], dtype=np.int64) + column
        if np.shape(value) != np.shape(place):
            zeros = np.zeros(np.broadcast(place, value).shape, np.int64)
            place, value = place + zeros, value + zeros
        places.append(np.ravel(place))
        values.append(np.ravel(value))
    place = np.concatenate(places)
    if len(place) > _FEW_ENTRIES:
        return sp.csr_matrix((np.concatenate(values), np.divmod(place, shape[1])), shape)
    order = place.argsort(kind="stable")
    place, data = place[order], np.concatenate(values)[order]
    if not (is_new := place[1:] != place[:-1]).all():
        first = np.flatnonzero(np.append(True, is_new))
        place, data = place[first], np.add.reduceat(data, first)
    return csr(data, place % max(shape[1], 1), place.searchsorted(np.arange(shape[0] + 1) * shape[1]), shape)


class Pattern:
    """The places of a matrix's entries, each given once. They are sorted here, so that values only need gathering."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._places = sparse([(rows, columns, np.arange(1, len(rows) + 1))], shape)
        self._order = self._places.data.astype(int) - 1

    def matrix(self, values: Array) -> Sparse:
        return csr(values[self._order], self._places.indices, self._places.indptr, self._places.shape)


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    data = matrix.data if rows is not None or columns is not None else matrix.data.copy()
    if rows is not None:
        data = data * np.repeat(rows, matrix.indptr[1:] - matrix.indptr[:-1])
    if columns is not None:
        data = data * columns[matrix.indices]
    return csr(data, matrix.indices, matrix.indptr, matrix.shape)


def absolute(matrix: Sparse) -> Sparse:
    return csr(np.abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape)


def sum_at(index: Array, values: Array, size: int) -> Array:
    """Add real or complex `values` into `size` bins."""
    total = np.zeros(size, dtype=np.result_type(values, float))
    np.add.at(total, index, values)
    return total


def widened(matrix: Sparse, width: int) -> Sparse:
    """The matrix with empty columns added on the right."""
    if matrix.shape[1] == width:
        return matrix
    return csr(matrix.data.copy(), matrix.indices, matrix.indptr, (matrix.shape[0], width))


def stacked(blocks: Sequence[Sparse], width: int) -> Sparse:
    """The blocks below each other, each widened as needed."""
    starts = np.cumsum([0, *(block.indptr[-1] for block in blocks)])
    pointers = np.concatenate([[0], *(block.indptr[1:] + start for block, start in zip(blocks, starts, strict=False))])
    data, columns = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("data", "indices"))
    return csr(data, columns, pointers, (len(pointers) - 1, width))


def take(matrix: Matrix, rows: Array) -> Matrix:
    """matrix[rows], for an array of positions."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    first, count = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    starts = np.concatenate([[0], count.cumsum()])
    entries = np.arange(starts[-1]) + np.repeat(first - starts[:-1], count)
    return csr(matrix.data[entries], matrix.indices[entries], starts, (len(rows), matrix.shape[1]))


def row_of_entries(matrix: Sparse) -> Array:
    """The row of each stored entry, or its column in a matrix that is stored by columns."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), matrix.indptr[1:] - matrix.indptr[:-1])


def picking(columns: Array, width: int, values: Array | complex = 1.0) -> Sparse:
    """A matrix with one entry in each row."""
    data = np.full(len(columns), values)
    return csr(data, np.asarray(columns), np.arange(len(columns) + 1), (len(columns), width))
