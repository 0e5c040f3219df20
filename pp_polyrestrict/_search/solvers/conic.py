"""The back end: Clarabel, called directly. Its answers are proposals, never proofs."""

from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Array, Cones, Rows, Sparse, row_of_entries, sparse, stacked
from ..._model.problem import Unbounded


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise linear . z + z' quadratic z / 2. A matrix may leave out columns on the right."""

    linear: Array
    equal: list[Rows]
    at_most: list[Rows]
    cones: list[Cones] = field(default_factory=list)
    quadratic: Sparse | None = None
    scaled: bool = False  # whether it is better off without the solver's own scaling


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    objective: float
    duals: list[Array]  # for each block of `at_most`
    cone_duals: list[Array]  # for each block of `cones`, with a row for each cone


def minimise(program: Program, careful: bool = False) -> Solution | None:
    """None if no point was found. Raises Unbounded with a direction in z."""
    width, (equal, at_most, cones) = len(program.linear), (program.equal, program.at_most, program.cones)
    kinds: list[Any] = [
        clarabel.ZeroConeT(sum(len(b) for _, b in equal)),
        clarabel.NonnegativeConeT(sum(len(b) for _, b in at_most)),
    ]
    for _, b, size in cones:
        kinds += [clarabel.SecondOrderConeT(size)] * (len(b) // size)
    blocks = [*equal, *at_most, *((-A, b) for A, b, _ in cones)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = careful
    settings.equilibrate_enable = careful or not program.scaled
    A = stacked([A for A, _ in blocks], width).tocsc()
    A.eliminate_zeros()
    P, b = _upper_triangle(program.quadratic, width), np.concatenate([b for _, b in blocks])
    found = clarabel.DefaultSolver(P, program.linear, A, b, kinds, settings).solve()
    status, x = str(found.status), np.array(found.x)
    if status == "DualInfeasible":
        raise Unbounded(x)
    if status not in ("Solved", "AlmostSolved", "PrimalInfeasible") and not careful:
        return minimise(program, careful=True)
    if "Infeasible" in status or not np.isfinite(x).all():
        return None
    duals = np.split(np.array(found.z), np.cumsum([len(b) for _, b in blocks]))[len(equal) :]
    of_cones = [z.reshape(-1, size) for z, (_, _, size) in zip(duals[len(at_most) :], cones, strict=False)]
    return Solution(x, found.obj_val, duals[: len(at_most)], of_cones)


def _upper_triangle(matrix: Sparse | None, width: int) -> sp.csc_matrix:
    if matrix is None:
        return sp.csc_matrix((width, width))
    # The matrix is symmetric, so the rows of its lower triangle are the columns of its upper one.
    major, minor = row_of_entries(matrix), matrix.indices
    lower = minor <= major
    return sparse([(major[lower], minor[lower], matrix.data[lower])], (width, width)).T
