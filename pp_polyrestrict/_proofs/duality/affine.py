"""Affine functions of the relaxation's variables."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Array, Indices, Reals, Sparse, scaled, stacked, take


@dataclass(frozen=True, eq=False)
class Affine:
    """The values matrix @ x + offset, real or complex."""

    matrix: Sparse
    offset: Array

    @classmethod
    def linear(cls, matrix: Sparse) -> "Affine":
        return cls(matrix, np.zeros(matrix.shape[0]))

    @classmethod
    def stack(cls, *parts: "Affine") -> "Affine":
        matrix = stacked([part.matrix for part in parts], parts[0].matrix.shape[1])
        return cls(matrix, np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, x: Reals) -> Reals:
        return self.matrix @ x + self.offset

    def __getitem__(self, rows: Indices) -> "Affine":
        return Affine(take(self.matrix, rows), self.offset[rows])

    @property
    def real(self) -> "Affine":
        return Affine(self.matrix.real, self.offset.real)

    @property
    def imag(self) -> "Affine":
        return Affine(self.matrix.imag, self.offset.imag)

    def times(self, factors: Reals) -> "Affine":
        return Affine(scaled(self.matrix, factors), factors * self.offset)

    def minus(self, other: "Affine") -> "Affine":
        return Affine(self.matrix - other.matrix, self.offset - other.offset)

    def plus(self, constant: Reals) -> "Affine":
        return Affine(self.matrix, self.offset + constant)

    def mapped(self, matrix: Sparse) -> "Affine":
        return Affine(matrix @ self.matrix, matrix @ self.offset)


def interleave(*parts: Affine) -> Affine:
    """The result has the first row of each part, then the second of each, and so on: one cone after another."""
    whole = Affine.stack(*parts)
    return whole[np.arange(len(whole)).reshape(len(parts), -1).T.ravel()]
