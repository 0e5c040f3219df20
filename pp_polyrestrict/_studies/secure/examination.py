"""Take an answer to the gate in all the situations that it was not solved on."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..._adapter import Finding, Group, Situations, limit_name, merged
from ..._model.arrays import Indices, Reals
from ..._model.limits import Limits
from ..._model.problem import Problem
from ..pipeline import Study
from ..pipeline.certificates import UnprovedAnswerError
from ..pipeline.progress import begin_stage
from .members import Members

_FEW_CASES = 4  # up to here, cases are read one by one in less time than a series takes
_BUSES_IN_A_TASK = 2_500  # summed over the situations that are read one by one. More would gain no speed
_CASES_IN_A_TASK = 9_000  # of a series: a quarter of a year, so that an executor and the progress bar have parts
_NOT_ALL = "The answer was not tested in every situation. So there is no result. Please report this net."


class Breach(NamedTuple):
    """A situation in which the gate refuses an answer."""

    number: int
    excess: float  # of its worst limit, or inf where no power flow is proved
    limit: str = ""  # the name of that limit


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the gate said of an answer in some situations."""

    proved: int = 0  # how many passed
    breaches: tuple[Breach, ...] = ()  # the worst of those that failed. Once one has, the rest may go untested
    findings: tuple[Finding, ...] = ()

    @staticmethod
    def of_all(verdicts: Iterable["Verdict"]) -> "Verdict":
        each = list(verdicts)
        return Verdict(
            proved=sum(verdict.proved for verdict in each),
            breaches=tuple(worst_of_each_limit(breach for verdict in each for breach in verdict.breaches)),
            findings=tuple(merged(finding for verdict in each for finding in verdict.findings)),
        )


def worst_of_each_limit(breaches: Iterable[Breach]) -> list[Breach]:
    """The worst comes first. The order does not depend on that of the input, and so not on an executor."""
    by_limit: dict[str, Breach] = {}
    for breach in sorted(breaches, key=lambda breach: (-breach.excess, breach.number)):
        by_limit.setdefault(breach.limit, breach)
    return list(by_limit.values())


def breach_of_rows(number: int, limits: Limits, excess: Reals | None) -> Breach:
    """The breach of a situation whose rows lie this far beyond their bounds. None stands for no power flow."""
    if excess is None or not len(excess):
        return Breach(number, np.inf)
    row = int(excess.argmax())
    return Breach(number, float(excess[row]), limit_name(limits, row))


def breach_of_units(number: int, problem: Problem, u: Reals) -> Breach | None:
    """The breach of a situation whose limits on the units themselves do not allow these set-points."""
    entries = problem.beyond_units(u)
    if not len(entries):
        return None
    distance = np.abs(problem.units.project(u) - u)[entries] * problem.network.base_mva
    return Breach(number, float(distance.max()), f"set-point {entries[distance.argmax()]}")


@dataclass(eq=False)
class Cache:
    """The situations, and what is kept of them from one round to the next. An executor's workers get none of that."""

    situations: Situations
    kept: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self.situations,)


class Exam(ABC):
    """An answer, in plain arrays on the u of situation 0, and how it is tested elsewhere."""

    @abstractmethod
    def test_each(self, cache: Cache, numbers: Indices, skipped: Indices) -> Verdict:
        """Test these situations, but for the skipped ones, from a reading of each."""

    @abstractmethod
    def test_series(self, group: Group) -> Verdict:
        """Test the situations of a group, as one series."""


class _Job(NamedTuple):
    cache: Cache
    exam: Exam
    members: Indices


class Examiner:
    """It tests the answer of each round, here or on the study's executor."""

    def __init__(self, study: Study, bar: tqdm) -> None:
        self._study = study
        self._bar = bar
        self._cache: Cache | None = None

    def examine(self, members: Members, exam: Exam) -> Verdict:
        """The verdict has breaches, or else every situation that is no member has passed the gate."""
        situations = members.situations
        if self._cache is None or self._cache.situations is not situations:
            self._cache = Cache(situations)
        job = _Job(self._cache, exam, np.array(members.numbers))
        tasks = list(_tasks(situations))
        begin_stage(self._bar, "Proving", "situation", len(situations))
        verdicts = {}
        for index, verdict in self._study.map(_test, tasks, shared=job, until_deadline=False):
            verdicts[index] = verdict
            self._bar.update(len(tasks[index]))
        verdict = Verdict.of_all(verdicts[index] for index in sorted(verdicts))
        if not verdict.breaches and verdict.proved + len(members) != len(situations):
            raise UnprovedAnswerError(_NOT_ALL)
        return verdict


def _most_in_a_task(situations: Situations) -> int:
    return max(_BUSES_IN_A_TASK // len(situations.base.problem.network), 1)


def _tasks(situations: Situations) -> Iterator[range]:
    """Each task is a run of situations. Where the cases are many, they have one outage."""
    if situations.case_count <= _FEW_CASES:
        yield from _runs(range(len(situations)), _most_in_a_task(situations))
        return
    for of_one_outage in _runs(range(len(situations)), situations.case_count):
        yield from _runs(of_one_outage, _CASES_IN_A_TASK)


def _runs(numbers: range, length: int) -> Iterator[range]:
    return (numbers[first : first + length] for first in range(0, len(numbers), length))


def _test(job: _Job, task: range) -> Verdict:
    return Verdict.of_all(_verdicts(job, task))


def _verdicts(job: _Job, task: range) -> Iterator[Verdict]:
    situations = job.cache.situations
    one_by_one = np.arange(task.start, task.stop)
    if situations.case_count > _FEW_CASES:
        is_left = np.ones(len(task), bool)
        first_case = situations.case_of(task.start)
        for group in situations.groups(situations.outage_of(task.start), slice(first_case, first_case + len(task))):
            if len(group) <= _FEW_CASES:
                continue
            is_left[group.numbers - task.start] = False
            numbers = np.setdiff1d(group.numbers, job.members)
            if len(numbers):
                yield job.exam.test_series(replace(group, numbers=numbers))
        one_by_one = one_by_one[is_left]

    most = _most_in_a_task(situations)
    for first in range(0, len(one_by_one), most):
        yield job.exam.test_each(job.cache, one_by_one[first : first + most], job.members)
