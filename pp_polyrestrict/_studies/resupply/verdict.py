"""Take one state of the net to the gate, in every case."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._adapter import Finding, Group, Reading, Situations, answer_findings, limit_name
from ..._equations.interface import Point
from ..._model.arrays import Reals, sparse
from ..._model.limits import TOLERANCE
from ..._model.rules import Rules
from ..._proofs import Certificate, Connection, ConnectionsInSeries, has_solution, proved_excess
from ..._proofs.series.screening import Screen
from ..._search.hosting.brackets import NO_SOLUTION
from ..._search.hosting.request import Bench, BrokenCase, Request
from ..hosting.endings import WORDS
from ..pipeline.certificates import certificate_for
from ..pipeline.failures import certificate_if_proved

_FEW_CASES = 4  # up to here, cases are read one by one in less time than a series takes


class Trial(NamedTuple):
    """One case of a state, with every set-point as it is."""

    case: int
    reading: Reading
    point: Point | None
    excess: Reals | None  # None if no solution is proved
    certificate: Certificate | None

    @property
    def worst(self) -> float:
        return np.inf if self.excess is None else float(self.excess.max(initial=-np.inf))

    @property
    def limit(self) -> str:
        """The name of the limit that is broken most, where the gate refuses."""
        if self.excess is None or self.worst <= TOLERANCE:
            return WORDS[NO_SOLUTION]
        return limit_name(self.reading.problem.limits, int(self.excess.argmax()))


class Examination:
    """The cases of the last outage of some situations, or of none if they have none."""

    def __init__(self, situations: Situations, suspects: Sequence[int] = ()) -> None:
        """The `suspects` are tried first, as a state that fails in one of them needs no further proof.

        This raises the error of any case that it comes to and cannot read.
        """
        self._situations = situations
        self._outage = situations.outage_count - 1
        self._trials: dict[int, Trial] = {}
        self._has_series = situations.case_count > _FEW_CASES
        for case in suspects if self._has_series else range(situations.case_count):
            self.trial(case)
        self.is_proved = self._prove()

    def _prove(self) -> bool:
        if not all(trial.certificate for trial in self._trials.values()):
            return False
        return not self._has_series or all(map(self._passes, self._situations.groups(self._outage)))

    @cached_property
    def telling(self) -> Trial:
        """The worst of the cases that fail, or else the one that comes nearest to a limit."""
        trials = (trial for trial in self._trials.values() if self.is_proved or trial.certificate is None)
        return max(trials, key=lambda trial: trial.worst)

    def trial(self, case: int) -> Trial:
        if case not in self._trials:
            self._trials[case] = _try(case, self._situations.reading(self._outage * self._situations.case_count + case))
        return self._trials[case]

    def findings(self) -> Iterator[Finding]:
        """What the cases that were solved on their own show."""
        for trial in self._trials.values():
            if trial.point is not None:
                yield from answer_findings(trial.reading, trial.point.y, energy=False)

    def _passes(self, group: Group) -> bool:
        """A series is proved as for a connection that is not there. Its worst case is then tried on its own."""
        cases = self._situations.case_of(group.numbers).tolist()
        if len(cases) <= _FEW_CASES:
            return all(self.trial(case).certificate for case in cases)
        series = group.series
        nowhere = sparse([], (1, len(series.problem.network.port_bus))).astype(complex)
        try:
            baseline = Bench(Request(series, group.reading.present, Rules(), nowhere), 0).baseline
        except BrokenCase as broken:
            case = cases[broken.case]
            self._trials[case] = self.trial(case)._replace(certificate=None)
            return False
        self.trial(cases[baseline.worst.argmax()])
        claim = ConnectionsInSeries(Screen(baseline), np.zeros(1, int), np.zeros((1, len(cases))))
        return certificate_for(series.stack, claim) is not None


def nothing_connected(point: Point) -> Connection:
    """The claim that a power flow keeps the limits as it is."""
    return Connection(point, np.zeros(len(point.problem.network.port_bus), complex), 0.0)


def _try(case: int, reading: Reading) -> Trial:
    point = reading.formulation.power_flow(reading.present)
    if point is None or not has_solution(point):
        return Trial(case, reading, point, None, None)
    certificate = certificate_if_proved(reading.problem, nothing_connected(point))
    return Trial(case, reading, point, proved_excess(point), certificate)
