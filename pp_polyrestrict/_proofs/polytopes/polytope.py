"""What every polytope of set-points has: a linear system, and a test of membership that needs no solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import Point
from ..._model.arrays import Indices, Reals, Sparse, scaled, sparse, stacked

_POLYGON_SIDES = 64  # a rating then loses at most 0.12 %
_POLYGON_TOLERANCE = 1e-7  # of a rating. The circle itself is tested too, so this lets nothing infeasible in


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The rows A y <= b. A may leave out columns on the right."""

    A: Sparse
    b: Reals | float
    per_margin: Reals | float = 0.0  # how far b falls for each unit of margin


@dataclass(frozen=True, eq=False)
class Equations:
    """The rows A y = b."""

    A: Sparse
    b: Reals | float = 0.0


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A block of variables that are no set-points."""

    name: str
    numbers: Indices


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A_ub y <= b_ub and A_eq y = b_eq. The first entries of y are the changes in the free set-points, over `scale`."""

    scale: Reals
    A_ub: Sparse
    b_ub: Reals
    per_margin: Reals
    A_eq: Sparse
    b_eq: Reals
    auxiliary: Sequence[Auxiliary]

    @classmethod
    def of(
        cls,
        scale: Reals,
        inequalities: Sequence[Inequalities],
        equations: Sequence[Equations],
        auxiliary: Sequence[Auxiliary],
    ) -> "LinearSystem":
        """The system has these blocks of rows below each other."""
        width = len(scale) + sum(len(block.numbers) for block in auxiliary)
        return cls(
            scale=scale,
            A_ub=stacked([block.A for block in inequalities], width),
            b_ub=np.concatenate([_by_row(block.A, block.b) for block in inequalities]),
            per_margin=np.concatenate([_by_row(block.A, block.per_margin) for block in inequalities]),
            A_eq=stacked([block.A for block in equations], width),
            b_eq=np.concatenate([_by_row(block.A, block.b) for block in equations]),
            auxiliary=auxiliary,
        )

    @property
    def width(self) -> int:
        """The number of variables."""
        return int(self.A_ub.shape[1])


def _by_row(matrix: Sparse, values: Reals | float) -> Reals:
    return np.broadcast_to(np.asarray(values, float), matrix.shape[0])


def variable_blocks(scales: Sequence[Reals]) -> list[Sparse]:
    """Each matrix picks one block of variables out of y, and gives it its true size."""
    whole = sp.diags(np.concatenate(scales), format="csr")
    ends = np.cumsum([0, *map(len, scales)])
    return [whole[ends[k] : ends[k + 1]] for k in range(len(scales))]


@dataclass(frozen=True, eq=False)
class Polytope(ABC):
    """A convex set of set-points around an anchor. Each has a power flow solution within the limits."""

    anchor: Point

    @property
    @abstractmethod
    def system(self) -> LinearSystem:
        """The polytope is the projection of this system's solutions on the set-points."""

    @abstractmethod
    def _keeps_net_limits(self, u: Reals) -> bool:
        """Test the rows that are not the units' own, for set-points within the units' limits."""

    def holds(self, u: Reals) -> bool:
        """Test whether the set-points lie in the polytope, with no solver."""
        problem = self.anchor.problem
        if len(problem.beyond_units(u)):
            return False
        ratings = self._rating_rows
        if (ratings.A @ (u - self.anchor.u) > ratings.b + _POLYGON_TOLERANCE).any():
            return False
        return self._keeps_net_limits(problem.units.project(u))

    def for_margin(self, margin: float) -> "Polytope | None":
        """Another polytope has the limits that this one leaves out, but that a point could come this near to."""
        return None

    @cached_property
    def basis(self) -> Sparse:
        """The change in u for the first entries of y."""
        return scaled(self.anchor.problem.units.basis, columns=self.system.scale)

    @cached_property
    def _rating_rows(self) -> Inequalities:
        """Each rating is a polygon inside its circle, with a corner at the anchor's angle. The rows are on u - û."""
        units = self.anchor.problem.units
        u = self.anchor.u
        unit = np.repeat(units.rated, _POLYGON_SIDES)
        row = np.arange(len(unit))
        angle = np.angle(units.power(u))[unit] + (row + 0.5) * 2 * np.pi / _POLYGON_SIDES
        apothem = units.rating[unit] * np.cos(np.pi / _POLYGON_SIDES)
        on_p = (row, units.layout.p[unit], np.cos(angle) / apothem)
        on_q = (row, units.layout.q[unit], np.sin(angle) / apothem)
        sides = sparse([on_p, on_q], (len(unit), len(u)))
        return Inequalities(sides, 1 - sides @ u)

    def _unit_rows(self, scale: Reals, lower: Reals, upper: Reals) -> list[Inequalities]:
        """These rows keep the first entries of y from `lower` to `upper`, and the units within their ratings.

        They take no margin, so that a unit may stand at a limit of its own.
        """
        identity = sp.identity(len(scale), format="csr")
        has_upper = np.isfinite(upper)
        has_lower = np.isfinite(lower)
        ratings = self._rating_rows
        sides = ratings.A @ scaled(self.anchor.problem.units.basis, columns=scale)
        with np.errstate(invalid="ignore"):
            highest = sides.maximum(0) @ upper + sides.minimum(0) @ lower
        can_bind = ~(highest <= ratings.b)
        return [
            Inequalities(identity[has_upper], upper[has_upper]),
            Inequalities(-identity[has_lower], -lower[has_lower]),
            Inequalities(sides[can_bind], np.asarray(ratings.b)[can_bind]),
        ]

    def _own_limit_rows(self, scale: Reals) -> list[Inequalities]:
        """These rows keep the units within their own limits."""
        units = self.anchor.problem.units
        lower = (units.lower - self.anchor.u)[units.free]
        upper = (units.upper - self.anchor.u)[units.free]
        return self._unit_rows(scale, lower / scale, upper / scale)
