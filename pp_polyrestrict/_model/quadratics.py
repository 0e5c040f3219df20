"""Sparse quadratic functions of a real vector x. Its first entry is always 1, which covers lower degrees too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Indices, Reals, Sparse, picking, row_of_entries, sparse, take


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Each function is the sum of its terms  coefficient * x[left] * x[right]."""

    count: int
    function: Indices  # for each term, as are the others
    left: Indices
    right: Indices
    coefficient: Reals

    @staticmethod
    def products(first: Sparse, second: Sparse) -> "Quadratics":
        """Return Re((first x) conj(second x)), row by row. The matrices may be complex."""
        row = row_of_entries(first)
        partners = take(second, row)
        entry = row_of_entries(partners)
        coefficient = (first.data[entry] * partners.data.conj()).real
        used = np.flatnonzero(coefficient)
        entry = entry[used]
        return Quadratics(first.shape[0], row[entry], first.indices[entry], partners.indices[used], coefficient[used])

    @staticmethod
    def squares(rows: Sparse) -> "Quadratics":
        """Return |rows x|^2."""
        return Quadratics.products(rows, rows)

    @staticmethod
    def linear(rows: Sparse) -> "Quadratics":
        """Return Re(rows x)."""
        return Quadratics.products(rows, picking(np.zeros(rows.shape[0], int), 1))

    @staticmethod
    def constant(values: Reals) -> "Quadratics":
        one = np.zeros(len(values), int)
        return Quadratics(len(values), np.arange(len(values)), one, one, values)

    @staticmethod
    def stacked(parts: Sequence["Quadratics"]) -> "Quadratics":
        """Return the functions of all the parts, one part after the other."""
        firsts = np.cumsum([0, *(part.count for part in parts)])
        moved = [replace(part, function=part.function + first) for part, first in zip(parts, firsts, strict=False)]
        return _with_terms_of(moved, int(firsts[-1]))

    def __len__(self) -> int:
        return self.count

    def __call__(self, x: Reals) -> Reals:
        terms = self.coefficient * x[self.left] * x[self.right]
        return np.bincount(self.function, terms, self.count).astype(float, copy=False)

    def __add__(self, other: "Quadratics") -> "Quadratics":
        return _with_terms_of([self, other], self.count)

    def __sub__(self, other: "Quadratics") -> "Quadratics":
        return self + replace(other, coefficient=-other.coefficient)

    def times(self, factors: Reals) -> "Quadratics":
        """Return each function times its factor."""
        return replace(self, coefficient=self.coefficient * factors[self.function])

    def combined(self, weights: Sparse) -> "Quadratics":
        """Return weights @ the functions."""
        terms = len(self.function)
        by_term = weights @ sparse([(self.function, np.arange(terms), self.coefficient)], (self.count, terms))
        term = by_term.indices
        return Quadratics(weights.shape[0], row_of_entries(by_term), self.left[term], self.right[term], by_term.data)

    def largest_coefficients(self) -> Reals:
        """Return for each function the largest modulus among the terms that are not constant."""
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.function, np.abs(self.coefficient) * (self.left + self.right > 0))
        return largest


def _with_terms_of(parts: Sequence[Quadratics], count: int) -> Quadratics:
    return Quadratics(
        count,
        function=np.concatenate([part.function for part in parts]),
        left=np.concatenate([part.left for part in parts]),
        right=np.concatenate([part.right for part in parts]),
        coefficient=np.concatenate([part.coefficient for part in parts]),
    )
