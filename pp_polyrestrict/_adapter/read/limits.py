"""Voltage, loading and grid exchange limits, as `res_bus`, `res_line`, `res_trafo` and `res_ext_grid` measure them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._model.arrays import Array, Sparse, picking, scaled, sparse, stacked
from ..._model.limits import TOLERANCE, Limits
from ..._model.network import Network
from ..._model.quantities import Quantities
from ..check.schema import PHASE_TABLES, VOLTAGE_LIMITS
from .columns import Columns
from .network import Grid
from .powers import Powers
from .sources import Sources

ASSUMED_VM_PU = (0.9, 1.1)
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_HELD_VM_PU = (0.5, 1.5)  # for a voltage that is chosen at a bus with no limits
# A minimum that equals its maximum is met to within these.
_EQUALITY_BAND_MW, _EQUALITY_BAND_PU = 5e-7, 5e-8
_ROUNDING_PU = 1e-12
_NARROW_PU = 1e-3
_RATING_SIDES = 64

Block = dict[str, Any]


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


class VoltageLimits:
    """The tightest limits at each node, and the element that sets each. Row 0 is the minimum, row 1 the maximum."""

    def __init__(self, grid: Grid, columns: Columns, sources: Sources, hold_voltages: bool) -> None:
        size, self.held_node = len(grid.network), grid.network.port_bus[grid.network.held]
        node = np.concatenate([grid.bus_node, grid.element_node["gen"]])
        et = np.repeat(["bus", "gen"], [len(grid.bus_node), len(grid.element_node["gen"])])
        label = np.concatenate([columns.index("bus"), columns.index("gen")])
        given = np.array(
            [np.concatenate([columns.limit(t, column) for t in ("bus", "gen")]) for column in VOLTAGE_LIMITS]
        )
        self.set_vm, self.controllable = sources.voltages(columns)
        self.controllable &= not hold_voltages
        movable = (node >= 0) & ~np.isin(node, self.held_node[~self.controllable])
        self.assumed = bool(movable.any()) and not np.isfinite(given[:, movable]).any()
        if self.assumed:
            given[:, movable & (et == "bus")] = np.array(ASSUMED_VM_PU)[:, None]
        self.vm = np.array([np.zeros(size), np.full(size, np.inf)])
        self.et, self.element = np.full((2, size), "bus"), np.zeros((2, size), np.int64)
        for side, sign in enumerate((1, -1)):
            order = np.flatnonzero((node >= 0) & np.isfinite(given[side]) & (given[side] > 0))[::-1]
            order = order[np.argsort(sign * given[side, order], kind="stable")]  # the tightest is written last
            at = node[order]
            self.vm[side, at], self.et[side, at], self.element[side, at] = given[side, order], et[order], label[order]

    def _name(self, side: int, node: int | np.integer) -> str:
        return f"{self.et[side, node]} {self.element[side, node]}"

    def faults(self) -> Iterator[str]:
        for node in np.flatnonzero(self.vm[0] > self.vm[1]):
            yield (
                f"{self._name(0, node)}: its min_vm_pu is above the max_vm_pu of {self._name(1, node)}, which has the "
                "same voltage. Correct one of them."
            )

    def held_vm(self) -> Array:
        """The lowest, highest and present value of each held voltage."""
        low, high = self.vm[:, self.held_node]
        low = np.where(low > 0, low, np.minimum(_HELD_VM_PU[0], high))
        high = np.where(np.isfinite(high), high, np.maximum(_HELD_VM_PU[1], low))
        # A voltage right at its limit could come back from pp.runpp a rounding error beyond it.
        inside = np.minimum((high - low) / 2, _ROUNDING_PU)
        return np.where(self.controllable, np.array([low + inside, high - inside, self.set_vm]), self.set_vm)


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
        blocks = [*_voltage_rows(self.voltage, grid.network, at), *_loading_rows(grid, columns, at)]
        blocks += [*_unbalance_rows(grid, columns, at), *_exchange_rows(powers)]
        return _joined([*blocks, *(_rating_rows(powers) if self.enforce_sn_mva else ())], at)

    @cached_property
    def unrated(self) -> Limits:
        """Rows at 100 % for the branches that have a rating, but no limit."""
        powers = self.powers
        return _joined(list(_loading_rows(powers.grid, powers.columns, powers.at, unrated=True)), powers.at)


def held_voltage_limits(voltage: VoltageLimits, at: Quantities) -> Limits:
    """The limits of the voltages that are chosen. They bound a set-point, so the problem needs no rows for them."""
    blocks, entries = [], at.u[len(at.u) - len(voltage.held_node) :]
    for side in (0, 1):
        limit = voltage.vm[side, voltage.held_node]
        used = voltage.controllable & (limit > 0) & np.isfinite(limit)
        blocks.append(_voltage_block(voltage, at, entries[used], voltage.held_node[used], np.full(used.sum(), side)))
    return _joined(blocks, at)


def _joined(blocks: list[Block], at: Quantities) -> Limits:
    fields = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0] if name != "C"}
    return Limits(stacked([block["C"] for block in blocks], at.size), **fields)


def _block(C: Sparse, value: Any, gain: Any, limit: Array, **labels: Any) -> Block:
    """The rows C y <= value, divided by `gain`. A negative gain makes them lower limits."""
    fields = {"bound": value / gain, "gain": gain, "limit": limit, "offset": 0.0, "squared": True, "half_width": np.inf}
    rows = {name: np.full(len(limit), entry) for name, entry in {**fields, "phase": "", **labels}.items()}
    return {"C": scaled(C, 1 / rows["gain"]), **rows}


def _voltage_block(
    voltage: VoltageLimits, at: Quantities, entries: Array, node: Array, side: Array, extra: Any = 0.0, **shape: Any
) -> Block:
    limit, sign = voltage.vm[side, node], 2 * side - 1
    labels = {
        "et": voltage.et[side, node],
        "element": voltage.element[side, node],
        "column": np.array(VOLTAGE_LIMITS)[side],
    }
    return _block(
        picking(entries, at.size), (limit + sign * extra) ** 2, sign * 2 * limit, limit, node=node, **labels, **shape
    )


def _voltage_rows(voltage: VoltageLimits, network: Network, at: Quantities) -> Iterator[Block]:
    used, held = (voltage.vm > 0) & np.isfinite(voltage.vm), voltage.held_node
    half_width = (voltage.vm[1] - voltage.vm[0]) / 2
    narrow = used.all(axis=0) & (half_width < _NARROW_PU)
    if network.phases is None:  # else only the positive sequence is held, and the phases move
        narrow[held] = False
        # A chosen voltage has these limits on its set-point. A fixed one needs a row only if it breaks them.
        broken = np.array([[-1], [1]]) * (voltage.set_vm - voltage.vm[:, held]) > TOLERANCE
        used[:, held] &= ~voltage.controllable & broken
    for phase, v in zip(network.phase_names, network.by_phase(at.v), strict=True):
        side, node = np.nonzero(used & ~narrow)
        yield _voltage_block(voltage, at, v[node], node, side, phase=phase)
        if narrow.any():
            node, side = np.nonzero((used & narrow).T)
            band = np.maximum(half_width[node], _EQUALITY_BAND_PU)
            yield _voltage_block(
                voltage, at, v[node], node, side, band - half_width[node], half_width=band, phase=phase
            )


def _unbalance_rows(grid: Grid, columns: Columns, at: Quantities) -> Iterator[Block]:
    """|V2|^2 - limit^2 |V1|^2 <= 0, scaled to about 1 per pu of V2."""
    if (phases := grid.network.phases) is None:
        return
    limit = columns.limit("bus", "max_unbalance_percent")
    rows = np.flatnonzero(np.isfinite(limit) & (grid.bus_node >= 0))
    limit, node, k = limit[rows], grid.bus_node[rows], np.arange(len(rows))
    negative, positive = at.v[phases.unbalance[:, np.searchsorted(phases.voltage_bus[phases.unbalance[0]], node)]]
    C = sparse([(k, negative, 100.0**2), (k, positive, -(limit**2))], (len(rows), at.size))
    labels = {"et": "bus", "element": columns.index("bus").to_numpy()[rows], "column": "max_unbalance_percent"}
    yield _block(C, 0.0, 200 * limit, limit, offset=limit**2, node=node, **labels)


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
        yield _block(C, limit[k] ** 2, 2 * limit[k] ** 2, limit[k], node=node, phase=phase, **labels)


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
        yield _block(C, value, sign * unit_mw, limit, **shape, **_source_labels(powers, which))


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
        yield _block(C, limit - offset, limit, limit, **shape, **_source_labels(powers, which))
