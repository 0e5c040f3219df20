"""Clarabel, asked for a dual point of a given accuracy. Its answers are proposals, never proofs."""

from dataclasses import dataclass
from typing import Any, Literal

import clarabel
import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Reals, Sparse

Verdict = Literal["solved", "infeasible", "unbounded", "failed"]

_VERDICTS: dict[str, Verdict] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise linear . x + x' quadratic x / 2, with b - A x zero, then not negative, then in second-order cones."""

    quadratic: Sparse
    linear: Reals
    A: Sparse
    b: Reals
    equations: int
    inequalities: int
    cone_sizes: list[int]


@dataclass(frozen=True, eq=False)
class PrimalDual:
    verdict: Verdict
    x: Reals
    z: Reals  # a multiplier for each row. For an infeasible program they are a ray


def solve_primal_dual(form: StandardForm, accuracy: float) -> PrimalDual:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = accuracy
    settings.tol_gap_rel = accuracy
    settings.tol_feas = accuracy
    cones: list[Any] = [clarabel.ZeroConeT(form.equations), clarabel.NonnegativeConeT(form.inequalities)]
    cones += [clarabel.SecondOrderConeT(size) for size in form.cone_sizes]
    A = form.A.tocsc()
    A.eliminate_zeros()
    found = clarabel.DefaultSolver(
        sp.triu(form.quadratic, format="csc"), form.linear, A, form.b, cones, settings
    ).solve()
    return PrimalDual(_VERDICTS.get(str(found.status), "failed"), np.array(found.x), np.array(found.z))
