"""Solve a step's equations for the state, so that only the set-points remain as variables.

This pays where the network falls into many parts with few set-points each, as the time steps of a horizon do.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._equations.interface import StepModel
from ..._model.arrays import Sparse, stacked, widened
from ..solvers.conic import Program

_MOST_IN_A_PART = 40  # set-points. Their block of the program is dense, so its work grows with their cube


def state_response(model: StepModel, free: int) -> Sparse | None:
    """All the model's variables as rows on the first `free` ones. None if the sparse equations are the better form."""
    width = model.change.shape[1]
    A = stacked([rows for rows, _ in model.equal], width)
    pointers = np.append(np.zeros(width, int), A.indptr)
    graph = sp.csr_matrix((np.ones(A.nnz), A.indices, pointers), (width + A.shape[0],) * 2)
    count, part = connected_components(graph, directed=False)
    # The parts do not touch each other, so one right-hand side serves one set-point of each.
    order, slot = np.argsort(part[:free], kind="stable"), np.empty(free, int)
    slot[order] = np.arange(free) - np.searchsorted(part[order], part[order])
    if (slots := slot.max() + 1) > _MOST_IN_A_PART:
        return None
    column = np.full((count, slots), -1)
    column[part[:free], slot] = np.arange(free)
    A = A.tocsc()
    try:
        response = splu(A[:, free:], relax=1, panel_size=1).solve(-(A[:, :free] @ np.eye(slots)[slot]))
    except RuntimeError:  # singular
        return None
    columns = column[part[free:width]]
    used = (columns >= 0) & (response != 0)
    state = sp.csr_matrix(
        (response[used], columns[used], np.append(0, used.sum(axis=1).cumsum())), (width - free, free)
    )
    return stacked([sp.identity(free, format="csr"), state], free)


def condensed(program: Program, response: Sparse) -> tuple[Program, Sparse]:
    """The program without its equations, and its former variables as rows on those that are left."""
    width, (states, free) = len(program.linear), response.shape
    own = sp.eye(width - states, width - states + free, free, format="csr")
    expand = stacked([response, own], own.shape[1])

    def on_the_rest(A: Sparse) -> Sparse:
        return widened(A, width) @ expand

    quadratic = program.quadratic
    return replace(
        program,
        linear=expand.T @ program.linear,
        equal=[],
        at_most=[(on_the_rest(A), b) for A, b in program.at_most],
        cones=[(on_the_rest(A), b, size) for A, b, size in program.cones],
        quadratic=None if quadratic is None else response.T.tocsr() @ (quadratic.tocsr() @ response),
    ), expand
