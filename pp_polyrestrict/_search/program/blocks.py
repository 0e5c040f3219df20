"""A block in the variables z of a step's program, scaled for the solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals, Rows, Sparse, csr, picking, row_of_entries, scaled, widened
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
    def at_most(self) -> list[ScaledRows]:
        """The inequalities. One that is far from binding is scaled by its bound, which then stays within 1."""
        return [self._scale_rows(constraints, np.abs(constraints.bound)) for constraints in self.block.at_most]

    @cached_property
    def equal(self) -> list[ScaledRows]:
        return [self._scale_rows(constraints, np.zeros(len(constraints.bound))) for constraints in self.block.equal]

    def _scale_rows(self, constraints: Constraints, least_size: Reals) -> ScaledRows:
        matrix = self._on_z(constraints)
        size = least_size.astype(float)
        np.maximum.at(size, row_of_entries(matrix), np.abs(matrix.data))
        size[size == 0] = 1.0
        return ScaledRows((scaled(matrix, 1 / size), constraints.bound / size), size)

    def _on_z(self, constraints: Constraints) -> Sparse:
        shape = (len(constraints.bound), max(self.end, self.model.width))
        parts = []
        if constraints.setpoints is not None:
            parts.append(widened(_as_sparse(constraints.setpoints) @ self.model.du, shape[1]))
        if constraints.quantities is not None:
            parts.append(widened(_as_sparse(constraints.quantities) @ self.model.equations.change, shape[1]))
        if constraints.variables is not None:
            own = scaled(_as_sparse(constraints.variables), columns=self.scale)
            parts.append(csr(own.data, self.first + own.indices, own.indptr, shape))
        return sum(parts[1:], parts[0])


def bound_rows(columns: Indices, lower: Reals, upper: Reals, width: int) -> Rows:
    """Return the finite ones among the bounds on these variables, as inequalities."""
    bound = np.concatenate([upper, -lower])
    sign = np.repeat([1.0, -1.0], len(columns))
    finite = np.isfinite(bound)
    size = np.maximum(bound[finite], 1.0)
    return picking(np.tile(columns, 2)[finite], width, sign[finite] / size), bound[finite] / size


def _as_sparse(matrix: Sparse | Reals) -> Sparse:
    return matrix if isinstance(matrix, Sparse) else Sparse(matrix)
