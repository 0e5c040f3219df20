"""A polytope of set-points as a linear system, and the parts that every formulation builds it from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._equations.interface import Point
from .._model.arrays import Array, Sparse, scaled, sparse

KNOTS = np.concatenate([[0.0], 2.0 ** np.arange(-8, 1)])  # a square is bounded by its chords between these, times tau
_POLYGON_SIDES = 64


@dataclass(frozen=True, eq=False)
class Polytope:
    """A_ub y <= b_ub and A_eq y = b_eq. The first entries of y are changes in the free set-points, over their scale.

    `holds` tests set-points with no solver. `guarded` marks the rows where a solver's error could make it fail.
    """

    anchor: Point
    A_ub: Sparse
    b_ub: Array
    A_eq: Sparse
    b_eq: Array
    guarded: Array
    auxiliary: list[tuple[str, Array]]  # the name and the nodes of each further block of y
    holds: Callable[[Array], bool]

    @property
    def basis(self) -> Sparse:
        """The change in u for the first entries of y."""
        return scaled_basis(self.anchor)


def scaled_basis(anchor: Point) -> Sparse:
    units = anchor.problem.units
    return scaled(units.basis, columns=anchor.problem.unit_scale[units.free])


def variables(scales: list[Array]) -> list[Sparse]:
    """For each block of y, the matrix that picks it out and gives it its true size."""
    whole = sp.diags(np.concatenate(scales), format="csr")
    ends = np.cumsum([0, *map(len, scales)])
    return [whole[ends[k] : ends[k + 1]] for k in range(len(scales))]


def own_limit_rows(anchor: Point) -> tuple[Sparse, Array]:
    """The units' own limits as rows on a change in u. A rating is a polygon with a corner at the anchor's angle."""
    problem, u = anchor.problem, anchor.u
    units, free = problem.units, problem.units.free
    pick = sparse([(np.arange(len(free)), free, 1 / problem.unit_scale[free])], (len(free), len(u)))
    k = np.repeat(units.rated, _POLYGON_SIDES)
    row = np.arange(len(k))
    angle = np.angle(units.power(u))[k] + (row + 0.5) * 2 * np.pi / _POLYGON_SIDES
    apothem = units.rating[k] * np.cos(np.pi / _POLYGON_SIDES)
    sides = sparse(
        [(row, k, np.cos(angle) / apothem), (row, len(units) + k, np.sin(angle) / apothem)], (len(k), len(u))
    )
    room = np.concatenate([pick @ (units.upper - u), pick @ (u - units.lower), 1 - sides @ u])
    finite = np.isfinite(room)
    size = np.maximum(room[finite], 1.0)
    return scaled(sp.vstack([pick, -pick, sides], format="csr")[finite], 1 / size), room[finite] / size


def within_units(anchor: Point, rows: tuple[Sparse, Array], u: Array) -> bool:
    return not len(anchor.problem.beyond_units(u)) and bool((rows[0] @ (u - anchor.u) <= rows[1] + 1e-7).all())


def assemble(
    anchor: Point,
    at_most: list[tuple[Sparse, Array | float, bool]],
    equal: list[tuple[Sparse, Array | float]],
    auxiliary: list[tuple[str, Array]],
    holds: Callable[[Array], bool],
) -> Polytope:
    A_ub, A_eq = (sp.vstack([block[0] for block in blocks], format="csr") for blocks in (at_most, equal))
    b_ub, b_eq = (
        np.concatenate([np.broadcast_to(block[1], block[0].shape[0]) for block in blocks])
        for blocks in (at_most, equal)
    )
    guarded = np.concatenate([np.full(A.shape[0], guard) for A, _, guard in at_most])
    return Polytope(anchor, A_ub, b_ub, A_eq, b_eq, guarded, auxiliary, holds)
