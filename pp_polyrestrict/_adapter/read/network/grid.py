"""The balanced network, from the conversion that `pp.runpp` uses."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandapower as pp

from ...._errors import InvalidNetError, UnsupportedNetError
from ...._model.arrays import Complexes, Indices
from ...._model.network import Branches, Network
from ...._model.tree import Tree
from ... import private
from ...check.naming import name_rows
from ...check.schema import PHASE_TABLES, UNIT_TABLES
from ...private import Converted

_Converted = TypeVar("_Converted")

# Beyond these, the admittance matrix is singular to rounding. Real ratios lie within a few tenths of 1.
_MOST_RATIO = 100.0  # of a transformer, against that of its buses' vn_kv
_MOST_ASYMMETRY = 1e6  # of a branch's impedance from one end, against that from the other


@dataclass(frozen=True, eq=False)
class Grid:
    """The network, and the maps from the tables' rows into it."""

    network: Network
    converted: Converted
    bus_node: Indices  # for each row of net.bus, or -1 if no slack reaches it
    element_node: dict[str, Indices]  # likewise for elements, and -1 also if out of service. A dcline has two rows
    other_demand: Complexes  # by port: of the elements whose power is never chosen and never has a profile
    converted_row: Indices  # for each node
    element_port: dict[str, Indices]  # (phases, rows), and -1 as in `element_node`

    def ports(self, table: str, phase: str = "") -> Indices:
        """The ports that share each row's power evenly, as (ports, rows): all of its ports, or that of one phase."""
        ports = self.element_port[table]
        has_own_port = phase and self.network.phases is not None  # else the phases add up at one
        return ports[[self.network.phase_names.index(phase)]] if has_own_port else ports


def build_grid(net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]) -> Grid:
    """Convert a tidy net. `refusals` holds what is already known not to be modelled, and is raised with the rest.

    So far only the slacks hold their voltage.
    """
    converted, with_angles = convert_passive(private.convert, net, options, refusals)
    return grid_of(net, converted, with_angles, refusals)


def grid_of(net: pp.pandapowerNet, converted: Converted, with_angles: bool, refusals: list[str]) -> Grid:
    rows = _rows_of_elements(net, converted)
    half_supplied = (rows["dcline"] >= 0).sum(axis=0) == 1
    text = "only one of its ends is supplied, yet pp.runpp would let it carry power. Take it out of service."
    refusals += name_rows("dcline", net.dcline, half_supplied, text)
    if refusals:
        raise UnsupportedNetError(refusals)
    check_admittances(net, converted)
    _check_proportions(net, converted)

    slacks = np.append(rows["ext_grid"], rows["gen"][net.gen.slack.to_numpy()])
    roots = np.unique(slacks[slacks >= 0])
    tree, converted_row = Tree.spanning(converted.ends, np.abs(converted.impedance[0]), roots, len(converted.base_kv))
    node = np.append(np.argsort(converted_row), -1)  # the extra entry maps -1 to -1
    angle = np.zeros(len(node))
    if with_angles:
        angle[node[rows["ext_grid"]]] = np.deg2rad(net.ext_grid.va_degree.to_numpy())
    branches = Branches(node[converted.ends], converted.impedance, converted.end_shunt, converted.tap)
    element_node = {name: node[row] for name, row in rows.items()}
    return Grid(
        network=Network(
            float(net.sn_mva), tree, branches, converted.shunt[converted_row], angle[tree.roots], held=tree.roots
        ),
        converted=converted,
        bus_node=node[converted.bus_row],
        element_node=element_node,
        other_demand=converted.demand[converted_row],
        converted_row=converted_row,
        element_port={name: element_node[name][None] for name in (*UNIT_TABLES, *PHASE_TABLES)},
    )


def _rows_of_elements(net: pp.pandapowerNet, converted: Converted) -> dict[str, Indices]:
    rows = {name: element_rows(net, converted, name, "bus") for name in (*UNIT_TABLES, *PHASE_TABLES, "ext_grid")}
    rows["dcline"] = np.array([element_rows(net, converted, "dcline", end) for end in ("from_bus", "to_bus")])
    # An xward holds the voltage at the far end of its own impedance.
    is_xward = converted.branch_et == "xward"
    rows["xward"] = np.full(len(net.xward), -1)
    rows["xward"][converted.branch_row[is_xward]] = converted.ends[1, is_xward]
    return rows


def element_rows(net: pp.pandapowerNet, converted: Converted, name: str, column: str) -> Indices:
    """pandapower's row for the bus in this column of each element, or -1 if the element is not live."""
    if not len(net[name]):
        return np.zeros(0, int)
    rows = converted.bus_row[net.bus.index.get_indexer(net[name][column].to_numpy())]
    return np.where(net[name].in_service.to_numpy(), rows, -1)


def without_units(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy without the elements whose power is read from columns that a time step may replace."""
    passive = copy.copy(net)
    for name in (*UNIT_TABLES, *PHASE_TABLES, "dcline"):
        frame = net[name]
        if len(frame):
            passive[name] = frame[frame.slack.to_numpy()] if name == "gen" else frame.iloc[:0]
    return passive


def convert_passive(
    convert: Callable[..., _Converted], net: pp.pandapowerNet, options: dict[str, Any], refusals: list[str]
) -> tuple[_Converted, bool]:
    """Convert the net without its units, and say whether pandapower took the angles into account."""
    passive = without_units(net)
    try:
        with np.errstate(all="ignore"):  # what is not a number is named afterwards
            return convert(passive, options), private.uses_angles(passive)
    except Exception as error:
        if refusals:
            raise UnsupportedNetError(refusals) from error
        text = f"pandapower cannot convert the net ({type(error).__name__}: {error}). Make pp.runpp accept it first."
        raise InvalidNetError([text]) from error


def check_admittances(net: pp.pandapowerNet, converted: Converted) -> None:
    """Raise an error for each branch or shunt that has no finite admittance."""
    divisors = np.vstack([converted.impedance, converted.tap])
    broken = ~np.isfinite(np.vstack([divisors, converted.end_shunt])).all(axis=0) | (divisors == 0).any(axis=0)
    if broken.any():
        text = "its impedance or ratio is zero or not a number. Check its parameters and its tap columns."
        raise InvalidNetError(f"{converted.branch_name(net, k)}: {text}" for k in np.flatnonzero(broken))
    if not np.isfinite(converted.shunt).all():
        raise InvalidNetError(["net.shunt: an admittance is not a number. Check vn_kv and the step table."])


def _check_proportions(net: pp.pandapowerNet, converted: Converted) -> None:
    """Raise an error for each branch whose numbers are ordinary one by one, but absurd together."""
    ratio = np.abs(converted.tap)
    impedance = np.abs(converted.impedance)
    faults = []
    for k in np.flatnonzero(np.maximum(ratio, 1 / ratio) > _MOST_RATIO):
        text = f"its ratio is {ratio[k]:.3g} times that of its buses' vn_kv. Check its rated voltages and its taps."
        faults.append(f"{converted.branch_name(net, k)}: {text}")
    for k in np.flatnonzero(impedance.max(axis=0) > _MOST_ASYMMETRY * impedance.min(axis=0)):
        text = f"its impedance from one end is over {_MOST_ASYMMETRY:g} times that from the other. Check both."
        faults.append(f"{converted.branch_name(net, k)}: {text}")
    if faults:
        raise InvalidNetError(faults)
