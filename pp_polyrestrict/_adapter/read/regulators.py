"""The regulators of one network: which of the transformers under a controller act in it, and together with which."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.demand import UncertainDemand
from ..._model.network import Network
from ..._model.regulators import NO_REGULATORS, Regulators
from ..._model.switch_graph import components
from ..check.controllers import TapControl
from ..check.schema import WINDINGS
from .columns import Columns
from .network import Grid
from .sources import Sources

_SAME_SHARE = 1e-9  # two settings that differ by less are taken as one
_OUT_OF_SERVICE = "Take the controller out of service, or let it regulate another side."
_UNLIKE = "Give both the same kind of controller and band, and the same tap_side, tap_step_percent, tap_pos and range."
_AT_OTHER_TIMES = (
    "Their controllers run on different levels, or one also moves when another bus is off its set-point. "
    "Put both transformers under one controller."
)


@dataclass(frozen=True, eq=False)
class Regulation:
    """Each transformer under a controller has a target in u, whether or not it acts in this network.

    So u keeps its layout when switches part transformers that worked in parallel. A regulator uses that of its first.
    """

    controls: tuple[TapControl, ...] = ()
    members: tuple[tuple[int, ...], ...] = ()  # of each regulator, as places in `controls`
    first_target: int = 0  # among the voltages of u

    @property
    def targets(self) -> Indices:
        """The place of each control's target among the voltages."""
        return self.first_target + np.arange(len(self.controls))

    @property
    def leaders(self) -> Indices:
        """The first control of each regulator."""
        return np.array([members[0] for members in self.members], int)

    @property
    def bands(self) -> Reals:
        """The least and the most squared voltage at which each control rests, as (2, controls)."""
        return np.array([(control.low_pu, control.high_pu) for control in self.controls]).reshape(-1, 2).T ** 2

    def as_uncertainty(self, network: Network, voltages: int) -> UncertainDemand | None:
        """A regulator may rest anywhere in its band, so its target is uncertain. u has so many voltages."""
        if not self.members:
            return None
        low, high = self.bands[:, self.leaders]
        radius = np.zeros(voltages)
        radius[self.targets[self.leaders]] = (high - low) / 2
        nothing = np.zeros(len(network.port_bus), complex)
        return UncertainDemand(nothing, nothing, radius)


class _Winding(NamedTuple):
    control: int
    branch: int
    end: int
    raises: bool  # whether a larger factor raises the regulated voltage


def regulate(
    regulation: Regulation, grid: Grid, columns: Columns, sources: Sources, refusals: list[str]
) -> tuple[Grid, Regulation]:
    """The grid with its regulators, and which controls each is made of."""
    if not regulation.controls:
        return grid, regulation
    by_node: dict[int, list[_Winding]] = {}
    for place, control in enumerate(regulation.controls):
        bus = columns(control.et, f"{control.side}_bus")[control.row]
        node = int(grid.bus_node[columns.index("bus").get_loc(bus)])
        branches = _branches(grid, control)
        if node < 0 or not branches:  # with no voltage to measure, or none to pass on, it has no effect
            continue
        if obstacle := _obstacle(grid, columns, sources, control, branches, node):
            refusals.append(f"{control.controller}: {control.name} cannot move the voltage of bus {bus}, {obstacle}")
        else:
            by_node.setdefault(node, []).append(_winding(place, control, branches))
    for windings in by_node.values():
        refusals += _out_of_step(grid, columns, [regulation.controls[winding.control] for winding in windings])
    network = replace(grid.network, regulators=_regulators(regulation.controls, by_node))
    members = tuple(tuple(winding.control for winding in windings) for windings in by_node.values())
    return replace(grid, network=network), replace(regulation, members=members)


def _branches(grid: Grid, control: TapControl) -> dict[str, int]:
    """The branch that leads to each of a transformer's sides, as far as it is supplied."""
    converted = grid.converted
    own = np.flatnonzero((converted.branch_et == control.et) & (converted.branch_row == control.row)).tolist()
    if control.et == "trafo":
        return {side: branch for branch in own for side in ("hv", "lv")}
    return {WINDINGS[converted.winding[branch]]: branch for branch in own}


def _outer_end(side: str) -> int:
    """The end of a side's branch that lies at its terminal."""
    return int(side != "hv")


def _winding(place: int, control: TapControl, branches: dict[str, int]) -> _Winding:
    end = _outer_end(control.tap_side)
    raises = control.tap_side == control.side
    if control.at_star_point:
        return _Winding(place, branches[control.tap_side], 1 - end, not raises)
    return _Winding(place, branches[control.tap_side], end, raises)


def _obstacle(
    grid: Grid, columns: Columns, sources: Sources, control: TapControl, branches: dict[str, int], node: int
) -> str | None:
    """Why a tap does not move its bus in the way that its controller takes for granted."""
    if holders := sources.names(columns, sources.node == node):
        return f"as {holders[0]} holds it. {_OUT_OF_SERVICE}"
    ends = grid.network.branches.ends
    side = control.side
    tap_side = control.tap_side
    if side not in branches or tap_side not in branches or ends[_outer_end(side), branches[side]] != node:
        return f"as a switch parts them. {_OUT_OF_SERVICE}"
    inner = int(ends[1 - _outer_end(side), branches[side]])
    if control.et == "trafo" or tap_side == side:
        is_fed = _reaches_a_source(grid.network, inner, [node])
    else:  # the controller takes a tap on the mv or the lv side to raise both of those
        terminal = int(ends[_outer_end(tap_side), branches[tap_side]])
        is_fed = "hv" in (side, tap_side) and _reaches_a_source(grid.network, terminal, [node, inner])
    return None if is_fed else f"as its tap does not lie between that bus and a source. {_OUT_OF_SERVICE}"


def _reaches_a_source(network: Network, start: int, avoided: list[int]) -> bool:
    """Whether a path leads from a node to one whose voltage is held, and passes none of these."""
    if not any(node <= start < network.tree.end[node] for node in avoided):
        return True
    ends = network.branches.ends
    ends = ends[:, ~np.isin(ends, avoided).any(axis=0)]
    island = components(ends, len(network))
    return start not in avoided and bool(island[start] in island[network.held])


def _out_of_step(grid: Grid, columns: Columns, controls: list[TapControl]) -> Iterator[str]:
    """Transformers that regulate one bus have to change their turns alike in every round of the controllers."""
    first = controls[0]
    text = "{0.controller}: {0.name} regulates the same bus as {1.name}, but would not move in step with it. {2}"
    for other in controls[1:]:
        if not _move_alike(columns, first, other):
            yield text.format(other, first, _UNLIKE)
        elif not _move_together(grid, columns, first, other):
            yield text.format(other, first, _AT_OTHER_TIMES)


def _move_together(grid: Grid, columns: Columns, one: TapControl, other: TapControl) -> bool:
    """Whether two taps move in the same rounds."""

    def prompting_nodes(control: TapControl) -> set[int]:
        buses = columns(control.et, f"{control.side}_bus")[list(control.prompting_rows)]
        nodes = grid.bus_node[columns.index("bus").get_indexer(buses)]
        return set(nodes[nodes >= 0].tolist())

    return one.levels == other.levels and prompting_nodes(one) == prompting_nodes(other)


def _move_alike(columns: Columns, one: TapControl, other: TapControl) -> bool:
    def kind(control: TapControl) -> tuple[bool, ...]:
        return control.is_stepping, control.at_star_point, control.tap_side == control.side

    def figures(control: TapControl) -> list[float]:
        pace = abs(control.step) if control.is_stepping else 1 / _rated_ratio(columns, control)
        return [control.low_pu, control.high_pu, pace / control.turns(control.position), *control.factor_range]

    return kind(one) == kind(other) and np.allclose(figures(one), figures(other), rtol=_SAME_SHARE, atol=0)


def _rated_ratio(columns: Columns, control: TapControl) -> float:
    """A `ContinuousTapControl` divides each move by this: the rated ratio against that of the buses."""

    def per_unit(side: str) -> float:
        bus = columns.index("bus").get_loc(columns(control.et, f"{side}_bus")[control.row])
        return float(columns(control.et, f"vn_{side}_kv")[control.row] / columns("bus", "vn_kv")[bus])

    return per_unit("mv" if control.side == "mv" else "lv") / per_unit("hv")


def _regulators(controls: Sequence[TapControl], by_node: dict[int, list[_Winding]]) -> Regulators:
    if not by_node:
        return NO_REGULATORS
    firsts = [windings[0] for windings in by_node.values()]
    windings = [winding for own in by_node.values() for winding in own]
    least, most = np.array([controls[winding.control].factor_range for winding in firsts]).T
    return Regulators(
        bus=np.array(list(by_node)),
        least=least,
        most=most,
        raises=np.array([winding.raises for winding in firsts]),
        regulator=np.repeat(np.arange(len(firsts)), [len(own) for own in by_node.values()]),
        branch=np.array([winding.branch for winding in windings]),
        end=np.array([winding.end for winding in windings]),
    )
