"""The controllable switches, and the net in any of their states.

pandapower converts the net once, with every controllable switch closed. Each state is rewired from that.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandapower as pp

from ..._errors import InvalidNetError
from ..._model.arrays import Indices, Mask
from ..._model.switch_graph import SwitchGraph
from ..check.branches import short_circuits
from ..check.schema import SWITCHED, TABLES
from .columns import Columns
from .network import Grid, build_grid
from .reading import Source
from .rewiring import phase_grid, rewire, source_on

_STAND_IN_OHM = 1.0  # any impedance keeps pandapower from fusing a coupler's buses, so that it stays an edge
_KEEP = "or set controllable to False."


class Element(Protocol):
    """A row of a table of branches."""

    @property
    def et(self) -> str: ...

    @property
    def row(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Switches:
    """A state, called `closed`, is a mask over the controllable switches."""

    rows: Indices  # in net.switch
    labels: Indices
    whole: Grid  # with every one closed. Its nodes and branches are the graph's vertices and edges
    graph: SwitchGraph

    @property
    def present(self) -> Mask:
        return self.graph.present

    def edges_of(self, et: str, row: int) -> Mask:
        converted = self.whole.converted
        return (converted.branch_et == et) & (converted.branch_row == row)

    def edges_in(self, grid: Grid) -> Indices:
        """The edge of each branch of a grid that was rewired from the whole one."""
        return np.array([self._edge_by_name[name] for name in _branch_names(grid)], int)

    @cached_property
    def _edge_by_name(self) -> dict[tuple[str, int, int], int]:
        return {name: edge for edge, name in enumerate(_branch_names(self.whole))}

    def grid_at(self, closed: Mask, out: Mask | None = None) -> Grid:
        """The balanced grid as pandapower would convert it: a branch that is open at one end stays energised."""
        graph = self.graph
        conducts = graph.conducting(closed)
        kept = conducts | ~self._goes_when_open
        kept &= ~self._fuses if out is None else ~self._fuses & ~out
        return rewire(self.whole, kept, graph.open_ends(closed) & kept, self._fused_to(conducts)).grid

    def source_at(self, intact: Source, closed: Mask, outage: Element | None = None) -> Source:
        """What is read once for a state, with an element out if one is given. `intact` has the present taps."""
        cells = {("switch", "closed"): intact.columns("switch", "closed").copy()}
        cells["switch", "closed"][self.rows] = closed
        out = None
        if outage is not None:
            cells[outage.et, "in_service"] = intact.columns(outage.et, "in_service").copy()
            cells[outage.et, "in_service"][outage.row] = False
            out = self.edges_of(outage.et, outage.row)
        columns = intact.columns.replacing(cells)
        grid = phase_grid(intact, columns) if intact.purpose.three_phase else self.grid_at(closed, out)
        return source_on(intact, columns, grid)

    @cached_property
    def _fuses(self) -> Mask:
        return self.graph.impedance == 0

    @cached_property
    def _goes_when_open(self) -> Mask:
        return (self.whole.converted.branch_et == "switch") | self.graph.drops_open_branches

    def _fused_to(self, conducts: Mask) -> Indices | None:
        """For each vertex, the first of those that closed couplers fuse it with."""
        fusing = conducts & self._fuses
        if not fusing.any():
            return None
        island = self.graph.islands(fusing)
        return np.unique(island, return_index=True)[1][island]


def _branch_names(grid: Grid) -> Iterator[tuple[str, int, int]]:
    converted = grid.converted
    return zip(converted.branch_et.tolist(), converted.branch_row.tolist(), converted.winding.tolist(), strict=True)


def controllable_switches(columns: Columns) -> Mask:
    return columns("switch", "controllable", False).astype(bool)


def read_switches(source: Source, always: bool = False) -> Switches | None:
    """This is None if no switch is controllable, unless the graph is wanted `always`."""
    columns = source.columns
    rows = np.flatnonzero(controllable_switches(columns))
    if not len(rows) and not always:
        return None
    net = columns.net
    is_coupler = columns("switch", "et")[rows] == "b"
    _check(net, rows, is_coupler)

    bus_rows = columns.index("bus").get_indexer(columns("switch", "bus")[rows])
    acts = columns("bus", "in_service")[bus_rows]  # one at a bus that is out of service stays as it is
    acts &= ~_leads_to_a_dead_end(source)[rows]
    fuses = is_coupler & (columns("switch", "z_ohm", 0.0)[rows] <= 0)
    whole = build_grid(_all_closed(net, rows[acts], rows[fuses]), source.options, [])
    edge, end = _places(whole, columns, rows)
    edge[~acts] = -1

    impedance = whole.network.branches.impedance[0].copy()
    impedance[edge[fuses & (edge >= 0)]] = 0.0
    is_bus = np.zeros(len(whole.network), bool)
    is_bus[whole.bus_node[whole.bus_node >= 0]] = True
    graph = SwitchGraph(
        ends=whole.network.branches.ends,
        impedance=impedance,
        roots=whole.network.tree.roots,
        is_bus=is_bus,
        switch_edge=edge,
        switch_end=end,
        present=columns("switch", "closed")[rows].astype(bool),
        drops_open_branches=bool(source.options.get("neglect_open_switch_branches")),
    )
    return Switches(rows, columns.index("switch").to_numpy()[rows], whole, graph)


def _leads_to_a_dead_end(source: Source) -> Mask:
    """Whether each switch is on a line or a trafo that ends at an unsupplied bus, which no switching joins it to.

    That end is no bus of the graph, so the rule that keeps an unsupplied bus switched off would not see it.
    """
    columns = source.columns
    buses = columns.index("bus")
    et = columns("switch", "et")
    element = columns("switch", "element")
    is_dark = source.grid.bus_node[buses.get_indexer(columns("switch", "bus"))] < 0
    is_barrier = is_dark & ~columns("switch", "closed").astype(bool) & ~controllable_switches(columns)
    leads = np.zeros(len(et), bool)
    for code in ("l", "t"):
        table = SWITCHED[code]
        ends = [buses.get_indexer(columns(table, name)) for name in TABLES[table].buses]
        is_off = ~columns("bus", "in_service")[ends].all(axis=0)
        dead_ends = np.append(columns.index(table)[is_off], element[is_barrier & (et == code)])
        leads |= (et == code) & np.isin(element, dead_ends)
    return leads


def _all_closed(net: pp.pandapowerNet, closing: Indices, fusing: Indices) -> pp.pandapowerNet:
    if not len(net.switch):
        return net
    closed = net.switch["closed"].to_numpy().copy()
    closed[closing] = True
    z_ohm = net.switch["z_ohm"].to_numpy().copy()
    z_ohm[fusing] = _STAND_IN_OHM
    whole = copy.copy(net)
    whole["switch"] = net.switch.assign(closed=closed, z_ohm=z_ohm)
    return whole


def _places(whole: Grid, columns: Columns, rows: Indices) -> tuple[Indices, Indices]:
    """The edge of each switch, or -1 if no state supplies it, and which end it opens."""
    converted = whole.converted
    edge = np.full(len(rows), -1)
    end = np.zeros(len(rows), int)
    for code, table in SWITCHED.items():
        own = np.flatnonzero(columns("switch", "et")[rows] == code)
        if not len(own):
            continue
        winding = np.zeros(len(own), int)
        if table == "bus":
            table = "switch"
            row = rows[own]
        else:
            row = columns.index(table).get_indexer(columns("switch", "element")[rows[own]])
            buses = np.array([columns(table, name)[row] for name in TABLES[table].buses])
            terminal = (buses == columns("switch", "bus")[rows[own]]).argmax(axis=0)
            end[own] = terminal > 0  # of a trafo3w, only the hv branch begins at its bus
            winding = terminal * (table == "trafo3w")
        edge_of = np.full((len(columns.index(table)), len(TABLES["trafo3w"].buses)), -1)
        branches = np.flatnonzero(converted.branch_et == table)
        edge_of[converted.branch_row[branches], converted.winding[branches]] = branches
        edge[own] = edge_of[row, winding]
    return edge, end


def _check(net: pp.pandapowerNet, rows: Indices, is_coupler: Mask) -> None:
    """Raise an error for each controllable switch that is sound only in its present state."""
    if not len(rows):
        return
    switch = net.switch.iloc[rows]
    bus = switch["bus"].to_numpy()
    element = switch["element"].to_numpy()
    faults = []
    for code, table in SWITCHED.items():
        own = switch["et"].to_numpy() == code
        if not own.any():
            continue
        row = net[table].index.get_indexer(element[own])
        if table == "bus":
            vn_kv = net.bus["vn_kv"].to_numpy()
            is_wrong = vn_kv[row] != vn_kv[net.bus.index.get_indexer(bus[own])]
            text = "its two buses differ in vn_kv. Correct one"
        else:
            is_wrong = ~np.any([net[table][name].to_numpy()[row] == bus[own] for name in TABLES[table].buses], axis=0)
            text = f"its bus is not an end of its {table}. Correct it"
        faults += [f"switch {label}: it is controllable, but {text}, {_KEEP}" for label in switch.index[own][is_wrong]]
    if (is_coupler & (switch["z_ohm"].to_numpy() > 0)).any():
        faults += short_circuits(_all_closed(net, rows, rows[:0]))
    if faults:
        raise InvalidNetError(faults)
