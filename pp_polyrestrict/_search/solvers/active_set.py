"""The back end for small dense programs: DAQP's dual active-set method. Its answers are proposals, never proofs.

DAQP (Arnström, Bemporad and Axehill, 2022) takes linear rows only. So the curved rows are linearised, and their
curvature enters the objective by their multipliers, until the answer settles: sequential quadratic programming.
"""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from ..._model.arrays import Complexes, Reals

_RIDGE = 1e-7  # makes the objective strictly convex, as the method needs. It only holds a step back
_FAR = 1e3  # an answer beyond this may be held by the ridge alone
_ACCURACY = 1e-9
_CURVATURE_ACCURACY = 1e-3  # a row may be missed by this share of its second-order term, which is itself only a model
_MOST_ROUNDS = 20
_OPTIMAL = 1  # DAQP's exit flag


@dataclass(frozen=True, eq=False)
class DenseProgram:
    """Minimise linear . z + z' quadratic z / 2 from `lower` to `upper`, with jacobian z + |curvature z|^2 <= slack."""

    linear: Reals
    quadratic: Reals
    lower: Reals
    upper: Reals
    jacobian: Reals
    curvature: Complexes
    slack: Reals

    def value(self, z: Reals) -> float:
        return float(z @ (self.linear + self.quadratic @ z / 2))


class DenseSolution(NamedTuple):
    z: Reals
    multipliers: Reals  # of the rows


def minimise_dense(program: DenseProgram, multipliers: Reals) -> DenseSolution | None:
    """Solve from a guess at the rows' multipliers. Return None if no answer was found, for whatever reason."""
    width = len(program.linear)
    rows = len(program.slack)
    quadratic = program.quadratic + _RIDGE * np.eye(width)
    # DAQP takes the bounds on the variables and on the rows in one vector, and likewise their multipliers.
    lower = np.append(program.lower, np.full(rows, -np.inf))
    duals = np.append(np.zeros(width), multipliers)

    z = np.zeros(width)
    c = np.zeros(rows, complex)  # curvature z, at which the rows are linearised
    for _ in range(_MOST_ROUNDS):
        was_active = multipliers > 0
        root = np.sqrt(2 * multipliers[was_active, None]) * program.curvature[was_active]
        row_hessian = (root.conj().T @ root).real
        tangents = program.jacobian + 2 * (c.conj()[:, None] * program.curvature).real
        upper = np.append(program.upper, program.slack + np.abs(c) ** 2)
        z, _, status, details = daqp.solve(
            quadratic + row_hessian,
            program.linear - row_hessian @ z,
            tangents,
            upper,
            lower,
            dual_start=duals,
            primal_tol=_ACCURACY / 10,
            eps_prox=0.0,
        )
        if status != _OPTIMAL or not np.abs(z).max() < _FAR:
            return None
        duals = details["lam"]
        multipliers = duals[width:]

        last_c = c
        c = program.curvature @ z
        second_order = np.abs(c) ** 2
        excess = program.jacobian @ z + second_order - program.slack
        linearisation_error = np.abs(c - last_c) ** 2
        error = np.where(was_active | (multipliers > 0), np.maximum(linearisation_error, excess), excess)
        if (error <= _ACCURACY + _CURVATURE_ACCURACY * second_order).all():
            return DenseSolution(z, multipliers)
    return None
