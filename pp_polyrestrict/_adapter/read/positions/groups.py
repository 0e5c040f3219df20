"""Transformers in parallel move together, as different ratios would drive a current round between them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._errors import InvalidNetError, UnsupportedNetError
from ...._model.arrays import Complexes, Indices
from ..reading import Source
from .devices import TAP, Device

_RATIO_DIGITS = 9  # ratios that agree to this many differ by rounding
_REACH = 0.51  # of its own step: a tap changer follows a ratio that lies within half a step, give or take rounding


@dataclass(frozen=True, eq=False)
class Group:
    """Devices that move together."""

    members: tuple[Device, ...]
    settings: Indices  # (settings, members): an index into each member's positions
    present: int  # which of the settings


def group_devices(source: Source, devices: list[Device]) -> list[Group]:
    """The groups that have a choice."""
    by_row = {(device.et, device.row): device for device in devices}
    groups = [_alone(device) for device in devices if len(device.buses)]
    faults: list[str] = []
    for et, rows in _parallel_transformers(source):
        members = [by_row[et, row] for row in rows if (et, row) in by_row]
        fixed = [source.columns.index(et)[row] for row in rows if (et, row) not in by_row]
        if not fixed:
            groups.append(_alone(members[0]) if len(members) == 1 else _together(members))
            continue
        text = f"it is controllable, but {et} {fixed[0]} in parallel is not. They move together, so set both alike."
        faults += [f"{device.name}: {text}" for device in members]
    if faults:
        raise InvalidNetError(faults)
    groups = [group for group in groups if len(group.settings) > 1]
    refusals = [refusal for group in groups for refusal in _shared_tables(source, group)]
    if refusals:
        raise UnsupportedNetError(refusals)
    return groups


def _parallel_transformers(source: Source) -> Iterator[tuple[str, list[int]]]:
    """The table and the rows of each set of supplied transformers that join the same nodes.

    Two three-winding transformers are in parallel as soon as they share two of their nodes.
    """
    converted = source.grid.converted
    ends = source.grid.network.branches.ends
    by_ends = defaultdict(list)
    for branch in np.flatnonzero(converted.branch_et == "trafo"):
        by_ends[frozenset(ends[:, branch].tolist())].append(int(converted.branch_row[branch]))
    yield from (("trafo", rows) for rows in by_ends.values())

    terminals = defaultdict(set)
    for branch in np.flatnonzero(converted.branch_et == "trafo3w"):
        outer_end = int(converted.winding[branch] > 0)  # only the hv branch leads to the star point
        terminals[int(converted.branch_row[branch])].add(int(ends[outer_end, branch]))
    by_terminals: dict[frozenset[int], list[int]] = defaultdict(list)
    for row, nodes in terminals.items():
        shared = (others for others in by_terminals if len(nodes & others) > 1)
        by_terminals[next(shared, frozenset(nodes))].append(row)
    yield from (("trafo3w", rows) for rows in by_terminals.values())


def _alone(device: Device) -> Group:
    return Group((device,), np.arange(len(device.positions))[:, None], device.present)


def _together(members: list[Device]) -> Group:
    """Each setting moves the members' ratios alike, so equal tap changers get equal positions.

    If the present positions are out of step they are a setting too, so that leaving them alone stays a choice.
    """
    ratios = _relative_ratios(members)
    tap_steps = [np.abs(np.diff(ratio)).max(initial=0.0) for ratio in ratios]
    leader = int(np.argmax(tap_steps))  # the finer tap changers can follow the coarsest, but not the other way

    # Each member's misses are by the leader's position and its own.
    misses = [np.abs(ratio - ratios[leader][:, None]) for ratio in ratios]
    can_follow = [miss.min(axis=1) <= _REACH * step for miss, step in zip(misses, tap_steps, strict=True)]
    followed = np.all(can_follow, axis=0)
    nearest = np.transpose([miss.argmin(axis=1) for miss in misses])
    nearest[:, leader] = np.arange(len(nearest))
    settings = nearest[followed].tolist()

    present = [device.present for device in members]
    if present not in settings:
        distance = np.abs(ratios[leader][followed] - _at(ratios, present).mean())
        two_nearest = np.argsort(distance, kind="stable")[:2]
        settings.insert(int(two_nearest.max()), present)
    return Group(tuple(members), np.array(settings), settings.index(present))


def _relative_ratios(members: list[Device]) -> list[Complexes]:
    """Each member's ratios count from the neutral positions, or from the present ones where those agree better."""
    ratios = [device.values[:, TAP].prod(axis=1) for device in members]  # only one of its branches' taps moves

    def spread(setting: list[int]) -> float:
        own = _at(ratios, setting)
        return round(float(np.abs(own - own[0]).max()), _RATIO_DIGITS)

    neutral = [device.neutral for device in members]
    present = [device.present for device in members]
    origin = min(neutral, present, key=spread)
    return [ratio / ratio[index] for ratio, index in zip(ratios, origin, strict=True)]


def _at(ratios: list[Complexes], setting: list[int]) -> Complexes:
    return np.array([ratio[index] for ratio, index in zip(ratios, setting, strict=True)])


def _shared_tables(source: Source, group: Group) -> Iterator[str]:
    """pandapower looks up one position for each characteristic, and gives its values to all that share it."""
    columns = source.columns
    et = group.members[0].et
    tap_positions = group.settings + np.array([device.positions.start for device in group.members])
    always_agree = not np.ptp(tap_positions, axis=1).any()
    has_table = columns(et, "tap_dependency_table", False)
    for device in group.members:
        if not has_table[device.row]:
            continue
        ids = columns(et, "id_characteristic_table")
        harmless = [member.row for member in group.members] if always_agree else [device.row]
        others = [row for row in np.flatnonzero(has_table) if ids[row] == ids[device.row] and row not in harmless]
        if others:
            yield (
                f"{device.name}: it has the id_characteristic_table of {et} {columns.index(et)[others[0]]}, "
                "and pp.runpp would give both the values of one position. Give each its own rows in the table."
            )
