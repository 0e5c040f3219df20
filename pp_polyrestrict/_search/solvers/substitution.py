"""Take variables out of a conic program: those that its equations determine, and those that are fixed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._model.arrays import Indices, Reals, Rows, Sparse, csr, sparse, stacked
from ..._model.problem import Unbounded
from .conic import Program, Solution, minimise

# The independent variables of one part make a dense block of the program, whose work grows with their cube.
_MOST_IN_A_PART = 40
_ROUNDING = 1e-9  # a row with no variable left holds if its bound is above minus this


@dataclass(frozen=True, eq=False)
class Substitution:
    """x = basis @ r + offset, for the variables x of a program and the fewer variables r that the solver gets."""

    basis: Sparse
    offset: Reals

    @classmethod
    def of(cls, width: int, response: Sparse | None, fixed: Indices, values: Reals) -> "Substitution":
        """The first variables follow by `response`, if there is one. Of the others, those at `fixed` have `values`."""
        if response is None:
            response = sparse([], (0, 0))
        first, independent = response.shape
        is_kept = np.ones(width, bool)
        is_kept[fixed] = False
        kept = np.flatnonzero(is_kept[first:])
        columns = independent + len(kept)
        others = sparse([(kept, np.arange(independent, columns), 1.0)], (width - first, columns))

        offset = np.zeros(width)
        offset[fixed] = values
        return cls(stacked([response, others], columns), offset)

    def minimise(self, program: Program) -> Solution | None:
        """Do as `conic.minimise`. The solution and an unbounded direction are in all the program's variables."""
        quadratic = squared_up(program.quadratic, len(self.offset))
        transposed = self.basis.T.tocsr()
        reduced = Program(
            linear=transposed @ (program.linear + quadratic @ self.offset),
            equal=[self._rows(program.equal)],
            at_most=[_ease_empty_rows(*self._rows(program.at_most))],
            cones=[(*self._rows([(A, b)], side=1.0), size) for A, b, size in program.cones],
            quadratic=transposed @ (quadratic @ self.basis),
        )
        try:
            found = minimise(reduced)
        except Unbounded as ray:
            raise Unbounded(self.basis @ ray.direction) from None
        if found is None or not np.isfinite(found.objective):
            return None
        x = self.basis @ found.x + self.offset
        return Solution(
            x=x,
            objective=float((program.linear + quadratic @ x / 2) @ x),
            duals=_split(found.duals[0], program.at_most),
            cone_duals=found.cone_duals,
            equal_duals=_split(found.equal_duals[0], program.equal),
        )

    def _rows(self, blocks: Sequence[Rows], side: float = -1.0) -> Rows:
        """Substitute in all these rows at once. Their constant b stands opposite A x, or beside it for a side of 1."""
        if not blocks:
            return sparse([], (0, self.basis.shape[1])), np.zeros(0)
        A = stacked([A for A, _ in blocks], len(self.offset))
        b = np.concatenate([b for _, b in blocks])
        return A @ self.basis, b + side * (A @ self.offset)


def _split(duals: Reals, blocks: Sequence[Rows]) -> list[Reals]:
    return np.split(duals, np.cumsum([len(b) for _, b in blocks], dtype=int))[:-1]


def _ease_empty_rows(A: Sparse, b: Reals) -> Rows:
    """Give an interior to the inequalities that hold and have no variable left. Their multipliers are then 0."""
    holds_anyway = (np.diff(A.indptr) == 0) & (b >= -_ROUNDING)
    return A, np.where(holds_anyway, 1.0, b)


def squared_up(symmetric: Sparse | None, width: int) -> Sparse:
    """Return a symmetric matrix with empty rows and columns added. None stands for zero."""
    if symmetric is None:
        return sparse([], (width, width))
    starts = np.pad(symmetric.indptr, (0, width - symmetric.shape[0]), mode="edge")
    return csr(symmetric.data, symmetric.indices, starts, (width, width))


def state_response(equations: Sequence[Rows], independent: int, width: int) -> Sparse | None:
    """Solve homogeneous equations for all their variables, as rows on the first `independent` ones.

    The variables fall into parts that share no equation, so one right-hand side serves one independent variable of each
    part (Curtis, Powell and Reid, 1974). Return None if a part has too many, or the equations are singular.
    """
    A = stacked([rows for rows, _ in equations], width)
    part = _parts(A)
    own_part = part[:independent]

    # Number the independent variables within each part. That is the right-hand side which serves each.
    order = np.argsort(own_part, kind="stable")
    slot = np.empty(independent, int)
    slot[order] = np.arange(independent) - np.searchsorted(own_part[order], own_part[order])
    slots = slot.max(initial=-1) + 1
    if not 0 < slots <= _MOST_IN_A_PART:
        return None

    A = A.tocsc()
    try:
        factors = splu(A[:, independent:], relax=1, panel_size=1)  # supernodes do not pay in so sparse a matrix
    except RuntimeError:
        return None
    response = factors.solve(-(A[:, :independent] @ np.eye(slots)[slot]))

    variable_in_slot = np.full((part.max() + 1, slots), -1)
    variable_in_slot[own_part, slot] = np.arange(independent)
    columns = variable_in_slot[part[independent:]]
    used = (columns >= 0) & (response != 0)
    starts = np.append(0, used.sum(axis=1).cumsum())
    dependent = csr(response[used], columns[used], starts, (width - independent, independent))
    return stacked([sp.identity(independent, format="csr"), dependent], independent)


def _parts(A: Sparse) -> Indices:
    """Number each column's connected component, in the graph that joins each row to its columns."""
    rows, columns = A.shape
    starts = np.append(np.zeros(columns, int), A.indptr)
    graph = sp.csr_matrix((np.ones(A.nnz), A.indices, starts), (columns + rows, columns + rows))
    return connected_components(graph, directed=False)[1][:columns]
