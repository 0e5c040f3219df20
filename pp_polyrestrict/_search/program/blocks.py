"""A block in the variables z of a step's program, scaled for the solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Indices, Mask, Reals, Rows, Sparse, csr, picking, row_of_entries, scaled, stacked, widened
from ..._model.coupling import Block, Constraints
from .model import LocalModel


class ScaledRows(NamedTuple):
    """Rows on z, each of which was divided by its `size`."""

    rows: Rows
    size: Reals


@dataclass(frozen=True, eq=False)
class PlacedBlock:
    """A block whose own variables are the columns of z from `first` on."""

    block: Block
    model: LocalModel
    first: int

    @property
    def end(self) -> int:
        """The column after its last."""
        return self.first + len(self.block.variables)

    @cached_property
    def columns(self) -> Indices:
        return np.arange(self.first, self.end)

    @cached_property
    def scale(self) -> Reals:
        """The value of each own variable for a z of 1."""
        return self.model.size * self.block.variables.scale

    @cached_property
    def lower(self) -> Reals:
        return self.block.variables.lower / self.scale

    @cached_property
    def upper(self) -> Reals:
        return self.block.variables.upper / self.scale

    @cached_property
    def is_fixed(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def bounds(self) -> Rows:
        """The bounds on the own variables that are not fixed."""
        free = ~self.is_fixed
        return bound_rows(self.columns[free], self.lower[free], self.upper[free], self.end)

    @cached_property
    def at_most(self) -> ScaledRows:
        """All the inequalities. One that is far from binding is scaled by its bound, which then stays within 1."""
        matrix, bound = self._on_z(self.block.at_most)
        return _scale_rows(matrix, bound, least_size=np.abs(bound))

    @cached_property
    def equal(self) -> ScaledRows:
        matrix, bound = self._on_z(self.block.equal)
        return _scale_rows(matrix, bound, least_size=np.zeros(len(bound)))

    def _on_z(self, constraints: Sequence[Constraints]) -> Rows:
        """Write all these rows on z at once, as each product of sparse matrices has a large fixed cost."""
        counts = [len(own.bound) for own in constraints]
        bound = np.concatenate([np.zeros(0), *(own.bound for own in constraints)])
        shape = (len(bound), max(self.end, self.model.width))
        du = self.model.du
        dy = self.model.equations.change

        parts = []
        if (on_u := _join([own.setpoints for own in constraints], counts, du.shape[0])) is not None:
            parts.append(widened(on_u @ du, shape[1]))
        if (on_y := _join([own.quantities for own in constraints], counts, dy.shape[0])) is not None:
            parts.append(widened(on_y @ dy, shape[1]))
        if (on_own := _join([own.variables for own in constraints], counts, len(self.scale))) is not None:
            values = on_own.data * self.scale[on_own.indices]
            parts.append(csr(values, self.first + on_own.indices, on_own.indptr, shape))
        return (sum(parts[1:], parts[0]) if parts else _zeros(*shape)), bound


def _join(matrices: Sequence[Sparse | Reals | None], counts: Sequence[int], width: int) -> Sparse | None:
    """Put matrices with these numbers of rows below each other. Return None if all of them are left out."""
    if all(matrix is None for matrix in matrices):
        return None
    blocks = []
    for matrix, count in zip(matrices, counts, strict=True):
        if matrix is None:
            matrix = _zeros(count, width)
        if matrix.shape != (count, width):
            raise ValueError(f"A block's matrix has the shape {matrix.shape}, where {(count, width)} is needed.")
        blocks.append(matrix if isinstance(matrix, sp.csr_matrix) else sp.csr_matrix(matrix))
    return stacked(blocks, width)


def _zeros(rows: int, columns: int) -> Sparse:
    return csr(np.zeros(0), np.zeros(0, int), np.zeros(rows + 1, int), (rows, columns))


def _scale_rows(matrix: Sparse, bound: Reals, least_size: Reals) -> ScaledRows:
    """Divide each row by its largest coefficient, or by its least size if that is more."""
    size = least_size.copy()
    np.maximum.at(size, row_of_entries(matrix), np.abs(matrix.data))
    size[size == 0] = 1.0
    return ScaledRows((scaled(matrix, 1 / size), bound / size), size)


def bound_rows(columns: Indices, lower: Reals, upper: Reals, width: int) -> Rows:
    """Return the finite ones among the bounds on these variables, as inequalities."""
    bound = np.concatenate([upper, -lower])
    sign = np.repeat([1.0, -1.0], len(columns))
    finite = np.isfinite(bound)
    size = np.maximum(bound[finite], 1.0)
    return picking(np.tile(columns, 2)[finite], width, sign[finite] / size), bound[finite] / size
