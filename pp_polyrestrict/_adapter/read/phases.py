"""The three sequence networks of `pp.runpp_3ph` as one network, with ports on the phases."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._errors import UnsupportedNetError, name_some
from ..._model.arrays import Array, Sparse, picking, sparse, stacked, sum_at
from ..._model.network import Branches, Network, Phases
from .. import private
from ..check.phases import TYPED_TABLES, has_type, without_idle_obstacles
from ..private import Case
from .columns import Columns
from .network import Grid, check_admittances, converted, element_rows, grid_of

_TURN = np.exp(2j * np.pi / 3)
# From the positive, negative and zero sequence to the phases a, b and c, and to the voltages a-b, b-c and c-a.
_WYE = np.array([[1, 1, 1], [_TURN**2, _TURN, 1], [_TURN, _TURN**2, 1]])
_DELTA = _WYE - np.roll(_WYE, -1, axis=0)
_OPEN_PU = 1e12  # pandapower writes a winding that passes no zero sequence as a huge impedance


def build_phase_grid(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> Grid:
    """As `build_grid`. The ports are the buses' phase a, then b and c, then the slacks', then the delta connections."""
    if refusals:
        raise UnsupportedNetError(refusals)
    cases, with_angles = converted(private.convert_sequences, without_idle_obstacles(net), options, refusals)
    if len(cases[2].tap) != len(cases[0].tap):
        text = "has no zero-sequence branch for a Dyn transformer, so its loading would differ. Upgrade pandapower."
        raise UnsupportedNetError([f"net.trafo: pandapower {pp.__version__} {text}"])
    refusals = [*_shunts_at_slacks(net, cases[0]), *_dead_ends(net, cases[0]), *_unearthed(net, cases[2])]
    if not len(cases[0].tap):
        refusals.append("net.line: no line or trafo is supplied, and pp.runpp_3ph needs one. Connect the ext_grid.")
    grid = grid_of(net, cases[0], with_angles, refusals)
    for case in cases[1:]:
        check_admittances(net, case)
    positive = grid.network
    size, roots = len(positive), positive.tree.roots
    branches = Branches(
        np.hstack([positive.branches.ends + k * size for k in range(3)]),
        np.hstack([case.impedance for case in cases]),
        np.hstack([case.end_shunt for case in cases]),
        np.hstack([case.tap for case in cases]),
    )
    shunt = np.array([case.shunt[grid.case_row] for case in cases])
    element_port, delta = _element_ports(net, grid)
    phases = _phases(positive, delta, _unbalance_buses(net, grid), shunt[1:, roots])
    held = 3 * size + np.arange(len(roots))
    network = replace(positive, branches=branches, shunt=shunt.ravel(), held=held, phases=phases)
    other_demand = np.concatenate([np.tile(grid.other_demand / 3, 3), np.zeros(len(roots) + 3 * len(delta))])
    return replace(grid, network=network, other_demand=other_demand, element_port=element_port)


def _element_ports(net: pp.pandapowerNet, grid: Grid) -> tuple[dict[str, Array], Array]:
    """The three ports of each element, and the buses that have delta connections."""
    size, phase = len(grid.network), np.arange(3)[:, None]
    nodes = {table: grid.element_node[table] for table in (*TYPED_TABLES, "storage", "gen")}
    is_delta = {table: has_type(net[table], "delta") & (table in TYPED_TABLES) & (nodes[table] >= 0) for table in nodes}
    delta = np.unique(np.concatenate([nodes[table][is_delta[table]] for table in nodes]))
    first = 3 * size + len(grid.network.tree.roots)
    ports = {}
    for table, node in nodes.items():
        across = first + phase * len(delta) + np.searchsorted(delta, node)
        ports[table] = np.where(node < 0, -1, np.where(is_delta[table], across, phase * size + node))
    return ports, delta


def _unbalance_buses(net: pp.pandapowerNet, grid: Grid) -> Array:
    limited = np.isfinite(Columns(net).limit("bus", "max_unbalance_percent"))
    return np.unique(grid.bus_node[limited & (grid.bus_node >= 0)])


def _phases(positive: Network, delta: Array, watched: Array, source_shunt: Array) -> Phases:
    size, roots, ends = len(positive), positive.tree.roots, 2 * len(positive.branches)
    buses = np.arange(size)

    def mixed(matrix: Array, at: Array) -> Sparse:
        return sp.kron(sp.csr_matrix(matrix), picking(at, size), format="csr")

    positive_only, others = np.eye(3)[:1], np.eye(3)[1:]
    wye = mixed(_WYE, buses)
    ports = stacked([wye, mixed(positive_only, roots), mixed(_DELTA, delta)], 3 * size)
    voltages = stacked([wye, mixed(others, roots), mixed(np.eye(3)[[1, 0]], watched)], 3 * size)
    at_slacks = 3 * size + np.arange(2 * len(roots)).reshape(2, -1)
    # The currents come as the from ends of all three sequences, and then their to ends.
    by_sequence = np.arange(3 * ends).reshape(2, 3, -1).swapaxes(0, 1).ravel()
    return Phases(
        ports=ports,
        port_bus=np.concatenate([np.tile(buses, 3), roots, np.tile(delta, 3)]),
        voltages=voltages,
        voltage_bus=np.concatenate([np.tile(buses, 3), np.tile(roots, 2), np.tile(watched, 2)]),
        currents=sp.kron(_WYE, sp.identity(ends), format="csr") @ picking(by_sequence, 3 * ends),
        current_bus=np.tile(positive.current_bus, 3),
        unbalance=3 * size + 2 * len(roots) + np.arange(2 * len(watched)).reshape(2, -1),
        source_draw=sparse([(np.arange(len(roots)), at_slacks, source_shunt.conj())], (len(roots), voltages.shape[0])),
    )


def _shunts_at_slacks(net: pp.pandapowerNet, case: Case) -> list[str]:
    slacks = element_rows(net, case, "ext_grid", "bus")
    text = "on an ext_grid's bus, pp.runpp_3ph lets it overwrite the grid's impedance. Put a short line between them."
    return [
        f"{table} {label}: {text}"
        for table in ("shunt", "ward")
        for label in net[table].index[np.isin(element_rows(net, case, table, "bus"), slacks[slacks >= 0])]
    ]


def _dead_ends(net: pp.pandapowerNet, case: Case) -> list[str]:
    live, off = net.line.iloc[case.branch_position[case.branch_et == "line"]], net.bus.index[~net.bus.in_service]
    text = "it ends at a bus out of service, for which pp.runpp_3ph gives only NaN. Take the line out of service too."
    return [f"line {label}: {text}" for label in live.index[live.from_bus.isin(off) | live.to_bus.isin(off)]]


def _unearthed(net: pp.pandapowerNet, zero: Case) -> list[str]:
    """The buses whose zero sequence has no way to earth, so that nothing sets their phase voltages."""
    size, closed = len(zero.shunt), ~(np.abs(zero.impedance[0]) > _OPEN_PU)
    start, end = zero.ends[:, closed]
    part = connected_components(sparse([(start, end, 1.0)], (size, size)), directed=False)[1]
    to_earth = np.abs(zero.shunt) + sum_at(zero.ends.ravel(), np.abs(zero.end_shunt).ravel(), size)
    floating = np.append(np.bincount(part, to_earth)[part] == 0, False)[zero.bus_row]
    text = "nothing earths this part of the net, as it is fed through a delta winding. Use 'YNyn' for that trafo."
    return [f"{name_some('bus', net.bus.index[floating])}: {text}"] if floating.any() else []
