"""The active power that consumers want, and so go without where no slack reaches them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._model.arrays import Indices, Mask, Reals, sum_at
from .columns import Columns
from .profiles import Profiles

# The columns whose sum is each consumer's active power.
CONSUMERS = {
    "load": ("p_mw",),
    "motor": ("pn_mech_mw",),
    "asymmetric_load": ("p_a_mw", "p_b_mw", "p_c_mw"),
    "ward": ("ps_mw", "pz_mw"),
    "xward": ("ps_mw", "pz_mw"),
}


def consumption_mw(table: str, cells: Callable[..., Any]) -> Reals:
    """The power of each row. `cells` gives a column of that table by its name, and a default."""
    p_mw = sum(cells(name) for name in CONSUMERS[table]) * cells("scaling", 1.0)
    if table == "motor":
        return p_mw * cells("loading_percent") / cells("efficiency_percent")
    return p_mw


class Consumers:
    """The load that is in service, by row of net.bus. A consumer that feeds in counts as none."""

    def __init__(self, columns: Columns, profiles: Profiles | None) -> None:
        self._columns = columns
        self._profiles = profiles
        self._buses: dict[str, Indices] = {}  # by table: the bus of each row, or -1 if it is not in service
        for table in CONSUMERS:
            if len(columns.index(table)):
                bus = columns.index("bus").get_indexer(columns(table, "bus"))
                self._buses[table] = np.where(columns(table, "in_service") & columns("bus", "in_service")[bus], bus, -1)

    def by_bus(self, columns: Columns) -> Reals:
        """In the one case that has these columns."""
        total = np.zeros(len(columns.index("bus")) + 1)  # the extra entry is for -1
        for table, bus in self._buses.items():
            total += sum_at(bus, np.maximum(consumption_mw(table, partial(columns, table)), 0.0), len(total))
        return total[:-1]

    def by_case(self, buses: Mask) -> Reals:
        """The sum over these buses, in each row of the profiles, or with none, as the tables have it."""
        total = np.zeros(1 if self._profiles is None else len(self._profiles.steps))
        for table, bus in self._buses.items():
            rows = np.flatnonzero(np.append(buses, False)[bus])
            total += np.maximum(consumption_mw(table, partial(self._cells, table, rows)), 0.0).sum(axis=-1)
        return total

    def _cells(self, table: str, rows: Indices, column: str, default: float = np.nan) -> Reals:
        """These rows of a column, with an axis for the cases first if it has a profile."""
        cells = self._columns(table, column, default)[rows].astype(float)
        if self._profiles is None or (table, column) not in self._profiles.values:
            return cells
        profiled, values = self._profiles.values[table, column]
        _, own, theirs = np.intersect1d(rows, profiled, return_indices=True)
        cells = np.tile(cells, (len(values), 1))
        cells[:, own] = values[:, theirs]
        return cells
