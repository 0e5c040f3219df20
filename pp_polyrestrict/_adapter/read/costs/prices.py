"""The cost as a list of terms, each on one power of one element."""

from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp

from ...._model.arrays import Indices, Reals, Texts
from ...check.schema import POLY_COLUMNS
from ..columns import Columns


@dataclass(frozen=True, eq=False)
class PriceList:
    """There is one term for P or Q of each cost row whose element is in service."""

    name: Texts  # of the row, for messages
    et: Texts
    table_row: Indices  # the element's row in its table
    part: Indices  # ACTIVE or REACTIVE
    poly: Reals  # (3, terms): c0, c1, c2
    segments: dict[int, Reals]  # by term: rows of (from, to, slope)
    given: bool  # whether the cost tables have a row for any element of the net
    poly_row: Indices  # in poly_cost, or -1
    every: "PriceList | None" = None  # also with the terms that cost nothing, as a profile may give them a price

    def at(self, columns: Columns) -> "PriceList":
        """The prices of a time step."""
        every = self.every
        if every is None or not any(table == "poly_cost" for table, _ in columns.replaced):
            return self
        poly = every.poly.copy()
        for part, names in enumerate(POLY_COLUMNS):
            terms = (every.poly_row >= 0) & (every.part == part)
            for degree, name in enumerate(names):
                if ("poly_cost", name) in columns.replaced:
                    poly[degree, terms] = np.nan_to_num(columns("poly_cost", name))[every.poly_row[terms]]
        return replace(every, poly=poly).without_free_terms()

    def without_free_terms(self) -> "PriceList":
        kept = np.flatnonzero(self.poly.any(axis=0) | (self.poly_row < 0))
        return PriceList(
            name=self.name[kept],
            et=self.et[kept],
            table_row=self.table_row[kept],
            part=self.part[kept],
            poly=self.poly[:, kept],
            segments={int(np.searchsorted(kept, term)): rows for term, rows in self.segments.items()},
            given=self.given,
            poly_row=self.poly_row[kept],
            every=self,
        )

    def value(self, power: Reals) -> Reals:
        """Each term's cost at this power."""
        c0, c1, c2 = self.poly
        cost = c0 + c1 * power + c2 * power**2
        for term, segments in self.segments.items():
            _, end, slope = segments.T
            segment = min(int(np.searchsorted(end, power[term])), len(segments) - 1)
            cost[term] += slope[segment] * power[term] + intercepts(segments)[segment]
        return cost

    def total(self, net: pp.pandapowerNet) -> float:
        """The cost of the results in `net`."""
        power = np.zeros(len(self.et))
        for et in np.unique(self.et):
            terms = self.et == et
            names = ("p_from_mw", "q_from_mvar") if et == "dcline" else ("p_mw", "q_mvar")
            results = np.array([net[f"res_{et}"][column].to_numpy() for column in names])
            power[terms] = results[self.part[terms], self.table_row[terms]]
        return float(self.value(np.nan_to_num(power)).sum())


def intercepts(segments: Reals) -> Reals:
    """As in pandapower, the first segment's line passes through zero."""
    start, _, slope = segments.T
    return np.append(0.0, np.cumsum(-np.diff(slope) * start[1:]))
