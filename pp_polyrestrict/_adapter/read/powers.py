"""The power of each element in its `res_*` table, as a linear function of the quantities y."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.quantities import Quantities
from ..._model.setpoints import SetpointLayout
from .columns import Columns
from .dclines import end_powers
from .demand import fixed_power, load_shares
from .layout import Layout
from .network import Grid
from .sources import Shares, Sources

# The two parts of a power.
ACTIVE = 0
REACTIVE = 1

Entries = list[tuple[Indices, Indices, Any]]  # row, entry of y and coefficient, as `sparse` takes them


class Terms(NamedTuple):
    """Each power is coefficient * y[entry] + offset."""

    entry: Indices
    coefficient: Reals
    offset: Reals


class Affine(NamedTuple):
    """The powers are the matrix of these entries times y, plus the offset."""

    entries: Entries
    offset: Reals


@dataclass(frozen=True, eq=False)
class Powers:
    """They are in MW and Mvar, and in each element's own sign. `part` is ACTIVE or REACTIVE."""

    grid: Grid
    columns: Columns
    options: dict[str, Any]
    layout: Layout
    sources: Sources
    at: Quantities
    setpoints: SetpointLayout

    @cached_property
    def _shares(self) -> Shares:
        return self.sources.shares(self.columns)

    def chosen(self, units: Indices, part: int) -> Terms:
        """The powers that are set-points of these units."""
        entries = self.setpoints.q if part == REACTIVE else self.setpoints.p
        return Terms(self.at.u[entries[units]], np.full(len(units), self.grid.network.base_mva), np.zeros(len(units)))

    def fed_in(self, which: Indices, part: int) -> Terms:
        """The powers of these sources, which must hold a voltage. Only a slack has an active one."""
        holder = self.sources.holder[which]
        base_mva = self.grid.network.base_mva
        if part == ACTIVE:
            return Terms(self.at.P[holder], base_mva * self._shares.p[which], np.zeros(len(holder)))
        return Terms(self.at.Q[holder], base_mva * self._shares.q[which], self._shares.q_offset[which])

    def drawn_within(self, which: Indices, part: int) -> Entries:
        """What `fed_in` lacks on three phases: the draw of each source's own impedance. Rows count in `which`."""
        phases = self.grid.network.phases
        if phases is None:
            return []
        draw = phases.source_draw[self.sources.holder[which]].tocoo()
        per_square = draw.data.imag if part == REACTIVE else draw.data.real
        coefficient = self.fed_in(which, part).coefficient[draw.row]
        return [(draw.row, self.at.v[draw.col], -coefficient * per_square)]

    def of(self, et: str, part: int) -> Affine:
        """The power of every row of a table. A dcline's powers are those at its from end."""
        units = np.flatnonzero((self.layout.et == et) & (self.layout.p_name != ""))
        rows = self.layout.table_row[units]
        chosen = self.chosen(units, part)
        if et == "dcline" and part == ACTIVE:
            ends = end_powers(self.columns)
            supplied = self.grid.element_node[et][0] >= 0
            slope = ends.slope[0] * supplied
            return Affine([(rows, chosen.entry, chosen.coefficient * slope[rows])], ends.offset[0] * supplied)
        fixed = self._fixed(et, part, rows)
        exchanged = self._exchanged(et, part)
        entries = [*fixed.entries, (rows, chosen.entry, chosen.coefficient), *exchanged.entries]
        return Affine(entries, fixed.offset + exchanged.offset)

    def _fixed(self, et: str, part: int, unit_rows: Indices) -> Affine:
        """The rows whose power is given. A load's share of constant impedance goes with its squared voltage."""
        if et in ("dcline", "ext_grid"):
            return Affine([], np.zeros(len(self.columns.index(et))))
        node = self.grid.element_node[et]
        is_fixed = (node >= 0) & ~self.columns(et, "slack", False)
        is_fixed[unit_rows] = False
        power = fixed_power(self.columns, et, self.options)
        nominal = np.where(is_fixed, power.imag if part == REACTIVE else power.real, 0.0)
        if et != "load":
            return Affine([], nominal)
        _, impedance_share = load_shares(self.columns, self.options)[:, part]
        by_voltage = nominal * impedance_share
        rows = np.flatnonzero(by_voltage)
        return Affine([(rows, self.at.v[node[rows]], by_voltage[rows])], nominal * (1 - impedance_share))

    def _exchanged(self, et: str, part: int) -> Affine:
        """The rows whose power follows from the voltage that they hold."""
        sources = self.sources
        follows = sources.held if part == REACTIVE else sources.slack
        which = np.flatnonzero((sources.et == et) & (sources.end != "_to") & follows)
        rows = sources.table_row[which]
        fed_in = self.fed_in(which, part)
        sign = -1.0 if et == "dcline" else 1.0  # res_dcline has what it draws
        entries = [(rows, fed_in.entry, sign * fed_in.coefficient)]
        entries += [(rows[k], entry, draw) for k, entry, draw in self.drawn_within(which, part)]
        offset = np.zeros(len(self.columns.index(et)))
        offset[rows] = sign * fed_in.offset
        return Affine(entries, offset)
