"""One situation before anything is connected, and the limits that a connection has to keep in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._adapter import Reading, limit_table, situation_name
from ..._equations.interface import Point
from ..._errors import InfeasibleError, UnsupportedNetError
from ..._model.arrays import Indices
from ..._model.limits import TOLERANCE, LimitKind
from ..._model.rules import Rules
from ..._proofs import has_solution, is_feasible, proved_excess
from ..pipeline.failures import infeasible

_AT_Q_LIMIT = "it is at a Q limit, where enforce_q_lims lets its voltage go. Replace it by an sgen with that Q."


class Present(NamedTuple):
    reading: Reading
    point: Point  # under the net's limits as "no_worse" eases them
    eased: pd.DataFrame | None  # those that it has eased, and the `value` of each


def present_state(reading: Reading, rules: Rules, others: int = 0) -> Present:
    """The present state, or the error that says why it has no capacity to give. So many `others` are broken too."""
    point = reading.formulation.power_flow(reading.present)
    if point is None or not has_solution(point):
        raise no_capacity(reading, point, others, may_be_eased=False)

    limits = reading.problem.limits
    excess = proved_excess(point)
    broken = np.flatnonzero(excess > TOLERANCE)
    if rules.hard_q_limits:
        _refuse_gens_at_q_limits(reading, broken)
    present = Present(reading, point, None)
    if rules.no_worse and (len(broken) or rules.allowance):
        eased = rules.limits_at(limits, point.y, excess)
        shifts = point.values - eased.excess(point.y)
        table = limit_table(limits, np.flatnonzero(shifts > 0), shifts, y=point.y)
        present = Present(reading, point.under(replace(point.problem, limits=eased)), table)
    if not is_feasible(present.point):
        raise no_capacity(reading, point, others, may_be_eased=not rules.no_worse)
    return present


def no_capacity(reading: Reading, point: Point | None, others: int, may_be_eased: bool) -> InfeasibleError:
    cure = ', unless you pass existing_violations="no_worse"' if may_be_eased else ""
    count = f" At least {others + 1} cases fail." if others else ""
    lead = f"The net has no capacity to give{cure}.{count} Before anything is connected"
    return infeasible(reading, point, lead, u=reading.present)


def _refuse_gens_at_q_limits(reading: Reading, broken: Indices) -> None:
    limits = reading.problem.limits
    is_on_q = np.isin(limits.kind[broken], (LimitKind.REACTIVE_EXCHANGE, LimitKind.CAPABILITY))
    rows = broken[is_on_q & (limits.et[broken] != "ext_grid")]
    if len(rows):
        where = f" {situation_name(reading.labels)}".rstrip()
        raise UnsupportedNetError(f"{limits.et[row]} {limits.element[row]}{where}: {_AT_Q_LIMIT}" for row in rows)
