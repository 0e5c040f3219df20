"""A box of set-points, tested in many situations.

One proof with uncertain demand covers many cases of a series. Where it fails they are halved, down to single cases.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._adapter import Group, Situations, answer_findings
from ..._equations.interface import Formulation, Point
from ..._model.arrays import Complexes, Indices, Reals
from ..._model.hull import alike_cases, hull
from ..._model.limits import TOLERANCE
from ..._model.series import Series
from ..._proofs import DispatchInSeries, Range
from ..._search.envelopes.boxes import Boxes
from ..._search.envelopes.overloads import worst_quantities
from ..pipeline.failures import certificate_if_proved
from .dispatch import series_breaches, series_findings
from .examination import Breach, Cache, Exam, Verdict, breach_of_rows, breach_of_units

_ENOUGH_BREACHES = 3  # in one series. The box is about to change, so further proofs of it would be in vain
_ESTIMATED_ROWS = 16  # of a hull, before its proof. One that lies further from its limit seldom fails
_POWER_ITERATIONS = 3  # towards the direction in which cases differ most. A rough one halves them as well


class _Outcome(NamedTuple):
    """What the gate said of the box on one problem."""

    claim: Range | None  # None if the origin or a probe has no power flow
    passed: bool = False
    excess: Reals | None = None  # of a failed box, unless no solution is proved


@dataclass(frozen=True, eq=False)
class RangeExam(Exam):
    """The box of the active powers from `low` to `high` around an origin. The arrays have an entry for each unit."""

    origin: Reals  # u
    low: Reals
    high: Reals
    probes: Reals  # in rows: the offsets of most import, of most export, and of where limits were found at their worst
    extremes: int  # how many of those are of the first two kinds

    def test_each(self, cache: Cache, numbers: Indices, skipped: Indices) -> Verdict:
        tested = np.setdiff1d(numbers, skipped).tolist()
        return Verdict.of_all(self._test_one(cache.situations, number) for number in tested)

    def _test_one(self, situations: Situations, number: int) -> Verdict:
        reading = situations.reading(number)
        origin = situations.setpoints_in(number, self.origin)
        breach = self._breach_of_units(number, reading.formulation, origin)
        if breach is not None:
            return Verdict(breaches=(breach,))
        outcome = self._prove(reading.formulation, origin)
        if outcome.claim is None or not outcome.passed:
            return Verdict(breaches=(breach_of_rows(number, reading.problem.limits, outcome.excess),))
        if not len(reading.unrated):
            return Verdict(1)
        claim = outcome.claim
        unrated = claim.origin.under(replace(reading.problem, limits=reading.unrated))
        y = worst_quantities(Boxes(unrated), np.concatenate([-claim.low, claim.high]))
        return Verdict(1, findings=tuple(answer_findings(reading, y, energy=False)))

    def test_series(self, group: Group) -> Verdict:
        situations = group.situations
        numbers = group.numbers
        series = group.series
        formulation = group.reading.formulation
        origin = situations.setpoints_in(group.numbers[0], self.origin)
        breach = self._breach_of_units(int(numbers[0]), formulation, origin)
        if breach is not None:
            return Verdict(breaches=(breach,))

        # The extremes find the worst cases at the price of one power flow each, which the halving could not.
        extremes = self._setpoints(formulation, origin, self.probes[: self.extremes])
        breaches = [found for u in extremes for found in series_breaches(DispatchInSeries(series, u), numbers)]
        if breaches:
            return Verdict(breaches=tuple(breaches))
        verdict = self._cover(formulation, series, numbers, origin)
        if verdict.breaches:
            return verdict
        findings = [found for u in extremes for found in series_findings(situations, series, numbers, u)]
        return replace(verdict, findings=tuple(findings))

    def _cover(self, formulation: Formulation, series: Series, numbers: Indices, origin: Reals) -> Verdict:
        """Prove the box on hulls of the cases, each as large as it can be."""
        proved = 0
        breaches: list[Breach] = []
        waiting = alike_cases(series)
        while waiting and len(breaches) < _ENOUGH_BREACHES:
            cases = waiting.pop()
            own = series.subset(cases)
            problem = hull(own)
            own_origin = series.setpoints(origin, cases[:1])[:, 0]
            outcome = self._prove(formulation.under(problem), own_origin, is_hull=len(cases) > 1)
            if outcome.passed:
                proved += len(cases)
            elif len(cases) == 1:
                breaches.append(breach_of_rows(int(numbers[cases[0]]), problem.limits, outcome.excess))
            else:
                waiting += [cases[half] for half in _halves(own, _weights(own, outcome))]
        return Verdict(proved, tuple(breaches))

    def _prove(self, formulation: Formulation, origin: Reals, is_hull: bool = False) -> _Outcome:
        point = formulation.power_flow(origin)
        if point is None:
            return _Outcome(None)
        found = formulation.points(self._setpoints(formulation, origin, self.probes).T, point)
        hints = [hint for hint in found if hint is not None]
        if len(hints) < len(found):
            return _Outcome(None)
        units = formulation.problem.units
        is_supplied = units.sign != 0
        claim = Range(point, units.directions(units.layout.p), self.low * is_supplied, self.high * is_supplied, hints)

        at_probes = np.max([hint.values for hint in hints], axis=0)
        if is_hull:
            at_probes = _estimate_over_hull(hints, at_probes)
        # A proof that fails is the dearest. A hull that is given up in error only costs a halving.
        if (is_hull or formulation.problem.uncertain is None) and (at_probes > TOLERANCE).any():
            return _Outcome(claim, excess=at_probes)
        if certificate_if_proved(formulation.problem, claim) is not None:
            return _Outcome(claim, passed=True)
        return _Outcome(claim, excess=claim.excess)

    def _setpoints(self, formulation: Formulation, origin: Reals, offsets: Reals) -> Reals:
        """The u of each row of offsets, in rows. A unit that is cut off stays where it is."""
        units = formulation.problem.units
        changes = units.directions(units.layout.p) @ (offsets * (units.sign != 0)).T
        return units.on_curves(origin[:, None] + changes).T

    def _breach_of_units(self, number: int, formulation: Formulation, origin: Reals) -> Breach | None:
        ends = self._setpoints(formulation, origin, np.array([self.low, self.high]))
        found = [breach for u in ends if (breach := breach_of_units(number, formulation.problem, u)) is not None]
        return max(found, key=lambda breach: breach.excess, default=None)


def _estimate_over_hull(hints: list[Point], at_probes: Reals) -> Reals:
    """Each row's highest value at the probes. The highest rows also get the first order of the range of demand."""
    uncertain = hints[0].problem.uncertain
    if uncertain is None or not len(at_probes):
        return at_probes
    rows = np.argsort(-at_probes)[:_ESTIMATED_ROWS]
    worst_hint = np.argmax([hint.values[rows] for hint in hints], axis=0)
    estimate = at_probes.copy()
    for k in np.unique(worst_hint):
        own = rows[worst_hint == k]
        by_demand, _ = hints[k].sensitivities(hints[k].problem.limits.C[own].toarray().T)
        estimate[own] += uncertain.radius.real @ np.abs(by_demand.real) + uncertain.radius.imag @ np.abs(by_demand.imag)
    return estimate


def _weights(series: Series, outcome: _Outcome) -> Complexes:
    """How much each port's P and Q bear on a failed proof: the slopes of its worst row, or else the distance."""
    if outcome.claim is None or outcome.excess is None or not len(outcome.excess):
        network = series.problem.network
        return np.asarray((1 + 1j) / network.capacity[network.port_bus], complex)
    row = int(outcome.excess.argmax())
    worst: Point = max(outcome.claim.hints, key=lambda hint: hint.values[row])
    by_demand, _ = worst.sensitivities(worst.problem.limits.C[row].toarray()[0])
    return by_demand


def _halves(series: Series, weights: Complexes) -> Iterator[Indices]:
    """Cut the cases across the direction in which their weighted demand differs most, in the middle of its range."""
    power = series.demand.power
    weighted = np.vstack([power.real * weights.real[:, None], power.imag * weights.imag[:, None]])
    weighted -= weighted.mean(axis=1, keepdims=True)
    score = weighted[np.ptp(weighted, axis=1).argmax()]
    for _ in range(_POWER_ITERATIONS):
        score = (weighted @ score) @ weighted
        score /= np.abs(score).max() or 1.0
    is_upper = score > (score.min() + score.max()) / 2
    if is_upper.all() or not is_upper.any():  # the cases differ in something else, or in nothing
        is_upper = np.arange(len(score)) >= len(score) // 2
    yield np.flatnonzero(~is_upper)
    yield np.flatnonzero(is_upper)
