"""The net after an outage.

To take a branch out of service changes no other branch and fuses no buses. So the balanced network follows exactly
from the intact one: its branch goes, and with it each node that no slack reaches any more. The zero sequence of a
three-phase network does not follow so simply, and is converted afresh.
"""

import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...._errors import UnsupportedNetError
from ...._model.arrays import Indices, Mask
from ...._model.network import Branches, Network
from ...._model.tree import Tree
from ...private import Converted
from ..columns import Columns
from ..demand import node_shares
from ..layout import Layout
from ..network import Grid, build_phase_grid
from ..reading import IntactVoltages, Reading, Source
from ..sources import Sources, find_sources
from .emergency import EmergencyLimits
from .outages import Outage

_HALF_SUPPLIED = "only one of its ends is supplied, yet pp.runpp would let it carry power. Leave that outage out."


def source_after(intact: Reading, outage: Outage, emergency: EmergencyLimits, assumes_voltages: bool) -> Source:
    """What is read once for an outage. It has the intact net's layout of u, and no cost."""
    source = intact.source
    purpose = source.purpose
    in_service = source.columns(outage.et, "in_service").copy()
    in_service[outage.row] = False
    columns = source.columns.replacing({(outage.et, "in_service"): in_service, **emergency.cells(source.columns)})
    columns.origins = emergency.origins
    columns.assumes_voltages = assumes_voltages

    grid = _phase_grid(source, columns, outage) if purpose.three_phase else _balanced_grid(source.grid, outage)
    half_supplied = (grid.element_node["dcline"] >= 0).sum(axis=0) == 1
    if half_supplied.any():
        raise UnsupportedNetError(columns.faults("dcline", half_supplied, _HALF_SUPPLIED))
    grid, sources = find_sources(grid, columns, purpose.holding, purpose.enforce_sn_mva)
    return replace(
        source,
        columns=columns,
        grid=grid,
        sources=sources,
        layout=Layout.of(grid, columns),
        prices=None,
        shares=node_shares(grid, columns, sources, source.options, []),  # the intact net has raised any refusal
        intact=IntactVoltages(_intact_holders(source.sources, sources), intact.voltage.held_vm()),
    )


def supplied_after(grid: Grid, outage: Outage) -> Mask:
    """Whether a slack still reaches each of the intact network's buses."""
    network = grid.network
    kept = _other_branches(grid, outage)
    if not network.in_tree[: len(kept)][~kept].any():
        return np.ones(len(network), bool)
    ends = network.branches.ends[:, : len(kept)][:, kept]  # the positive sequence comes first
    graph = sp.csr_matrix((np.ones(ends.shape[1]), ends), (len(network), len(network)))
    _, island = connected_components(graph, directed=False)
    return np.isin(island, island[network.tree.roots])


def leaves_a_branch(grid: Grid, outage: Outage) -> bool:
    kept = _other_branches(grid, outage)
    from_end = grid.network.branches.ends[0, : len(kept)]
    return bool(supplied_after(grid, outage)[from_end[kept]].any())


def _other_branches(grid: Grid, outage: Outage) -> Mask:
    return (grid.converted.branch_et != outage.et) | (grid.converted.branch_row != outage.row)


def _balanced_grid(grid: Grid, outage: Outage) -> Grid:
    """The values are the network's and not the conversion's, as only those follow a chosen tap or shunt."""
    network = grid.network
    branches = network.branches
    roots = network.tree.roots
    kept = _other_branches(grid, outage)
    tree, order = Tree.spanning(branches.ends[:, kept], np.abs(branches.impedance[0, kept]), roots, len(network))
    node = np.full(len(network) + 1, -1)  # the extra entry maps -1 to -1
    node[order] = np.arange(len(order))
    kept &= node[branches.ends[0]] >= 0

    converted = Converted(
        bus_row=node[grid.bus_node],
        base_kv=grid.converted.base_kv[grid.converted_row[order]],
        demand=grid.other_demand[order],
        shunt=network.shunt[order],
        ends=node[branches.ends[:, kept]],
        impedance=branches.impedance[:, kept],
        end_shunt=branches.end_shunt[:, kept],
        tap=branches.tap[kept],
        branch_et=grid.converted.branch_et[kept],
        branch_row=grid.converted.branch_row[kept],
        winding=grid.converted.winding[kept],
    )
    severed = Network(
        base_mva=network.base_mva,
        tree=tree,
        branches=Branches(converted.ends, converted.impedance, converted.end_shunt, converted.tap),
        shunt=converted.shunt,
        slack_angle=network.slack_angle[np.searchsorted(roots, order[tree.roots])],
        held=tree.roots,
    )
    return Grid(
        network=severed,
        converted=converted,
        bus_node=converted.bus_row,
        element_node={table: node[nodes] for table, nodes in grid.element_node.items()},
        other_demand=converted.demand,
        converted_row=np.arange(len(order)),
        element_port={table: node[ports] for table, ports in grid.element_port.items()},
    )


def _phase_grid(source: Source, columns: Columns, outage: Outage) -> Grid:
    net = copy.copy(columns.net)
    net[outage.et] = net[outage.et].assign(in_service=columns(outage.et, "in_service"))
    return build_phase_grid(net, source.options, [])


def _intact_holders(intact: Sources, severed: Sources) -> Indices:
    """For each voltage that is still held, its place among those of the intact net."""
    holder_of = dict(zip(zip(intact.kind, intact.table_row, strict=True), intact.holder, strict=True))
    places = np.zeros(severed.holder.max() + 1, int)
    for k in np.flatnonzero(severed.held):
        places[severed.holder[k]] = holder_of[severed.kind[k], severed.table_row[k]]
    return places
