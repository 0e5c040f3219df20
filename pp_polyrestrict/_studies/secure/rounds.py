"""Constraint generation: solve on a few situations, add those that the answer breaks, and go on until none does.

The problem of some situations is a relaxation of that of all. So where it has no answer there is none, a bound on its
cost holds for all, and an optimum that breaks no other situation is an optimum of all.
"""

import logging
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from tqdm import tqdm

from ..._adapter import Situations
from ..pipeline import Study
from ..pipeline.progress import begin_stage
from .examination import Breach, Exam, Examiner, worst_of_each_limit
from .failures import check_sharing
from .members import Members
from .narrowest import narrowest_cases

# A round may add this many situations, or as many as there are members, so that a large working set takes few rounds.
_ADDED_AT_LEAST = 3

_log = logging.getLogger(__name__)


class Solution(Protocol):
    """An answer that holds in its members."""

    @property
    def members(self) -> Members: ...


SolutionType = TypeVar("SolutionType", bound=Solution)


def solve_for_all(
    study: Study,
    situations: Situations,
    solve: Callable[[Members, SolutionType | None], SolutionType],
    exam_of: Callable[[SolutionType], Exam],
    bar: tqdm,
    shares_ranges: bool = False,
) -> SolutionType:
    """An answer that has passed the gate in every situation that is no member. For those, that is left to the caller.

    Args:
        study: It has the executor, and is told what the answer shows.
        situations: At the present positions.
        solve: It gets the working set, and the answer of the round before.
        exam_of: It gives what the other situations are tested with.
        bar: `solve` may count on it too.
        shares_ranges: Whether each unit gets a share of its range, so that a limit counts even where it does not bind.
    """
    members = Members(situations).extend(narrowest_cases(situations) if shares_ranges else [])
    check_sharing(members)
    examiner = Examiner(study, bar)
    unit = getattr(bar, "unit", "it")  # a disabled bar has none
    solution = solve(members, None)
    while not members.are_all:
        verdict = examiner.examine(solution.members, exam_of(solution))
        if not verdict.breaches:
            study.note(verdict.findings)
            break
        added = _worst(verdict.breaches, max(_ADDED_AT_LEAST, len(members)))
        _log.debug("the answer for %d situations breaks %s", len(members), added)
        members = members.extend(added)
        check_sharing(members)
        begin_stage(bar, f"Solving on {len(members)} situations", unit, None)
        solution = solve(members, solution)
    return solution


def _worst(breaches: Iterable[Breach], most: int) -> list[int]:
    """Where one limit breaks in many situations, mending the worst of them mostly mends the others."""
    numbers = dict.fromkeys(breach.number for breach in worst_of_each_limit(breaches))  # one may be worst for several
    return list(numbers)[:most]
