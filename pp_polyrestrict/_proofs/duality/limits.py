"""The limits in the form that every feasible point satisfies, and the ranges that they give single quantities."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Mask, Reals, sum_at
from ..._model.curve import Interval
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


def holds_voltage(problem: Problem) -> Mask:
    """Whether each held port holds its voltage whatever Q that takes."""
    reactive = problem.reactive_range or Interval.unlimited(len(problem.network.held))
    return np.isinf(reactive.low) & np.isinf(reactive.high)


def droop_range(problem: Problem) -> Interval:
    """The reactive power that the Q(U) curves at each bus can draw, at any voltage and any set-points."""
    units = problem.units
    low = np.zeros(len(problem.network))
    high = np.zeros(len(problem.network))
    for droops in problem.droops:
        terms = droops.on_setpoints.tocoo()
        ends = product(terms.data, np.array([units.lower[terms.col], units.upper[terms.col]]))
        least_size = droops.size + sum_at(terms.row, ends.min(axis=0), len(droops))
        most_size = droops.size + sum_at(terms.row, ends.max(axis=0), len(droops))
        values = np.array([droops.curve.y.min(), droops.curve.y.max()])[:, None]
        corners = np.vstack([product(values, least_size), product(values, most_size)])
        low += sum_at(droops.port, corners.min(axis=0), len(low))
        high += sum_at(droops.port, corners.max(axis=0), len(high))
    return Interval(low, high)


def product(a: Reals, b: Reals) -> Reals:
    """This is a b, with zero times infinity as zero: a term that is absent adds nothing, however large its variable."""
    return np.multiply(a, b, out=np.zeros(np.broadcast(a, b).shape), where=(a != 0) & (b != 0))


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

    is_held = holds_voltage(problem)
    held = at.v[problem.network.held[is_held]]
    lower[held] = units.lower[units.layout.held[is_held]]
    upper[held] = units.upper[units.layout.held[is_held]]

    C = problem.limits.C
    rows = np.flatnonzero(np.diff(C.indptr) == 1)
    rows = rows[C.data[C.indptr[rows]] != 0]
    entry = C.indices[C.indptr[rows]]
    coefficient = C.data[C.indptr[rows]]
    end = outer_bound(problem.limits)[rows] / coefficient
    np.minimum.at(upper, entry[coefficient > 0], end[coefficient > 0])
    np.maximum.at(lower, entry[coefficient < 0], end[coefficient < 0])
    return Box(lower, upper)
