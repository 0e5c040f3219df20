"""The searches over many situations, from the adapter's groups of them to findings in the user's words."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._adapter import Finding, Group
from ..._model.arrays import Indices, Reals
from ..._model.limits import LimitKind, Limits
from ..._proofs import Certificate
from ..._search.hosting.firm import Firm, firm_capacities
from ..._search.hosting.flexible import Flexible, flexible_connection
from ..._search.hosting.request import Bench, BrokenCase, Request
from .brief import Brief
from .broken import BrokenLimits
from .checks import cross_check_in, cross_check_present, note_unrated_overloads
from .endings import NO_SITUATION, WORDS, Ending, Survey, ending_name
from .present import no_capacity, present_state

_PERCENT = 100
_CUT_OFF = (
    "The new connection is itself cut off by some outages, such as {names}. It has no power then, so those do not "
    "limit its size."
)


class SeriesSearch(Sequence[Request]):
    """A request for each group of situations. Each is built when it is asked for, as a year's arrays are large."""

    def __init__(self, brief: Brief) -> None:
        self._brief = brief
        self._groups: list[Group] = list(brief.situations.groups())

    def __len__(self) -> int:
        return len(self._groups)

    def __getitem__(self, place: Any) -> Any:
        brief = self._brief
        group = self._groups[place]
        reading = group.reading
        cases = brief.situations.case_of(group.numbers)
        series = group.series
        limits = brief.rows_in(reading, series.problem)
        if limits is not series.problem.limits:
            series = replace(series, problem=replace(series.problem, limits=limits))
        return Request(series, reading.present, brief.rules, brief.demands_in(reading), brief.shares[cases], cases)

    def survey(self) -> Survey:
        """The capacity of each site."""
        if not len(self._brief.sites):
            return Survey([], [])
        with self._running() as how:
            firm = firm_capacities(self, **how)
        return self.survey_of(firm)

    def curtail(self, size: float) -> Flexible:
        """The power that the one site may have in each case, if it is built at this size in per unit."""
        with self._running() as how:
            return flexible_connection(self, size, **how)

    def survey_of(self, firm: Firm) -> Survey:
        """Name what ends each capacity, cross-check the most telling ones, and note what they rest on."""
        brief = self._brief
        situations = self.situations(firm.request, firm.case)
        names = self.limit_names(firm.request, firm.ended_by)
        endings = [Ending(*row) for row in zip(firm.size.tolist(), names, situations.tolist(), strict=True)]
        powers = np.where(situations >= 0, firm.size, 0.0) * brief.shares[brief.situations.case_of(situations)]

        brief.study.note(self._broken_findings(firm))
        brief.study.note(self._cut_off_findings())
        if len(brief.situations.base.unrated):
            for site in np.flatnonzero(situations >= 0).tolist():
                note_unrated_overloads(brief, situations[site], site, powers[site])

        certificates: list[Certificate] = []
        for site in self.most_telling(firm.request, firm.ended_by, self._voltage_moves(powers)):
            certificates += cross_check_in(brief, situations[site], site, powers[site])
        if not certificates:
            cross_check_present(brief, 0)
        return Survey(endings, certificates)

    def situations(self, requests: Indices, cases: Indices) -> Indices:
        """The number of each of these cases of these requests. A request of -1 has none."""
        numbers = np.full(len(requests), NO_SITUATION)
        for request in np.unique(requests[requests >= 0]):
            own = requests == request
            numbers[own] = self._groups[request].numbers[cases[own]]
        return numbers

    def limit_names(self, requests: Indices, ended_by: Indices) -> list[str]:
        names = np.array([WORDS.get(row, "") for row in ended_by.tolist()], object)
        for limits, places in self.limits_reached(requests, ended_by):
            names[places] = [ending_name(limits, row) for row in ended_by[places].tolist()]
        return names.tolist()

    def limits_reached(self, requests: Indices, ended_by: Indices) -> Iterator[tuple[Limits, Indices]]:
        """The rows of each request, with the places in these arrays that one of them ends."""
        for request in np.unique(requests[ended_by >= 0]):
            reading = self._groups[request].reading
            limits = self._brief.rows_in(reading, reading.problem)
            yield limits, np.flatnonzero((requests == request) & (ended_by >= 0))

    def values_reached(self, found: Flexible) -> Reals:
        """In each step that a limit curtails, the value at which that is reached. Only "no_worse" moves it."""
        values = np.full(len(found.power), np.nan)
        for limits, steps in self.limits_reached(found.request, found.ended_by):
            values[steps] = limits.limit[found.ended_by[steps]]
            eased = steps[limits.kind[found.ended_by[steps]] != LimitKind.VOLTAGE_CHANGE]
            if self._brief.rules.no_worse and len(eased):
                rows = found.ended_by[eased]
                easing = self._easing(found.request[eased[0]], found.case[eased], rows)
                values[eased] = limits.subset(rows).values(easing)
        return values

    def _easing(self, place: int, cases: Indices, rows: Indices) -> Reals:
        """How far "no_worse" moves each of these rows in its case."""
        group = self._groups[place]
        series = group.series.subset(cases)
        rules = replace(self._brief.rules, max_voltage_change_pu=None)
        request = Request(series, group.reading.present, rules, self._brief.demands_in(group.reading))
        easing = Bench(request, place).baseline.easing
        return np.zeros(len(cases)) if easing is None else easing[np.arange(len(cases)), rows]

    def most_telling(self, requests: Indices, ended_by: Indices, weights: Reals) -> list[int]:
        """For each kind of limit, the place with the largest weight among those that it ends.

        Near a collapse pp.runpp may not converge, so only a power that a limit ends can be cross-checked.
        """
        kinds = np.full(len(ended_by), -1)
        for limits, places in self.limits_reached(requests, ended_by):
            kinds[places] = limits.kind[ended_by[places]]
        return [int(np.where(kinds == kind, weights, -np.inf).argmax()) for kind in np.unique(kinds[kinds >= 0])]

    @contextlib.contextmanager
    def _running(self) -> Iterator[dict[str, Any]]:
        """The keywords that give a search the study's time, executor and progress bar. A broken case is explained."""
        study = self._brief.study
        with study.progress(_PERCENT, "%") as bar:

            def show(share: float) -> None:
                bar.update(max(int(_PERCENT * share) - bar.n, 0))

            try:
                yield {"budget": study.budget(), "map_": study.map_in_order, "on_progress": show}
            except BrokenCase as broken:
                raise self._explanation(broken) from None
            show(1.0)

    def _explanation(self, broken: BrokenCase) -> Exception:
        brief = self._brief
        reading = brief.situations.reading(self._groups[broken.request].numbers[broken.case])
        rules = brief.rules
        others = broken.count - 1
        present = present_state(reading, rules, others)  # it raises the error, unless a limit is missed by rounding
        return no_capacity(reading, present.point, others, may_be_eased=not rules.no_worse)

    def _voltage_moves(self, powers: Reals) -> Reals:
        """Roughly how far each site's power moves its own voltage."""
        base = self._brief.situations.base
        return powers / base.problem.network.capacity[self._brief.nodes_in(base)]

    def _broken_findings(self, firm: Firm) -> Iterator[Finding]:
        situations = self._brief.situations
        broken = BrokenLimits()
        for group, before in zip(self._groups, firm.before, strict=True):
            for case in np.unique(before.case):
                number = group.numbers[case]
                limits = group.reading.problem.limits
                rows = before.rows[before.case == case]
                excess = np.zeros(len(limits))
                excess[rows] = before.excess[before.case == case]
                if (limits.kind[rows] == LimitKind.UNBALANCE).any():
                    excess /= limits.divisor(present_state(situations.reading(number), self._brief.rules).point.y)
                broken.add(limits, rows, excess, situations.name(number))
        return broken.findings()

    def _cut_off_findings(self) -> Iterator[Finding]:
        brief = self._brief
        situations = brief.situations
        rows = situations.base.columns.index("bus").get_indexer(brief.sites)
        names = []
        for number, outage in enumerate(situations.outages, 1):
            dark = brief.sites[situations.nodes(number * situations.case_count)[rows] < 0]
            if len(dark):
                names.append(f"{outage.name} at bus {dark[0]}")
        if names:
            yield Finding(_CUT_OFF, tuple(names))
