"""A convex cost on the quantities."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array, Sparse, picking, sparse


@dataclass(frozen=True, eq=False)
class Lines:
    """Piecewise linear costs. Each curve costs the largest of its lines, slope * term + intercept."""

    curve: Array = field(default_factory=lambda: np.zeros(0, int))  # numbered from 0, with no gap
    term: Array = field(default_factory=lambda: np.zeros(0, int))
    slope: Array = field(default_factory=lambda: np.zeros(0))
    intercept: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.term)

    @cached_property
    def curves(self) -> int:
        return int(self.curve.max(initial=-1)) + 1

    def at(self, terms: Array) -> tuple[Array, Array]:
        """The value of each line, and of each curve."""
        values, top = self.slope * terms[self.term] + self.intercept, np.full(self.curves, -np.inf)
        np.maximum.at(top, self.curve, values)
        return values, top


@dataclass(frozen=True, eq=False)
class Cost:
    """constant + c1 . t + c2 . t^2 + the curves of `lines`, for the terms t = C y + offset."""

    C: Sparse
    offset: Array
    c1: Array
    c2: Array
    constant: float = 0.0
    lines: Lines = field(default_factory=Lines)

    @classmethod
    def distance(cls, entries: Array, target: Array, weight: Array, size: int) -> "Cost":
        """The sum of (weight * (y[entries] - target))^2."""
        return cls(picking(entries, size, weight), -weight * target, np.zeros(len(target)), np.ones(len(target)))

    @classmethod
    def linear(cls, prices: Array) -> "Cost":
        """The cost prices . y."""
        return cls(
            sparse([(0, np.flatnonzero(prices), prices[prices != 0])], (1, len(prices))),
            np.zeros(1),
            np.ones(1),
            np.zeros(1),
        )

    def terms(self, y: Any) -> Any:
        """For an array or a cvxpy expression."""
        return self.C @ y + self.offset

    def __call__(self, y: Array) -> float:
        t = self.terms(y)
        return float(self.constant + self.c2 @ t**2 + self.c1 @ t + self.lines.at(t)[1].sum())

    def slopes(self, y: Array, line_weights: Array | None = None) -> Array:
        """The marginal cost of each term. At a kink, `line_weights` says how much each line counts."""
        terms, lines = self.terms(y), self.lines
        if not len(lines):
            return self.c1 + 2 * self.c2 * terms
        if line_weights is None:
            values, top = lines.at(terms)
            line_weights = (values == top[lines.curve]).astype(float)
        weights = line_weights / np.bincount(lines.curve, line_weights)[lines.curve]
        return self.c1 + 2 * self.c2 * terms + np.bincount(lines.term, weights * lines.slope, len(terms))

    def gradient(self, y: Array, line_weights: Array | None = None) -> Array:
        return self.transposed @ self.slopes(y, line_weights)

    @cached_property
    def transposed(self) -> Sparse:
        return self.C.T.tocsr()
