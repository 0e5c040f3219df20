"""The controllable units."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._model.arrays import Array
from ..._model.units import Units
from ..check.schema import POWER_LIMITS, UNIT_TABLES
from .columns import Columns
from .network import Grid


def is_unit(columns: Columns, table: str) -> Array:
    """The rows whose power is chosen. A slack's power is not: it is whatever balances its feeder."""
    chosen = columns(table, "controllable") & columns(table, "in_service")
    return chosen & ~columns(table, "slack") if table == "gen" else chosen


@dataclass(frozen=True, eq=False)
class Layout:
    """Which table rows the units are."""

    positions: dict[str, Array]
    labels: dict[str, Array]

    @classmethod
    def of(cls, columns: Columns) -> "Layout":
        positions = {table: np.flatnonzero(is_unit(columns, table)) for table in UNIT_TABLES}
        return cls(positions, {table: columns.index(table).to_numpy()[rows] for table, rows in positions.items()})

    def __len__(self) -> int:
        return sum(map(len, self.positions.values()))

    @cached_property
    def et(self) -> Array:
        return np.repeat(list(self.positions), [len(rows) for rows in self.positions.values()])

    @cached_property
    def index(self) -> pd.MultiIndex:
        return element_index(self.et, np.concatenate(list(self.labels.values())))

    def gather(self, values: dict[str, Array]) -> Array:
        """From an array for each whole table to one entry for each unit."""
        return np.concatenate([values[table][rows] for table, rows in self.positions.items()])


def element_index(et: Any, element: Any) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.asarray(et, object), np.asarray(element, np.int64)], names=["et", "element"])


def unit_ranges(columns: Columns, table: str, enforce_sn_mva: bool) -> tuple[Array, Array, Array, Array]:
    """For each row: the lower and upper limits on (p, q), tan phi, and the rating.

    A fixed power factor turns the limits on q and the rating into limits on p.
    """
    p_low, p_high, q_low, q_high = (columns.limit(table, column) for column in POWER_LIMITS)
    cos_phi = columns(table, "cos_phi_fixed")
    rating = columns.limit(table, "sn_mva") if enforce_sn_mva else np.full(len(cos_phi), np.inf)
    with np.errstate(all="ignore"):
        tan_phi = np.sqrt(1 - cos_phi**2) / cos_phi
        tied = np.isfinite(tan_phi)
        most_p = np.where(tied, rating * np.abs(cos_phi), rating)
        by_q = np.where(tan_phi > 0, [q_low, q_high], [q_high, q_low]) / tan_phi
    p_low, p_high = np.maximum(p_low, -most_p), np.minimum(p_high, most_p)
    sloped = tied & (tan_phi != 0)
    p_low, p_high = np.where(sloped, [np.maximum(p_low, by_q[0]), np.minimum(p_high, by_q[1])], [p_low, p_high])
    p_low = np.where(tied & (tan_phi == 0) & ((q_low > 0) | (q_high < 0)), np.inf, p_low)
    p_low = np.where(tied & (p_low > p_high) & np.isclose(p_low, p_high, rtol=1e-12, atol=0), p_high, p_low)
    q_low, q_high = np.maximum(q_low, -rating), np.minimum(q_high, rating)
    with np.errstate(invalid="ignore"):
        q_ends = np.sort(np.where(sloped, [p_low * tan_phi, p_high * tan_phi], 0.0), axis=0)
    q_low, q_high = np.where(tied, q_ends, [q_low, q_high])
    return (
        np.array([p_low, q_low]),
        np.array([p_high, q_high]),
        np.where(tied, tan_phi, np.nan),
        np.where(tied, np.inf, rating),
    )


def unit_faults(columns: Columns, enforce_sn_mva: bool) -> Iterator[str]:
    for table in (*UNIT_TABLES, "ext_grid"):
        used = columns(table, "in_service")
        if table in ("load", "sgen", "storage"):
            used = used & columns(table, "controllable")
        if not used.any():
            continue
        crossed = np.zeros(len(used), bool)
        for low, high in (POWER_LIMITS[:2], POWER_LIMITS[2:]):
            rows = used & (columns.limit(table, low) > columns.limit(table, high))
            crossed |= rows
            yield from columns.faults(table, rows, f"{low} is above {high}. Correct one of them.")
        cos_phi = np.abs(columns(table, "cos_phi_fixed"))
        if table == "ext_grid" or not (enforce_sn_mva or (cos_phi >= 0).any()):
            continue
        wrong = used & ((cos_phi == 0) | (cos_phi > 1))
        yield from columns.faults(table, wrong, "cos_phi_fixed is 0 or beyond 1. Correct it, or leave it empty.")
        lower, upper, _, rating = unit_ranges(columns, table, enforce_sn_mva)
        least = np.hypot(*np.minimum(np.maximum(lower, 0.0), upper))
        empty = (lower > upper).any(axis=0) | (lower[0] == np.inf) | (least > rating * (1 + 1e-12))
        text = "no power within its P and Q limits also meets its cos_phi_fixed or sn_mva. Widen the limits."
        yield from columns.faults(table, used & ~crossed & ~wrong & empty, text)


def read_units(
    grid: Grid, columns: Columns, layout: Layout, slack_vm: Array, enforce_sn_mva: bool
) -> tuple[Units, Array]:
    """The units, and their present set-points. `slack_vm` has the rows lowest, highest and present."""
    base = grid.feeder.base_mva
    parts = [np.zeros((8, 0))]
    for table, rows in layout.positions.items():
        if len(rows):
            lower, upper, tan_phi, rating = unit_ranges(columns, table, enforce_sn_mva)
            scaling = columns(table, "scaling")
            present = [
                columns(table, "p_mw") * scaling,
                columns(table, "q_mvar") * (1.0 if table == "gen" else scaling),
            ]
            parts.append(np.vstack([lower, upper, present, rating, tan_phi * base])[:, rows] / base)
    values, node = np.hstack(parts), layout.gather(grid.element_node)
    values[:6, node < 0] = 0.0
    lower, upper, u = (np.concatenate([values[2 * k], values[2 * k + 1], slack_vm[k] ** 2]) for k in range(3))
    sign = np.where(np.isin(layout.et, ("sgen", "gen")), -1.0, 1.0) * (node >= 0)
    return Units(np.maximum(node, 0), sign, lower, upper, values[7], values[6]), u
