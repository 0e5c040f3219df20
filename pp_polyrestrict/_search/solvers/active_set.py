"""The back end for small dense programs: DAQP's active-set method. Its answers are proposals, never proofs.

DAQP takes linear rows only. Those that bend are linearised, with their curvature priced into the objective, until the
answer settles: sequential quadratic programming.
"""

from dataclasses import dataclass

import daqp
import numpy as np

from ..._model.arrays import Array

_RIDGE = 1e-7  # makes the objective strictly convex, as the method needs. It only holds a step back
_FAR = 1e3  # an answer beyond this may be held by the ridge alone
_ACCURACY = 1e-9
_OF_THE_BEND = 1e-3  # a row may be missed by this share of its bend, which is itself only a model
_MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class DenseProgram:
    """Minimise linear . z + z' quadratic z / 2 from `lower` to `upper`, with rise z + |bend z|^2 <= room."""

    linear: Array
    quadratic: Array
    lower: Array
    upper: Array
    rise: Array
    bend: Array  # complex
    room: Array

    def value(self, z: Array) -> float:
        return float(z @ (self.linear + self.quadratic @ z / 2))


def minimise_dense(program: DenseProgram, prices: Array) -> tuple[Array, Array] | None:
    """The answer and the rows' prices, from a guess at those. None if none was found, for whatever reason."""
    width, rise, bend = len(program.linear), program.rise, program.bend
    quadratic, lower = program.quadratic + _RIDGE * np.eye(width), np.append(program.lower, np.full(len(rise), -np.inf))
    z, bent, duals = np.zeros(width), np.zeros(len(rise), complex), np.append(np.zeros(width), prices)
    for _ in range(_MAX_ROUNDS):
        priced = prices > 0
        root = np.sqrt(2 * prices[priced, None]) * bend[priced]
        curvature = (root.conj().T @ root).real
        slopes = rise + 2 * (bent.conj()[:, None] * bend).real
        upper = np.append(program.upper, program.room + np.abs(bent) ** 2)
        z, _, status, found = daqp.solve(
            quadratic + curvature,
            program.linear - curvature @ z,
            slopes,
            upper,
            lower,
            dual_start=duals,
            primal_tol=_ACCURACY / 10,
            eps_prox=0.0,
        )
        if status != 1 or not np.abs(z).max() < _FAR:
            return None
        duals, before, bent = found["lam"], bent, bend @ z
        prices, squares = duals[width:], np.abs(bent) ** 2
        over = rise @ z + squares - program.room
        error = np.where(priced | (prices > 0), np.maximum(np.abs(bent - before) ** 2, over), over)
        if (error <= _ACCURACY + _OF_THE_BEND * squares).all():
            return z, prices
    return None
