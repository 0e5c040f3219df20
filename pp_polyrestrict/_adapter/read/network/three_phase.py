"""The three sequence networks of `pp.runpp_3ph` as one network, with ports on the phases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...._errors import UnsupportedNetError, name_some
from ...._model.arrays import Complexes, Indices, Reals, Sparse, picking, sparse, stacked, sum_at
from ...._model.network import Branches, Network, Phases
from ... import private
from ...check.naming import name_rows
from ...check.phases import TYPED_TABLES, has_type, without_idle_obstacles
from ...private import Converted
from ..columns import Columns
from .grid import Grid, check_admittances, convert_passive, element_rows, grid_of

_TURN = np.exp(2j * np.pi / 3)
# These rows act on the positive, negative and zero sequence. They give each of those, the phases a, b and c, and the
# voltages a-b, b-c and c-a.
_POSITIVE, _NEGATIVE, _ZERO = np.eye(3)
_WYE = np.array([[1, 1, 1], [_TURN**2, _TURN, 1], [_TURN, _TURN**2, 1]])
_DELTA = _WYE - np.roll(_WYE, -1, axis=0)
_OPEN_PU = 1e12  # pandapower writes a winding that passes no zero sequence as a huge impedance


def build_phase_grid(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> Grid:
    """As `build_grid`. The ports are the buses' phase a, then b and c, then the slacks', then the delta connections."""
    if refusals:
        raise UnsupportedNetError(refusals)
    cases, with_angles = convert_passive(private.convert_sequences, without_idle_obstacles(net), options, refusals)
    positive, negative, zero = cases
    if len(zero.tap) != len(positive.tap):
        text = "has no zero-sequence branch for a Dyn transformer, so its loading would differ. Upgrade pandapower."
        raise UnsupportedNetError([f"net.trafo: pandapower {pp.__version__} {text}"])
    grid = grid_of(net, positive, with_angles, list(_refusals(net, positive, zero)))
    check_admittances(net, negative)
    check_admittances(net, zero)

    balanced = grid.network
    size = len(balanced)
    roots = balanced.tree.roots
    branches = Branches(
        ends=np.hstack([balanced.branches.ends + k * size for k in range(3)]),
        impedance=np.hstack([converted.impedance for converted in cases]),
        end_shunt=np.hstack([converted.end_shunt for converted in cases]),
        tap=np.hstack([converted.tap for converted in cases]),
    )
    shunt = np.array([converted.shunt[grid.converted_row] for converted in cases])
    element_port, delta_buses = _element_ports(net, grid)
    phases = _phases(balanced, delta_buses, _unbalance_buses(net, grid), source_shunt=shunt[1:, roots])
    slack_ports = 3 * size + np.arange(len(roots))
    network = replace(balanced, branches=branches, shunt=shunt.ravel(), held=slack_ports, phases=phases)
    other_demand = np.zeros(len(phases.port_bus), complex)
    other_demand[: 3 * size] = np.tile(grid.other_demand / 3, 3)
    return replace(grid, network=network, other_demand=other_demand, element_port=element_port)


def _element_ports(net: pp.pandapowerNet, grid: Grid) -> tuple[dict[str, Indices], Indices]:
    """The three ports of each element, and the buses that have delta connections."""
    nodes = {table: grid.element_node[table] for table in (*TYPED_TABLES, "storage", "gen")}
    is_delta = {table: has_type(net[table], "delta") & (table in TYPED_TABLES) & (nodes[table] >= 0) for table in nodes}
    delta_buses = np.unique(np.concatenate([nodes[table][is_delta[table]] for table in nodes]))

    size = len(grid.network)
    first_delta_port = 3 * size + len(grid.network.tree.roots)
    phase = np.arange(3)[:, None]
    ports = {}
    for table, node in nodes.items():
        wye_port = phase * size + node
        delta_port = first_delta_port + phase * len(delta_buses) + np.searchsorted(delta_buses, node)
        port = np.where(is_delta[table], delta_port, wye_port)
        ports[table] = np.where(node < 0, -1, port)
    return ports, delta_buses


def _unbalance_buses(net: pp.pandapowerNet, grid: Grid) -> Indices:
    limited = np.isfinite(Columns(net).limit("bus", "max_unbalance_percent"))
    return np.unique(grid.bus_node[limited & (grid.bus_node >= 0)])


def _phases(balanced: Network, delta_buses: Indices, unbalance_buses: Indices, source_shunt: Complexes) -> Phases:
    size = len(balanced)
    buses = np.arange(size)
    roots = balanced.tree.roots

    def at_buses(rows: Complexes | list[Reals], which: Indices) -> Sparse:
        return sp.kron(sp.csr_matrix(np.array(rows)), picking(which, size), format="csr")

    wye = at_buses(_WYE, buses)
    ports = [wye, at_buses([_POSITIVE], roots), at_buses(_DELTA, delta_buses)]
    voltages = [wye, at_buses([_NEGATIVE, _ZERO], roots), at_buses([_NEGATIVE, _POSITIVE], unbalance_buses)]
    voltage_bus = np.concatenate([np.tile(buses, 3), np.tile(roots, 2), np.tile(unbalance_buses, 2)])
    slack_voltages = 3 * size + np.arange(2 * len(roots)).reshape(2, -1)
    unbalance_voltages = 3 * size + slack_voltages.size + np.arange(2 * len(unbalance_buses)).reshape(2, -1)

    # The currents come as the from ends of all three sequences, and then their to ends.
    ends = 2 * len(balanced.branches)
    by_sequence = np.arange(3 * ends).reshape(2, 3, -1).swapaxes(0, 1).ravel()
    currents = sp.kron(_WYE, sp.identity(ends), format="csr") @ picking(by_sequence, 3 * ends)

    source_draw = (np.arange(len(roots)), slack_voltages, source_shunt.conj())
    return Phases(
        ports=stacked(ports, 3 * size),
        port_bus=np.concatenate([np.tile(buses, 3), roots, np.tile(delta_buses, 3)]),
        voltages=stacked(voltages, 3 * size),
        voltage_bus=voltage_bus,
        currents=currents,
        current_bus=np.tile(balanced.current_bus, 3),
        unbalance=unbalance_voltages,
        source_draw=sparse([source_draw], (len(roots), len(voltage_bus))),
    )


def _refusals(net: pp.pandapowerNet, positive: Converted, zero: Converted) -> Iterator[str]:
    yield from _shunts_at_slacks(net, positive)
    yield from _dead_ends(net, positive)
    yield from _unearthed_buses(net, zero)
    if not len(positive.tap):
        yield "net.line: no line or trafo is supplied, and pp.runpp_3ph needs one. Connect the ext_grid."


def _shunts_at_slacks(net: pp.pandapowerNet, converted: Converted) -> Iterator[str]:
    slacks = element_rows(net, converted, "ext_grid", "bus")
    text = "on an ext_grid's bus, pp.runpp_3ph lets it overwrite the grid's impedance. Put a short line between them."
    for table in ("shunt", "ward"):
        at_slack = np.isin(element_rows(net, converted, table, "bus"), slacks[slacks >= 0])
        yield from name_rows(table, net[table], at_slack, text)


def _dead_ends(net: pp.pandapowerNet, converted: Converted) -> list[str]:
    live = net.line.iloc[converted.branch_row[converted.branch_et == "line"]]
    dead_buses = net.bus.index[~net.bus.in_service]
    ends_there = live.from_bus.isin(dead_buses) | live.to_bus.isin(dead_buses)
    text = "it ends at a bus out of service, for which pp.runpp_3ph gives only NaN. Take the line out of service too."
    return name_rows("line", live, ends_there.to_numpy(), text)


def _unearthed_buses(net: pp.pandapowerNet, zero: Converted) -> Iterator[str]:
    """The buses whose zero sequence has no way to earth, so that nothing sets their phase voltages."""
    size = len(zero.shunt)
    is_open = np.abs(zero.impedance[0]) > _OPEN_PU
    start, end = zero.ends[:, ~is_open]
    _, part = connected_components(sparse([(start, end, 1.0)], (size, size)), directed=False)
    to_earth = np.abs(zero.shunt) + sum_at(zero.ends.ravel(), np.abs(zero.end_shunt).ravel(), size)
    part_floats = np.bincount(part, to_earth) == 0
    floating = (zero.bus_row >= 0) & part_floats[part[zero.bus_row]]
    if floating.any():
        text = "nothing earths this part of the net, as it is fed through a delta winding. Use 'YNyn' for that trafo."
        yield f"{name_some('bus', net.bus.index[floating])}: {text}"
