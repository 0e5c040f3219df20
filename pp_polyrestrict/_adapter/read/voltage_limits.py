"""The limits on the buses' voltages."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._model.arrays import Array, picking, sparse
from ..._model.limits import TOLERANCE, Limits
from ..._model.network import Network
from ..._model.quantities import Quantities
from ..check.schema import VOLTAGE_LIMITS
from .columns import Columns
from .network import Grid
from .rows import Block, block_of, joined
from .sources import Sources

ASSUMED_VM_PU = (0.9, 1.1)
_HELD_VM_PU = (0.5, 1.5)  # for a voltage that is chosen at a bus with no limits
_EQUALITY_BAND_PU = 5e-8  # a minimum that equals its maximum is met to within this
_ROUNDING_PU = 1e-12
_NARROW_PU = 1e-3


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


def held_voltage_limits(voltage: VoltageLimits, at: Quantities) -> Limits:
    """The limits of the voltages that are chosen. They bound a set-point, so the problem needs no rows for them."""
    blocks, entries = [], at.u[len(at.u) - len(voltage.held_node) :]
    for side in (0, 1):
        limit = voltage.vm[side, voltage.held_node]
        used = voltage.controllable & (limit > 0) & np.isfinite(limit)
        blocks.append(_voltage_block(voltage, at, entries[used], voltage.held_node[used], np.full(used.sum(), side)))
    return joined(blocks, at)


def _voltage_block(
    voltage: VoltageLimits, at: Quantities, entries: Array, node: Array, side: Array, extra: Any = 0.0, **shape: Any
) -> Block:
    limit, sign = voltage.vm[side, node], 2 * side - 1
    labels = {
        "et": voltage.et[side, node],
        "element": voltage.element[side, node],
        "column": np.array(VOLTAGE_LIMITS)[side],
    }
    return block_of(
        picking(entries, at.size), (limit + sign * extra) ** 2, sign * 2 * limit, limit, node=node, **labels, **shape
    )


def voltage_rows(voltage: VoltageLimits, network: Network, at: Quantities) -> Iterator[Block]:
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


def unbalance_rows(grid: Grid, columns: Columns, at: Quantities) -> Iterator[Block]:
    """|V2|^2 - limit^2 |V1|^2 <= 0, scaled to about 1 per pu of V2."""
    if (phases := grid.network.phases) is None:
        return
    limit = columns.limit("bus", "max_unbalance_percent")
    rows = np.flatnonzero(np.isfinite(limit) & (grid.bus_node >= 0))
    limit, node, k = limit[rows], grid.bus_node[rows], np.arange(len(rows))
    negative, positive = at.v[phases.unbalance[:, np.searchsorted(phases.voltage_bus[phases.unbalance[0]], node)]]
    C = sparse([(k, negative, 100.0**2), (k, positive, -(limit**2))], (len(rows), at.size))
    labels = {"et": "bus", "element": columns.index("bus").to_numpy()[rows], "column": "max_unbalance_percent"}
    yield block_of(C, 0.0, 200 * limit, limit, offset=limit**2, node=node, **labels)
