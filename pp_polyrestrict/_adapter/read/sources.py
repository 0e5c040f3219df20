"""The elements that hold a voltage in `pp.runpp`: slacks, gens, the ends of DC lines, and xwards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..._equations.choice import is_radial
from ..._model.arrays import Array
from .columns import Columns
from .network import Grid

# Where nothing but the set-points varies, a controllable gen may as well be given its Q, and its voltage follows.
# "where_useful" does so on radial nets, whose equations need it, and "never" on all nets. That cannot be done at a bus
# whose voltage is held anyway.
Holding = Literal["always", "where_useful", "never"]

_KINDS = (("ext_grid", ""), ("gen", ""), ("dcline", "_from"), ("dcline", "_to"), ("xward", ""))
_NO_LIMIT_MVAR = 1e9  # as pandapower fills an empty limit


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry for each that is in service and supplied."""

    kind: Array  # its position in _KINDS
    position: Array  # in its table
    node: Array
    slack: Array
    controllable: Array
    holder: Array  # its place among the network's held voltages, or -1 if it is given its Q

    @cached_property
    def et(self) -> Array:
        return np.array([et for et, _ in _KINDS])[self.kind]

    @cached_property
    def end(self) -> Array:
        """What the names of its columns have before their unit: "_from", "_to" or nothing."""
        return np.array([end for _, end in _KINDS])[self.kind]

    @cached_property
    def held(self) -> Array:
        return self.holder >= 0

    def column(self, columns: Columns, name: str, default: Any = np.nan) -> Array:
        """For a name such as "vm{}_pu"."""
        values = np.full(len(self.kind), default)
        for kind in np.unique(self.kind):
            (et, end), rows = _KINDS[kind], self.kind == kind
            values[rows] = columns(et, name.format(end), default)[self.position[rows]]
        return values

    def q_limits(self, columns: Columns) -> Array:
        """The lowest and the highest Q that each may feed in."""
        limits = np.array([self.column(columns, f"{side}_q{{}}_mvar") for side in ("min", "max")])
        return np.where(np.isfinite(limits), limits, [[-np.inf], [np.inf]])

    def labels(self, columns: Columns) -> Array:
        return np.array([columns.index(et)[k] for et, k in zip(self.et, self.position, strict=True)], np.int64)

    def names(self, columns: Columns, rows: Array) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(f"{self.et[k]} {columns.index(self.et[k])[self.position[k]]}" for k in np.flatnonzero(rows))
        )

    def shares(self, columns: Columns) -> tuple[Array, Array, Array]:
        """How `pp.runpp` splits a node's exchange: each one's share of P, its share of Q, and what it adds to that Q.

        Slacks share P evenly. Q goes by the ranges, in which an ext_grid has none, or evenly if there are none at all.
        """
        node = np.where(self.held, self.node, self.node.max(initial=0) + 1 + np.arange(len(self.node)))

        def total(values: Array) -> Array:
            return np.bincount(node, values)[node]

        count = total(np.ones(len(node)))
        p_share = self.slack / np.maximum(total(self.slack), 1)
        if (count == 1).all():
            return p_share, count, 0 * count
        low, high = np.clip(self.q_limits(columns), -_NO_LIMIT_MVAR, _NO_LIMIT_MVAR) * (self.et != "ext_grid")
        by_range = (total(high - low) > 0) & (count > 1)
        q_share = np.where(by_range, (high - low) / np.maximum(total(high - low), 1e-300), 1 / count)
        return p_share, q_share, np.where(by_range, low - q_share * total(low), 0.0)

    def voltages(self, columns: Columns) -> tuple[Array, Array]:
        """For each held voltage: its present value, and whether it may be chosen."""
        order = np.flatnonzero(self.held)[::-1]
        order = order[np.argsort(~self.controllable[order], kind="stable")]  # one that is fixed is written last
        vm, free = np.zeros(self.holder.max() + 1), np.zeros(self.holder.max() + 1, bool)
        vm[self.holder[order]], free[self.holder[order]] = (
            self.column(columns, "vm{}_pu")[order],
            self.controllable[order],
        )
        return vm, free

    def faults(self, columns: Columns) -> Iterator[str]:
        fixed = self.held & ~self.controllable
        differs = np.abs(self.column(columns, "vm{}_pu") - self.voltages(columns)[0][self.holder]) > 1e-9
        for holder in np.unique(self.holder[fixed & differs]):
            names = ", ".join(self.names(columns, fixed & (self.holder == holder)))
            yield f"{names} hold the same bus at different voltages. Give them one vm_pu."


def find_sources(grid: Grid, columns: Columns, holding: Holding) -> tuple[Grid, Sources]:
    """The sources, and the grid with all the voltages that they hold."""
    parts = []
    for kind, (et, end) in enumerate(_KINDS):
        node = grid.element_node[et][int(end == "_to")] if et == "dcline" else grid.element_node[et]
        rows = np.flatnonzero(node >= 0)
        parts.append([np.full(len(rows), kind), rows, node[rows]])
    kind, position, node = np.hstack(parts)
    sources = Sources(kind, position, node, kind < 0, kind < 0, kind)
    slack = (sources.et == "ext_grid") | sources.column(columns, "slack", False)
    controllable = (sources.et == "dcline") | sources.column(columns, "controllable", False)

    low, high = sources.q_limits(columns)
    must, can = slack | ~controllable, (high > low) & np.isnan(sources.column(columns, "cos_phi_fixed"))
    held = must | (can & np.isin(node, node[must]))  # there a gen's voltage says nothing of its Q
    if holding != "never":
        shared = can & (np.bincount(node)[node] > 1)
        needs_nodal = ((must | shared) & ~slack).any() or not is_radial(grid.network)
        held = must | (can if holding == "always" or needs_nodal else False)
    roots = grid.network.tree.roots
    nodes = np.append(roots, np.setdiff1d(node[held], roots))
    place = np.full(len(grid.network), -1)
    place[nodes] = np.arange(len(nodes))
    if len(nodes) > len(roots):
        grid = replace(grid, network=replace(grid.network, held=nodes))
    return grid, Sources(kind, position, node, slack, controllable, np.where(held, place[node], -1))
