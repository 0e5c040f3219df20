"""The passive part of a net, and where pandapower's buses, branches and elements sit in it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandapower as pp

from ..._errors import InvalidNetError, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.network import Branches, Network
from ..._model.tree import Tree
from .. import private
from ..check.schema import PHASE_TABLES, UNIT_TABLES
from ..private import Case

_Converted = TypeVar("_Converted")


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    case: Case
    bus_node: Array  # for each row of net.bus, or -1 if no slack reaches it
    element_node: dict[str, Array]  # likewise for elements, and -1 also if out of service. A dcline has two rows
    other_demand: Array  # by port: of the elements whose power is never chosen and never has a profile
    case_row: Array  # for each node
    element_port: dict[str, Array]  # (phases, rows), and -1 as in `element_node`

    def ports(self, table: str, phase: str = "") -> Array:
        """The ports that share each row's power evenly, as (ports, rows): all of its ports, or that of one phase."""
        ports = self.element_port[table]
        return ports[[self.network.phase_names.index(phase)]] if phase else ports


def build_grid(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> Grid:
    """Convert a tidy net. `refusals` holds what is already known not to be modelled, and is raised with the rest.

    So far only the slacks hold their voltage.
    """
    return grid_of(net, *converted(private.convert, net, options, refusals), refusals)


def grid_of(net: pp.pandapowerNet, case: Case, with_angles: bool, refusals: list[str]) -> Grid:
    rows = {name: element_rows(net, case, name, "bus") for name in (*UNIT_TABLES, *PHASE_TABLES, "ext_grid")}
    rows["dcline"] = np.array([element_rows(net, case, "dcline", end) for end in ("from_bus", "to_bus")])
    rows["xward"] = np.full(len(net.xward), -1)
    rows["xward"][case.branch_position[case.branch_et == "xward"]] = case.ends[1, case.branch_et == "xward"]
    text = "only one of its ends is supplied, yet pp.runpp would let it carry power. Take it out of service."
    refusals += [f"dcline {label}: {text}" for label in net.dcline.index[(rows["dcline"] >= 0).sum(axis=0) == 1]]
    if refusals:
        raise UnsupportedNetError(refusals)
    check_admittances(net, case)

    slacks = np.append(rows["ext_grid"], rows["gen"][net.gen.slack.to_numpy()])
    tree, order = Tree.spanning(case.ends, np.abs(case.impedance[0]), np.unique(slacks[slacks >= 0]), len(case.base_kv))
    node = np.append(np.argsort(order), -1)  # the extra entry maps -1 to -1
    angle = np.zeros(len(node))
    if with_angles:
        angle[node[rows["ext_grid"]]] = np.deg2rad(net.ext_grid.va_degree.to_numpy())
    branches = Branches(node[case.ends], case.impedance, case.end_shunt, case.tap)
    network = Network(float(net.sn_mva), tree, branches, case.shunt[order], angle[tree.roots], tree.roots)
    nodes = {name: node[row] for name, row in rows.items()}
    ports = {name: nodes[name][None] for name in (*UNIT_TABLES, *PHASE_TABLES)}
    return Grid(network, case, node[case.bus_row], nodes, case.demand[order], order, ports)


def converted(
    convert: Callable[..., _Converted], net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]
) -> tuple[_Converted, bool]:
    """Convert with the units switched off. Their power is added later, from columns that a time step may replace."""
    passive = copy.copy(net)
    for name in (*UNIT_TABLES, *PHASE_TABLES, "dcline"):
        if len(net[name]):
            passive[name] = net[name][net[name].slack.to_numpy()] if name == "gen" else net[name].iloc[:0]
    try:
        return convert(passive, options), private.uses_angles(passive)
    except Exception as error:
        if refusals:
            raise UnsupportedNetError(refusals) from error
        text = f"pandapower cannot convert the net ({type(error).__name__}: {error}). Make pp.runpp accept it first."
        raise InvalidNetError([text]) from error


def element_rows(net: pp.pandapowerNet, case: Case, name: str, column: str) -> Array:
    if not len(net[name]):
        return np.zeros(0, int)
    rows = case.bus_row[net.bus.index.get_indexer(net[name][column].to_numpy())]
    return np.where(net[name].in_service.to_numpy(), rows, -1)


def check_admittances(net: pp.pandapowerNet, case: Case) -> None:
    product = case.impedance.prod(axis=0) * case.tap
    broken = ~np.isfinite(product * case.end_shunt.sum(axis=0)) | (product == 0)
    if broken.any() or not np.isfinite(case.shunt).all():
        text = "its impedance or ratio is zero or not a number. Check its parameters and its tap columns."
        faults = [f"{case.branch_name(net, k)}: {text}" for k in np.flatnonzero(broken)]
        raise InvalidNetError(faults or ["net.shunt: an admittance is not a number. Check vn_kv and the step table."])
