"""The back end for sparse programs: Clarabel's interior-point method. Its answers are proposals, never proofs."""

from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Cones, Reals, Rows, Sparse, row_of_entries, sparse, stacked
from ..._model.problem import Unbounded

_CLEAR_VERDICTS = ("Solved", "AlmostSolved", "PrimalInfeasible")  # any other is worth a second, careful try


@dataclass(frozen=True, eq=False)
class Solution:
    x: Reals
    objective: float
    duals: list[Reals]  # for each block of `at_most`
    cone_duals: list[Reals]  # for each block of `cones`, with a row for each cone
    equal_duals: list[Reals]  # for each block of `equal`


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise linear . x + x' quadratic x / 2. A matrix may leave out columns on the right."""

    linear: Reals
    equal: list[Rows]
    at_most: list[Rows]
    cones: list[Cones] = field(default_factory=list)
    quadratic: Sparse | None = None
    scaled: bool = False  # whether it is better off without the solver's own scaling

    def lagrangian_gradient(self, found: Solution) -> Reals:
        """Return the Lagrangian's gradient. At a variable that was held fixed, it is the slope of the optimum."""
        gradient = self.linear.copy()
        if self.quadratic is not None:
            size = self.quadratic.shape[0]
            gradient[:size] += self.quadratic @ found.x[:size]
        A = stacked([block[0] for block in (*self.equal, *self.at_most, *self.cones)], len(gradient))
        duals = np.concatenate([*found.equal_duals, *found.duals, *(-dual.ravel() for dual in found.cone_duals)])
        return gradient + duals @ A


def minimise(program: Program, careful: bool = False) -> Solution | None:
    """Return None if no point was found. Raise Unbounded with a direction in x."""
    # Clarabel's form is  A x + s = b,  with s in a product of cones.
    blocks = [*program.equal, *program.at_most, *((-A, b) for A, b, _ in program.cones)]
    width = len(program.linear)
    A = stacked([A for A, _ in blocks], width).tocsc()
    A.eliminate_zeros()
    b = np.concatenate([b for _, b in blocks])
    P = _upper_triangle(program.quadratic, width)
    found = clarabel.DefaultSolver(P, program.linear, A, b, _cones(program), _settings(program, careful)).solve()

    status = str(found.status)
    x = np.array(found.x)
    if status == "DualInfeasible":
        raise Unbounded(x)
    if status not in _CLEAR_VERDICTS and not careful:
        return minimise(program, careful=True)
    if "Infeasible" in status or not np.isfinite(x).all():
        return None

    duals = iter(np.split(np.array(found.z), np.cumsum([len(b) for _, b in blocks])))
    equal_duals = [next(duals) for _ in program.equal]
    at_most_duals = [next(duals) for _ in program.at_most]
    cone_duals = [next(duals).reshape(-1, size) for _, _, size in program.cones]
    return Solution(x, found.obj_val, at_most_duals, cone_duals, equal_duals)


def _cones(program: Program) -> list[Any]:
    cones = [
        clarabel.ZeroConeT(sum(len(b) for _, b in program.equal)),
        clarabel.NonnegativeConeT(sum(len(b) for _, b in program.at_most)),
    ]
    for _, b, size in program.cones:
        cones += [clarabel.SecondOrderConeT(size)] * (len(b) // size)
    return cones


def _settings(program: Program, careful: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = careful
    settings.equilibrate_enable = careful or not program.scaled
    return settings


def _upper_triangle(matrix: Sparse | None, width: int) -> sp.csc_matrix:
    if matrix is None:
        return sp.csc_matrix((width, width))
    # The matrix is symmetric, so the rows of its lower triangle are the columns of its upper one.
    row = row_of_entries(matrix)
    column = matrix.indices
    lower = column <= row
    return sparse([(row[lower], column[lower], matrix.data[lower])], (width, width)).T
