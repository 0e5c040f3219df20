"""Solve one block of time steps. Everything here can be sent to another process."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._adapter import (
    Finding,
    Positions,
    Profiles,
    Reading,
    Source,
    Uncertainty,
    answer_findings,
    cross_check,
    power_names,
    setpoint_index,
    with_uncertainty,
)
from ..._errors import CrossCheckError, InfeasibleError, InvalidNetError, OptionError, UnsupportedNetError
from ..._model.arrays import Complexes, Indices, Reals, Texts
from ..._proofs import proved_excess
from ..._search.run import Budget, Iterate, Prices, Run
from ..envelopes import Envelopes, Rule
from ..opf.discrete import Answer, solve_with_positions
from ..opf.solving import Fairness, is_shared_out
from ..pipeline.binding import BindingRows, binding_rows, reached_rows
from ..pipeline.certificates import UnprovedAnswerError, certify_dispatch
from ..pipeline.failures import explained
from ..pipeline.tables import power_rows, power_tables, voltage_rows, voltage_tables
from ..secure.members import Members
from .obvious import ObviousAnswer, obvious_answers

LIMIT_TABLES = ("min_limit", "max_limit")  # the only tables that hold text


@dataclass(frozen=True, eq=False)
class StepResult:
    """What is kept of one time step. A certificate is too large to keep for each, so it stays where it was made."""

    number: int  # among all the steps
    status: str
    message: str = ""
    cost: float = np.nan
    cross_checked: bool = False
    rows: dict[str, Reals | Indices | Texts] = field(default_factory=dict)  # by the name of the result's table
    binding: BindingRows = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    shared_out: bool = False  # whether `fairness` had any unit to share among


@dataclass(frozen=True, eq=False)
class Solved:
    result: StepResult
    start: Any  # what the next step may start from


Solver: TypeAlias = Callable[[int, Any, bool], Solved]  # `Job.solve` without the reading


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """What is to be solved at each time step."""

    source: Source
    uncertainty: Uncertainty
    cross_check_every: int

    @abstractmethod
    def tables(self, reading: Reading) -> dict[str, pd.Index]:
        """The name and the column labels of each table of the result."""

    @abstractmethod
    def solve(self, number: int, reading: Reading, start: Any, cross_checked: bool) -> Solved:
        """Solve and certify one step. `start` is that of the last step solved, or None."""

    def read(self, block: Profiles, place: int) -> Reading:
        return with_uncertainty(self.source.at(block.replacement(self.source.columns, place)), self.uncertainty)

    def solver(self, block: Profiles, first: int) -> Solver:
        """What reads and solves each step of this block."""

        def solve(number: int, start: Any, cross_checked: bool) -> Solved:
            reading = self.read(block, number - first)
            with explained(reading):
                return self.solve(number, reading, start, cross_checked)

        return solve

    def run(self, block: Profiles, first: int) -> list[StepResult]:
        return list(self.steps(block, first))

    def steps(self, block: Profiles, first: int) -> Iterator[StepResult]:
        """Each step starts from the last one solved in its block. `first` is the number of the block's first step."""
        solve = self.solver(block, first)
        start = None
        check_is_due = False  # it passes on to the next step if one has no answer
        for number in range(first, first + len(block.steps)):
            if self.cross_check_every and number % self.cross_check_every == 0:
                check_is_due = True
            try:
                solved = solve(number, start, check_is_due)
            except (InfeasibleError, UnprovedAnswerError) as error:
                yield StepResult(number, "infeasible", str(error))
            except (InvalidNetError, UnsupportedNetError) as error:
                yield StepResult(number, "invalid", " ".join(error.faults))
            except OptionError as error:
                yield StepResult(number, "invalid", str(error))
            except CrossCheckError as error:
                raise CrossCheckError(f"At time step {block.steps[number - first]}: {error}") from None
            else:
                start = solved.start
                check_is_due = False
                yield solved.result


@dataclass(frozen=True, eq=False)
class OPFJob(Job):
    fairness: Fairness
    positions: Positions

    def tables(self, reading: Reading) -> dict[str, pd.Index]:
        powers = dict.fromkeys(power_tables(reading), setpoint_index(reading))
        voltages = dict.fromkeys(voltage_tables(reading), reading.columns.index("bus").rename("bus"))
        return {**powers, **voltages, "positions": self.positions.index}

    def solve(self, number: int, reading: Reading, start: Answer | None, cross_checked: bool) -> Solved:
        budget = Budget(wants_prices=self.positions.has_choice or self.fairness is not None)  # those go by prices
        found = solve_with_positions(reading, self.positions, budget, self.fairness, last=start)
        reading = found.reading  # at the chosen positions
        point = certify_dispatch(reading, found.run.answer).claim.point

        findings = list(answer_findings(reading, point.y, energy=False))
        if cross_checked:
            findings += cross_check(reading, point).findings
        result = StepResult(
            number=number,
            status="solved",
            message=found.run.stop_reason.value,
            cost=point.cost,
            cross_checked=cross_checked,
            rows=self._rows(reading, point.y, point.V, found.setting),
            binding=binding_rows(reading.problem.limits, point.y, proved_excess(point)),
            findings=findings,
            shared_out=is_shared_out(point, self.fairness),
        )
        return Solved(result, found)

    def solver(self, block: Profiles, first: int) -> Solver:
        """Only the steps whose answer is not obvious are searched."""
        search = super().solver(block, first)
        if self.positions.has_choice:
            return search
        obvious = obvious_answers(self._base, block, self.uncertainty)

        def solve(number: int, start: Answer | None, cross_checked: bool) -> Solved:
            answer = obvious.get(number - first)
            if answer is None:
                return search(number, start, cross_checked)
            result = self._obvious_result(number, answer)
            if cross_checked:
                reading = self.read(block, number - first)
                findings = [*result.findings, *cross_check(reading, answer.point_in(reading)).findings]
                result = replace(result, cross_checked=True, findings=findings)
            return Solved(result, None if number - first + 1 in obvious else self._as_start(answer))

        return solve

    @cached_property
    def _base(self) -> Reading:
        return self.source.at({})

    def _obvious_reading(self, answer: ObviousAnswer) -> Reading:
        """A reading with the step's problem, but not with its columns."""
        return replace(self._base, problem=answer.steps.case(answer.step))

    def _obvious_result(self, number: int, answer: ObviousAnswer) -> StepResult:
        base = self._base
        is_fair = self.fairness is not None
        return StepResult(
            number=number,
            status="solved",
            message=answer.stop_reason.value,
            cost=answer.cost,
            rows=self._rows(base, answer.y, answer.V, self.positions.present),
            binding=binding_rows(base.problem.limits, answer.y, answer.excess),
            findings=list(answer_findings(base, answer.y, energy=False)) if len(base.unrated) else [],
            shared_out=is_fair and is_shared_out(answer.point_in(self._obvious_reading(answer)), self.fairness),
        )

    def _as_start(self, answer: ObviousAnswer) -> Answer:
        reading = self._obvious_reading(answer)
        point = answer.point_in(reading)
        run = Run((Iterate(point),), point, answer.stop_reason, Prices(np.zeros(len(answer.excess))))
        return Answer(Members.of(reading), run, self.positions.present, start=point.u)

    def _rows(self, reading: Reading, y: Reals, V: Complexes, setting: Indices) -> dict[str, Reals | Indices | Texts]:
        return {**power_rows(reading, y), **voltage_rows(reading, V), "positions": self.positions.values(setting)}


@dataclass(frozen=True, eq=False)
class EnvelopeJob(Job):
    rule: Rule

    def tables(self, reading: Reading) -> dict[str, pd.Index]:
        return dict.fromkeys([*_range_tables(reading), *LIMIT_TABLES], reading.source.layout.index)

    def solve(self, number: int, reading: Reading, start: Envelopes | None, cross_checked: bool) -> Solved:
        envelopes = Envelopes.of(reading, self.rule, start)  # these come with their certificate
        columns = envelopes.columns()
        ranges = {name: columns[name] for name in _range_tables(reading) if name in columns}
        result = StepResult(
            number=number,
            status="solved",
            cross_checked=cross_checked,
            rows={**ranges, **envelopes.limit_names()},
            binding=reached_rows(reading.problem.limits, envelopes.ending_rows),
            findings=envelopes.findings(cross_checked),
        )
        return Solved(result, envelopes)


def _range_tables(reading: Reading) -> list[str]:
    names = []
    for phase in dict.fromkeys(("", *reading.columns.phases)):
        p_name, q_name = power_names(phase)
        names += [f"min_{p_name}", f"max_{p_name}", q_name]
    return names
