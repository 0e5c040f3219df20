"""The capacities in many situations."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._adapter import Finding
from ..._errors import InfeasibleError
from ..._model.limits import LimitKind
from ..._proofs import Certificate
from ..._search.hosting.firm import Firm, firm_capacities
from ..._search.hosting.request import BrokenCase
from .brief import Brief
from .broken import BrokenLimits
from .checks import cross_check_in, cross_check_present
from .endings import Ending, Survey
from .present import no_capacity, present_state
from .requests import Requests
from .unrated import overload_findings

_PERCENT = 100
_CUT_OFF = (
    "The new connection is itself cut off by some outages, such as {names}. It has no power then, so those do not "
    "limit its size."
)


def survey_series(brief: Brief) -> Survey:
    """Find the capacity of each site."""
    if not len(brief.sites):
        return Survey([], [])
    requests = Requests(brief)
    with searching(requests) as keywords:
        firm = firm_capacities(requests, **keywords)
    return survey_of(requests, firm)


@contextlib.contextmanager
def searching(requests: Requests) -> Iterator[dict[str, Any]]:
    """The keywords that give a search the study's time, executor and progress bar. A broken case is explained."""
    study = requests.brief.study
    with study.progress(_PERCENT, "%") as bar:

        def show(share: float) -> None:
            bar.update(max(int(_PERCENT * share) - bar.n, 0))

        try:
            yield {"budget": study.budget(), "map_": study.map_in_order, "on_progress": show}
        except BrokenCase as broken:
            raise _explanation(requests, broken) from None


def survey_of(requests: Requests, firm: Firm) -> Survey:
    """Name what ends each capacity, note what the capacities rest on, and cross-check the most telling ones."""
    brief = requests.brief
    situations = requests.situations(firm.request, firm.case)
    names = requests.limit_names(firm.request, firm.ended_by)
    endings = [Ending(*row) for row in zip(firm.size.tolist(), names, situations.tolist(), strict=True)]

    sizes = np.where(situations >= 0, firm.size, 0.0)  # an unlimited one is at a slack, and loads no branch
    cases = brief.situations.case_of(situations)
    brief.study.note(_broken_findings(requests, firm))
    brief.study.note(_cut_off_findings(brief))
    brief.study.note(overload_findings(requests, sizes, brief.proved_shares, cases))

    base = brief.situations.base
    powers = sizes * brief.proved_shares[cases]
    rough_voltage_change = powers / base.problem.network.capacity[brief.nodes_in(base)]
    certificates: list[Certificate] = []
    for site in requests.most_telling(firm.request, firm.ended_by, rough_voltage_change):
        certificates.append(cross_check_in(brief, situations[site], site, powers[site], sizes[site]))
    if not certificates:
        cross_check_present(brief, 0)
    return Survey(endings, certificates)


def _explanation(requests: Requests, broken: BrokenCase) -> InfeasibleError:
    brief = requests.brief
    reading = brief.situations.reading(requests.groups[broken.request].numbers[broken.case])
    others = broken.count - 1
    present = present_state(reading, brief.rules, others)  # it raises the error, unless rounding tells the two apart
    return no_capacity(reading, present.point, others, may_be_eased=not brief.rules.no_worse)


def _broken_findings(requests: Requests, firm: Firm) -> Iterator[Finding]:
    situations = requests.brief.situations
    broken = BrokenLimits()
    for group, before in zip(requests.groups, firm.before, strict=True):
        for case in np.unique(before.case):
            number = group.numbers[case]
            limits = group.reading.problem.limits
            rows = before.rows[before.case == case]
            excess = np.zeros(len(limits))
            excess[rows] = before.excess[before.case == case]
            if (limits.kind[rows] == LimitKind.UNBALANCE).any():
                present = present_state(situations.reading(number), requests.brief.rules)
                excess /= limits.divisor(present.point.y)
            broken.add(limits, rows, excess, situations.name(number))
    return broken.findings()


def _cut_off_findings(brief: Brief) -> Iterator[Finding]:
    situations = brief.situations
    rows = situations.base.columns.index("bus").get_indexer(brief.sites)
    names = []
    for number, outage in enumerate(situations.outages, 1):
        dark = brief.sites[situations.nodes(number * situations.case_count)[rows] < 0]
        if len(dark):
            names.append(f"{outage.name} at bus {dark[0]}")
    if names:
        yield Finding(_CUT_OFF, tuple(names))
