"""The passive part of a net: its tree, its impedances, and where pandapower's buses and branches sit in it."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from ..._errors import InvalidNetError, UnsupportedNetError
from ..._model.arrays import Array, Sparse, sparse, sum_at
from ..._model.feeder import Feeder, Tree
from .. import private
from ..check.schema import UNIT_TABLES
from ..private import Case
from .loops import describe_loops


@dataclass(frozen=True, eq=False)
class Slack:
    et: str
    position: int  # in its table
    node: int


@dataclass(frozen=True, eq=False)
class Grid:
    feeder: Feeder
    case: Case
    slacks: list[Slack]  # in the order of the tree's roots
    bus_node: Array  # for each row of net.bus, or -1 if no slack reaches it
    element_node: dict[str, Array]  # likewise for the tables of elements with one bus; -1 also if out of service
    other_demand: Array  # of wards, motors and asymmetric elements
    end_current: Sparse  # the squared current at every branch's from end, then at every to end, as rows on x
    branch_node: Array


def build_grid(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> Grid:
    """Convert a tidy net. `refusals` holds what is already known not to be modelled, and is raised with the rest."""
    case, with_angles = _convert(net, options, refusals)
    rows = {name: _rows(net, case, name) for name in (*UNIT_TABLES, "ext_grid")}
    slacks = [("ext_grid", k) for k in np.flatnonzero(rows["ext_grid"] >= 0)]
    slacks += [("gen", k) for k in np.flatnonzero((rows["gen"] >= 0) & net.gen.slack.to_numpy())]
    pinned = (rows["gen"] >= 0) & ~net.gen.slack.to_numpy() & ~net.gen.controllable.to_numpy()
    refusals += [
        f"gen {label}: it holds its bus at a fixed voltage, which only a slack may do. "
        "Make it controllable, or replace it by an sgen."
        for label in net.gen.index[pinned]
    ]
    refusals += [
        f"{case.branch_name(net, k)}: its impedance differs by direction, which is not modelled. Make both equal."
        for k in np.flatnonzero(case.asymmetric)
    ]
    order, parent = _forest(net, case, slacks, [rows[et][k] for et, k in slacks], refusals)
    if refusals:
        raise UnsupportedNetError(refusals)
    node = np.append(np.argsort(order), -1)  # the extra entry maps -1 to -1
    tree = Tree(node[parent[order]])
    located = sorted((Slack(et, int(k), int(node[rows[et][k]])) for et, k in slacks), key=lambda slack: slack.node)
    angles = [net.ext_grid.va_degree.iloc[s.position] if s.et == "ext_grid" and with_angles else 0.0 for s in located]
    feeder, end_current, branch_node = _refer(net, case, tree, node[case.ends], case.shunt[order], np.deg2rad(angles))
    element_node = {name: node[row] for name, row in rows.items()}
    return Grid(feeder, case, located, node[case.bus_row], element_node, case.demand[order], end_current, branch_node)


def _convert(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> tuple[Case, bool]:
    """Convert with the units switched off. Their power is added later, from columns that a time step may replace."""
    passive = copy.copy(net)
    for name in UNIT_TABLES:
        if len(net[name]):
            passive[name] = net[name][net[name].slack.to_numpy()] if name == "gen" else net[name].iloc[:0]
    try:
        return private.convert(passive, options), private.uses_angles(passive)
    except Exception as error:
        if refusals:
            raise UnsupportedNetError(refusals) from error
        text = f"pandapower cannot convert the net ({type(error).__name__}: {error}). Make pp.runpp accept it first."
        raise InvalidNetError([text]) from error


def _rows(net: pp.pandapowerNet, case: Case, name: str) -> Array:
    rows = case.bus_row[net.bus.index.get_indexer(net[name].bus.to_numpy())]
    return np.where(net[name].in_service.to_numpy(), rows, -1)


def _forest(
    net: pp.pandapowerNet, case: Case, slacks: list[tuple[str, Any]], roots: list[int], refusals: list[str]
) -> tuple[Array, Array]:
    """The case's buses in depth-first order from the slacks, and each one's parent."""
    size, (one, other) = len(case.base_kv), case.ends
    island = connected_components(sp.csr_matrix((np.ones(len(one)), (one, other)), (size, size)), directed=False)[1]
    labels, first, count = np.unique(island[roots], return_index=True, return_counts=True)
    for label in labels[count > 1]:
        joined = [
            f"{et} {net[et].index[k]}" for (et, k), root in zip(slacks, roots, strict=True) if island[root] == label
        ]
        refusals.append(
            f"{', '.join(joined)} feed the same part of the net, which closes a loop through the upstream grid. "
            "Open a switch between them, or leave only one in service."
        )
    links = (np.concatenate([one, np.full(len(first), size)]), np.concatenate([other, np.array(roots)[first]]))
    graph = sp.csr_matrix((np.ones(len(links[0])), links), (size + 1, size + 1))
    order, parent = depth_first_order(graph, size, directed=False)
    parent = np.where(parent[:size] == size, -1, parent[:size])
    closing = np.flatnonzero((parent[one] != other) & (parent[other] != one) & (one != other))
    if len(closing):
        refusals += describe_loops(net, case, parent, closing)
    return order[1:], parent


def _refer(
    net: pp.pandapowerNet, case: Case, tree: Tree, ends: Array, shunt: Array, slack_angle: Array
) -> tuple[Feeder, Sparse, Array]:
    """Refer every branch through the ratios on its way from the slack, and merge parallel ones."""
    size, (start, end) = len(tree), ends
    broken = (
        ~np.isfinite(case.impedance * case.tap * case.end_shunt.sum(axis=0)) | (case.impedance == 0) | (case.tap == 0)
    )
    if broken.any() or not np.isfinite(shunt).all():
        text = "its impedance or ratio is zero or not a number. Check its parameters and its tap columns."
        faults = [f"{case.branch_name(net, k)}: {text}" for k in np.flatnonzero(broken)]
        raise InvalidNetError(faults or ["net.shunt: an admittance is not a number. Check vn_kv and the step table."])
    child = np.maximum(start, end)
    downward = np.sign(end - start)  # 0 for a branch whose ends are fused, which acts as a shunt
    log_ratio = np.zeros(size, complex)
    log_ratio[child[downward != 0]] = (-downward * np.log(case.tap))[downward != 0]
    log_ratio[tree.roots] = 1j * slack_angle
    ratio = np.exp(tree.above(log_ratio))

    # A parallel branch with another tap is left with a mismatch, which drives a circulating current.
    mismatch = ratio[end] * case.tap / ratio[start]
    mismatch[np.abs(mismatch - 1) < 1e-11] = 1.0
    turned = np.flatnonzero(np.abs(np.angle(mismatch)) > 1e-9)
    if len(turned):
        groups = (
            ", ".join(case.branch_name(net, k) for k in np.flatnonzero(child == j)) for j in np.unique(child[turned])
        )
        text = "are in parallel with different phase shifts, which is not modelled. Align the shifts, or open one."
        raise UnsupportedNetError(f"{names} {text}" for names in groups)
    m, inner = mismatch.real, np.abs(ratio[start] / case.tap) ** 2
    series = inner * m / case.impedance
    end_shunt = inner * (case.end_shunt * [np.ones(len(m)), m**2] + np.array([1 - m, m * (m - 1)]) / case.impedance)
    z = np.zeros(size, complex)
    z[tree.children] = 1 / sum_at(child, series * (downward != 0), size)[tree.children]
    y = shunt * np.abs(ratio) ** 2 + sum_at(ends.ravel(), end_shunt.ravel(), size)

    # The current into each end is a V + b I, in the child's voltage and series current.
    a, upper_end = end_shunt.ravel(), (ends < child).ravel()
    through = np.tile(series * z[child] * (downward != 0), 2)
    j = np.tile(child, 2)
    b = np.where(upper_end, through + a * z[j], -through)
    cross, row, true = 2 * a * b.conj(), np.arange(len(a)), np.abs(ratio[ends.ravel()]) ** -2
    parts = (cross.real, -cross.imag, np.abs(a) ** 2, np.abs(b) ** 2)
    end_current = sparse([(row, k * size + j, part * true) for k, part in enumerate(parts)], (len(a), 4 * size))
    return Feeder(tree, z, y, ratio, float(net.sn_mva)), end_current, child
