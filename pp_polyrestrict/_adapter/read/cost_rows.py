"""`poly_cost` and `pwl_cost`, read in each element's own sign."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp

from ..._model.arrays import Array
from ..check.schema import PHASE_TABLES, POLY_COLUMNS, POWER_LIMITS, UNIT_TABLES
from .columns import Columns

_PRICED = (*UNIT_TABLES, *PHASE_TABLES, "ext_grid", "dcline")


@dataclass(frozen=True, eq=False)
class PriceList:
    """One term for P or Q of each cost row whose element is in service."""

    name: Array  # of the row, for messages
    et: Array
    position: Array  # in the element's table
    part: Array  # 0 for P, 1 for Q
    poly: Array  # (3, terms): c0, c1, c2
    segments: dict[int, Array]  # by term: rows of (from, to, slope)
    given: bool  # whether the cost tables have any rows at all
    poly_row: Array  # in poly_cost, or -1
    every: "PriceList | None" = None  # also with the terms that cost nothing, as a profile may give them a price

    def at(self, columns: Columns) -> "PriceList":
        """The prices of a time step."""
        if self.every is None or not any(table == "poly_cost" for table, _ in columns.replaced):
            return self
        every, poly = self.every, self.every.poly.copy()
        for part, names in enumerate(POLY_COLUMNS):
            terms = (every.poly_row >= 0) & (every.part == part)
            for power, name in enumerate(names):
                if ("poly_cost", name) in columns.replaced:
                    poly[power, terms] = np.nan_to_num(columns("poly_cost", name))[every.poly_row[terms]]
        return replace(every, poly=poly).priced()

    def priced(self) -> "PriceList":
        """Without the terms that cost nothing."""
        kept = np.flatnonzero(self.poly.any(axis=0) | (self.poly_row < 0))
        segments = {int(np.searchsorted(kept, term)): rows for term, rows in self.segments.items()}
        terms = {
            name: getattr(self, name)[..., kept] for name in ("name", "et", "position", "part", "poly", "poly_row")
        }
        return replace(self, **terms, segments=segments, every=self)

    def value(self, power: Array) -> Array:
        """Each term's cost at this power."""
        total = self.poly[0] + self.poly[1] * power + self.poly[2] * power**2
        for term, segments in self.segments.items():
            segment = min(np.searchsorted(segments[:, 1], power[term]), len(segments) - 1)
            total[term] += segments[segment, 2] * power[term] + intercepts(segments)[segment]
        return total

    def total(self, net: pp.pandapowerNet) -> float:
        """The cost of the results in `net`."""
        power = np.zeros(len(self.et))
        for et in np.unique(self.et):
            rows = self.et == et
            names = ("p_from_mw", "q_from_mvar") if et == "dcline" else ("p_mw", "q_mvar")
            results = np.array([net[f"res_{et}"][column].to_numpy() for column in names])
            power[rows] = results[self.part[rows], self.position[rows]]
        return float(self.value(np.nan_to_num(power)).sum())


def intercepts(segments: Array) -> Array:
    """As in pandapower, the first segment's line passes through zero."""
    return np.concatenate([[0.0], np.cumsum(-np.diff(segments[:, 2]) * segments[1:, 0])])


def _segments(points: Any) -> Array | None:
    try:
        segments = np.array(ast.literal_eval(points) if isinstance(points, str) else points, float)
    except (TypeError, ValueError, SyntaxError, RecursionError):
        return None
    if segments.ndim != 2 or segments.shape[1] != 3 or not len(segments):
        return None
    start, end, slope = segments.T
    joined = np.allclose(start[1:], end[:-1], rtol=1e-9, atol=1e-12) and (end >= start).all()
    return segments if joined and np.isfinite(slope).all() and np.isfinite(start[1:]).all() else None


def _locate(net: pp.pandapowerNet, table: str, faults: list[str]) -> tuple[Array, Array]:
    """For each cost row, its element's position, and whether it counts."""
    frame = net[table]
    ets, elements = frame.et.to_numpy(), frame.element.to_numpy()
    position, counts = np.full(len(frame), -1), np.zeros(len(frame), bool)
    for et in dict.fromkeys(ets.astype(str).tolist()):
        rows = np.flatnonzero(ets.astype(str) == et)
        if et not in _PRICED:
            faults += [f"{table} {frame.index[k]}: et is {et!r}. Use one of {', '.join(_PRICED)}." for k in rows]
        elif net[et].index.is_unique:
            position[rows] = net[et].index.get_indexer(elements[rows])
            for k in rows[position[rows] < 0]:
                faults.append(f"{table} {frame.index[k]}: there is no {et} {elements[k]}. Correct the row, or drop it.")
            rows = rows[position[rows] >= 0]
            counts[rows] = net[et].in_service.to_numpy()[position[rows]]
    return position, counts


def read_prices(net: pp.pandapowerNet, faults: list[str]) -> PriceList:
    terms: list[tuple[str, str, int, int, int]] = []
    polys, segments = [np.zeros((3, 0))], {}
    frame = net.poly_cost
    if len(frame):
        position, counts = _locate(net, "poly_cost", faults)
        for part, names in enumerate(POLY_COLUMNS):
            poly = np.array([frame[name].to_numpy() if name in frame else np.zeros(len(frame)) for name in names])
            rows = np.flatnonzero(counts)
            named = zip(frame.index[rows], frame.et.to_numpy()[rows], position[rows], rows.tolist(), strict=True)
            terms += [(f"poly_cost {label}", et, k, part, row) for label, et, k, row in named]
            polys.append(poly[:, rows])
    frame = net.pwl_cost
    if len(frame):
        position, counts = _locate(net, "pwl_cost", faults)
        for k in np.flatnonzero(counts):
            name, kind = f"pwl_cost {frame.index[k]}", str(frame.power_type.iloc[k]).lower()
            points = _segments(frame.points.iloc[k])
            if kind not in ("p", "q"):
                faults.append(f"{name}: power_type is {frame.power_type.iloc[k]!r}. Use 'p' or 'q'.")
            elif points is None:
                faults.append(f"{name}: points must be rows of [from, to, slope] that rise and join up. Correct them.")
            else:
                segments[len(terms)] = points
                terms.append((name, frame.et.iloc[k], position[k], int(kind == "q"), -1))
                polys.append(np.zeros((3, 1)))
    kinds, given = (str, str, int, int, int), len(net.poly_cost) + len(frame) > 0
    fields: list[Array] = [np.array([term[k] for term in terms], kind) for k, kind in enumerate(kinds)]
    return PriceList(fields[0], fields[1], fields[2], fields[3], np.hstack(polys), segments, given, fields[4]).priced()


def unbounded_faults(prices: PriceList, columns: Columns, enforce_sn_mva: bool) -> Iterator[str]:
    """Two elements at one bus that can trade any amount of power, at a profit. No limit of the net would stop them."""
    for part in (0, 1):
        best: dict[tuple[int, int], tuple[float, str]] = {}
        for table in (*UNIT_TABLES, "ext_grid"):
            movable = columns(table, "in_service") & (table == "ext_grid" or columns(table, "controllable"))
            if table != "ext_grid":
                movable &= np.isnan(columns(table, "cos_phi_fixed")) & ~(
                    np.isfinite(columns(table, "sn_mva")) & enforce_sn_mva
                )
            for way, column in zip((-1, 1), POWER_LIMITS[2 * part :], strict=False):
                for row in np.flatnonzero(movable & np.isinf(columns.limit(table, column))):
                    terms = np.flatnonzero((prices.et == table) & (prices.position == row) & (prices.part == part))
                    ends = [prices.segments[k][0 if way < 0 else -1, 2] for k in terms.tolist() if k in prices.segments]
                    price = np.inf if prices.poly[2, terms].any() else way * (prices.poly[1, terms].sum() + sum(ends))
                    key = (columns(table, "bus")[row], way if table in ("load", "storage") else -way)
                    best[key] = min(
                        best.get(key, (np.inf, "")), (price, f"{table} {columns.index(table)[row]} has no {column}")
                    )
        for (bus, way), (price, taker) in best.items():
            other_price, giver = best.get((bus, -way), (np.inf, ""))
            if way > 0 and price + other_price < 0 and taker.split()[:2] != giver.split()[:2]:
                yield f"{taker} and {giver}, so the cost is unbounded at bus {bus}. Set one of these limits."
