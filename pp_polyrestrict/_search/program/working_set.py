"""Which limit rows go into a step's program. Most are far away, or hidden behind a neighbour."""

from collections.abc import Callable

import numpy as np

from ..._model.arrays import Array
from ..._model.problem import Problem, Unbounded
from .step import Objective, Proposal, StepProgram

MARGIN = 3e-8  # how far inside the limits a step aims, to absorb the solver's error
_FAR = 1e-2  # a row this far from a step's end leaves the working set


def propose(
    program: StepProgram,
    objective: Objective,
    room: Array,
    working: Array | None,
    overshoot: float = 0.0,
    enough: Callable[[Proposal], bool] | None = None,
) -> tuple[Proposal | None, Array]:
    """Solve with the working set, and again while the answer passes a row that was left out.

    Such a row may be passed by the share `overshoot` of its rise. Any row may be passed by a proposal that is `enough`
    for the caller. Returns the next working set too.
    """
    problem = program.point.problem
    if working is None:
        reach = program.reach()
        rows = _first(problem, room < reach, room / (reach + 1e-300))
    else:
        rows = working | _first(problem, room < _FAR * program.size, room)
    while True:
        try:
            proposal = program.solve(objective, np.flatnonzero(rows), room)
        except Unbounded:
            if rows.all():
                raise
            rows = np.ones(len(rows), bool)
            continue
        if proposal is None:
            return None, rows
        left = room - proposal.rise
        missed = ~rows & (left < -MARGIN / 2 - overshoot * np.abs(proposal.rise))
        if not missed.any() or (enough is not None and enough(proposal)):
            return proposal, (rows & (left < 0.1 * _FAR)) | _first(problem, left < _FAR + 0.2 * proposal.rise, left)
        rows = rows | _first(problem, ~rows & (left < 0.3 * room), left) | _first(problem, missed, left)
        rows |= missed & (missed.sum() < 100)


def _first(problem: Problem, among: Array, rank: Array) -> Array:
    """Of these rows, the one of lowest rank for each part of the reduced network and each kind of limit."""
    rows, limits = np.flatnonzero(among), problem.limits
    group = problem.reduction.part[limits.node[rows]] * (limits.family.max(initial=0) + 1) + limits.family[rows]
    order = np.lexsort((rank[rows], group))
    picked = np.zeros(len(among), bool)
    picked[rows[order][np.unique(group[order], return_index=True)[1]]] = True
    return picked
