"""The back end: Clarabel, called directly. Its answers are proposals, never proofs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from .._model.arrays import Array, Sparse

Rows = tuple[Sparse, Array]


class Unbounded(Exception):
    """The objective falls without end along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    objective: float
    duals: list[Array]  # for each block of `at_most`


def minimise(
    linear: Array,
    equal: Sequence[Rows],
    at_most: Sequence[Rows],
    cones: Sequence[tuple[Sparse, Array, int]] = (),
    quadratic: Sparse | None = None,
    careful: bool = False,
) -> Solution | None:
    """Minimise linear . x + x' quadratic x / 2. None if no point was found.

    A cone block (A, b, d) puts each d consecutive entries of b + A x in a second-order cone.
    """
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
    P = sp.csc_matrix((len(linear), len(linear))) if quadratic is None else sp.triu(quadratic, format="csc")
    A = sp.vstack([A for A, _ in blocks], format="csr").tocsc()
    A.eliminate_zeros()
    found = clarabel.DefaultSolver(P, linear, A, np.concatenate([b for _, b in blocks]), kinds, settings).solve()
    status, x = str(found.status), np.array(found.x)
    if status == "DualInfeasible":
        raise Unbounded(x)
    if status not in ("Solved", "AlmostSolved", "PrimalInfeasible") and not careful:
        return minimise(linear, equal, at_most, cones, quadratic, careful=True)
    if "Infeasible" in status or not np.isfinite(x).all():
        return None
    duals = np.split(np.array(found.z), np.cumsum([len(b) for _, b in blocks]))
    return Solution(x, found.obj_val, duals[len(equal) : len(equal) + len(at_most)])
