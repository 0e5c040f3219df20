"""The limits that pandapower's results break."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._model.arrays import Array, Indices, Reals
from ...check.schema import N_MINUS_1, PHASE_TABLES, UNIT_TABLES, VOLTAGE_LIMITS
from ...read.reading import Reading
from ..limits import labelled, unit_of
from .comparison import AGREEMENT_PU
from .measurements import Measurement
from .starts import solver_tolerance

_UNIT_TABLES = (*UNIT_TABLES, *PHASE_TABLES, "dcline")

# pandapower's results are not exact, so a value may lie this far beyond its limit. Ours lie within 1e-9 of it.
_LOADING_SHARE = 1e-4  # of the limit: what `AGREEMENT_PU` is of the drop along a full branch, a hundredth of a pu
_UNBALANCE_PERCENT = 200 * AGREEMENT_PU  # a ratio of two voltages
_POWER_SHARE = 1e-5
_POWER_MVA = 2e-6  # twice the width to which a minimum that equals its maximum is met
_MISMATCHES = 10  # pandapower leaves a mismatch at each bus, and the exchange takes up their sum


class _Row(NamedTuple):
    """One limit of one element, as a table lists it."""

    et: str
    element: int
    column: str
    phase: str
    limit: float
    value: float
    excess: float
    severity: float  # the excess in pu, as a share of a loading limit, or in MW


def broken_rows(reading: Reading, measurement: Measurement) -> Indices:
    """The rows of its table in which a limit is broken."""
    beyond = measurement.excess > 0
    if beyond.any():
        beyond = measurement.excess > _tolerance(reading, measurement)
    return np.flatnonzero(beyond)


def violation_table(reading: Reading, measurements: Iterable[Measurement]) -> pd.DataFrame:
    """The broken limits, the furthest first, in the columns of `limit_table`."""
    rows = []
    for measurement in measurements:
        rows += _rows(reading, measurement, broken_rows(reading, measurement))
    rows.sort(key=lambda row: -row.severity)
    return _table(reading, rows, ("limit", "value", "excess"))


def binding_table(reading: Reading, measurements: Iterable[Measurement]) -> pd.DataFrame:
    """The limits on voltages, branches and exchanges that are reached and not broken."""
    rows = []
    for measurement in measurements:
        if measurement.et not in _UNIT_TABLES or measurement.column in VOLTAGE_LIMITS:
            is_reached = np.abs(measurement.excess) <= _tolerance(reading, measurement)
            rows += _rows(reading, measurement, np.flatnonzero(is_reached & np.isfinite(measurement.limit)))
    return _table(reading, rows, ("limit", "value"))


def _table(reading: Reading, rows: list[_Row], figures: tuple[str, ...]) -> pd.DataFrame:
    types: dict[str, type] = {"et": object, "element": np.int64, "column": object}
    if reading.source.purpose.three_phase:
        types["phase"] = object
    types |= dict.fromkeys(figures, float)
    columns: dict[str, Array] = {
        name: np.array([getattr(row, name) for row in rows], dtype) for name, dtype in types.items()
    }
    table = pd.DataFrame(columns, copy=False)
    return labelled(table, reading.labels) if reading.labels else table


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


def _rows(reading: Reading, measurement: Measurement, rows: Indices) -> list[_Row]:
    if not len(rows):
        return []
    excess = measurement.excess[rows]
    limit = measurement.limit[rows]
    severity = excess
    if measurement.column == "max_unbalance_percent":
        severity = excess / 100
    elif unit_of(measurement.column) == "%":
        with np.errstate(divide="ignore"):
            severity = excess / limit
    labels = reading.columns.index(measurement.et)[rows]
    columns = reading.columns.origin(measurement.et, measurement.column, rows).tolist()
    figures = zip(labels, columns, limit, measurement.value[rows], excess, severity, strict=True)
    return [_Row(measurement.et, label, column, measurement.phase, *rest) for label, column, *rest in figures]


def with_eased_limits(reading: Reading, measurement: Measurement, eased: pd.DataFrame) -> Measurement:
    """The measurement with each value in `eased` in the place of the limit, where that is the looser.

    A voltage's row holds for all that share its node, and a loading's row for all phases of its branch.
    """
    rows = eased.loc[[N_MINUS_1.get(column, column) == measurement.column for column in eased["column"]]]
    is_voltage = measurement.column in VOLTAGE_LIMITS
    if is_voltage and "phase" in rows:
        rows = rows[rows.phase == measurement.phase]
    looser = np.minimum if measurement.is_lower else np.maximum
    limit = measurement.limit.copy()
    for row in rows.itertuples():
        if is_voltage:
            node = _nodes(reading, row.et)[reading.columns.index(row.et).get_loc(row.element)]
            meant = _nodes(reading, measurement.et) == node
        else:
            meant = (reading.columns.index(measurement.et) == row.element) & (measurement.et == row.et)
        limit[meant] = looser(limit[meant], row.value)
    return replace(measurement, limit=limit)


def _nodes(reading: Reading, et: str) -> Indices:
    grid = reading.source.grid
    return grid.bus_node if et == "bus" else grid.element_node[et]
