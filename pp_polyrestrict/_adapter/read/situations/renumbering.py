"""The reading after an outage that cuts nothing off, from that of the intact net with the same limits.

Such an outage keeps every node, unit and limit but the loading of its own branch. Only the tree changes, and with it
the numbers of the nodes. To renumber takes a fraction of the time that it takes to read the tables again.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...._model.arrays import Indices, Mask, csr, row_of_entries, sparse, take
from ...._model.demand import Demand
from ...._model.limits import LimitKind, Limits
from ...._model.problem import Problem
from ..columns import Columns
from ..layout import Layout
from ..limits import NetLimits
from ..network import Grid
from ..reading import Reading, Source

_LABELS = tuple(member.name for member in fields(Limits) if member.name != "C")


@dataclass(frozen=True, eq=False)
class Renumbering:
    """The way from the intact network to one with fewer branches."""

    order: Indices  # for each node, its number in the intact network
    node: Indices  # for each node of the intact network, its new number or -1. An extra entry maps -1 to -1
    kept: Mask  # for each branch of the intact network

    @property
    def keeps_every_node(self) -> bool:
        return len(self.order) == len(self.node) - 1

    def source(self, intact: Source, columns: Columns, grid: Grid) -> Source:
        """What is read once for the outage. In its `grid` only the slacks hold their voltage so far."""
        roots = grid.network.tree.roots
        held = self.node[intact.grid.network.held]
        voltage_of_port = np.append(np.argsort(held[: len(roots)]), len(roots) + np.argsort(held[len(roots) :]))
        holder = np.append(np.argsort(voltage_of_port), -1)
        sources = intact.sources
        groups = [replace(group, node=self.node[group.node]) for group in intact.layout.groups]
        return replace(
            intact,
            columns=columns,
            grid=replace(grid, network=replace(grid.network, held=held[voltage_of_port])),
            sources=replace(sources, node=self.node[sources.node], holder=holder[sources.holder]),
            layout=Layout(groups, intact.layout.label),
            shares=intact.shares[:, :, self.order],
            intact=intact.voltages_for(voltage_of_port),
        )

    def reading(self, intact: Reading, source: Source, columns: Columns) -> Reading:
        """The same case after the outage."""
        before = intact.problem
        demand = before.demand
        units = before.units
        at = source.quantities
        no_terms = csr(np.zeros(0), np.zeros(0, int), np.zeros(2, int), (1, at.size))
        problem = Problem(
            network=source.grid.network,
            quantities=at,
            demand=Demand(demand.power[self.order], demand.current[self.order], demand.impedance[self.order]),
            units=replace(
                units,
                node=np.maximum(source.layout.node, 0),
                demand=take(units.demand, self.order),
                shared_layout=source.setpoints,
            ),
            limits=self._limits(before, source),
            cost=replace(before.cost, C=no_terms),  # the intact net's is zero too
            narrowed=before.narrowed,
        )
        powers = source.powers(columns)
        limits = NetLimits(powers, source.purpose.fixed_voltages, source.purpose.enforce_sn_mva)
        return Reading(source, columns, problem, intact.present, limits, powers)

    def _limits(self, before: Problem, source: Source) -> Limits:
        limits = before.limits
        at = source.quantities
        entry = self._entries(before, source)[limits.C.indices]
        is_loading = limits.kind == LimitKind.LOADING
        leading = entry[limits.C.indptr[:-1][is_loading]]
        node = self.node[limits.node]
        is_kept = ~is_loading
        is_kept[is_loading] = leading >= 0
        node[is_loading & is_kept] = source.grid.network.current_bus[np.searchsorted(at.l, leading[leading >= 0])]

        row = np.cumsum(is_kept)[row_of_entries(limits.C)] - 1
        terms = entry >= 0  # the branch that is out carries no current
        C = sparse([(row[terms], entry[terms], limits.C.data[terms])], (int(is_kept.sum()), at.size))
        labels = {name: getattr(limits, name)[is_kept] for name in _LABELS}
        return Limits(C, **{**labels, "node": node[is_kept]})

    def _entries(self, before: Problem, source: Source) -> Indices:
        """For each entry of the intact net's y, its new place or -1."""
        old = before.quantities
        new = source.quantities
        port_at = np.zeros(len(self.order), int)
        port_at[before.network.held] = np.arange(len(before.network.held))
        old_port = port_at[self.order[source.grid.network.held]]
        entry = np.full(old.size, -1)
        entry[old.v[self.order]] = new.v
        entry[old.l[np.tile(self.kept, 2)]] = new.l
        entry[old.P[old_port[: len(new.P)]]] = new.P
        entry[old.Q[old_port]] = new.Q
        entry[old.u] = new.u
        return entry
