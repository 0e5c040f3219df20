"""Which limit rows go into a step's program. Most are far away, or hidden behind a neighbour.

This is constraint generation: solve with a working set of rows, add those that the answer breaks, and solve again.
Rows of one group rise together, so only the tightest of each group is added.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from ..._model.problem import Problem, Unbounded
from .objective import Objective
from .step import Proposal, StepProgram

MARGIN = 3e-8  # how far inside the limits a step aims, to absorb the solver's error

_NEAR = 1e-2  # a row with less slack than this is a candidate for the working set
_ACTIVE = 1e-3  # and one with less than this stays in it
# The next step is shorter, but goes the same way. So this share of a row's change is counted once more.
_NEXT_STEP_SHARE = 0.2
_SLACK_LEFT_SHARE = 0.3  # when rows have to be added, so are those with less than this share of their slack left
_FEW_BROKEN = 100  # fewer broken rows than this are all added, which costs less than another round
_GENTLE_ROUNDS = 3  # of tightening a coupling only where the proposal exploits it, before it is tightened for good
_TINY = 1e-300


def propose(
    program: StepProgram,
    objective: Objective,
    slack: Reals,
    working: Mask | None,
    *,
    overshoot: float = 0.0,
    enough: Callable[[Proposal], bool] | None = None,
    groups: Indices | None = None,
    keep_all: bool = False,
) -> Proposal | None:
    """Solve the program as if it had all the limit rows, and no coupling were relaxed.

    Args:
        program, objective: What to solve.
        slack: How far each limit row may rise.
        working: The rows to begin with, as the last proposal left them. If None, those that a step could reach.
        overshoot: A row that was left out may be passed by this share of its change.
        enough: Any row may be passed by a proposal of which this is true.
        groups: The group of each row, if not that of `limit_groups`.
        keep_all: Leave the working set as it ends, as suits many programs at one point.

    Returns:
        None if no point was found.

    Raises:
        Unbounded: With a direction in u.
    """
    groups = limit_groups(program.model.problem) if groups is None else groups
    if working is None:
        reach = program.model.reach()
        with np.errstate(over="ignore"):  # a row that cannot move is infinitely far from its limit
            working = _tightest(groups, slack < reach, slack / (reach + _TINY))
    elif not keep_all:
        working = working | _tightest(groups, slack < _NEAR * program.model.size, slack)

    rounds = 0
    while (proposal := _solve_bounded(program, objective, slack, working)) is not None:
        left = slack - proposal.limit_change
        working = proposal.working
        broken = ~working & (left < -MARGIN / 2 - overshoot * np.abs(proposal.limit_change))
        if broken.any() and not (enough is not None and enough(proposal)):
            working = working | _rows_to_add(groups, working, broken, slack, left)
            continue

        if not keep_all:
            candidates = left < _NEAR + _NEXT_STEP_SHARE * proposal.limit_change
            working = (working & (left < _ACTIVE)) | _tightest(groups, candidates, left)
        tightened = program.tightened(proposal, for_good=rounds >= _GENTLE_ROUNDS)
        if tightened is None:
            return replace(proposal, working=working)
        program = tightened
        rounds += 1
    return None


def limit_groups(problem: Problem, zones: Indices | None = None) -> Indices:
    """Number the groups: the rows of one family in one part of the reduced network, and in one of the given zones."""
    limits = problem.limits
    groups = problem.reduction.part[limits.node]
    if zones is not None:
        groups = groups * (zones.max(initial=0) + 1) + zones
    return groups * (limits.family.max(initial=0) + 1) + limits.family


def _solve_bounded(program: StepProgram, objective: Objective, slack: Reals, working: Mask) -> Proposal | None:
    """Solve with the working set, or with all the rows if those of the working set leave the program unbounded."""
    try:
        return program.solve(objective, slack, working)
    except Unbounded:
        if working.all():
            raise
    return program.solve(objective, slack, np.ones(len(working), bool))


def _rows_to_add(groups: Indices, working: Mask, broken: Mask, slack: Reals, left: Reals) -> Mask:
    nearly_used_up = ~working & (left < _SLACK_LEFT_SHARE * slack)
    of_broken = broken if broken.sum() < _FEW_BROKEN else _tightest(groups, broken, left)
    return of_broken | _tightest(groups, nearly_used_up, left)


def _tightest(groups: Indices, among: Mask, slack: Reals) -> Mask:
    """Pick, among these rows, the one with the least slack in each group."""
    rows = np.flatnonzero(among)
    rows = rows[np.lexsort((slack[rows], groups[rows]))]
    first_of_group = np.unique(groups[rows], return_index=True)[1]
    picked = np.zeros(len(among), bool)
    picked[rows[first_of_group]] = True
    return picked
