"""Voltage, loading and grid exchange limits, as `res_bus`, `res_line`, `res_trafo` and `res_ext_grid` measure them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._model.arrays import Array, picking, sparse
from ..._model.limits import Limits
from ..._model.quantities import Quantities
from ..check.schema import PHASE_TABLES, VOLTAGE_LIMITS
from .columns import Columns
from .network import Grid
from .powers import Powers
from .rows import Block, block_of, joined
from .voltage_limits import (
    VoltageLimits,
    unbalance_rows,
    voltage_rows,
)

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_EQUALITY_BAND_MW = 5e-7  # a minimum that equals its maximum is met to within this
_RATING_SIDES = 64


def limit_faults(columns: Columns) -> Iterator[str]:
    for table in ("bus", "gen"):
        low, high = (columns.limit(table, column) for column in VOLTAGE_LIMITS)
        used = columns(table, "in_service")
        yield from columns.faults(table, used & (low > high), "min_vm_pu is above max_vm_pu. Correct one of them.")
        yield from columns.faults(table, used & (high <= 0), "max_vm_pu is not above 0. Leave it empty for no limit.")
    for table in BRANCH_TABLES:
        used, limit = columns(table, "in_service"), columns.limit(table, "max_loading_percent")
        text = "max_loading_percent is not above 0, so no current could flow. Leave it empty for no limit."
        yield from columns.faults(table, used & (limit <= 0), text)
        if table == "line":
            unrated = used & np.isfinite(limit) & (columns.limit(table, "max_i_ka") <= 0)
            yield from columns.faults(table, unrated, "max_i_ka is not above 0. Give the rating, or leave it empty.")


def moves_limits(columns: Columns) -> bool:
    """Whether a replaced column can bear on the net's limits. A unit's own range is not among those."""
    return any(table not in ("load", "sgen", "storage", "poly_cost", *PHASE_TABLES) for table, _ in columns.replaced)


@dataclass(frozen=True, eq=False)
class NetLimits:
    powers: Powers
    fixed_voltages: bool
    enforce_sn_mva: bool

    @cached_property
    def voltage(self) -> VoltageLimits:
        return VoltageLimits(self.powers.grid, self.powers.columns, self.powers.sources, self.fixed_voltages)

    @cached_property
    def rows(self) -> Limits:
        powers, grid, columns, at = self.powers, self.powers.grid, self.powers.columns, self.powers.at
        blocks = [*voltage_rows(self.voltage, grid.network, at), *_loading_rows(grid, columns, at)]
        blocks += [*unbalance_rows(grid, columns, at), *_exchange_rows(powers)]
        return joined([*blocks, *(_rating_rows(powers) if self.enforce_sn_mva else ())], at)

    @cached_property
    def unrated(self) -> Limits:
        """Rows at 100 % for the branches that have a rating, but no limit."""
        powers = self.powers
        return joined(list(_loading_rows(powers.grid, powers.columns, powers.at, unrated=True)), powers.at)


def _rated_per_kv(columns: Columns, table: str, end: int, rows: Array, winding: Array) -> Array:
    """The rated current times sqrt(3), which is the rated power per kV."""
    if table == "trafo3w":
        per_kv = np.array(
            [columns(table, f"sn_{side}_mva") / columns(table, f"vn_{side}_kv") for side in ("hv", "mv", "lv")]
        )
        return np.where((winding == 0) == (end == 0), per_kv[winding, rows], np.inf)  # the star point has no limit
    if table == "impedance":
        buses = columns.index("bus").get_indexer(columns(table, ("from_bus", "to_bus")[end]))
        return (columns(table, "sn_mva") / columns("bus", "vn_kv")[buses])[rows]
    if table == "line":
        per_kv = np.sqrt(3) * columns.limit(table, "max_i_ka")
    else:
        per_kv = columns(table, "sn_mva") / columns(table, ("vn_hv_kv", "vn_lv_kv")[end])
    return (per_kv * columns(table, "df") * columns(table, "parallel"))[rows]


def _loading_rows(grid: Grid, columns: Columns, at: Quantities, unrated: bool = False) -> Iterator[Block]:
    case, count = grid.case, len(grid.case.tap)
    rated, limit, element = np.full((2, count), np.inf), np.full(count, np.inf), np.zeros(count, np.int64)
    for table in BRANCH_TABLES:
        branches = np.flatnonzero(case.branch_et == table)
        if len(branches):
            rows = case.branch_position[branches]
            limit[branches] = columns.limit(table, "max_loading_percent")[rows]
            element[branches] = columns.index(table).to_numpy()[rows]
            rated[:, branches] = [_rated_per_kv(columns, table, end, rows, case.winding[branches]) for end in (0, 1)]
    if unrated:
        limit = np.where(np.isfinite(limit), np.inf, 100.0)
    rated = (rated * case.base_kv[case.ends] / grid.network.base_mva).ravel()
    used = np.flatnonzero(np.isfinite(rated) & (rated > 0) & np.isfinite(np.tile(limit, 2)))
    k, node = used % max(count, 1), grid.network.current_bus[used]
    labels = {"et": case.branch_et[k], "element": element[k], "column": "max_loading_percent"}
    for place, phase in enumerate(grid.network.phase_names):
        C = picking(at.l[2 * count * place + used], at.size, (100 / rated[used]) ** 2)
        yield block_of(C, limit[k] ** 2, 2 * limit[k] ** 2, limit[k], node=node, phase=phase, **labels)


def _source_labels(powers: Powers, which: Array) -> dict[str, Any]:
    sources = powers.sources
    return {"et": sources.et[which], "element": sources.labels(powers.columns)[which], "node": sources.node[which]}


def _exchange_rows(powers: Powers) -> Iterator[Block]:
    """The limits on a slack's P, and on the Q of each source that holds its voltage."""
    sources, columns, network = powers.sources, powers.columns, powers.grid.network
    # The rows count in MW, or on a weak net in what its far end could take.
    unit_mw = float(np.clip(network.capacity.min() * network.base_mva, 1e-2, 1.0))
    for part, (name, among) in enumerate((("p{}_mw", sources.slack), ("q{}_mvar", sources.held))):
        ends = np.array([sources.column(columns, f"{side}_{name}") for side in ("min", "max")])
        ends = np.where(np.isfinite(ends), ends, [[-np.inf], [np.inf]])
        which, side = np.nonzero((np.isfinite(ends) & among).T)
        if not len(which):
            continue
        (entry, coefficient, offset), limit, sign = powers.fed_in(which, part), ends[side, which], 2 * side - 1
        half_width = (ends[1] - ends[0])[which] / 2
        extra = np.maximum(_EQUALITY_BAND_MW - half_width, 0.0)
        column = [f"{('min', 'max')[k]}_{name.format(end)}" for k, end in zip(side, sources.end[which], strict=True)]
        shape = {"squared": False, "half_width": (half_width + extra) / unit_mw, "offset": offset, "column": column}
        terms = [(np.arange(len(which)), entry, coefficient), *powers.drawn_within(which, part)]
        C, value = sparse(terms, (len(which), powers.at.size)), limit + sign * extra - offset
        yield block_of(C, value, sign * unit_mw, limit, **shape, **_source_labels(powers, which))


def _rating_rows(powers: Powers) -> Iterator[Block]:
    """The Q of a gen that holds its voltage is no set-point, so its `sn_mva` is a polygon of rows inside the circle."""
    sources, unit = powers.sources, powers.layout.unit_of(powers.sources)
    rating = sources.column(powers.columns, "sn_mva")
    which = np.repeat(np.flatnonzero(sources.held & (unit >= 0) & np.isfinite(rating)), _RATING_SIDES)
    if len(which):
        row, (entry, coefficient, offset) = np.arange(len(which)), powers.fed_in(which, 1)
        normal = np.exp(2j * np.pi * (row + 0.5) / _RATING_SIDES) / np.cos(np.pi / _RATING_SIDES)
        on_p = (row, powers.at.u[unit[which]], normal.real * powers.grid.network.base_mva)
        C = sparse([on_p, (row, entry, normal.imag * coefficient)], (len(row), powers.at.size))
        limit, offset = rating[which], normal.imag * offset
        shape = {"squared": False, "offset": offset, "column": "sn_mva"}
        yield block_of(C, limit - offset, limit, limit, **shape, **_source_labels(powers, which))
