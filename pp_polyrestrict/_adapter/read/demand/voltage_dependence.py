"""Loads whose power depends on the voltage.

`pp.runpp` takes the plain mean of the shares of a bus's loads, and applies it to that bus's whole net demand, except
for gens and DC lines. The model does the same for the fixed demand. A controllable unit keeps its power, as it would
on a bus of its own.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._model.arrays import Mask, Reals
from ...private import SPLIT_LOAD_SHARES
from ..columns import Columns
from ..layout import is_unit
from ..network import Grid
from ..sources import Sources

_SAME_SHARE = 1e-12  # two means that differ by less do so by rounding


def load_shares(columns: Columns, options: dict[str, Any]) -> Reals:
    """Each load's shares of constant current and constant impedance, as (2, 2, loads): [i, z] by [P, Q]."""
    parts = ("_p", "_q") if SPLIT_LOAD_SHARES else ("", "")
    percent = [[columns("load", f"const_{kind}{part}_percent", 0.0) for part in parts] for kind in "iz"]
    return np.array(percent) / 100 * bool(options.get("voltage_depend_loads", True))


def node_shares(grid: Grid, columns: Columns, sources: Sources, options: dict[str, Any], refusals: list[str]) -> Reals:
    """The shares of each node's fixed net demand, laid out as in `load_shares`."""
    shares = load_shares(columns, options)
    node = grid.element_node["load"]
    at_nodes = np.zeros((2, 2, len(grid.network.port_bus)))
    fixed = (node >= 0) & ~is_unit(columns, "load")
    dependent = fixed & shares.any(axis=(0, 1))
    if not dependent.any():
        return at_nodes

    _, first, bus, count = np.unique(
        columns("load", "bus")[fixed], return_index=True, return_inverse=True, return_counts=True
    )
    means = np.array([[np.bincount(bus, part[fixed]) / count for part in kind] for kind in shares])
    bus_node = node[fixed][first]
    at_nodes[:, :, bus_node] = means
    overwritten = (np.abs(at_nodes[:, :, bus_node] - means) > _SAME_SHARE).any(axis=(0, 1))
    text = (
        "its bus is fused with one whose loads depend on the voltage in another way, and pp.runpp lets one overwrite "
        "the other. Give them the same const_z and const_i shares, or put them on one bus."
    )
    refusals += columns.faults("load", dependent & np.isin(node, bus_node[overwritten]), text)
    refusals += _released_gens(grid, columns, sources, options, dependent)

    # A source that holds its voltage makes up whatever its bus draws, and its results count the nominal power.
    at_nodes[:, :, grid.network.tree.roots] = 0.0
    at_nodes[:, 1, sources.node[sources.held | sources.has_free_q(columns)]] = 0.0
    return at_nodes


def _released_gens(
    grid: Grid, columns: Columns, sources: Sources, options: dict[str, Any], dependent: Mask
) -> Iterator[str]:
    """A study with limits keeps each gen within its own, but one without follows `pp.runpp` beyond them."""
    if options.get("enforce_q_lims") and not columns.limits:
        beside_gen = np.isin(grid.element_node["load"], sources.node[~sources.slack])
        text = (
            "it depends on the voltage and shares its bus with a gen or a dcline, whose power enforce_q_lims would "
            "make depend on the voltage too. Put a short line between them, or leave that option out."
        )
        yield from columns.faults("load", dependent & beside_gen, text)


def scaled_rows(grid: Grid, columns: Columns, options: dict[str, Any]) -> dict[str, Mask]:
    """By table, the controllable units whose power `pp.runpp` scales with the voltage. It omits tables with none."""
    node = grid.element_node["load"]
    dependent = (node >= 0) & load_shares(columns, options).any(axis=(0, 1))
    if not dependent.any():
        return {}
    scaling_nodes = np.setdiff1d(node[dependent], grid.network.tree.roots)
    found = {}
    for table in ("load", "sgen", "storage"):
        scaled = np.isin(grid.element_node[table], scaling_nodes)
        if table == "load":
            scaled |= dependent  # at a slack too, res_load scales it by its own shares
        scaled &= is_unit(columns, table)
        if scaled.any():
            found[table] = scaled
    return found
