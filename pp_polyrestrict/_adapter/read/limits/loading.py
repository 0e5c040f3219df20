"""The limits on the current at both ends of each branch."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...._model.arrays import Indices, Reals, picking
from ...._model.limits import LimitKind
from ...check.schema import BRANCH_TABLES, WINDINGS
from ..columns import Columns
from ..powers import Powers
from .rows import Block, block_of

if TYPE_CHECKING:
    from . import NetLimits

_COLUMN = "max_loading_percent"


def loading_faults(columns: Columns) -> Iterator[str]:
    for table in BRANCH_TABLES:
        used = columns(table, "in_service")
        limit = columns.limit(table, _COLUMN)
        text = f"{_COLUMN} is not above 0, so no current could flow. Leave it empty for no limit."
        yield from columns.faults(table, used & (limit <= 0), text)
        if table == "line":
            unrated = used & np.isfinite(limit) & (columns.limit(table, "max_i_ka") <= 0)
            yield from columns.faults(table, unrated, "max_i_ka is not above 0. Give the rating, or leave it empty.")


def loading_rows(limits: "NetLimits") -> Iterator[Block]:
    return _rows(limits.powers, _branch_limits(limits.powers))


def unrated_rows(limits: "NetLimits") -> Iterator[Block]:
    has_limit = np.isfinite(_branch_limits(limits.powers))
    return _rows(limits.powers, np.where(has_limit, np.inf, 100.0))


def _branch_limits(powers: Powers) -> Reals:
    converted = powers.grid.converted
    percent = np.full(len(converted.tap), np.inf)
    for table in BRANCH_TABLES:
        own = converted.branch_et == table
        if own.any():
            percent[own] = powers.columns.limit(table, _COLUMN)[converted.branch_row[own]]
    return percent


def _rows(powers: Powers, percent: Reals) -> Iterator[Block]:
    """The rows are on the squared loading in percent, for the branches with these limits."""
    converted = powers.grid.converted
    network = powers.grid.network
    at = powers.at
    count = len(converted.tap)
    mva_per_kv = np.full((2, count), np.inf)
    element = np.zeros(count, np.int64)
    for table in BRANCH_TABLES:
        branches = np.flatnonzero(converted.branch_et == table)
        if len(branches):
            rows = converted.branch_row[branches]
            element[branches] = powers.columns.index(table).to_numpy()[rows]
            mva_per_kv[:, branches] = _rated_mva_per_kv(powers.columns, table, rows, converted.winding[branches])
    rated_current = mva_per_kv * converted.base_kv[converted.ends] / network.base_mva

    used = np.isfinite(rated_current) & (rated_current > 0) & np.isfinite(percent)
    end, branch = np.nonzero(used)
    current = end * count + branch  # the from ends come first, then the to ends
    limit = percent[branch]
    for phase, l in zip(network.phase_names, np.split(at.l, len(network.phase_names)), strict=True):
        yield block_of(
            picking(l[current], at.size, (100 / rated_current[used]) ** 2),
            limit**2,
            gain=2 * limit**2,
            limit=limit,
            et=converted.branch_et[branch],
            element=element[branch],
            column=_COLUMN,
            node=network.current_bus[current],
            kind=LimitKind.LOADING,
            phase=phase,
            squared=True,
        )


def _rated_mva_per_kv(columns: Columns, table: str, rows: Indices, winding: Indices) -> Reals:
    """The rated current times sqrt(3), as (2, branches) for the from end and the to end."""
    if table == "trafo3w":
        by_winding = np.array([columns(table, f"sn_{name}_mva") / columns(table, f"vn_{name}_kv") for name in WINDINGS])
        # The hv branch leads to the star point, which has no limit, and the other two lead away from it.
        is_terminal = np.array([winding == 0, winding != 0])
        return np.where(is_terminal, by_winding[winding, rows], np.inf)
    if table == "impedance":
        buses = [columns.index("bus").get_indexer(columns(table, end)) for end in ("from_bus", "to_bus")]
        return (columns(table, "sn_mva") / columns("bus", "vn_kv")[np.array(buses)])[:, rows]
    if table == "line":
        one_system = np.tile(np.sqrt(3) * columns.limit(table, "max_i_ka"), (2, 1))
    else:
        one_system = columns(table, "sn_mva") / np.array([columns(table, "vn_hv_kv"), columns(table, "vn_lv_kv")])
    return (one_system * columns(table, "df") * columns(table, "parallel"))[:, rows]
