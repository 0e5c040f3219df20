"""The limits that pandapower's results break."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._model.arrays import Indices, Reals
from ...read.reading import Reading
from ..limits import unit_of
from .comparison import AGREEMENT_PU
from .measurements import Measurement
from .starts import solver_tolerance

# pandapower's results are not exact, so a value may lie this far beyond its limit. Ours lie within 1e-9 of it.
_LOADING_SHARE = 1e-4  # of the limit: what `AGREEMENT_PU` is of the drop along a full branch, a hundredth of a pu
_UNBALANCE_PERCENT = 200 * AGREEMENT_PU  # a ratio of two voltages
_POWER_SHARE = 1e-5
_POWER_MVA = 2e-6  # twice the width to which a minimum that equals its maximum is met
_MISMATCHES = 10  # pandapower leaves a mismatch at each bus, and the exchange takes up their sum


class _Violation(NamedTuple):
    et: str
    element: int
    column: str
    phase: str
    limit: float
    value: float
    excess: float
    severity: float  # the excess in pu, as a share of a loading limit, or in MW


def violation_table(reading: Reading, measurements: Iterable[Measurement], eased: pd.DataFrame | None) -> pd.DataFrame:
    """The broken limits, the furthest first, in the columns of `limit_table`."""
    violations = []
    for measurement in measurements:
        if not (measurement.excess > 0).any():
            continue
        if eased is not None:
            measurement = _eased(reading, measurement, eased)
        broken = np.flatnonzero(measurement.excess > _tolerance(reading, measurement))
        violations += _violations(reading, measurement, broken)
    violations.sort(key=lambda violation: -violation.severity)
    types = {"et": object, "element": np.int64, "column": object, "phase": object}
    if not reading.source.purpose.three_phase:
        del types["phase"]
    types |= dict.fromkeys(("limit", "value", "excess"), float)
    return pd.DataFrame({name: np.array([getattr(row, name) for row in violations], types[name]) for name in types})


def _tolerance(reading: Reading, measurement: Measurement) -> Reals | float:
    size = np.abs(measurement.limit)
    if measurement.column == "max_unbalance_percent":
        return _UNBALANCE_PERCENT
    unit = unit_of(measurement.column)
    if unit == "pu":
        return AGREEMENT_PU
    if unit == "%":
        return _LOADING_SHARE * size
    mismatch_mva = solver_tolerance(reading) * reading.problem.network.base_mva
    return _POWER_SHARE * size + _POWER_MVA + _MISMATCHES * mismatch_mva


def _violations(reading: Reading, measurement: Measurement, rows: Indices) -> list[_Violation]:
    excess = measurement.excess[rows]
    limit = measurement.limit[rows]
    severity = excess
    if measurement.column == "max_unbalance_percent":
        severity = excess / 100
    elif unit_of(measurement.column) == "%":
        with np.errstate(divide="ignore"):
            severity = excess / limit
    labels = reading.columns.index(measurement.et)[rows]
    figures = zip(labels, limit, measurement.value[rows], excess, severity, strict=True)
    return [_Violation(measurement.et, label, measurement.column, measurement.phase, *rest) for label, *rest in figures]


def _eased(reading: Reading, measurement: Measurement, eased: pd.DataFrame) -> Measurement:
    """The measurement with each value in `eased` in the place of the limit, where that is the looser.

    A voltage's row holds for all that share its node, and a loading's row for all phases of its branch.
    """
    rows = eased[eased["column"] == measurement.column]
    unit = unit_of(measurement.column)
    if "phase" in rows and unit == "pu":
        rows = rows[rows.phase == measurement.phase]
    looser = np.minimum if measurement.column.startswith("min") else np.maximum
    limit = measurement.limit.copy()
    for row in rows.itertuples():
        if unit == "pu":
            node = _nodes(reading, row.et)[reading.columns.index(row.et).get_loc(row.element)]
            meant = _nodes(reading, measurement.et) == node
        else:
            meant = (reading.columns.index(measurement.et) == row.element) & (measurement.et == row.et)
        limit[meant] = looser(limit[meant], row.value)
    return replace(measurement, limit=limit)


def _nodes(reading: Reading, et: str) -> Indices:
    grid = reading.source.grid
    return grid.bus_node if et == "bus" else grid.element_node[et]
