"""Solve a conic program with some of its variables given."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Array, Sparse, widened
from .conic import Program, Solution, minimise


def minimise_with(program: Program, columns: Array, values: Array) -> tuple[Solution, Array] | None:
    """The solution in all the variables, and the optimum's slope by each. No equality may hold a given variable."""
    width = len(program.linear)
    x, free = np.zeros(width), np.setdiff1d(np.arange(width), columns)
    x[columns] = values
    quadratic = (
        sp.csr_matrix((width, width)) if program.quadratic is None else sp.csr_matrix(program.quadratic, copy=True)
    )
    quadratic.resize(width, width)

    def rest(A: Sparse) -> Sparse:
        return widened(A, width)[:, free]

    found = minimise(
        Program(
            (program.linear + quadratic @ x)[free],
            [(rest(A), b) for A, b in program.equal],
            [(rest(A), b - widened(A, width) @ x) for A, b in program.at_most],
            [(rest(A), b + widened(A, width) @ x, size) for A, b, size in program.cones],
            quadratic[free][:, free],
        )
    )
    if found is None or not np.isfinite(found.objective):
        return None
    x[free] = found.x
    slopes = program.linear + quadratic @ x
    for (A, _), dual in zip(program.at_most, found.duals, strict=True):
        slopes += dual @ widened(A, width)
    for (A, _, _), dual in zip(program.cones, found.cone_duals, strict=True):
        slopes -= dual.ravel() @ widened(A, width)
    return replace(found, x=x, objective=float((program.linear + quadratic @ x / 2) @ x)), slopes
