"""The tables' columns as plain arrays, so that a time step can replace some at no cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Array

_LIMITS = ("min_", "max_", "cos_phi_fixed")


class Columns:
    def __init__(self, net: pp.pandapowerNet, limits: bool = True) -> None:
        """Without `limits`, every limit reads as empty."""
        self.net, self.limits = net, limits
        self.replaced: Mapping[tuple[str, str], Array] = {}
        self._read: dict[tuple[str, str], Array | None] = {}

    def __call__(self, table: str, column: str, default: Any = np.nan) -> Array:
        key = (table, column)
        if key in self.replaced:
            return self.replaced[key]
        if key not in self._read:
            shown = column in self.net[table] and (self.limits or not column.startswith(_LIMITS))
            self._read[key] = self.net[table][column].to_numpy() if shown else None
        values = self._read[key]
        return np.full(len(self.index(table)), default) if values is None else values

    def index(self, table: str) -> pd.Index:
        return self.net[table].index

    def limit(self, table: str, column: str) -> Array:
        """A limit, as -inf or inf where there is none."""
        values = self(table, column)
        return np.where(np.isfinite(values), values, -np.inf if column.startswith("min") else np.inf)

    def replacing(self, replaced: Mapping[tuple[str, str], Array]) -> "Columns":
        other = Columns(self.net, self.limits)
        other.replaced, other._read = replaced, self._read
        return other

    def faults(self, table: str, rows: Array, text: str) -> list[str]:
        return [f"{table} {label}: {text}" for label in self.index(table)[rows]] if rows.any() else []
