"""Solve one block of time steps. Everything here can be sent to another process."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._adapter.notes import Finding
from ..._adapter.read.columns import power_names
from ..._adapter.read.positions import Positions
from ..._adapter.read.profiles import Profiles
from ..._adapter.read.reading import Reading, Source
from ..._adapter.read.uncertainty import Uncertainty, with_uncertainty
from ..._adapter.write.crosscheck import bus_voltages, cross_check, voltage_names
from ..._adapter.write.findings import answer_findings
from ..._adapter.write.setpoints import setpoint_columns
from ..._errors import CrossCheckError, InfeasibleError, InvalidNetError, OptionError, UnsupportedNetError
from ..._model.arrays import Array
from ..._search.run import Budget
from ..envelopes import Envelopes
from ..opf.discrete import Answer, solve_with_positions
from ..opf.solving import Fairness
from ..pipeline.failures import explained


def power_columns(reading: Reading, envelopes: bool) -> list[str]:
    """The columns of a step's table that the result keeps."""
    names = map(power_names, dict.fromkeys(("", *reading.columns.phases)))
    return [name for p, q in names for name in ((f"min_{p}", f"max_{p}", q) if envelopes else (p, q))]


@dataclass(frozen=True, eq=False)
class StepResult:
    status: str
    message: str = ""
    cost: float = np.nan
    cross_checked: bool = False
    values: dict[str, Array] = field(default_factory=dict)  # by the name of the result's table
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Job:
    source: Source
    rule: str | None  # of the envelopes, or None for the OPF
    uncertainty: Uncertainty
    cross_check_every: int
    fairness: Fairness
    positions: Positions

    def run(self, block: Profiles, first: int) -> list[StepResult]:
        return list(self.steps(block, first))

    def steps(self, block: Profiles, first: int) -> Iterator[StepResult]:
        """Each step starts from the last one solved in its block. `first` is the block's place among all steps."""
        last: Answer | None = None
        envelopes: Envelopes | None = None
        due = False
        for k, replaced in enumerate(block.replacements(self.source.columns)):
            due |= bool(self.cross_check_every) and (first + k) % self.cross_check_every == 0
            try:
                reading = with_uncertainty(self.source.at(replaced), self.uncertainty)
                with explained(reading):
                    if self.rule is None:
                        result, last = self._opf(reading, last, due)
                    else:
                        envelopes = Envelopes.of(reading, self.rule, envelopes)
                        result = self._envelopes(envelopes, due)
                due = False
            except InfeasibleError as error:
                result = StepResult("infeasible", str(error))
            except (InvalidNetError, UnsupportedNetError) as error:
                result = StepResult("invalid", " ".join(error.faults))
            except OptionError as error:
                result = StepResult("invalid", str(error))
            except CrossCheckError as error:
                raise CrossCheckError(f"At time step {block.steps[k]}: {error}") from None
            yield result

    def _opf(self, reading: Reading, last: Answer | None, checked: bool) -> tuple[StepResult, Answer]:
        found = solve_with_positions(reading, self.positions, Budget(), self.fairness, last=last)
        reading, run = found.reading, found.run
        answer, table = run.answer, setpoint_columns(reading, run.answer.y)
        findings = [
            *answer_findings(reading, answer.y, energy=False),
            *(cross_check(reading, answer).findings if checked else ()),
        ]
        values = {name: table[name] for name in power_columns(reading, envelopes=False) if name in table}
        values |= {
            vm: np.abs(V) for (vm, _), V in zip(voltage_names(reading), bus_voltages(reading, answer.V), strict=True)
        }
        values["positions"] = self.positions.values(found.k)
        return StepResult("solved", run.stop_reason.value, answer.cost, checked, values, findings), found

    def _envelopes(self, envelopes: Envelopes, checked: bool) -> StepResult:
        table, findings = envelopes.columns(), envelopes.findings(checked)
        values = {name: table[name] for name in power_columns(envelopes.reading, envelopes=True) if name in table}
        return StepResult("solved", cross_checked=checked, values=values, findings=findings)
