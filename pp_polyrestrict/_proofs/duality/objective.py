"""What a relaxation minimises, as rows on its variables."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Indices, Reals, sparse
from .affine import Affine
from .relaxation import Relaxation


@dataclass(frozen=True, eq=False)
class Objective:
    """constant + linear . x + curvature . x^2 + |squares(x)|^2 + the largest of `lines` on each curve."""

    constant: float
    linear: Reals
    curvature: Reals
    squares: Affine
    lines: Affine
    curve: Indices  # of each line. They are numbered from 0, with no gap

    @classmethod
    def of_prices(cls, linear: Reals) -> "Objective":
        nothing = Affine.linear(sparse([], (0, len(linear))))
        return cls(0.0, linear, np.zeros(len(linear)), nothing, nothing, np.zeros(0, int))

    @classmethod
    def zero(cls, relaxation: Relaxation) -> "Objective":
        """A bound above zero on this objective says that no point is feasible."""
        return cls.of_prices(np.zeros(relaxation.variables.size))

    @classmethod
    def cost(cls, relaxation: Relaxation) -> "Objective":
        """This is the problem's cost. The square of one set-point becomes `curvature`, which needs no bound on it."""
        cost = relaxation.problem.cost
        terms = relaxation.quantities.mapped(cost.C).plus(cost.offset)
        terms.matrix.eliminate_zeros()
        on_setpoints = np.diff(terms.matrix[:, relaxation.variables.u].indptr)
        single = (np.diff(terms.matrix.indptr) == 1) & (on_setpoints == 1)
        expanded = np.where(single, cost.c2, 0.0)
        kept = np.flatnonzero(~single & (cost.c2 > 0))
        return cls(
            constant=float(cost.constant + cost.c1 @ terms.offset + expanded @ terms.offset**2),
            linear=(cost.c1 + 2 * expanded * terms.offset) @ terms.matrix,
            curvature=expanded @ terms.matrix.power(2),
            squares=terms[kept].times(np.sqrt(cost.c2[kept])),
            lines=terms[cost.lines.term].times(cost.lines.slope).plus(cost.lines.intercept),
            curve=cost.lines.curve,
        )

    @property
    def curves(self) -> int:
        return int(self.curve.max(initial=-1)) + 1
