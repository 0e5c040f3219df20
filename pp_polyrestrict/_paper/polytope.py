"""The paper's polytope on the set-points."""

import numpy as np
import scipy.sparse as sp

from .._equations.interface import Point
from .._model.arrays import Array, Sparse, scaled
from .._model.limits import TOLERANCE
from .._proofs import feasible_point
from .._proofs.polytope import Polytope, assemble, own_limit_rows, scaled_basis, variables, within_units
from .restriction import PaperModel, split


def published(anchor: Point, model: PaperModel, A_ub: Array, b_ub: Array) -> Polytope:
    """The paper's A_ub s~ <= b_ub, tied to the set-points. It knows no limits, so the box test applies too."""
    problem, scale = anchor.problem, anchor.problem.flow_scale[model.nodes]
    y, pc, qc, pg, qg = variables([np.ones(len(problem.units.free)), *[scale] * 4])
    du, s_tilde = scaled_basis(anchor) @ y, sp.vstack([pc, qc, pg, qg], format="csr")
    change, load, unit_rows = model.of_setpoints @ du, model.load(anchor.u), own_limit_rows(anchor)
    equal: list[tuple[Sparse, Array | float]] = [
        (scaled(pc - pg - change.real, 1 / scale), load.real / scale),
        (scaled(qc - qg - change.imag, 1 / scale), load.imag / scale),
    ]
    at_most: list[tuple[Sparse, Array | float, bool]] = [
        (sp.csr_matrix(A_ub) @ s_tilde, b_ub, True),
        (unit_rows[0] @ du, unit_rows[1], True),
        (scaled(-s_tilde, np.tile(1 / scale, 4)), 0.0, False),
    ]

    def holds(u: Array) -> bool:
        inside = within_units(anchor, unit_rows, u) and (A_ub @ split(model.load(u)) <= b_ub + TOLERANCE).all()
        return bool(inside) and feasible_point(anchor.formulation, u, anchor) is not None

    return assemble(anchor, at_most, equal, [(name, model.nodes) for name in ("pc", "qc", "pg", "qg")], holds)
