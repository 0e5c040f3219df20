"""A convex cost on the quantities."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .arrays import Indices, Reals, Sparse, picking, sparse, stacked


class LineValues(NamedTuple):
    of_lines: Reals
    of_curves: Reals


@dataclass(frozen=True, eq=False)
class Lines:
    """Piecewise linear costs. Each curve costs the largest of its lines, slope * term + intercept."""

    curve: Indices = field(default_factory=lambda: np.zeros(0, int))  # numbered from 0, with no gap
    term: Indices = field(default_factory=lambda: np.zeros(0, int))
    slope: Reals = field(default_factory=lambda: np.zeros(0))
    intercept: Reals = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.term)

    @cached_property
    def curves(self) -> int:
        return int(self.curve.max(initial=-1)) + 1

    def at(self, terms: Reals) -> LineValues:
        of_lines = self.slope * terms[self.term] + self.intercept
        of_curves = np.full(self.curves, -np.inf)
        np.maximum.at(of_curves, self.curve, of_lines)
        return LineValues(of_lines, of_curves)


@dataclass(frozen=True, eq=False)
class Cost:
    """constant + c1 . t + c2 . t^2 + the curves of `lines`, for the terms t = C y + offset."""

    C: Sparse
    offset: Reals
    c1: Reals
    c2: Reals
    constant: float = 0.0
    lines: Lines = field(default_factory=Lines)

    @classmethod
    def distance(cls, entries: Indices, target: Reals, weight: Reals, size: int) -> "Cost":
        """The sum of (weight * (y[entries] - target))^2."""
        count = len(target)
        return cls(picking(entries, size, weight), offset=-weight * target, c1=np.zeros(count), c2=np.ones(count))

    @classmethod
    def linear(cls, prices: Reals) -> "Cost":
        """The cost prices . y."""
        priced = np.flatnonzero(prices)
        C = sparse([(0, priced, prices[priced])], (1, len(prices)))
        return cls(C, offset=np.zeros(1), c1=np.ones(1), c2=np.zeros(1))

    @classmethod
    def largest(cls, C: Sparse, slope: float) -> "Cost":
        """The largest of slope * (C y). That is one curve, with a line for each row."""
        count = C.shape[0]
        zeros = np.zeros(count)
        lines = Lines(curve=np.zeros(count, int), term=np.arange(count), slope=np.full(count, slope), intercept=zeros)
        return cls(C, offset=zeros, c1=zeros, c2=zeros, lines=lines)

    @classmethod
    def none(cls, size: int) -> "Cost":
        """The cost that has no terms."""
        return cls(picking(np.zeros(0, int), size), offset=np.zeros(0), c1=np.zeros(0), c2=np.zeros(0))

    def __add__(self, other: "Cost") -> "Cost":
        lines = Lines(
            curve=np.append(self.lines.curve, self.lines.curves + other.lines.curve),
            term=np.append(self.lines.term, len(self.offset) + other.lines.term),
            slope=np.append(self.lines.slope, other.lines.slope),
            intercept=np.append(self.lines.intercept, other.lines.intercept),
        )
        return Cost(
            C=stacked([self.C, other.C], self.C.shape[1]),
            offset=np.append(self.offset, other.offset),
            c1=np.append(self.c1, other.c1),
            c2=np.append(self.c2, other.c2),
            constant=self.constant + other.constant,
            lines=lines,
        )

    def terms(self, y: Any) -> Any:
        """The terms, for an array or a cvxpy expression."""
        return self.C @ y + self.offset

    def __call__(self, y: Reals) -> float:
        t = self.terms(y)
        return float(self.constant + self.c2 @ t**2 + self.c1 @ t + self.lines.at(t).of_curves.sum())

    def slopes(self, y: Reals, line_weights: Reals | None = None) -> Reals:
        """The marginal cost of each term. At a kink, `line_weights` says how much each line counts."""
        terms = self.terms(y)
        lines = self.lines
        polynomial = self.c1 + 2 * self.c2 * terms
        if not len(lines):
            return polynomial
        if line_weights is None:
            values = lines.at(terms)
            line_weights = (values.of_lines == values.of_curves[lines.curve]).astype(float)
        share = line_weights / np.bincount(lines.curve, line_weights)[lines.curve]
        return polynomial + np.bincount(lines.term, share * lines.slope, len(terms))

    def gradient(self, y: Reals, line_weights: Reals | None = None) -> Reals:
        return self.transposed @ self.slopes(y, line_weights)

    @cached_property
    def transposed(self) -> Sparse:
        return self.C.T.tocsr()
