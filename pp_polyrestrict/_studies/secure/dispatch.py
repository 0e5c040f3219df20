"""One set of set-points, tested in many situations at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._adapter import Finding, Group, Reading, Situations, answer_findings, limit_name
from ..._equations.choice import formulate
from ..._equations.interface import Formulation, Point
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from ..._model.series import Series
from ..._model.stack import Stack, stack
from ..._proofs import Dispatch, DispatchInSeries, has_solution, proved_excess
from ..pipeline.failures import certificate_if_proved
from .examination import Breach, Cache, Exam, Verdict, breach_of_rows, breach_of_units

_MOST_KEPT = 16  # stacks, from one round to the next. Each has some thousand buses


@dataclass(frozen=True, eq=False)
class DispatchExam(Exam):
    u: Reals

    def test_each(self, cache: Cache, numbers: Indices, skipped: Indices) -> Verdict:
        is_tested = ~np.isin(numbers, skipped)
        if not is_tested.any():
            return Verdict()
        # The nodal proof of a range of demand is dense, so there a stack would cost more than its parts.
        is_uncertain = cache.situations.reading(numbers[0]).problem.uncertain is not None
        verdict = None if is_uncertain and len(numbers) > 1 else self._test_block(_block(cache, numbers), is_tested)
        if verdict is not None:
            return verdict
        if len(numbers) == 1:
            return Verdict(breaches=(Breach(int(numbers[0]), np.inf),))
        return Verdict.of_all(self.test_each(cache, half, skipped) for half in np.array_split(numbers, 2))

    def _test_block(self, block: "_Block", is_tested: Mask) -> Verdict | None:
        """None if the block fails as a whole, and that does not tell in which situation."""
        tested = np.flatnonzero(is_tested)
        own = [block.situations.setpoints_in(number, self.u) for number in block.numbers]
        u = block.stack.u_entries.join(own)
        if len(block.stack.problem.beyond_units(u)):
            found = (breach_of_units(int(block.numbers[k]), block.readings[k].problem, own[k]) for k in tested)
            breaches = tuple(breach for breach in found if breach is not None)
            return Verdict(breaches=breaches) if breaches else None

        point = block.power_flow(u)
        if point is None:
            return None
        # What the power flow itself breaks needs no proof, unless the demand has a range.
        breaches = () if point.problem.uncertain is not None else tuple(block.breaches(point.values, tested))
        if breaches:
            return Verdict(breaches=breaches)
        if certificate_if_proved(block.stack, Dispatch(point)) is not None:
            return Verdict(len(tested), findings=tuple(block.findings(point, tested)))
        breaches = tuple(block.breaches(proved_excess(point), tested)) if has_solution(point) else ()
        return Verdict(breaches=breaches) if breaches else None

    def test_series(self, group: Group) -> Verdict:
        situations = group.situations
        numbers = group.numbers
        series = group.series
        u = situations.setpoints_in(group.numbers[0], self.u)
        breach = breach_of_units(int(numbers[0]), series.problem, u)
        if breach is not None:
            return Verdict(breaches=(breach,))
        claim = DispatchInSeries(series, u)
        if certificate_if_proved(series.stack, claim) is None:
            return Verdict(breaches=tuple(series_breaches(claim, numbers)) or (Breach(int(numbers[0]), np.inf),))
        return Verdict(len(numbers), findings=tuple(series_findings(situations, series, numbers, u)))


def series_breaches(claim: DispatchInSeries, numbers: Indices) -> Iterator[Breach]:
    """For each limit row that is the worst of some broken case, the worst such case."""
    broken = claim.broken
    rows = np.where(np.isfinite(claim.worst.excess[broken]), claim.worst.row[broken], -1)
    for row, first in zip(*np.unique(rows, return_index=True), strict=True):
        name = "" if row < 0 else limit_name(claim.series.problem.limits, row)
        yield Breach(int(numbers[broken[first]]), float(claim.worst.excess[broken[first]]), name)


def series_findings(situations: Situations, series: Series, numbers: Indices, u: Reals) -> Iterator[Finding]:
    """What the set-points show in the cases that overload a branch with no limit most."""
    unrated = situations.reading(numbers[0]).unrated
    if not len(unrated):
        return
    rated = replace(series, problem=replace(series.problem, limits=unrated), bound=None, uncertain=None)
    for breach in series_breaches(DispatchInSeries(rated, u), numbers):
        reading = situations.reading(breach.number)
        point = reading.formulation.power_flow(situations.setpoints_in(breach.number, u))
        if point is not None:
            yield from answer_findings(reading, point.y, energy=False)


@dataclass(eq=False)
class _Block:
    """Some situations side by side, each with a u of its own, for one power flow and one proof."""

    situations: Situations
    numbers: Indices

    @cached_property
    def readings(self) -> list[Reading]:
        return [self.situations.reading(number) for number in self.numbers]

    @cached_property
    def stack(self) -> Stack:
        problems = [reading.problem for reading in self.readings]
        return stack(problems) if len(problems) == 1 else stack(problems, shared=False, weights=np.zeros(len(problems)))

    @cached_property
    def formulation(self) -> Formulation:
        return self.readings[0].formulation if len(self.numbers) == 1 else formulate(self.stack.problem)

    def power_flow(self, u: Reals) -> Point | None:
        """Each starts cold, so that the solution does not depend on the rounds before, or on an executor."""
        return self.formulation.power_flow(u)

    def breaches(self, excess: Reals, tested: Indices) -> Iterator[Breach]:
        limits = self.stack.problem.limits
        for k in np.intersect1d(limits.case[excess > TOLERANCE], tested):
            own = excess[self.stack.limit_rows[k]]
            yield breach_of_rows(int(self.numbers[k]), self.readings[k].problem.limits, own)

    def findings(self, point: Point, tested: Indices) -> Iterator[Finding]:
        for k in tested:
            if len(self.readings[k].unrated):
                yield from answer_findings(self.readings[k], point.y[self.stack.y_entries[k]], energy=False)


def _block(cache: Cache, numbers: Indices) -> _Block:
    key = numbers.tobytes()
    block = cache.kept.get(key) or _Block(cache.situations, numbers)
    if len(cache.kept) < _MOST_KEPT:
        cache.kept[key] = block
    return block
