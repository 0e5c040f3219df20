"""What the fixed elements draw."""

from typing import Any

import numpy as np

from ..._model.arrays import Array, sum_at
from ..._model.problem import Demand
from ..check.schema import UNIT_TABLES
from ..private import SPLIT_LOAD_SHARES
from .columns import Columns
from .network import Grid
from .units import is_unit

SIGN = {"load": 1.0, "sgen": -1.0, "storage": 1.0, "gen": -1.0}


def fixed_power(columns: Columns, table: str, options: dict[str, Any]) -> Array:
    """Each row's nominal P + iQ in MVA and its own sign, as `pp.runpp` takes it."""
    parts = []
    for column, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")):
        values = columns(table, column)
        if table == "sgen" and options.get(option):
            values = np.clip(values, columns.limit(table, f"min_{column}"), columns.limit(table, f"max_{column}"))
        parts.append(values * columns(table, "scaling"))
    return parts[0] + 1j * parts[1]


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
    at_nodes = np.zeros((2, 2, len(grid.feeder)))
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
    at_nodes[:, :, grid.feeder.tree.roots] = 0.0  # res_ext_grid counts the nominal power of a load at the slack
    unit_nodes = np.concatenate([grid.element_node[table][is_unit(columns, table)] for table in UNIT_TABLES])
    refusals += columns.faults(
        "load",
        dependent & np.isin(node, unit_nodes) & at_nodes[:, :, node].any(axis=(0, 1)),
        "it depends on the voltage and shares its bus with a controllable unit (or is one), whose power pp.runpp would "
        "make depend on the voltage too. Put a short line between them, or set its const_z and const_i shares to 0.",
    )
    return at_nodes


def read_demand(grid: Grid, columns: Columns, options: dict[str, Any], shares: Array) -> Demand:
    nominal = grid.other_demand.copy()
    for table in ("load", "sgen", "storage"):
        node = grid.element_node[table]
        rows = (node >= 0) & ~columns(table, "controllable")
        if rows.any():
            power = SIGN[table] * fixed_power(columns, table, options)[rows] / grid.feeder.base_mva
            nominal += sum_at(node[rows], power, len(nominal))
    current, impedance = nominal.real * shares[:, 0] + 1j * nominal.imag * shares[:, 1]
    ratio = np.abs(grid.feeder.ratio)
    return Demand(nominal - current - impedance, current * ratio, impedance * ratio**2)
