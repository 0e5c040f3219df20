"""Array types, and sparse-matrix shorthands that skip scipy's checks.

On small nets those checks take longer than the arithmetic.
"""

import copy
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.str_]
Array: TypeAlias = NDArray[Any]  # only for code that serves arrays of any kind

Sparse: TypeAlias = sp.csr_matrix
Matrix = TypeVar("Matrix", Sparse, Array)

# A and b, of A z = b or A z <= b.
Rows: TypeAlias = tuple[Sparse, Reals]
# A, b and d: each d consecutive entries of b + A z lie in a second-order cone.
Cones: TypeAlias = tuple[Sparse, Reals, int]

_FEW_ENTRIES = 4000  # up to this many, sorting them here takes less time than scipy's checks


def csr(data: Array, columns: Indices, starts: Indices, shape: tuple[int, int]) -> Sparse:
    """The matrix that has these three arrays."""
    matrix = copy.copy(_empty(shape))
    matrix.data = data
    matrix.indices = columns.astype(np.int32)
    matrix.indptr = starts.astype(np.int32)
    return matrix


@lru_cache(maxsize=256)
def _empty(shape: tuple[int, int]) -> Sparse:
    return sp.csr_matrix(shape)


def sparse(entries: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """Add up (rows, columns, values) triples. Scalars are broadcast."""
    height, width = shape
    place, data = _flatten(entries, width)
    if len(place) > _FEW_ENTRIES:
        return sp.csr_matrix((data, np.divmod(place, width)), shape)

    order = place.argsort(kind="stable")
    place = place[order]
    data = data[order]
    is_new = place[1:] != place[:-1]
    if not is_new.all():
        first = np.flatnonzero(np.append(True, is_new))
        place = place[first]
        data = np.add.reduceat(data, first)
    starts = place.searchsorted(np.arange(height + 1) * width)
    return csr(data, place % max(width, 1), starts, shape)


def _flatten(entries: Iterable[tuple[Any, Any, Any]], width: int) -> tuple[Indices, Array]:
    """Each entry's place in the matrix, counted row by row, and its value."""
    places = [np.zeros(0, np.int64)]
    values = [np.zeros(0)]
    for row, column, value in entries:
        place = np.multiply(row, width, dtype=np.int64) + column
        if np.shape(value) != np.shape(place):
            zeros = np.zeros(np.broadcast(place, value).shape, np.int64)
            place = place + zeros
            value = value + zeros
        places.append(np.ravel(place))
        values.append(np.ravel(value))
    return np.concatenate(places), np.concatenate(values)


class Pattern:
    """The places of a matrix's entries, each given once. They are sorted here, so that values only need gathering."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self._places = sparse([(rows, columns, np.arange(1, len(rows) + 1))], shape)
        self._order = self._places.data.astype(int) - 1

    def matrix(self, values: Array) -> Sparse:
        return csr(values[self._order], self._places.indices, self._places.indptr, self._places.shape)


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    data = matrix.data
    if rows is None and columns is None:
        data = data.copy()
    if rows is not None:
        data = data * np.repeat(rows, _row_lengths(matrix))
    if columns is not None:
        data = data * columns[matrix.indices]
    return csr(data, matrix.indices, matrix.indptr, matrix.shape)


def absolute(matrix: Sparse) -> Sparse:
    return csr(np.abs(matrix.data), matrix.indices, matrix.indptr, matrix.shape)


def sum_at(index: Indices, values: Array, size: int) -> Array:
    """Add real or complex `values` into `size` bins."""
    total = np.zeros(size, dtype=np.result_type(values, float))
    np.add.at(total, index, values)
    return total


def widened(matrix: Sparse, width: int) -> Sparse:
    """The matrix with empty columns added on the right."""
    if matrix.shape[1] == width:
        return matrix
    return csr(matrix.data.copy(), matrix.indices, matrix.indptr, (matrix.shape[0], width))


def column_range(matrix: Sparse, start: int, stop: int) -> Sparse:
    """Return matrix[:, start:stop]."""
    inside = (matrix.indices >= start) & (matrix.indices < stop)
    starts = np.append(0, inside.cumsum())[matrix.indptr]
    return csr(matrix.data[inside], matrix.indices[inside] - start, starts, (matrix.shape[0], stop - start))


def stacked(blocks: Sequence[Sparse], width: int) -> Sparse:
    """The blocks below each other, each widened as needed."""
    offsets = np.cumsum([0, *(block.indptr[-1] for block in blocks)])
    row_ends = [block.indptr[1:] + offset for block, offset in zip(blocks, offsets, strict=False)]
    starts = np.concatenate([[0], *row_ends])
    data = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices for block in blocks])
    return csr(data, columns, starts, (len(starts) - 1, width))


def take(matrix: Matrix, rows: Indices) -> Matrix:
    """Return matrix[rows]."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    first = matrix.indptr[rows]
    count = matrix.indptr[rows + 1] - first
    starts = np.concatenate([[0], count.cumsum()])
    entries = np.arange(starts[-1]) + np.repeat(first - starts[:-1], count)
    return csr(matrix.data[entries], matrix.indices[entries], starts, (len(rows), matrix.shape[1]))


def row_of_entries(matrix: Sparse) -> Indices:
    """The row of each stored entry, or its column in a matrix that is stored by columns."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), _row_lengths(matrix))


def _row_lengths(matrix: Sparse) -> Indices:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def picking(columns: Indices, width: int, values: Array | complex = 1.0) -> Sparse:
    """A matrix with one entry in each row."""
    data = np.full(len(columns), values)
    return csr(data, np.asarray(columns), np.arange(len(columns) + 1), (len(columns), width))
