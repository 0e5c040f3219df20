"""The problem at any setting of the taps and shunts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...._model.arrays import Indices, Reals
from ...._model.network import Network
from ...._model.problem import Problem
from ...check.positions import POSITION_COLUMNS, has_positions
from ..columns import Key
from ..layout import element_index
from ..reading import Reading, Source
from .devices import END_SHUNT, IMPEDANCE, TAP, Device, branch_values, read_devices
from .groups import Group, group_devices


@dataclass(frozen=True, eq=False)
class Positions:
    """A setting has a number for each group, which picks its positions. A device with no choice is in no group."""

    devices: tuple[Device, ...] = ()
    groups: tuple[Group, ...] = ()

    @cached_property
    def present(self) -> Indices:
        return np.array([group.present for group in self.groups], int)

    @cached_property
    def last(self) -> Indices:
        return np.array([len(group.settings) - 1 for group in self.groups], int)

    @property
    def combinations(self) -> int:
        return math.prod(len(group.settings) for group in self.groups)

    def every(self) -> Iterator[Indices]:
        return (np.array(setting, int) for setting in np.ndindex(*self.last + 1))

    @cached_property
    def index(self) -> pd.MultiIndex:
        return element_index([device.et for device in self.devices], [device.label for device in self.devices])

    def _moves(self, setting: Indices) -> Iterator[tuple[Device, int]]:
        """Each device of a group that the setting moves, with its index into its positions."""
        for number in np.flatnonzero(setting != self.present):
            group = self.groups[number]
            yield from zip(group.members, group.settings[setting[number]].tolist(), strict=True)

    def values(self, setting: Indices) -> Indices:
        """Each device's `tap_pos` or `step`."""
        moved = dict(self._moves(setting))
        return np.array([device.positions[moved.get(device, device.present)] for device in self.devices], np.int64)

    def series(self, setting: Indices) -> pd.Series:
        return pd.Series(self.values(setting), self.index, name="position")

    def _network(self, network: Network, setting: Indices) -> Network:
        shunt = network.shunt.copy()
        values = branch_values(network.branches)
        for device, index in self._moves(setting):
            if device.et == "shunt":
                shunt[device.nodes] += device.values[index] - device.values[device.present]
            else:
                values[:, device.branches] = device.values[index]
        branches = replace(network.branches, impedance=values[IMPEDANCE], end_shunt=values[END_SHUNT], tap=values[TAP])
        return replace(network, branches=branches, shunt=shunt)

    def problem_at(self, problem: Problem, setting: Indices) -> Problem:
        """`problem` is at the present positions. Ratings, and so the limit rows, do not depend on a tap."""
        return replace(problem, network=self._network(problem.network, setting))

    def reading_at(self, reading: Reading, setting: Indices) -> Reading:
        """The reading of a net whose tables hold these positions."""
        if (setting == self.present).all():
            return reading
        cells: dict[Key, Reals] = {}
        for device, index in self._moves(setting):
            key = (device.et, POSITION_COLUMNS[device.et])
            if key not in cells:
                cells[key] = reading.columns(*key).astype(float)
            cells[key][device.row] = device.positions[index]
        grid = replace(reading.source.grid, network=self._network(reading.problem.network, setting))
        columns = reading.columns.replacing({**reading.columns.replaced, **cells})
        return replace(
            reading,
            source=replace(reading.source, grid=grid),
            columns=columns,
            problem=replace(reading.problem, network=grid.network),
            powers=replace(reading.powers, grid=grid, columns=columns),
        )


def no_positions() -> pd.Series:
    return Positions().series(np.zeros(0, int))


def read_positions(source: Source) -> Positions:
    """This raises an error for each controllable transformer or shunt whose position cannot be chosen."""
    if source.grid.network.phases is not None or not has_positions(source.columns.net):
        return Positions()
    devices = read_devices(source)
    return Positions(tuple(devices), tuple(group_devices(source, devices)))
