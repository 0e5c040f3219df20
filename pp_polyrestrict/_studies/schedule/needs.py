"""What a plan gives to each need, and who falls short."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._adapter import Finding
from ..._equations.interface import Point
from ..._model.arrays import Mask
from .steps import Steps

_BY_OWN_LIMIT = "The load's own limits allow too little energy for {names}. Raise max_p_mw, or give it more time."
_BY_THE_NET = (
    "The net's limits leave too little energy for {names}. All got the largest common share that was found, and those "
    "that no limit holds got more. See plan.binding for the limits."
)
_CUT_SHORT = (
    "The search stopped before it had shared out the energy, and left too little for {names}. More may be possible: "
    "see plan.stop_reason."
)
_CUT_OFF = "No slack reaches the load, so there is no energy for {names}. Connect it, or drop its needs."
_AT_OWN_LIMIT = 1e-9  # a need that lacks less than this share of what its load could draw is held by that load


def needs_table(steps: Steps, plan: Point) -> pd.DataFrame | None:
    """The user's table, with `delivered_mwh`."""
    if steps.needs is None:
        return None
    return steps.needs.given.assign(delivered_mwh=steps.unit_mwh * steps.horizon.needed.delivered(plan.u))


def shortage_findings(steps: Steps, plan: Point, is_settled: bool) -> Iterator[Finding]:
    """There is a finding for each cause. It names the needs with the smallest share first."""
    table = steps.needs
    needed = steps.horizon.needed
    is_short = needed.falls_short(plan.u)
    if table is None or not is_short.any():
        return
    delivered = needed.delivered(plan.u)

    def names(which: Mask) -> tuple[str, ...]:
        rows = np.flatnonzero(which)
        rows = rows[np.argsort(np.round(delivered[rows] / needed.wanted[rows], 3), kind="stable")]
        return tuple(
            f"{table.name(k)} (row {table.given.index[k]}: {steps.mwh(delivered[k]):.6g} of {table.e_mwh[k]:.6g} MWh)"
            for k in rows.tolist()
        )

    is_supplied = needed.has_any(needed.units.acts)
    has_its_most = delivered >= (1 - _AT_OWN_LIMIT) * needed.attainable
    for text, which in (
        (_BY_THE_NET if is_settled else _CUT_SHORT, is_short & is_supplied & ~has_its_most),
        (_BY_OWN_LIMIT, is_short & is_supplied & has_its_most),
        (_CUT_OFF, is_short & ~is_supplied),
    ):
        if which.any():
            yield Finding(text, names(which))
