"""The limits in the form that every feasible point satisfies, and the ranges that they give single quantities."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE, Limits
from ..._model.problem import Problem

# A point counts as feasible while its nominal power flow passes no row by more than this.
_ALLOWED_EXCESS = 2 * TOLERANCE


@dataclass(frozen=True, eq=False)
class Box:
    """Each entry lies from `lower` to `upper`. Either end may be infinite."""

    lower: Reals
    upper: Reals

    @property
    def magnitude(self) -> Reals:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))


def outer_bound(limits: Limits) -> Reals:
    """Every feasible point has C y <= this: inequality (L).

    The rows of a rating are a polygon inside its circle. Moved out by their `inner_margin`, they lie around it.
    """
    return limits.bound + limits.inner_margin + _ALLOWED_EXCESS


def quantity_ranges(problem: Problem) -> Box:
    """The box on y comes from the units' own limits, and from those rows of (L) that have a single entry."""
    at = problem.quantities
    units = problem.units
    lower = np.full(at.size, -np.inf)
    upper = np.full(at.size, np.inf)
    lower[at.v] = 0.0
    lower[at.l] = 0.0
    lower[at.u] = units.lower
    upper[at.u] = units.upper

    held = at.v[problem.network.held]
    lower[held] = units.lower[units.layout.held]
    upper[held] = units.upper[units.layout.held]

    C = problem.limits.C
    rows = np.flatnonzero(np.diff(C.indptr) == 1)
    rows = rows[C.data[C.indptr[rows]] != 0]
    entry = C.indices[C.indptr[rows]]
    coefficient = C.data[C.indptr[rows]]
    end = outer_bound(problem.limits)[rows] / coefficient
    np.minimum.at(upper, entry[coefficient > 0], end[coefficient > 0])
    np.maximum.at(lower, entry[coefficient < 0], end[coefficient < 0])
    return Box(lower, upper)
