"""The tables of a plan."""

from typing import Any

import numpy as np
import pandas as pd

from ..._adapter import element_index, grid_exchange, setpoint_columns, setpoint_index, unit_places
from ..._equations.interface import Point
from ..._model.arrays import Mask, Reals
from ..._proofs import proved_excess
from ..pipeline.binding import binding_by, binding_rows
from ..pipeline.tables import power_rows, power_tables, voltage_rows, voltage_tables
from .steps import Steps


def plan_tables(steps: Steps, plan: Point, cross_checked: Mask) -> dict[str, Any]:
    """The fields of a Schedule that go by time step."""
    tables = {**_powers(steps, plan), **_voltages(steps, plan)}
    exchange = _exchange(steps, plan)
    return {
        "long_table": _long_table(steps, plan, tables),
        "exchange": exchange,
        "p_mw": tables.pop("p_mw"),
        "q_mvar": tables.pop("q_mvar"),
        "vm_pu": tables.pop("vm_pu", None),
        "phases": tables,
        "soc_percent": _charges(steps, plan),
        "prices": _prices(steps),
        "steps": _costs(steps, plan, exchange).assign(cross_checked=cross_checked),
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


def _long_table(steps: Steps, plan: Point, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each step and unit. A power that applies to no unit has no column."""
    first = steps.readings[0]
    units = setpoint_index(first)
    places = unit_places(first, units)
    long = {"step": steps.labels.to_flat_index().repeat(len(units))}
    long |= {name: np.tile(values, len(steps)) for name, values in places.items()}
    for name in power_tables(first):
        values = tables[name].to_numpy()
        if not np.isnan(values).all() or (name in ("p_mw", "q_mvar") and not len(units)):
            long[name] = values.ravel()
    if np.isin(places["et"], ("gen", "ext_grid")).any():  # these are set by their voltage
        long["vm_pu"] = np.concatenate(
            [setpoint_columns(first, steps.y_at(t, plan))["vm_pu"] for t in range(len(steps))]
        )
    return pd.DataFrame(long)


def _exchange(steps: Steps, plan: Point) -> pd.DataFrame:
    # How the sources at one bus split their power changes only with their limits.
    readings = {id(reading.limits): reading for reading in steps.readings}
    exchanges = {key: grid_exchange(reading) for key, reading in readings.items()}
    rows = []
    for t, reading in enumerate(steps.readings):
        exchange = exchanges[id(reading.limits)]
        rows.append(exchange.C @ steps.y_at(t, plan) + exchange.offset)
    return pd.DataFrame(rows, steps.labels, ["p_mw", "q_mvar"])


def _costs(steps: Steps, plan: Point, exchange: pd.DataFrame) -> pd.DataFrame:
    """Each step's own cost. The charge on the peak stands beside it, at the first step that has the highest import."""
    costs = [reading.problem.cost(steps.y_at(t, plan)) * steps.step_h for t, reading in enumerate(steps.readings)]
    table = pd.DataFrame({"cost": costs}, steps.labels)
    if (peak := steps.horizon.peak) is not None:
        imported = np.maximum(exchange.p_mw.to_numpy(), 0.0)
        is_peak = np.arange(len(steps)) == imported.argmax()
        table["peak_cost"] = is_peak * imported * peak.price * steps.step_h
    return table


def _charges(steps: Steps, plan: Point) -> pd.DataFrame:
    storage = steps.horizon.storage
    energy = storage.energy(plan.u[steps.horizon.storage_entries])
    percent = np.clip(100 * energy / storage.capacity, 0.0, 100.0)  # rounding may pass either end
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
