"""What uncertain demand adds to the limit rows at a probe, on a net where a proof at each probe would take too long.

The proof at the origin says it there. Elsewhere it is taken to change as its first order does. Nothing here is a proof.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Indices, Reals, Sparse, take
from ..._model.limits import LimitKind, Limits
from ..._proofs import estimated_excess

_FEW_ROWS = 2000  # up to this many, a proof takes about as long as a power flow and its slopes
_CELLS = 200_000  # rows times quantities in one array


class RowTangents(NamedTuple):
    """Some rows, each at a point."""

    excess: Reals  # at the worst demand
    slopes: Reals  # rows by units


def modulus_rows(limits: Limits) -> Indices:
    """The rows that limit the modulus of a phasor which may pass through zero. They lead with its square."""
    return np.flatnonzero(np.isin(limits.kind, (LimitKind.LOADING, LimitKind.UNBALANCE)))


def modulus_spread(origin: Point, rows: Indices) -> Reals:
    """What uncertain demand adds to the modulus in each of those rows. It is about the same all over a box."""
    leading = origin.problem.limits.leading
    square = origin.y[leading.entry[rows]]
    added = np.maximum(estimated_excess(origin) - origin.values, 0.0)[rows] / leading.coefficient[rows]
    return np.sqrt(square + added) - np.sqrt(square)


@dataclass(frozen=True, eq=False)
class Spread:
    """For the points of any box around an origin, whose units move along these directions."""

    origin: Point
    directions: Sparse
    _beyond_first_order: dict[int, float] = field(default_factory=dict, init=False)  # at the origin, by row

    @classmethod
    def of(cls, origin: Point, directions: Sparse) -> "Spread | None":
        """None where each probe had better have its proof."""
        problem = origin.problem
        is_dear = len(problem.limits) > _FEW_ROWS and not origin.formulation.solves_in_arrays
        is_plain = not (problem.has_controllers or problem.voltage_spread.any())
        return cls(origin, directions) if problem.uncertain is not None and is_dear and is_plain else None

    def rough_excess(self, point: Point) -> Reals:
        """Of all rows, which will do to choose those that are linearised."""
        rows, per_modulus = self._growth
        entry = self.origin.problem.limits.leading.entry[rows]
        excess = point.values + self._at_origin
        excess[rows] += per_modulus * (np.sqrt(point.y[entry]) - np.sqrt(self.origin.y[entry]))
        return excess

    def linearise(self, point: Point, rows: Indices) -> RowTangents:
        """The one adjoint of each row gives both its slopes and the first order of its spread."""
        known = self._beyond_first_order
        new = np.setdiff1d(rows, np.fromiter(known, int))
        beyond = estimated_excess(self.origin)[new] - self._first_order(self.origin, new).excess
        known.update(zip(new.tolist(), beyond.tolist(), strict=True))
        excess, slopes = self._first_order(point, rows)
        return RowTangents(excess + [known[row] for row in rows.tolist()], slopes)

    @cached_property
    def _at_origin(self) -> Reals:
        return estimated_excess(self.origin) - self.origin.values

    @cached_property
    def _growth(self) -> tuple[Indices, Reals]:
        """The rows c |M|^2, and the 2 c s by which a spread s of |M| adds more to them for each unit of |M|."""
        limits = self.origin.problem.limits
        rows = modulus_rows(limits)
        return rows, 2 * limits.leading.coefficient[rows] * modulus_spread(self.origin, rows)

    @cached_property
    def _drawn(self) -> Sparse:
        """The demand at each port, in a row for each direction."""
        return (self.origin.problem.units.demand @ self.directions).T.tocsr()

    def _first_order(self, point: Point, rows: Indices) -> RowTangents:
        problem = point.problem
        uncertain = problem.uncertain
        assert uncertain is not None
        excess = point.values[rows]
        slopes = (take(problem.limits_on_setpoints, rows) @ self.directions).toarray()
        batch_size = max(_CELLS // len(point.y), 1)
        for first in range(0, len(rows), batch_size):
            batch = slice(first, first + batch_size)
            by_demand, _ = point.sensitivities(take(problem.limits.C, rows[batch]).toarray().T)
            slopes[batch] += (self._drawn @ by_demand.conj()).real.T
            excess[batch] += (uncertain.centre @ by_demand.conj()).real
            excess[batch] += uncertain.radius.real @ np.abs(by_demand.real)
            excess[batch] += uncertain.radius.imag @ np.abs(by_demand.imag)
        return RowTangents(excess, slopes)
