"""The tables' columns as plain arrays, so that a time step can replace some at no cost."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array
from .. import private
from ..check.schema import PHASE_LIMITS, PHASE_TABLES, POWER_LIMITS, UNIT_TABLES

_LIMITS = ("min_", "max_", "cos_phi_fixed")


class Columns:
    phases: tuple[str, ...] = ("",)  # the parts that an asymmetric element's power is studied in
    unit_tables: tuple[str, ...] = UNIT_TABLES

    def __init__(self, net: pp.pandapowerNet, limits: bool = True) -> None:
        """Without `limits`, every limit reads as empty."""
        self.net, self.limits = net, limits
        self.replaced: Mapping[tuple[str, str], Array] = {}
        self._tables: dict[str, dict[str, Any]] = {}

    def __call__(self, table: str, column: str, default: Any = np.nan) -> Array:
        key = (table, column)
        if key in self.replaced:
            return self.replaced[key]
        if table not in self._tables:
            self._tables[table] = private.column_arrays(self.net[table])
        if column in self._tables[table] and (self.limits or not column.startswith(_LIMITS)):
            return np.asarray(self._tables[table][column])
        return np.full(len(self.index(table)), default)

    def index(self, table: str) -> pd.Index:
        return self.net[table].index

    def limit(self, table: str, column: str) -> Array:
        """A limit, as -inf or inf where there is none."""
        values = self(table, column)
        return np.where(np.isfinite(values), values, -np.inf if column.startswith("min") else np.inf)

    def cos_phi(self, table: str, phase: str = "") -> Array:
        return self(table, "cos_phi_fixed")

    def phases_of(self, table: str) -> tuple[str, ...]:
        return self.phases if table in PHASE_TABLES else ("",)

    def replacing(self, replaced: Mapping[tuple[str, str], Array]) -> "Columns":
        other = copy.copy(self)
        other.replaced = replaced
        return other

    def faults(self, table: str, rows: Array, text: str) -> list[str]:
        return [f"{table} {label}: {text}" for label in self.index(table)[rows]] if rows.any() else []


class PhaseColumns(Columns):
    """For a three-phase study. Asymmetric elements can be units, and a unit's present power fills an empty limit."""

    phases = ("a", "b", "c")
    unit_tables = (*UNIT_TABLES, *PHASE_TABLES)

    def limit(self, table: str, column: str) -> Array:
        limit = super().limit(table, column)
        if table not in self.unit_tables or column not in (*POWER_LIMITS, *PHASE_LIMITS):
            return limit
        power = column.partition("_")[2]
        ends = (super().limit(table, f"min_{power}"), super().limit(table, f"max_{power}"))
        present = np.clip(self(table, power, 0.0) * self(table, "scaling"), *ends)
        empty = np.isnan(self(table, column))
        if power.startswith("q"):
            empty &= np.isnan(self.cos_phi(table, power[1:-5].lstrip("_")))  # such a Q follows its P
        return np.where(empty, present, limit)

    def cos_phi(self, table: str, phase: str = "") -> Array:
        """A phase whose P has no limits keeps its Q too."""
        p_name = power_names(phase)[0]
        kept = np.isnan(self(table, f"min_{p_name}")) & np.isnan(self(table, f"max_{p_name}"))
        return np.where(kept & bool(phase), np.nan, super().cos_phi(table))


def power_names(phase: str) -> tuple[str, str]:
    return (f"p_{phase}_mw", f"q_{phase}_mvar") if phase else ("p_mw", "q_mvar")


def limit_names(phase: str) -> tuple[str, ...]:
    return tuple(f"{side}_{power}" for power in power_names(phase) for side in ("min", "max"))
