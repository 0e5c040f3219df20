"""The tables of a plan."""

from typing import Any

import numpy as np
import pandas as pd

from ..._adapter import element_index, setpoint_index
from ..._equations.interface import Point
from ..._model.arrays import Mask, Reals
from ..._proofs import proved_excess
from ..pipeline.binding import binding_by, binding_rows
from ..pipeline.tables import power_rows, power_tables, voltage_rows, voltage_tables
from .steps import Steps


def plan_tables(steps: Steps, plan: Point, cross_checked: Mask) -> dict[str, Any]:
    """The fields of a Schedule that go by time step."""
    tables = {**_powers(steps, plan), **_voltages(steps, plan)}
    costs = [reading.problem.cost(steps.y_at(t, plan)) * steps.step_h for t, reading in enumerate(steps.readings)]
    return {
        "p_mw": tables.pop("p_mw"),
        "q_mvar": tables.pop("q_mvar"),
        "vm_pu": tables.pop("vm_pu", None),
        "phases": tables,
        "soc_percent": _charges(steps, plan),
        "prices": _prices(steps),
        "steps": pd.DataFrame({"cost": costs, "cross_checked": cross_checked}, steps.labels),
        "binding": _binding(steps, plan),
    }


def _powers(steps: Steps, plan: Point) -> dict[str, pd.DataFrame]:
    first = steps.readings[0]
    # What a source feeds in depends on the step's other columns. The units' powers do not, and are quicker to label.
    has_sources = len(first.source.holding_units) or first.voltage.controllable.any()
    readings = steps.readings if has_sources else [first] * len(steps)
    rows = [power_rows(reading, steps.y_at(t, plan)) for t, reading in enumerate(readings)]
    return {name: _table(steps, rows, name, setpoint_index(first)) for name in power_tables(first)}


def _voltages(steps: Steps, plan: Point) -> dict[str, pd.DataFrame]:
    first = steps.readings[0]
    rows = [voltage_rows(first, steps.voltages_at(t, plan)) for t in range(len(steps))]
    buses = first.columns.index("bus").rename("bus")
    return {name: _table(steps, rows, name, buses) for name in voltage_tables(first)}


def _table(steps: Steps, rows: list[dict[str, Reals]], name: str, columns: pd.Index) -> pd.DataFrame:
    empty = np.full(len(columns), np.nan)
    return pd.DataFrame(np.array([row.get(name, empty) for row in rows]), steps.labels, columns)


def _charges(steps: Steps, plan: Point) -> pd.DataFrame:
    storage = steps.horizon.storage
    energy = storage.energy(plan.u[steps.horizon.storage_entries])
    percent = np.clip(100 * energy / storage.most, 0.0, 100.0)  # rounding may pass either end
    return pd.DataFrame(percent, steps.labels, pd.Index(steps.storage_labels, name="storage"))


def _prices(steps: Steps) -> pd.DataFrame:
    columns = steps.readings[0].columns
    prices = np.nan_to_num([reading.columns("poly_cost", "cp1_eur_per_mw") for reading in steps.readings])
    is_used = prices.any(axis=0)
    elements = element_index(columns("poly_cost", "et")[is_used], columns("poly_cost", "element")[is_used])
    return pd.DataFrame(prices[:, is_used], steps.labels, elements)


def _binding(steps: Steps, plan: Point) -> pd.DataFrame:
    excess = proved_excess(plan)
    by_step = [
        binding_rows(reading.problem.limits, steps.y_at(t, plan), excess[steps.limit_rows_at(t)])
        for t, reading in enumerate(steps.readings)
    ]
    return binding_by("step", steps.labels, by_step)
