"""The tables' columns as plain arrays, so that a time step can replace some at no cost."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Indices, Mask, Reals, Texts
from .. import private
from ..check.controllers import Followers
from ..check.curves import Curves
from ..check.schema import PHASE_LIMITS, PHASE_TABLES, POWER_LIMITS, UNIT_TABLES
from ..check.values import Cells

Key = tuple[str, str]  # a table and one of its columns

_LIMIT_PREFIXES = ("min_", "max_", "cos_phi_fixed")


class Columns:
    """Call it with a table and a column of a tidy net, to get that column's cells."""

    phases: tuple[str, ...] = ("",)  # the parts that an asymmetric element's power is studied in
    unit_tables: tuple[str, ...] = UNIT_TABLES
    followers: tuple[Followers, ...] = ()  # the rows whose Q a controller sets

    def __init__(
        self, net: pp.pandapowerNet, limits: bool = True, dispatch: bool = True, curves: Curves | None = None
    ) -> None:
        """Without `limits`, every limit reads as empty. Without `dispatch`, every unit stays at its present power."""
        self.net = net
        self.limits = limits
        self.dispatch = dispatch
        self.curves: Curves = curves or {}
        self.replaced: Mapping[Key, Cells] = {}
        self.origins: Mapping[Key, Texts] = {}  # for a limit after an outage, the column that each cell comes from
        self.assumes_voltages: bool | None = None  # after an outage, whether the intact net has no voltage limits
        self._tables: dict[str, dict[str, Any]] = {}

    def __call__(self, table: str, column: str, default: Any = np.nan) -> Cells:
        if (table, column) in self.replaced:
            return self.replaced[table, column]
        if table not in self._tables:
            self._tables[table] = private.column_arrays(self.net[table])
        is_hidden = not self.limits and column.startswith(_LIMIT_PREFIXES)
        if column in self._tables[table] and not is_hidden:
            return np.asarray(self._tables[table][column])
        return np.full(len(self.index(table)), default)

    def forget_tables(self) -> None:
        """Call this once a table of the net has been replaced."""
        self._tables = {}

    def index(self, table: str) -> pd.Index:
        return self.net[table].index

    def limit(self, table: str, column: str) -> Reals:
        """A limit is -inf or inf where there is none."""
        values = self(table, column)
        no_limit = -np.inf if column.startswith("min") else np.inf
        return np.where(np.isfinite(values), values, no_limit)

    def is_follower(self, table: str) -> Mask:
        """Whether a controller sets each row's Q."""
        rows = np.zeros(len(self.index(table)), bool)
        for followers in self.followers:
            if followers.table == table:
                rows[followers.rows] = True
        return rows

    def cos_phi(self, table: str, phase: str = "") -> Reals:
        return self(table, "cos_phi_fixed")

    def phases_of(self, table: str) -> tuple[str, ...]:
        return self.phases if table in PHASE_TABLES else ("",)

    def replacing(self, replaced: Mapping[Key, Cells]) -> "Columns":
        """These columns, with some more replaced."""
        other = copy.copy(self)
        other.replaced = {**self.replaced, **replaced}
        return other

    def origin(self, table: str, column: str, rows: Indices) -> Texts:
        """The name of the column that the limit of each of these rows comes from."""
        if (table, column) in self.origins:
            return self.origins[table, column][rows]
        return np.full(len(rows), column)

    def names(self, table: str, rows: Mask) -> tuple[str, ...]:
        """Each name is such as "sgen 3"."""
        if not rows.any():
            return ()
        return tuple(f"{table} {label}" for label in self.index(table)[rows])

    def faults(self, table: str, rows: Mask, text: str) -> list[str]:
        return [f"{name}: {text}" for name in self.names(table, rows)]


class PhaseColumns(Columns):
    """In a three-phase study asymmetric elements can be units, and a unit's present power fills an empty limit."""

    phases = ("a", "b", "c")
    unit_tables = (*UNIT_TABLES, *PHASE_TABLES)

    def limit(self, table: str, column: str) -> Reals:
        given = super().limit(table, column)
        if table not in self.unit_tables or column not in (*POWER_LIMITS, *PHASE_LIMITS):
            return given
        power = column.partition("_")[2]
        lowest = super().limit(table, f"min_{power}")
        highest = super().limit(table, f"max_{power}")
        present = np.clip(self(table, power, 0.0) * self(table, "scaling"), lowest, highest)
        empty = np.isnan(self(table, column))
        if power.startswith("q"):
            phase = power.removeprefix("q").removesuffix("mvar").strip("_")
            empty &= np.isnan(self.cos_phi(table, phase))  # such a Q follows its P
        return np.where(empty, present, given)

    def cos_phi(self, table: str, phase: str = "") -> Reals:
        """A phase whose P has no limits keeps its Q too."""
        if not phase:
            return super().cos_phi(table)
        p_name, _ = power_names(phase)
        kept = np.isnan(self(table, f"min_{p_name}")) & np.isnan(self(table, f"max_{p_name}"))
        return np.where(kept, np.nan, super().cos_phi(table))


def power_names(phase: str) -> tuple[str, str]:
    return (f"p_{phase}_mw", f"q_{phase}_mvar") if phase else ("p_mw", "q_mvar")


def limit_names(phase: str) -> tuple[str, ...]:
    """The columns of the least and the most P, then those of Q."""
    return tuple(f"{end}_{power}" for power in power_names(phase) for end in ("min", "max"))
