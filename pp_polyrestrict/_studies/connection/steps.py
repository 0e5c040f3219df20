"""The power that a connection is allowed in each case, as tables and against pandapower."""

import numpy as np
import pandas as pd

from ..._model.arrays import Array
from ..._proofs import Certificate
from ..._search.hosting.brackets import NO_LIMIT
from ..._search.hosting.flexible import Flexible
from ..hosting.brief import Brief
from ..hosting.checks import cross_check_in, note_unrated_overloads
from ..hosting.series import SeriesSearch

_SITE = 0  # a request has only one


def step_table(brief: Brief, search: SeriesSearch, found: Flexible, p_mw: float) -> pd.DataFrame:
    is_curtailed = found.ended_by != NO_LIMIT
    wanted_mw = p_mw * brief.shares
    columns = {
        "wanted_mw": wanted_mw,
        "p_mw": np.where(is_curtailed, np.minimum(found.power * brief.base_mva, wanted_mw), wanted_mw),
        "limit": np.where(is_curtailed, np.array(search.limit_names(found.request, found.ended_by), object), ""),
        **_outage_column(brief, search, found),
    }
    labels = brief.situations.steps
    return pd.DataFrame(columns, pd.RangeIndex(1) if labels is None else labels)


def binding_table(brief: Brief, search: SeriesSearch, found: Flexible, labels: pd.Index) -> pd.DataFrame:
    """A row for each step that a limit of the net curtails."""
    count = len(labels)
    names = ("et", "column", "phase")
    cells = {name: np.full(count, "", object) for name in names}
    element = np.zeros(count, np.int64)
    limit = np.zeros(count)
    for limits, steps in search.limits_reached(found.request, found.ended_by):
        rows = found.ended_by[steps]
        for name in names:
            cells[name][steps] = getattr(limits, name)[rows]
        element[steps] = limits.element[rows]
        limit[steps] = limits.limit[rows]

    columns = {
        "step": labels.to_flat_index(),
        "et": cells["et"],
        "element": element,
        "column": cells["column"],
        **({"phase": cells["phase"]} if brief.study.options["three_phase"] else {}),
        **_outage_column(brief, search, found),
        "limit": limit,
        "value": search.values_reached(found),
    }
    return pd.DataFrame(columns)[found.ended_by >= 0].reset_index(drop=True)


def cross_check_steps(brief: Brief, search: SeriesSearch, found: Flexible) -> list[Certificate]:
    """Cross-check the step with the most power for each kind of limit that curtails, and look for unrated overloads."""
    situations = search.situations(found.request, found.case)
    certificates = []
    for step in search.most_telling(found.request, found.ended_by, found.power):
        certificates += cross_check_in(brief, situations[step], _SITE, found.power[step])
    if len(brief.situations.base.unrated):
        fullest = int(found.power.argmax())  # with no outage, a step's number is that of its situation
        note_unrated_overloads(brief, fullest, _SITE, found.power[fullest])
    return certificates


def _outage_column(brief: Brief, search: SeriesSearch, found: Flexible) -> dict[str, Array]:
    labels = brief.situations.label_columns(search.situations(found.request, found.case))
    return {name: cells for name, cells in labels.items() if name == "outage"}
