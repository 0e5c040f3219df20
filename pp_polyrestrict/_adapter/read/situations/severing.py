"""The net after an outage: its branch goes, and with it each node that no slack reaches any more."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._errors import InvalidNetError
from ...._model.arrays import Mask, Reals
from ...._model.switch_graph import components
from ..columns import Columns, Key
from ..network import Grid
from ..reading import Reading, Source
from ..rewiring import phase_grid, rewire, source_on
from ..switches import Switches
from .emergency import EmergencyLimits
from .outages import Outage
from .renumbering import Renumbering


class Severed(NamedTuple):
    """What is read once for an outage."""

    source: Source  # with the intact net's layout of u
    renumbering: Renumbering | None  # if that is all it takes to get its readings

    def at(self, intact: Source, cells: Mapping[Key, Reals]) -> Reading:
        """One case, read afresh. Where no voltage is chosen, the sources that switching has fused must agree in it."""
        reading = self.source.at(cells)
        if intact.purpose.fixed_voltages and self.source.sources.shares_node.any():
            columns = reading.columns
            if clashes := _voltage_clashes(self.source, columns) - _voltage_clashes(intact, columns):
                raise InvalidNetError(sorted(clashes))
        return reading


def _voltage_clashes(source: Source, columns: Columns) -> set[str]:
    """The faults of sources that hold one bus at different voltages, if none of those voltages may be chosen."""
    sources = replace(source.sources, controllable=np.zeros_like(source.sources.controllable))
    return set(sources.faults(columns))


def emergency_source(source: Source, emergency: EmergencyLimits, assumes_voltages: bool) -> Source:
    """The intact net with the limits that hold after an outage, and with no cost."""
    columns = source.columns.replacing(emergency.cells(source.columns))
    columns.origins = emergency.origins
    columns.assumes_voltages = assumes_voltages
    return replace(source, columns=columns, prices=None)


def sever(intact: Source, outage: Outage, switches: Switches | None) -> Severed:
    """Take a branch out of the `emergency_source`. The switches are given if the outage operates any."""
    if switches is not None:
        return Severed(switches.source_at(intact, outage.closed(switches.present), outage), None)
    in_service = intact.columns(outage.et, "in_service").copy()
    in_service[outage.row] = False
    columns = intact.columns.replacing({(outage.et, "in_service"): in_service})
    if intact.purpose.three_phase:
        return Severed(source_on(intact, columns, phase_grid(intact, columns)), None)
    rewired = rewire(intact.grid, _other_branches(intact.grid, outage))
    renumbering = Renumbering(rewired.order, rewired.node, rewired.kept)
    has_controllers = intact.control or intact.limits.voltage.reactive_range is not None
    if renumbering.keeps_every_node and not has_controllers:
        return Severed(renumbering.source(intact, columns, rewired.grid), renumbering)
    return Severed(source_on(intact, columns, rewired.grid), None)


def supplied_after(grid: Grid, outage: Outage) -> Mask:
    """Whether a slack still reaches each of the intact network's buses."""
    network = grid.network
    kept = _other_branches(grid, outage)
    all_ends = network.branches.ends[:, : len(kept)]  # the positive sequence comes first
    ends = all_ends[:, kept]
    below = all_ends[:, ~kept & network.in_tree[: len(kept)]].max(axis=0, initial=0)
    if len(below) == 1:  # its subtree stays supplied if any other branch leads out of it
        is_inside = (np.arange(len(network)) >= below[0]) & (np.arange(len(network)) < network.tree.end[below[0]])
        return ~is_inside | (is_inside[ends[0]] != is_inside[ends[1]]).any()
    if not len(below):
        return np.ones(len(network), bool)
    island = components(ends, len(network))
    return np.isin(island, island[network.tree.roots])


def leaves_a_branch(grid: Grid, outage: Outage) -> bool:
    kept = _other_branches(grid, outage)
    from_end = grid.network.branches.ends[0, : len(kept)]
    return bool(supplied_after(grid, outage)[from_end[kept]].any())


def _other_branches(grid: Grid, outage: Outage) -> Mask:
    return (grid.converted.branch_et != outage.et) | (grid.converted.branch_row != outage.row)
