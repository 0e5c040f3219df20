"""The adapter's groups of situations as the requests that the searches take, and the way back from their numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._adapter import Group
from ..._model.arrays import Indices, Reals
from ..._model.limits import Limits
from ..._search.hosting.request import Request
from .brief import Brief
from .endings import NO_SITUATION, WORDS, ending_name


class Requests(Sequence[Request]):
    """There is one for each group. Each is built when it is asked for, as a year's arrays are large.

    In the methods, `requests`, `cases` and `ended_by` are the arrays of a search's answer.
    """

    def __init__(self, brief: Brief) -> None:
        self.brief = brief
        self.groups: list[Group] = list(brief.situations.groups())

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, place: Any) -> Any:
        brief = self.brief
        group = self.groups[place]
        reading = group.reading
        cases = brief.situations.case_of(group.numbers)
        series = group.series
        limits = brief.rows_in(reading, series.problem)
        if limits is not series.problem.limits:
            series = replace(series, problem=replace(series.problem, limits=limits))
        demands = brief.demands_in(reading, group.outage)
        return Request(series, reading.present, brief.rules, demands, brief.proved_shares[cases], cases, brief.curve)

    def situations(self, requests: Indices, cases: Indices) -> Indices:
        """The number of each of these cases of these requests. A request of -1 has none."""
        numbers = np.full(len(requests), NO_SITUATION)
        for request in np.unique(requests[requests >= 0]):
            own = requests == request
            numbers[own] = self.groups[request].numbers[cases[own]]
        return numbers

    def limit_names(self, requests: Indices, ended_by: Indices) -> list[str]:
        names = np.array([WORDS.get(row, "") for row in ended_by.tolist()], object)
        for limits, places in self.limits_reached(requests, ended_by):
            names[places] = [ending_name(limits, row) for row in ended_by[places].tolist()]
        return names.tolist()

    def limits_reached(self, requests: Indices, ended_by: Indices) -> Iterator[tuple[Limits, Indices]]:
        """The rows of each request, with the places in these arrays that one of them ends."""
        for request in np.unique(requests[ended_by >= 0]):
            reading = self.groups[request].reading
            limits = self.brief.rows_in(reading, reading.problem)
            yield limits, np.flatnonzero((requests == request) & (ended_by >= 0))

    def most_telling(self, requests: Indices, ended_by: Indices, weights: Reals) -> list[int]:
        """For each kind of limit, the place with the largest weight among those that it ends.

        Near a collapse pp.runpp may not converge, so only a power that a limit ends can be cross-checked.
        """
        kinds = np.full(len(ended_by), -1)
        for limits, places in self.limits_reached(requests, ended_by):
            kinds[places] = limits.kind[ended_by[places]]
        return [int(np.where(kinds == kind, weights, -np.inf).argmax()) for kind in np.unique(kinds[kinds >= 0])]
