"""The limits on the buses' voltages, and on their unbalance."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...._model.arrays import Indices, Mask, Reals, picking, sparse
from ...._model.limits import TOLERANCE, LimitKind, Limits
from ...._model.quantities import Quantities
from ...check.schema import VOLTAGE_LIMITS
from ..columns import Columns
from ..powers import Powers
from .releasing import reactive_range
from .rows import Block, block_of, join_blocks, name_origins

if TYPE_CHECKING:
    from . import NetLimits

ASSUMED_VM_PU = (0.9, 1.1)  # where the net has no voltage limit at all

_MIN = 0
_MAX = 1
_OUTWARDS = np.array([-1, 1])  # the way in which a minimum and a maximum are eased
_KINDS = np.array([LimitKind.MIN_VOLTAGE, LimitKind.MAX_VOLTAGE])
_TABLES = ("bus", "gen")

_HELD_VM_PU = (0.5, 1.5)  # for a voltage that is chosen at a bus with no limits
_EQUALITY_BAND_PU = 5e-8  # a minimum that equals its maximum is met to within this
_ROUNDING_PU = 1e-12  # a voltage right at its limit could come back from pp.runpp this far beyond it
_NARROW_PU = 1e-3  # half the width of a range that a step's linearisation error could miss altogether


class VoltageRange(NamedTuple):
    """Each has an entry for each held voltage, in pu."""

    lowest: Reals
    highest: Reals
    present: Reals


class VoltageLimits:
    """The tightest limits at each node, and the element that sets each. Row 0 is the minimum, row 1 the maximum."""

    def __init__(self, powers: Powers, hold_voltages: bool) -> None:
        grid = powers.grid
        columns = powers.columns
        held = powers.sources.voltages(columns)
        self.columns = columns
        self.held_entry = powers.setpoints.held  # of u
        self.held_node = grid.network.port_bus[grid.network.held]
        self.set_vm = held.vm_pu
        self.controllable = held.controllable & (not hold_voltages)
        self.reactive_range = reactive_range(powers, self.controllable)
        self.lets_go = np.zeros(len(self.held_node), bool)  # of its voltage, at an end of that range
        if self.reactive_range is not None:
            self.lets_go[:] = np.isfinite(self.reactive_range).any(axis=0)

        # These have an entry for each bus, and then for each gen.
        node = np.concatenate([grid.bus_node, grid.element_node["gen"]])
        et = np.repeat(_TABLES, [len(columns.index(table)) for table in _TABLES])
        label = np.concatenate([columns.index(table) for table in _TABLES])
        given = np.array([np.concatenate([columns.limit(table, end) for table in _TABLES]) for end in VOLTAGE_LIMITS])

        movable = (node >= 0) & ~np.isin(node, self.fixed_node)
        self.assumed = bool(movable.any()) and not np.isfinite(given[:, movable]).any()
        if columns.assumes_voltages is not None:
            self.assumed = columns.assumes_voltages
        if self.assumed:
            is_open = movable & (et == "bus") & ~np.isfinite(given)
            given = np.where(is_open, np.array(ASSUMED_VM_PU)[:, None], given)

        size = len(grid.network)
        self.vm = np.array([np.zeros(size), np.full(size, np.inf)])
        self.et = np.full((2, size), "bus")
        self.element = np.zeros((2, size), np.int64)
        for end in (_MIN, _MAX):
            # The tightest is written last, and of equal ones the first.
            order = np.flatnonzero((node >= 0) & np.isfinite(given[end]) & (given[end] > 0))[::-1]
            order = order[np.argsort(-_OUTWARDS[end] * given[end, order], kind="stable")]
            self.vm[end, node[order]] = given[end, order]
            self.et[end, node[order]] = et[order]
            self.element[end, node[order]] = label[order]

    @property
    def fixed_node(self) -> Indices:
        """The nodes whose voltage nothing moves."""
        return self.held_node[~self.controllable & ~self.lets_go]

    def _name(self, end: int, node: int | np.integer) -> str:
        return f"{self.et[end, node]} {self.element[end, node]}"

    def faults(self) -> Iterator[str]:
        for node in np.flatnonzero(self.vm[_MIN] > self.vm[_MAX]):
            yield (
                f"{self._name(_MIN, node)}: its min_vm_pu is above the max_vm_pu of {self._name(_MAX, node)}, which "
                "has the same voltage. Correct one of them."
            )

    def broken_by(self, held_vm: Reals) -> Mask:
        """Whether each held voltage is below its minimum, and whether above its maximum. Cases may stand in rows."""
        low, high = self.vm[:, self.held_node]
        return np.array([low - held_vm > TOLERANCE, held_vm - high > TOLERANCE])

    def held_vm(self) -> VoltageRange:
        low, high = self.vm[:, self.held_node]
        low = np.where(low > 0, low, np.minimum(_HELD_VM_PU[_MIN], high))
        high = np.where(np.isfinite(high), high, np.maximum(_HELD_VM_PU[_MAX], low))
        inside = np.minimum((high - low) / 2, _ROUNDING_PU)
        return VoltageRange(
            lowest=np.where(self.controllable, low + inside, self.set_vm),
            highest=np.where(self.controllable, high - inside, self.set_vm),
            present=self.set_vm,
        )


def voltage_faults(columns: Columns) -> Iterator[str]:
    for table in _TABLES:
        low, high = (columns.limit(table, column) for column in VOLTAGE_LIMITS)
        used = columns(table, "in_service")
        yield from columns.faults(table, used & (low > high), "min_vm_pu is above max_vm_pu. Correct one of them.")
        yield from columns.faults(table, used & (high <= 0), "max_vm_pu is not above 0. Leave it empty for no limit.")


def held_voltage_limits(voltage: VoltageLimits, at: Quantities) -> Limits:
    """The limits of the voltages that are chosen. They bound a set-point, so the problem needs no rows for them."""
    node = voltage.held_node
    entries = at.u[voltage.held_entry]
    limit = voltage.vm[:, node]
    end, held = np.nonzero(voltage.controllable & (limit > 0) & np.isfinite(limit))
    rows = join_blocks([_voltage_block(voltage, at, entries[held], node[held], end)], at)
    return name_origins(rows, voltage.columns)


def voltage_rows(limits: "NetLimits") -> Iterator[Block]:
    voltage = limits.voltage
    network = limits.powers.grid.network
    at = limits.powers.at
    used = (voltage.vm > 0) & np.isfinite(voltage.vm)
    half_width = (voltage.vm[_MAX] - voltage.vm[_MIN]) / 2
    narrow = used.all(axis=0) & (half_width < _NARROW_PU)
    if network.phases is None:  # else only the positive sequence is held, and the phases move
        held = voltage.held_node
        narrow[held] &= voltage.lets_go
        # A chosen voltage has these limits on its set-point. A fixed one needs a row only if it breaks them.
        used[:, held] &= voltage.lets_go | (~voltage.controllable & voltage.broken_by(voltage.set_vm))
    for phase, v in zip(network.phase_names, network.by_phase(at.v), strict=True):
        end, node = np.nonzero(used & ~narrow)
        yield _voltage_block(voltage, at, v[node], node, end, phase)
        if narrow.any():
            node, end = np.nonzero((used & narrow).T)  # each minimum beside its maximum
            band = np.maximum(half_width[node], _EQUALITY_BAND_PU)
            yield _voltage_block(voltage, at, v[node], node, end, phase, band - half_width[node], band)


def _voltage_block(
    voltage: VoltageLimits,
    at: Quantities,
    entries: Indices,
    node: Indices,
    end: Indices,
    phase: str = "",
    easing: Reals | float = 0.0,
    half_width: Reals | float = np.inf,
) -> Block:
    """The rows are on the squared voltage, whose slope at the limit is twice the limit."""
    limit = voltage.vm[end, node]
    outwards = _OUTWARDS[end]
    return block_of(
        picking(entries, at.size),
        (limit + outwards * easing) ** 2,
        gain=outwards * 2 * limit,
        limit=limit,
        et=voltage.et[end, node],
        element=voltage.element[end, node],
        column=np.array(VOLTAGE_LIMITS)[end],
        node=node,
        kind=_KINDS[end],
        phase=phase,
        squared=True,
        half_width=half_width,
    )


def unbalance_rows(limits: "NetLimits") -> Iterator[Block]:
    """The rows are |100 V2|^2 - limit^2 |V1|^2 <= 0, scaled to about 1 per pu of V2."""
    grid = limits.powers.grid
    columns = limits.powers.columns
    at = limits.powers.at
    phases = grid.network.phases
    if phases is None:
        return
    given = columns.limit("bus", "max_unbalance_percent")
    buses = np.flatnonzero(np.isfinite(given) & (grid.bus_node >= 0))
    limit = given[buses]
    node = grid.bus_node[buses]
    measured_nodes = phases.voltage_bus[phases.unbalance[0]]
    negative, positive = at.v[phases.unbalance[:, np.searchsorted(measured_nodes, node)]]
    row = np.arange(len(buses))
    yield block_of(
        sparse([(row, negative, 100.0**2), (row, positive, -(limit**2))], (len(row), at.size)),
        0.0,
        gain=2 * 100 * limit,
        limit=limit,
        et="bus",
        element=columns.index("bus").to_numpy()[buses],
        column="max_unbalance_percent",
        node=node,
        kind=LimitKind.UNBALANCE,
        offset=limit**2,
        squared=True,
    )
