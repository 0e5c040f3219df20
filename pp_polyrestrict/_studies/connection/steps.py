"""The power that a connection is allowed in each case, as tables and against pandapower."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._model.arrays import Array, Indices, Reals
from ..._model.limits import LimitKind, Limits
from ..._proofs import Certificate
from ..._search.hosting.brackets import NO_LIMIT
from ..._search.hosting.flexible import Flexible
from ..._search.hosting.request import benches_of
from ..hosting.checks import cross_check_in
from ..hosting.requests import Requests

_SITE = 0  # a request has only one


def step_table(requests: Requests, found: Flexible, p_mw: float) -> pd.DataFrame:
    brief = requests.brief
    is_curtailed = found.ended_by != NO_LIMIT
    wanted_mw = p_mw * brief.shares
    columns = {
        "wanted_mw": wanted_mw,
        "p_mw": np.where(is_curtailed, np.minimum(found.power * brief.base_mva, wanted_mw), wanted_mw),
        "limit": np.where(is_curtailed, np.array(requests.limit_names(found.request, found.ended_by), object), ""),
        **_outage_column(requests, found),
    }
    labels = brief.situations.steps
    return pd.DataFrame(columns, pd.RangeIndex(1) if labels is None else labels)


def binding_table(requests: Requests, found: Flexible, labels: pd.Index) -> pd.DataFrame:
    """A row for each step that a limit of the net curtails."""
    count = len(labels)
    names = ("et", "column", "phase")
    cells = {name: np.full(count, "", object) for name in names}
    element = np.zeros(count, np.int64)
    limit = np.zeros(count)
    value = np.zeros(count)
    for limits, steps in requests.limits_reached(found.request, found.ended_by):
        rows = found.ended_by[steps]
        for name in names:
            cells[name][steps] = getattr(limits, name)[rows]
        element[steps] = limits.element[rows]
        limit[steps] = limits.limit[rows]
        value[steps] = _values_reached(requests, found, limits, steps)

    columns = {
        "step": labels.to_flat_index(),
        "et": cells["et"],
        "element": element,
        "column": cells["column"],
        **({"phase": cells["phase"]} if requests.brief.study.options["three_phase"] else {}),
        **_outage_column(requests, found),
        "limit": limit,
        "value": value,
    }
    return pd.DataFrame(columns)[found.ended_by >= 0].reset_index(drop=True)


def cross_check_steps(requests: Requests, found: Flexible, size: float) -> list[Certificate]:
    """For each kind of limit that curtails, cross-check the step with the most power."""
    situations = requests.situations(found.request, found.case)
    steps = requests.most_telling(found.request, found.ended_by, found.power)
    return [cross_check_in(requests.brief, situations[step], _SITE, found.power[step], size) for step in steps]


def _values_reached(requests: Requests, found: Flexible, limits: Limits, steps: Indices) -> Reals:
    """The value at which each of these steps of one request reaches its limit. Only "no_worse" moves that."""
    rows = found.ended_by[steps]
    values = limits.limit[rows]
    is_own = limits.kind[rows] != LimitKind.VOLTAGE_CHANGE
    if requests.brief.rules.no_worse and is_own.any():
        place = int(found.request[steps[0]])
        request = requests[place]
        request = replace(request, series=request.series.subset(found.case[steps[is_own]]), shape=None, steps=None)
        easing = benches_of(request, place)[0].baseline.easing  # the first bench has the net's own limits
        assert easing is not None
        values[is_own] = limits.subset(rows[is_own]).values(easing[np.arange(len(easing)), rows[is_own]])
    return values


def _outage_column(requests: Requests, found: Flexible) -> dict[str, Array]:
    labels = requests.brief.situations.label_columns(requests.situations(found.request, found.case))
    return {name: cells for name, cells in labels.items() if name == "outage"}
