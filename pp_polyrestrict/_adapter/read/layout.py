"""Which rows of which tables are the controllable units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._model.arrays import Array
from .columns import Columns, power_names
from .network import Grid
from .sources import Sources


def is_unit(columns: Columns, table: str) -> Array:
    """The rows whose power is chosen. A slack's power is not: it is whatever balances its feeder."""
    if table == "dcline":
        return columns(table, "in_service").astype(bool)
    chosen = columns(table, "controllable") & columns(table, "in_service") & (table in columns.unit_tables)
    return chosen & ~columns(table, "slack") if table == "gen" else chosen


@dataclass(frozen=True, eq=False)
class Group:
    """The units that share a table and a pair of its columns."""

    et: str
    rows: Array
    node: Array
    p_name: str = "p_mw"  # empty where the unit has no P of its own
    q_name: str = "q_mvar"
    phase: str = ""  # of an asymmetric element


@dataclass(frozen=True, eq=False)
class Layout:
    """Which table rows the units are. The arrays have one entry for each unit."""

    groups: list[Group]
    label: Array

    @classmethod
    def of(cls, grid: Grid, columns: Columns) -> "Layout":
        rows = {table: np.flatnonzero(is_unit(columns, table)) for table in (*columns.unit_tables, "dcline")}
        groups = [
            Group(table, rows[table], grid.element_node[table][rows[table]], *power_names(phase), phase)
            for table in columns.unit_tables
            for phase in columns.phases_of(table)
        ]
        start, end = grid.element_node["dcline"][:, rows["dcline"]]
        groups += [
            Group("dcline", rows["dcline"], start, q_name="q_from_mvar"),
            Group("dcline", rows["dcline"], end, "", "q_to_mvar"),
        ]
        return cls(groups, np.concatenate([columns.index(group.et).to_numpy(np.int64)[group.rows] for group in groups]))

    def __len__(self) -> int:
        return len(self.label)

    def _repeated(self, name: str) -> Array:
        return np.repeat([getattr(group, name) for group in self.groups], [len(group.rows) for group in self.groups])

    @cached_property
    def et(self) -> Array:
        return self._repeated("et")

    @cached_property
    def p_name(self) -> Array:
        return self._repeated("p_name")

    @cached_property
    def q_name(self) -> Array:
        return self._repeated("q_name")

    @cached_property
    def phase(self) -> Array:
        return self._repeated("phase")

    @cached_property
    def position(self) -> Array:
        return np.concatenate([group.rows for group in self.groups])

    @cached_property
    def node(self) -> Array:
        return np.concatenate([group.node for group in self.groups])

    @cached_property
    def row(self) -> Array:
        """Each unit's element, as a position in `index`."""
        first: dict[tuple[str, int], int] = {}
        keys = zip(self.et.tolist(), self.label.tolist(), strict=True)
        return np.array([first.setdefault(key, len(first)) for key in keys], int)

    @cached_property
    def index(self) -> pd.MultiIndex:
        first = np.unique(self.row, return_index=True)[1]
        return element_index(self.et[first], self.label[first])

    def names(self, units: Array) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(f"{et} {label}" for et, label in zip(self.et[units], self.label[units], strict=True))
        )

    def unit_of(self, sources: Sources) -> Array:
        """For each source, its unit, or -1 if it is none."""
        found, first = np.full(len(sources.node), -1), 0
        for group in self.groups:
            if len(group.rows) and group.et in ("gen", "dcline"):
                own = (sources.et == group.et) & (np.char.add("q", sources.end) == group.q_name.removesuffix("_mvar"))
                own &= np.isin(sources.position, group.rows)
                found[own] = first + np.searchsorted(group.rows, sources.position[own])
            first += len(group.rows)
        return found


def element_index(et: Any, element: Any) -> pd.MultiIndex:
    """As `MultiIndex.from_arrays` gives it, in a third of the time."""
    levels, codes = zip(
        *(
            np.unique(np.asarray(labels, kind), return_inverse=True)
            for labels, kind in ((et, object), (element, np.int64))
        ),
        strict=True,
    )
    return pd.MultiIndex(levels, codes, names=["et", "element"], verify_integrity=False)
