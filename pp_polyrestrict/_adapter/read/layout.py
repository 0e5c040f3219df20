"""Which rows of which tables are the controllable units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._model.arrays import Indices, Mask, Texts
from .columns import Columns, power_names
from .network import Grid
from .sources import Sources


def is_unit(columns: Columns, table: str) -> Mask:
    """The rows whose power is chosen. A slack's power is not: it is whatever balances its feeder."""
    if table == "dcline":
        return columns(table, "in_service").astype(bool)
    chosen = columns(table, "controllable") & columns(table, "in_service") & (table in columns.unit_tables)
    return chosen & ~columns(table, "slack") if table == "gen" else chosen


@dataclass(frozen=True, eq=False)
class Group:
    """The units that share a table and a pair of its columns."""

    et: str
    rows: Indices
    node: Indices
    p_name: str = "p_mw"  # empty where the unit has no P of its own
    q_name: str = "q_mvar"
    phase: str = ""  # of an asymmetric element


@dataclass(frozen=True, eq=False)
class Layout:
    """Which table rows the units are. The arrays have one entry for each unit."""

    groups: list[Group]
    label: Indices

    @classmethod
    def of(cls, grid: Grid, columns: Columns) -> "Layout":
        groups = []
        for table in columns.unit_tables:
            rows = np.flatnonzero(is_unit(columns, table))
            node = grid.element_node[table][rows]
            for phase in columns.phases_of(table):
                groups.append(Group(table, rows, node, *power_names(phase), phase))
        rows = np.flatnonzero(is_unit(columns, "dcline"))
        from_node, to_node = grid.element_node["dcline"][:, rows]
        groups.append(Group("dcline", rows, from_node, q_name="q_from_mvar"))
        groups.append(Group("dcline", rows, to_node, p_name="", q_name="q_to_mvar"))
        labels = [columns.index(group.et).to_numpy(np.int64)[group.rows] for group in groups]
        return cls(groups, np.concatenate(labels))

    def __len__(self) -> int:
        return len(self.label)

    def _for_each_unit(self, field: str) -> Texts:
        values = [getattr(group, field) for group in self.groups]
        return np.repeat(values, [len(group.rows) for group in self.groups])

    @cached_property
    def et(self) -> Texts:
        return self._for_each_unit("et")

    @cached_property
    def p_name(self) -> Texts:
        return self._for_each_unit("p_name")

    @cached_property
    def q_name(self) -> Texts:
        return self._for_each_unit("q_name")

    @cached_property
    def phase(self) -> Texts:
        return self._for_each_unit("phase")

    @cached_property
    def table_row(self) -> Indices:
        """Each unit's row in its own table."""
        return np.concatenate([group.rows for group in self.groups])

    @cached_property
    def node(self) -> Indices:
        """Each unit's node, or -1 if no slack reaches it."""
        return np.concatenate([group.node for group in self.groups])

    @cached_property
    def row(self) -> Indices:
        """Each unit's element, as a row of `index`."""
        numbers: dict[tuple[str, int], int] = {}
        elements = zip(self.et.tolist(), self.label.tolist(), strict=True)
        return np.array([numbers.setdefault(element, len(numbers)) for element in elements], int)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The (et, element) of the tables of set-points."""
        _, first = np.unique(self.row, return_index=True)
        return element_index(self.et[first], self.label[first])

    def names(self, units: Indices | Mask) -> tuple[str, ...]:
        """The elements of these units, each once."""
        names = (f"{et} {label}" for et, label in zip(self.et[units], self.label[units], strict=True))
        return tuple(dict.fromkeys(names))

    def unit_of(self, sources: Sources) -> Indices:
        """For each source, its unit, or -1 if it is none."""
        unit = np.full(len(sources.node), -1)
        first = 0
        for group in self.groups:
            if len(group.rows) and group.et in ("gen", "dcline"):
                end = group.q_name.removeprefix("q").removesuffix("_mvar")
                own = (sources.et == group.et) & (sources.end == end) & np.isin(sources.table_row, group.rows)
                unit[own] = first + np.searchsorted(group.rows, sources.table_row[own])
            first += len(group.rows)
        return unit


def element_index(et: Any, element: Any) -> pd.MultiIndex:
    """The index is as `MultiIndex.from_arrays` gives it, in a third of the time."""
    tables, table_codes = np.unique(np.asarray(et, object), return_inverse=True)
    labels, label_codes = np.unique(np.asarray(element, np.int64), return_inverse=True)
    return pd.MultiIndex([tables, labels], [table_codes, label_codes], names=["et", "element"], verify_integrity=False)
