"""The power of each element in its `res_*` table, as a linear function of the quantities y."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._model.arrays import Array
from ..._model.quantities import Quantities
from .columns import Columns
from .dclines import end_powers
from .demand import fixed_power, load_shares
from .layout import Layout
from .network import Grid
from .sources import Sources

Entries = list[tuple[Array, Array, Any]]  # row, entry of y and coefficient, as `sparse` takes them


@dataclass(frozen=True, eq=False)
class Powers:
    """In MW and Mvar, and in each element's own sign. `part` is 0 for P and 1 for Q."""

    grid: Grid
    columns: Columns
    options: dict[str, Any]
    layout: Layout
    sources: Sources
    at: Quantities

    @cached_property
    def _shares(self) -> tuple[Array, Array, Array]:
        return self.sources.shares(self.columns)

    def fed_in(self, which: Array, part: int) -> tuple[Array, Array, Array]:
        """The entry of y, its coefficient and the offset, for sources that hold a voltage. For P, only slacks."""
        holder, (p_share, q_share, q_offset) = self.sources.holder[which], self._shares
        base = self.grid.network.base_mva
        if part == 0:
            return self.at.P[holder], base * p_share[which], np.zeros(len(holder))
        return self.at.Q[holder], base * q_share[which], q_offset[which]

    def drawn_within(self, which: Array, part: int) -> Entries:
        """What `fed_in` lacks on three phases: the draw of each source's own impedance. Rows count in `which`."""
        if (phases := self.grid.network.phases) is None:
            return []
        draw = phases.source_draw[self.sources.holder[which]].tocoo()
        coefficient = self.fed_in(which, part)[1][draw.row]
        return [(draw.row, self.at.v[draw.col], -coefficient * (draw.data.imag if part else draw.data.real))]

    def of(self, et: str, part: int) -> tuple[Entries, Array]:
        """The entries and the offset for every row of a table. A dcline's powers are those at its from end."""
        layout, sources, base = self.layout, self.sources, self.grid.network.base_mva
        offset, entries = np.zeros(len(self.columns.index(et))), Entries()
        units = np.flatnonzero((layout.et == et) & (layout.p_name != ""))
        slope = np.ones(len(offset))
        if et == "dcline" and part == 0:
            slope, offset = (values[0] * (self.grid.element_node[et][0] >= 0) for values in end_powers(self.columns))
        elif et not in ("dcline", "ext_grid"):
            fixed = (self.grid.element_node[et] >= 0) & ~self.columns(et, "slack", False)
            fixed[layout.position[units]] = False
            power = fixed_power(self.columns, et, self.options)
            offset = np.where(fixed, power.imag if part else power.real, 0.0)
            if et == "load" and (share := load_shares(self.columns, self.options)[1, part]).any():
                rows = np.flatnonzero(offset * share)
                entries.append((rows, self.at.v[self.grid.element_node[et][rows]], (offset * share)[rows]))
                offset = offset * (1 - share)
        entries.append(
            (layout.position[units], self.at.u[units + part * len(layout)], base * slope[layout.position[units]])
        )
        which = np.flatnonzero((sources.et == et) & (sources.end != "_to") & (sources.held if part else sources.slack))
        entry, coefficient, constant = self.fed_in(which, part)
        sign = -1.0 if et == "dcline" else 1.0
        entries.append((sources.position[which], entry, sign * coefficient))
        entries += [(sources.position[which][row], v, draw) for row, v, draw in self.drawn_within(which, part)]
        offset[sources.position[which]] += sign * constant
        return entries, offset
