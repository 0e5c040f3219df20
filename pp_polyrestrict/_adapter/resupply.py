"""What a search for switching after an outage needs of a net, and the way from its states back to situations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._model.arrays import Indices, Mask, Reals, sum_at
from .._model.limits import ON_VOLTAGE, Limits
from .read.consumers import Consumers
from .read.reading import Reading, Source
from .read.rewiring import source_on
from .read.situations.outages import Outage
from .read.switches import Switches
from .situations import Situations


@dataclass(frozen=True, eq=False)
class SwitchableNet:
    """The *whole* net has every controllable switch closed. Its nodes are the vertices of the switches' graph."""

    situations: Situations  # whose cases do not include the net as it stands, unless it is the only one

    def __reduce__(self) -> tuple[Any, ...]:
        """The caches stay behind."""
        return type(self), (self.situations,)

    @property
    def outages(self) -> tuple[Outage, ...]:
        return (*self.situations.outages, *self.situations.left_out)

    @property
    def switches(self) -> Switches:
        return self.situations.switches

    def planned(self, outage: Outage, closed: Mask) -> Outage:
        """The outage, with the switching that leads to this state."""
        return outage._replace(operated=tuple(np.flatnonzero(closed != self.switches.present).tolist()))

    def operations(self, outage: Outage) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The labels of the switches that are closed after an outage, and of those that are opened."""
        places = list(outage.operated)
        labels = self.switches.labels[places]
        opens = self.switches.present[places]
        return tuple(sorted(labels[~opens].tolist())), tuple(sorted(labels[opens].tolist()))

    def can_be_read(self, outage: Outage) -> bool:
        """On three phases, a state that supplies no branch has no network."""
        if not self.situations.base.source.purpose.three_phase:
            return True
        switches = self.switches
        grid = switches.grid_at(outage.closed(switches.present), switches.edges_of(outage.et, outage.row))
        return len(grid.network.branches) > 0

    def in_emergency(self) -> Situations:
        """The cases with no outage, but with the limits that hold after one."""
        situations = self.situations
        profiles = situations.profiles
        if profiles is not None:
            profiles = situations.emergency.over_profiles(profiles)
        return replace(situations, base=situations.emergency_source.at({}), profiles=profiles, outages=(), left_out=())

    def whole(self, case: int) -> Reading:
        """One case of the whole net, balanced and without controllers, with the limits that hold after an outage."""
        return self._whole_source.at(self.situations.emergency_cells(self.situations.step_of(case)))

    @cached_property
    def _whole_source(self) -> Source:
        situations = self.situations
        source = situations.base.source
        plain = replace(source.purpose, three_phase=False, controllers=False)
        if source.purpose.three_phase or source.control:
            situations = replace(situations, base=source.read_again(plain))
        intact = situations.emergency_source
        return source_on(intact, intact.columns, self.switches.whole)

    def dark_gens_given_q(self) -> tuple[str, ...]:
        """The gens and dclines that only switching would supply, and that would not hold their voltage then."""
        whole = self._whole_source
        is_dark = ~self.switches.graph.supplied(self.switches.present)
        return whole.sources.names(whole.columns, ~whole.sources.held & is_dark[whole.sources.node])

    def vertices_of(self, buses: Any) -> Indices:
        """The vertex of each of these labels, or -1."""
        return self.switches.whole.bus_node[self.situations.base.columns.index("bus").get_indexer(buses)]

    # Load

    @cached_property
    def _consumers(self) -> Consumers:
        return Consumers(self.situations.base.columns, self.situations.profiles)

    def load_mw(self, whole: Reading) -> Reals:
        """By vertex, in the case of this reading."""
        size = self.switches.graph.size
        return sum_at(self.switches.whole.bus_node, self._consumers.by_bus(whole.columns), size + 1)[:size]

    def dark_mw(self, is_live: Mask) -> Reals:
        """The load that is dark in each case, while these vertices are live."""
        return self._consumers.by_case(~np.append(is_live, False)[self.switches.whole.bus_node])

    # Limits

    def vertex_at(self, reading: Reading, node: int) -> int:
        """A vertex at this node of a state's reading, or -1 if the node is no bus."""
        vertices = self.switches.whole.bus_node[reading.source.grid.bus_node == node]
        return int(vertices[0]) if len(vertices) else -1

    def beyond_limits(self, whole: Reading, reading: Reading, excess: Reals) -> tuple[Reals, Mask]:
        """Carry the excess of a state's limits over to the rows of the whole net.

        Returns:
            For each row of `whole`, how far its limit is passed in the user's units, or NaN if the state has no such
            limit. And for each row of `reading`, whether the whole net has it.
        """
        limits = reading.problem.limits
        node = np.full(self.switches.graph.size + 1, -1)  # of each vertex, in the state
        node[self.switches.whole.bus_node] = reading.source.grid.bus_node
        own_names = _names(limits, limits.node)
        whole_names = _names(whole.problem.limits, node[whole.problem.limits.node])
        beyond = np.sign(limits.gain) * (limits.values(excess) - limits.limit)
        worst: dict[tuple[Any, ...], float] = {}
        for name, value in zip(own_names, beyond.tolist(), strict=True):
            worst[name] = max(worst.get(name, value), value)
        known = set(whole_names)
        is_known = np.array([name in known for name in own_names], bool)
        return np.array([worst.get(name, np.nan) for name in whole_names]), is_known


def _names(limits: Limits, node: Indices) -> list[tuple[Any, ...]]:
    """What each row limits. A voltage goes by its node, as fused buses have one row between them."""
    is_voltage = np.isin(limits.kind, ON_VOLTAGE)
    table = np.where(is_voltage, "", limits.et)
    element = np.where(is_voltage, node, limits.element)
    column = np.where(is_voltage, "", limits.column)
    return list(zip(limits.kind.tolist(), table.tolist(), element.tolist(), column.tolist(), strict=True))
