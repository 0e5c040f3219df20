"""The elements that hold a voltage in `pp.runpp`: slacks, gens, the ends of DC lines, and xwards."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._equations.choice import is_radial
from ..._model.arrays import Indices, Mask, Reals, Texts
from ..check.values import Cells
from .columns import Columns
from .network import Grid

# Where nothing but the set-points varies, a controllable gen may as well be given its Q, and its voltage follows.
# "where_useful" does so on radial nets, whose equations need it, and "never" on all nets. That cannot be done at a bus
# whose voltage is held anyway, nor where `pp.runpp`'s split of a bus's Q could break a gen's rating or curve.
Holding = Literal["always", "where_useful", "never"]

_KINDS = (("ext_grid", ""), ("gen", ""), ("dcline", "_from"), ("dcline", "_to"), ("xward", ""))
_NO_LIMIT_MVAR = 1e9  # as pandapower fills an empty limit
_SAME_VOLTAGE_PU = 1e-9  # two set-points that differ by less are taken as one


class Shares(NamedTuple):
    """Each source feeds in p * P and q * Q + q_offset, where P and Q are the exchange at its node."""

    p: Reals
    q: Reals
    q_offset: Reals


class HeldVoltages(NamedTuple):
    vm_pu: Reals  # the present value
    controllable: Mask


@dataclass(frozen=True, eq=False)
class Sources:
    """The arrays have one entry for each that is in service and supplied."""

    kind: Indices  # in _KINDS
    table_row: Indices  # its row in its table
    node: Indices
    slack: Mask
    controllable: Mask
    holder: Indices  # which of the network's held voltages it holds, or -1 if it is given its Q

    @cached_property
    def et(self) -> Texts:
        return np.array([et for et, _ in _KINDS])[self.kind]

    @cached_property
    def end(self) -> Texts:
        """What the names of its columns have before their unit: "_from", "_to" or nothing."""
        return np.array([end for _, end in _KINDS])[self.kind]

    @cached_property
    def held(self) -> Mask:
        return self.holder >= 0

    def column(self, columns: Columns, name: str, default: Any = np.nan) -> Cells:
        """Each source's cell, for a name such as "vm{}_pu"."""
        values = np.full(len(self.kind), default)
        for kind in np.unique(self.kind):
            et, end = _KINDS[kind]
            own = self.kind == kind
            values[own] = columns(et, name.format(end), default)[self.table_row[own]]
        return values

    def limits(self, columns: Columns, power: str) -> Reals:
        """The rows are the least and the most that each may feed in, of a power such as "p{}_mw"."""
        limits = np.array([self.column(columns, f"{end}_{power}") for end in ("min", "max")])
        return np.where(np.isfinite(limits), limits, [[-np.inf], [np.inf]])

    def q_limits(self, columns: Columns) -> Reals:
        return self.limits(columns, "q{}_mvar")

    def has_free_q(self, columns: Columns) -> Mask:
        """Whether each has a range of Q, and so can hold a voltage."""
        low, high = self.q_limits(columns)
        return (high > low) & np.isnan(self.column(columns, "cos_phi_fixed"))

    def has_curve(self, columns: Columns) -> Mask:
        if "gen" not in columns.curves:
            return np.zeros(len(self.kind), bool)
        return (self.et == "gen") & np.isin(self.table_row, list(columns.curves["gen"]))

    @cached_property
    def shares_node(self) -> Mask:
        return np.bincount(self.node)[self.node] > 1

    def labels(self, columns: Columns) -> Indices:
        return np.array([columns.index(et)[row] for et, row in zip(self.et, self.table_row, strict=True)], np.int64)

    def names(self, columns: Columns, rows: Mask) -> tuple[str, ...]:
        """The elements of these sources, each once."""
        names = (f"{self.et[k]} {columns.index(self.et[k])[self.table_row[k]]}" for k in np.flatnonzero(rows))
        return tuple(dict.fromkeys(names))

    def shares(self, columns: Columns) -> Shares:
        """`pp.runpp` splits a node's P evenly among its slacks.

        It splits the Q by the ranges, in which an ext_grid has none, or evenly if there are none at all.
        """
        alone = self.node.max(initial=0) + 1 + np.arange(len(self.node))  # one that is given its Q shares nothing
        group = np.where(self.held, self.node, alone)

        def total(values: Reals | Mask) -> Reals:
            return np.bincount(group, values).astype(float)[group]

        count = total(np.ones(len(group)))
        p_share = self.slack / np.maximum(total(self.slack), 1)
        if (count == 1).all():
            return Shares(p_share, count, np.zeros(len(group)))
        low, high = np.clip(self.q_limits(columns), -_NO_LIMIT_MVAR, _NO_LIMIT_MVAR) * (self.et != "ext_grid")
        whole_range = total(high - low)
        by_range = (whole_range > 0) & (count > 1)
        q_share = np.divide(high - low, whole_range, out=1 / count, where=by_range)
        q_offset = np.where(by_range, low - q_share * total(low), 0.0)
        return Shares(p_share, q_share, q_offset)

    def voltages(self, columns: Columns) -> HeldVoltages:
        """Of several sources at one node, the first that is fixed sets the voltage, or else the first."""
        order = np.flatnonzero(self.held)[::-1]
        order = order[np.argsort(~self.controllable[order], kind="stable")]  # the one that counts is written last
        count = self.holder.max() + 1
        held = HeldVoltages(np.zeros(count), np.zeros(count, bool))
        held.vm_pu[self.holder[order]] = self.column(columns, "vm{}_pu")[order]
        held.controllable[self.holder[order]] = self.controllable[order]
        return held

    def is_overruled(self, columns: Columns) -> Mask:
        """Whether each holds its bus at the `vm_pu` of another source there, and has a different one itself."""
        difference = self.column(columns, "vm{}_pu") - self.voltages(columns).vm_pu[self.holder]
        return self.held & (np.abs(difference) > _SAME_VOLTAGE_PU)

    def faults(self, columns: Columns) -> Iterator[str]:
        if not self.shares_node.any():
            return
        held = self.voltages(columns)
        # A slack that is left no choice gets no set-point, so its own vm_pu stays in the net.
        fixed = self.held & np.where(self.slack, ~held.controllable[self.holder], ~self.controllable)
        for holder in np.unique(self.holder[fixed & self.is_overruled(columns)]):
            names = ", ".join(self.names(columns, fixed & (self.holder == holder)))
            yield f"{names} hold the same bus at different voltages. Give them one vm_pu."

    def refusals(self, columns: Columns, options: dict[str, Any]) -> Iterator[str]:
        if options.get("enforce_q_lims"):
            for name in self.names(columns, self.has_curve(columns) & self.shares_node):
                yield (
                    f"{name}: it has a capability curve and shares its bus, so with enforce_q_lims pp.runpp would "
                    "split the bus's Q by ranges that move with P. Leave that option out, or give it a bus of its own."
                )


def find_sources(grid: Grid, columns: Columns, holding: Holding, enforce_sn_mva: bool) -> tuple[Grid, Sources]:
    """The sources, and the grid with all the voltages that they hold."""
    sources = _supplied_sources(grid, columns)
    held = _choose_holders(grid, columns, sources, holding, enforce_sn_mva)
    roots = grid.network.tree.roots
    held_nodes = np.append(roots, np.setdiff1d(sources.node[held], roots))
    if len(held_nodes) > len(roots):
        grid = replace(grid, network=replace(grid.network, held=held_nodes))
    holder_at = np.full(len(grid.network), -1)
    holder_at[held_nodes] = np.arange(len(held_nodes))
    return grid, replace(sources, holder=np.where(held, holder_at[sources.node], -1))


def _supplied_sources(grid: Grid, columns: Columns) -> Sources:
    """So far none of them holds a voltage."""
    parts = []
    for kind, (et, end) in enumerate(_KINDS):
        node = grid.element_node[et]
        if et == "dcline":
            node = node[int(end == "_to")]
        rows = np.flatnonzero(node >= 0)
        parts.append([np.full(len(rows), kind), rows, node[rows]])
    kind, row, node = np.hstack(parts)
    none = np.zeros(len(kind), bool)
    sources = Sources(kind, row, node, slack=none, controllable=none, holder=np.full(len(kind), -1))
    slack = (sources.et == "ext_grid") | sources.column(columns, "slack", False)
    controllable = (sources.et == "dcline") | sources.column(columns, "controllable", False)
    return replace(sources, slack=slack, controllable=controllable)


def _choose_holders(grid: Grid, columns: Columns, sources: Sources, holding: Holding, enforce_sn_mva: bool) -> Mask:
    """Which sources hold their voltage. The others are given their Q."""
    must = sources.slack | ~sources.controllable
    can = sources.has_free_q(columns)
    shared = can & sources.shares_node
    if holding == "always":
        return must | can
    if holding == "where_useful":
        needs_nodal = ((must | shared) & ~sources.slack).any() or not is_radial(grid.network)
        return must | (can & needs_nodal)
    # Where the voltage is held anyway, a gen's voltage says nothing of its Q.
    # And `pp.runpp` splits a bus's Q by the ranges, which keeps those, but no limit that ties Q to P.
    is_rated = np.isfinite(sources.column(columns, "sn_mva")) & enforce_sn_mva
    ties_q_to_p = is_rated | (sources.has_curve(columns) & columns.limits)
    holds_node = must | (shared & ties_q_to_p)
    return must | (can & np.isin(sources.node, sources.node[holds_node]))
