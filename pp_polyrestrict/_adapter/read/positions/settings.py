"""The problem at any setting of the taps, shunts and switches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...._errors import UnsupportedNetError
from ...._model.arrays import Indices, Mask, Reals
from ...._model.network import Network
from ...._model.problem import Problem
from ...._model.switch_states import Neighbours, SwitchStates
from ...check.positions import POSITION_COLUMNS, controllable_rows, has_taps
from ..columns import Key
from ..layout import element_index
from ..reading import Reading, Source
from ..rewiring import rewire, source_on
from ..switches import Switches, read_switches
from ..uncertainty import with_uncertainty
from .devices import END_SHUNT, IMPEDANCE, TAP, Device, branch_values, read_devices
from .groups import Group, group_devices

# A proof over all positions needs one for each combination. Beyond this many, none is claimed.
MOST_COMBINATIONS = 40
_OTHER_SETPOINTS = (
    "net.switch: a state would change which voltages can be chosen on their own. Keep that coupler fixed."
)


@dataclass(frozen=True, eq=False)
class Positions:
    """A setting has a number for each group, which picks its positions, and then 1 or 0 for each controllable switch.

    A device with no choice is in no group.
    """

    devices: tuple[Device, ...] = ()
    groups: tuple[Group, ...] = ()
    switches: Switches | None = None
    most_operations: float = math.inf
    keeps_loops: bool = False  # as outages ask. With a loop open, one would keep the limits by cutting load off
    kept: tuple[str, ...] = ()  # the controllable taps and shunts of a three-phase study

    @property
    def has_choice(self) -> bool:
        return bool(self.groups) or self.switches is not None

    @cached_property
    def present(self) -> Indices:
        closed = () if self.switches is None else self.switches.present
        return np.array([*(group.present for group in self.groups), *closed], int)

    @cached_property
    def last(self) -> Indices:
        """The last number of each group."""
        return np.array([len(group.settings) - 1 for group in self.groups], int)

    def state_of(self, setting: Indices) -> Mask:
        return setting[len(self.groups) :].astype(bool)

    def is_switched(self, setting: Indices) -> bool:
        return bool((self.state_of(setting) != self.state_of(self.present)).any())

    @cached_property
    def states(self) -> SwitchStates:
        assert self.switches is not None
        return SwitchStates(self.switches.graph, self.most_operations, self.keeps_loops)

    @cached_property
    def first_states(self) -> list[Mask]:
        """All switching states, unless they are more than `MOST_COMBINATIONS`."""
        return [np.zeros(0, bool)] if self.switches is None else self.states.up_to(MOST_COMBINATIONS)

    @property
    def combinations(self) -> int:
        """Their number, or with switches some number beyond `MOST_COMBINATIONS` where it is."""
        return math.prod(len(group.settings) for group in self.groups) * len(self.first_states)

    def every(self) -> Iterator[Indices]:
        for closed in self.first_states:
            yield from (np.array([*taps, *closed], int) for taps in np.ndindex(*self.last + 1))

    @cached_property
    def untried(self) -> tuple[str, ...]:
        """The elements with positions that are not among `every`. Nothing is proved over those."""
        switches = self.switches
        if switches is None or self.most_operations == 0:
            return self.kept
        graph = switches.graph
        on_a_kept_loop = Neighbours(self.states, graph.present).on_a_loop & self.keeps_loops
        leads_to_the_dark = self.states.borders_on_dark & ~self.states.conducts_at_present
        stays = np.append(on_a_kept_loop | leads_to_the_dark, False)[graph.switch_edge]  # the extra entry is for -1
        spare = (each for each in self.devices if switches.edges_of(each.et, each.row).sum() > len(each.windings))
        in_parallel = (device for group in self.groups if len(group.members) > 1 for device in group.members)
        return (
            *self.kept,
            *(f"switch {label}" for label in switches.labels[stays]),
            *(device.name for device in spare),
            *(device.name for device in in_parallel),
        )

    @cached_property
    def index(self) -> pd.MultiIndex:
        labels = [] if self.switches is None else self.switches.labels.tolist()
        ets = [*(device.et for device in self.devices), *["switch"] * len(labels)]
        return element_index(ets, [*(device.label for device in self.devices), *labels])

    def _moves(self, setting: Indices) -> Iterator[tuple[Device, int]]:
        """Each device of a group that the setting moves, with its index into its positions."""
        for number in np.flatnonzero((setting != self.present)[: len(self.groups)]):
            group = self.groups[number]
            yield from zip(group.members, group.settings[setting[number]].tolist(), strict=True)

    def values(self, setting: Indices) -> Indices:
        """Each device's `tap_pos` or `step`, and 1 for each switch that is closed."""
        moved = dict(self._moves(setting))
        of_devices = (device.positions[moved.get(device, device.present)] for device in self.devices)
        return np.array([*of_devices, *self.state_of(setting)], np.int64)

    def series(self, setting: Indices) -> pd.Series:
        return pd.Series(self.values(setting), self.index, name="position")

    def _network(self, reading: Reading, setting: Indices) -> Network:
        """The reading has the present taps, in any switching state."""
        grid = reading.source.grid
        network = reading.problem.network
        shunt = network.shunt.copy()
        values = branch_values(network.branches)
        for device, index in self._moves(setting):
            if device.et == "shunt":
                shunt[grid.bus_node[device.buses]] += device.values[index] - device.values[device.present]
            else:
                branches, columns = device.branches_in(grid.converted)
                values[:, branches] = device.values[index][:, columns]
        tapped = replace(network.branches, impedance=values[IMPEDANCE], end_shunt=values[END_SHUNT], tap=values[TAP])
        return replace(network, branches=tapped, shunt=shunt)

    def problem_at(self, reading: Reading, setting: Indices) -> Problem:
        """The problem of `reading_at`. Ratings, and so the limit rows, do not depend on a tap."""
        reading = self._switched(reading, setting)
        return replace(reading.problem, network=self._network(reading, setting))

    def reading_at(self, reading: Reading, setting: Indices) -> Reading:
        """The reading of a net whose tables hold these positions, from that at the present ones."""
        return self._tapped(self._switched(reading, setting), setting)

    def closed_reading(self, reading: Reading, setting: Indices) -> Reading:
        """The reading at these taps with each switch closed that may be. It is balanced, and serves estimates."""
        assert self.switches is not None
        grid = rewire(self.switches.whole, ~self.states.borders_on_dark).grid
        source = source_on(reading.source, reading.source.columns, grid, is_estimate=True)
        balanced = replace(reading.source.purpose, three_phase=False)
        source = replace(source, purpose=balanced)
        return self._tapped(_read_again(reading, source), setting)

    def _switched(self, reading: Reading, setting: Indices) -> Reading:
        if self.switches is None or not self.is_switched(setting):
            return reading
        switched = _read_again(reading, self.switches.source_at(reading.source, self.state_of(setting)))
        chosen = switched.source.setpoints.held[switched.voltage.controllable]
        if not np.array_equal(np.sort(chosen), reading.source.setpoints.held[reading.voltage.controllable]):
            raise UnsupportedNetError([_OTHER_SETPOINTS])
        return switched

    def _tapped(self, reading: Reading, setting: Indices) -> Reading:
        cells: dict[Key, Reals] = {}
        for device, index in self._moves(setting):
            key = (device.et, POSITION_COLUMNS[device.et])
            if key not in cells:
                cells[key] = reading.columns(*key).astype(float)
            cells[key][device.row] = device.positions[index]
        if not cells:
            return reading
        grid = replace(reading.source.grid, network=self._network(reading, setting))
        columns = reading.columns.replacing({**reading.columns.replaced, **cells})
        return replace(
            reading,
            source=replace(reading.source, grid=grid),
            columns=columns,
            problem=replace(reading.problem, network=grid.network),
            powers=replace(reading.powers, grid=grid, columns=columns),
        )


def _read_again(reading: Reading, source: Source) -> Reading:
    """The same time step, with the same uncertainty, on another grid."""
    return with_uncertainty(source.at(reading.columns.replaced), reading.uncertainty)


def no_positions() -> pd.Series:
    return Positions().series(np.zeros(0, int))


def read_positions(source: Source, most_operations: int | None = None) -> Positions:
    """This raises an error for each controllable transformer, shunt or switch whose position cannot be chosen."""
    net = source.columns.net
    cap = math.inf if most_operations is None else most_operations
    if source.grid.network.phases is not None:
        kept = (f"{et} {label}" for et in POSITION_COLUMNS for label in net[et].index[controllable_rows(net, et)])
        return Positions(switches=read_switches(source), most_operations=cap, kept=tuple(kept))
    devices = read_devices(source) if has_taps(net) else []
    groups = group_devices(source, devices) if devices else []
    return Positions(tuple(devices), tuple(groups), read_switches(source), cap)
