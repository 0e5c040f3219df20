"""A convex cost on the set-points and the state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class Cost:
    """constant + sum over terms t of c2 t^2 + c1 t + the largest of t's lines, with t = on_u u + on_x x + offset."""

    on_u: Sparse
    on_x: Sparse
    offset: Array
    c1: Array
    c2: Array
    constant: float = 0.0
    line_term: Array = field(default_factory=lambda: np.zeros(0, int))
    line_slope: Array = field(default_factory=lambda: np.zeros(0))
    line_intercept: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def distance(cls, target: Array, weight: Array, states: int) -> "Cost":
        """The sum of (weight * (u - target))^2."""
        size = len(target)
        on_u = sp.diags(weight, format="csr")
        return cls(on_u, sp.csr_matrix((size, states)), -weight * target, np.zeros(size), np.ones(size))

    @classmethod
    def linear_in_state(cls, prices: Array, setpoints: int) -> "Cost":
        """The cost prices . x."""
        return cls(sp.csr_matrix((1, setpoints)), sp.csr_matrix(prices), np.zeros(1), np.ones(1), np.zeros(1))

    @cached_property
    def piecewise(self) -> tuple[Array, Array]:
        """The terms that have lines, and for each line its term's position among them."""
        return np.unique(self.line_term, return_inverse=True)

    @cached_property
    def on_state(self) -> Array:
        """Whether each term depends on the state."""
        return np.diff(self.on_x.indptr) > 0

    def terms(self, u: Any, x: Any) -> Any:
        """For arrays or for cvxpy expressions."""
        return self.on_u @ u + self.on_x @ x + self.offset

    def lines(self, terms: Array) -> tuple[Array, Array]:
        """The value of each line, and the largest for each piecewise term."""
        which, position = self.piecewise
        values = self.line_slope * terms[self.line_term] + self.line_intercept
        top = np.full(len(which), -np.inf)
        np.maximum.at(top, position, values)
        return values, top

    def __call__(self, u: Array, x: Array) -> float:
        t = self.terms(u, x)
        return float(self.constant + self.c2 @ t**2 + self.c1 @ t + self.lines(t)[1].sum())

    def slopes(self, terms: Array, line_weights: Array | None = None) -> Array:
        """The marginal cost of each term. At a kink, `line_weights` says how much each line counts."""
        position = self.piecewise[1]
        if line_weights is None:
            values, top = self.lines(terms)
            line_weights = (values == top[position]).astype(float)
        weights = line_weights / np.bincount(position, line_weights)[position]
        return self.c1 + 2 * self.c2 * terms + np.bincount(self.line_term, weights * self.line_slope, len(terms))
