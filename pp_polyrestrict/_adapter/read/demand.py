"""What the fixed elements draw."""

from typing import Any

import numpy as np

from ..._model.arrays import Array, sum_at
from ..._model.problem import Demand
from ..check.schema import PHASE_TABLES, UNIT_TABLES
from ..private import SPLIT_LOAD_SHARES
from .columns import Columns
from .dclines import end_powers
from .layout import is_unit
from .network import Grid

SIGN = {"load": 1.0, "sgen": -1.0, "storage": 1.0, "gen": -1.0, "asymmetric_load": 1.0, "asymmetric_sgen": -1.0}


def fixed_power(columns: Columns, table: str, options: dict[str, Any], phase: str = "") -> Array:
    """Each row's nominal P + iQ in MVA and its own sign, as `pp.runpp` takes it, or that of one phase."""
    if table in PHASE_TABLES:
        powers = phase_powers(columns, table)
        return powers["abc".index(phase)] if phase else powers.sum(axis=0)
    parts: list[Array] = []
    for column, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")):
        values = np.zeros(len(parts[0])) if (table, column) == ("gen", "q_mvar") else columns(table, column)
        if options.get(option) and (table == "sgen" or (table, column) == ("gen", "p_mw")):
            own = columns if columns.limits else Columns(columns.net)  # here they are part of the power flow
            values = np.clip(values, own.limit(table, f"min_{column}"), own.limit(table, f"max_{column}"))
        parts.append(values * columns(table, "scaling"))
    return parts[0] + 1j * parts[1]


def phase_powers(columns: Columns, table: str) -> Array:
    """The P + iQ of an asymmetric table, as (phases, rows)."""
    powers = [columns(table, f"p_{phase}_mw") + 1j * columns(table, f"q_{phase}_mvar") for phase in "abc"]
    return np.array(powers) * columns(table, "scaling")


def load_shares(columns: Columns, options: dict[str, Any]) -> Array:
    """Each load's shares of constant current and constant impedance, as (2, 2, loads): [i, z] by [P, Q]."""

    def share(kind: str, part: str) -> Array:
        split = f"const_{kind}_{part}_percent"
        return columns("load", split if SPLIT_LOAD_SHARES else f"const_{kind}_percent", 0.0)

    shares = np.array([[share(kind, part) for part in "pq"] for kind in "iz"]) / 100
    return shares * bool(options.get("voltage_depend_loads", True))


def node_shares(grid: Grid, columns: Columns, options: dict[str, Any], refusals: list[str]) -> Array:
    """The shares that `pp.runpp` applies to each node's whole net demand: the plain mean over a bus's loads."""
    shares, node = load_shares(columns, options), grid.element_node["load"]
    at_nodes = np.zeros((2, 2, len(grid.network.port_bus)))
    live = np.flatnonzero(node >= 0)
    if not shares[:, :, live].any():
        return at_nodes
    _, first, group, count = np.unique(columns("load", "bus")[live], True, True, True)
    means = np.array([[np.bincount(group, part[live]) / count for part in kind] for kind in shares])
    at_nodes[:, :, node[live[first]]] = means
    clash = node[live[first]][
        ~np.isclose(at_nodes[:, :, node[live[first]]], means, rtol=0, atol=1e-12).all(axis=(0, 1))
    ]
    dependent = shares.any(axis=(0, 1)) & (node >= 0)
    refusals += columns.faults(
        "load",
        dependent & np.isin(node, clash),
        "its bus is fused with one whose loads depend on the voltage in another way, and pp.runpp lets one overwrite "
        "the other. Give them the same const_z and const_i shares, or put them on one bus.",
    )
    at_nodes[:, :, grid.network.tree.roots] = 0.0  # res_ext_grid counts the nominal power of a load at the slack
    unit_nodes = np.concatenate(
        [grid.element_node[table][is_unit(columns, table) | (table == "gen")] for table in UNIT_TABLES]
        + list(grid.element_node["dcline"])
    )
    refusals += columns.faults(
        "load",
        dependent & np.isin(node, unit_nodes) & at_nodes[:, :, node].any(axis=(0, 1)),
        "it depends on the voltage and shares its bus with a gen, a dcline or a controllable unit (or is one), whose "
        "power pp.runpp would make depend on the voltage too. Put a short line between them, or set its const_z and "
        "const_i shares to 0.",
    )
    return at_nodes


def read_demand(grid: Grid, columns: Columns, options: dict[str, Any], shares: Array) -> Demand:
    nominal = grid.other_demand.copy()
    for table in (*UNIT_TABLES, *PHASE_TABLES):
        if not len(node := grid.element_node[table]):
            continue
        rows = node >= 0
        if table in columns.unit_tables:
            rows &= ~columns(table, "controllable") & ~columns(table, "slack", False)
        for phase in columns.phases_of(table) if rows.any() else ():
            power = SIGN[table] * fixed_power(columns, table, options, phase)[rows] / grid.network.base_mva
            for port in (ports := grid.ports(table, phase)):
                nominal += sum_at(port[rows], power / len(ports), len(nominal))
    if (live := grid.element_node["dcline"] >= 0).any():
        nominal += (
            sum_at(grid.element_node["dcline"][live], end_powers(columns)[1][live], len(nominal))
            / grid.network.base_mva
        )
    current, impedance = nominal.real * shares[:, 0] + 1j * nominal.imag * shares[:, 1]
    return Demand(nominal - current - impedance, current, impedance)
