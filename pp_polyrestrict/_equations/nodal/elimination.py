"""Solve some unknowns out of a sparse linear system, where they fall into many small parts."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._model.arrays import Indices, Mask, Reals, Sparse, scaled, sparse


def in_terms_of_kept(system: Sparse, kept: Mask, first_column: int) -> Sparse:
    """All unknowns x as rows on the kept ones, which are the columns from `first_column` on.

    Each unknown that is not kept is settled by its own row of system x = 0.
    """
    own = np.flatnonzero(kept)
    gone = np.flatnonzero(~kept)
    entries: list[tuple[Indices, Indices, Reals]] = [(own, first_column + np.arange(len(own)), np.ones(len(own)))]
    if len(gone):
        rows = system[gone]
        row, column, values = _solve_by_parts(rows[:, gone], rows[:, own].tocoo())
        entries.append((gone[row], first_column + column, values))
    return sparse(entries, (len(kept), first_column + len(own)))


def _solve_by_parts(inner: Sparse, links: sp.coo_matrix) -> tuple[Indices, Indices, Reals]:
    """The rows, columns and values of the entries of -inner^-1 links.

    The connected parts of `inner` do not touch each other, so one right-hand side serves one column of each.
    """
    pattern = sp.csr_matrix((np.ones(inner.nnz), inner.indices, inner.indptr), inner.shape)
    parts, part = connected_components(pattern, directed=False)

    # A contact is a part and a column that touches it. Its slot counts the contacts of that part before it.
    width = links.shape[1]
    contacts, contact_of_link = np.unique(part[links.row].astype(np.int64) * width + links.col, return_inverse=True)
    contact_part, contact_column = np.divmod(contacts, width)
    slot = np.arange(len(contacts)) - np.searchsorted(contact_part, contact_part)
    slots = slot.max() + 1
    column_in_slot = np.full((parts, slots), -1)
    column_in_slot[contact_part, slot] = contact_column

    right = np.zeros((inner.shape[0], slots))
    right[links.row, slot[contact_of_link]] = -links.data
    row_size = largest_in_row(inner)
    factors = splu(scaled(inner, 1 / row_size).tocsc(), relax=1, panel_size=1)  # too sparse for supernodes to pay
    solution = factors.solve(right / row_size[:, None])

    column = column_in_slot[part]
    row, used_slot = np.nonzero((column >= 0) & (solution != 0))
    return row, column[row, used_slot], solution[row, used_slot]


def largest_in_row(matrix: Sparse) -> Reals:
    """The largest modulus in each row. No row may be empty."""
    return np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
