"""Look for branches that have no limit, and that an answer loads above 100 % in some situation. This proves nothing."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._adapter import Finding, answer_findings
from ..._equations.series.equations import SeriesEquations, Trials
from ..._model.arrays import Indices, Mask, Reals
from ..._model.plant import PlantInSeries
from .requests import Requests

_MOST_POWER_FLOWS = 50_000  # enough for one site in each step of a year. A warning is not worth more than the answer
_MOST_SINGLE_FLOWS = 2_000  # with controllers, where each is solved on its own


def overload_findings(
    requests: Requests, sizes: Reals, shares: Reals, ending_cases: Indices, rating: float | None = None
) -> Iterator[Finding]:
    """Each site has its size times the share of each case. A curve goes by `rating`, or else by that size.

    Where the situations are too many, they are thinned out evenly. Each site keeps its ending case after every outage.
    """
    brief = requests.brief
    if not len(brief.situations.base.unrated):
        return
    is_smooth = brief.curve is None and not brief.situations.base.problem.has_controllers
    every = math.ceil(len(sizes) * len(brief.situations) / (_MOST_POWER_FLOWS if is_smooth else _MOST_SINGLE_FLOWS))
    for group in requests.groups:
        cases = brief.situations.case_of(group.numbers)
        is_wanted: Mask = (cases % every == 0) | (cases == ending_cases[:, None])
        sites, places = np.nonzero(is_wanted)
        if not len(sites) or not len(group.reading.unrated):
            continue
        reading = group.reading
        series = group.series
        series = replace(series, problem=replace(series.problem, limits=reading.unrated))
        plant = None if brief.curve is None else PlantInSeries(brief.curve, shares[cases], rating)
        equations = SeriesEquations(series, reading.present, brief.demands_in(reading, group.outage), plant=plant)
        trials = Trials(places, sites, sizes[sites] * shares[cases[places]])
        for block in equations.blocks(len(trials)):
            yield from answer_findings(reading, equations.power_flows(trials[block]), energy=False)
