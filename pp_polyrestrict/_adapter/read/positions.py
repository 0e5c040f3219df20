"""Tap positions and shunt steps as decisions: which move together, and the problem at any of their settings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._equations.choice import formulation_for
from ..._equations.interface import Formulation
from ..._errors import InvalidNetError, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.network import Network
from ..._model.problem import Problem
from ..check.positions import POSITION_COLUMNS, has_positions
from .devices import Device, read_devices
from .layout import element_index
from .reading import Reading, Source


@dataclass(frozen=True, eq=False)
class Group:
    """Devices that move together."""

    members: tuple[Device, ...]
    settings: Array  # (settings, members): a place in each member's positions
    present: int


@dataclass(frozen=True, eq=False)
class Positions:
    """A vector k picks one setting of each group. The devices that have no choice are in no group."""

    devices: tuple[Device, ...] = ()
    groups: tuple[Group, ...] = ()

    @cached_property
    def present(self) -> Array:
        return np.array([group.present for group in self.groups], int)

    @cached_property
    def last(self) -> Array:
        return np.array([len(group.settings) - 1 for group in self.groups], int)

    @property
    def combinations(self) -> int:
        return math.prod(len(group.settings) for group in self.groups)

    def every(self) -> Iterator[Array]:
        return (np.array(k, int) for k in np.ndindex(*self.last + 1))

    @cached_property
    def index(self) -> pd.MultiIndex:
        return element_index([device.et for device in self.devices], [device.label for device in self.devices])

    def _moved(self, k: Array) -> Iterator[tuple[Device, int]]:
        for j in np.flatnonzero(k != self.present):
            yield from zip(self.groups[j].members, self.groups[j].settings[k[j]].tolist(), strict=True)

    def values(self, k: Array) -> Array:
        """Each device's `tap_pos` or `step`."""
        moved = dict(self._moved(k))
        return np.array([device.positions[moved.get(device, device.present)] for device in self.devices], np.int64)

    def series(self, k: Array) -> pd.Series:
        return pd.Series(self.values(k), self.index, name="position")

    def _network(self, network: Network, k: Array) -> Network:
        branches, shunt = network.branches, network.shunt.copy()
        values = np.vstack([branches.impedance, branches.end_shunt, branches.tap])
        for device, place in self._moved(k):
            if device.et == "shunt":
                shunt[device.nodes] += device.values[place] - device.values[device.present]
            else:
                values[:, device.branches] = device.values[place]
        branches = replace(branches, impedance=values[:2], end_shunt=values[2:4], tap=values[4])
        return replace(network, branches=branches, shunt=shunt)

    def formulate(self, problem: Problem, k: Array) -> Formulation:
        """From the problem at the present positions. Ratings, and so the limit rows, do not depend on a tap."""
        network = self._network(problem.network, k)
        return formulation_for(network)(replace(problem, network=network))

    def reading_at(self, reading: Reading, k: Array) -> Reading:
        """The reading of a net whose tables hold these positions."""
        if (k == self.present).all():
            return reading
        cells: dict[tuple[str, str], Array] = {}
        for device, place in self._moved(k):
            key = device.et, POSITION_COLUMNS[device.et]
            cells.setdefault(key, reading.columns(*key).astype(float))[device.row] = device.positions[place]
        grid = replace(reading.source.grid, network=self._network(reading.problem.network, k))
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
    """Raises an error for each controllable transformer or shunt whose position cannot be chosen."""
    if source.grid.network.phases is not None or not has_positions(source.columns.net):
        return Positions()
    devices = read_devices(source)
    by_row = {(device.et, device.row): device for device in devices}
    groups = [_group([device]) for device in devices if len(device.nodes)]
    faults: list[str] = []
    for (et, _), rows in _in_parallel(source).items():
        members = [by_row[et, row] for row in rows if (et, row) in by_row]
        if len(members) == len(rows):
            groups.append(_group(members))
        elif members:
            fixed = next(source.columns.index(et)[row] for row in rows if (et, row) not in by_row)
            text = f"it is controllable, but {et} {fixed} in parallel is not. They move together, so set both alike."
            faults += [f"{device.name}: {text}" for device in members]
    if faults:
        raise InvalidNetError(faults)
    groups = [group for group in groups if len(group.settings) > 1]
    if refusals := [refusal for group in groups for refusal in _shared_tables(source, group)]:
        raise UnsupportedNetError(refusals)
    return Positions(tuple(devices), tuple(groups))


def _in_parallel(source: Source) -> dict[tuple[str, tuple[int, ...]], list[int]]:
    """The rows of the supplied transformers, by the nodes that they join.

    Two three-winding transformers are in parallel as soon as they share two of their nodes.
    """
    case, ends, found = source.grid.case, source.grid.network.branches.ends, defaultdict(list)
    for branch in np.flatnonzero(case.branch_et == "trafo"):
        found["trafo", tuple(sorted(ends[:, branch].tolist()))].append(int(case.branch_position[branch]))
    joined = defaultdict(set)
    for branch in np.flatnonzero(case.branch_et == "trafo3w"):
        joined[int(case.branch_position[branch])].add(int(ends[int(case.winding[branch] > 0), branch]))
    for row, nodes in joined.items():
        shared = (key for key in found if key[0] == "trafo3w" and len(nodes.intersection(key[1])) > 1)
        found[next(shared, ("trafo3w", tuple(sorted(nodes))))].append(row)
    return found


def _group(members: list[Device]) -> Group:
    """Each setting moves the members' ratios alike, so equal tap changers get equal positions.

    The ratios count from the neutral positions, or from the present ones where those agree better. If the present
    positions are out of step they are a setting too, so that leaving them alone stays a choice.
    """
    if len(members) == 1:
        return Group(tuple(members), np.arange(len(members[0].positions))[:, None], members[0].present)
    ratios, present = [_ratios(device) for device in members], [device.present for device in members]

    def spread(places: list[int]) -> float:
        own = np.array([ratio[place] for ratio, place in zip(ratios, places, strict=True)])
        return round(float(np.abs(own - own[0]).max()), 9)

    origin = min([device.neutral for device in members], present, key=spread)
    moves = [ratio / ratio[place] for ratio, place in zip(ratios, origin, strict=True)]
    steps = [np.abs(np.diff(move)).max(initial=0.0) for move in moves]
    leader = int(np.argmax(steps))  # the finer tap changers can follow the coarsest, but not the other way
    misses = [np.abs(move - moves[leader][:, None]) for move in moves]
    within = np.all([miss.min(axis=1) <= 0.51 * step for miss, step in zip(misses, steps, strict=True)], axis=0)
    nearest = np.transpose([miss.argmin(axis=1) for miss in misses])
    nearest[:, leader] = np.arange(len(nearest))
    settings = nearest[within].tolist()
    if present not in settings:
        mean = np.mean([move[place] for move, place in zip(moves, present, strict=True)])
        distance = np.abs(moves[leader][within] - mean)
        settings.insert(int(np.argsort(distance, kind="stable")[:2].max()), present)
    return Group(tuple(members), np.array(settings), settings.index(present))


def _ratios(device: Device) -> Array:
    """By position: the product of its branches' taps, of which only one moves."""
    return device.values[:, 4].prod(axis=1)


def _shared_tables(source: Source, group: Group) -> Iterator[str]:
    """pandapower looks up one position for each characteristic, and gives its values to all that share it."""
    et, together = group.members[0].et, [device.row for device in group.members]
    if np.ptp(group.settings + [device.positions.start for device in group.members], axis=1).any():
        together = []
    tabled = source.columns(et, "tap_dependency_table", False)
    for device in (device for device in group.members if tabled[device.row]):
        ids = source.columns(et, "id_characteristic_table")
        sharing = [row for row in np.flatnonzero(tabled) if ids[row] == ids[device.row] and row != device.row]
        if others := [row for row in sharing if row not in together]:
            yield (
                f"{device.name}: it has the id_characteristic_table of {et} {source.columns.index(et)[others[0]]}, "
                "and pp.runpp would give both the values of one position. Give each its own rows in the table."
            )
