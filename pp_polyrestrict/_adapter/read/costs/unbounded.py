"""Two elements at one bus that can trade any amount of power, at a profit. No limit of the net would stop them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Mask
from ...check.schema import UNIT_TABLES
from ..columns import Columns
from ..powers import ACTIVE, REACTIVE
from .prices import PriceList

_POWERS = {ACTIVE: "p_mw", REACTIVE: "q_mvar"}


class _Offer(NamedTuple):
    """An element can move its power without end, at this price for each MW or Mvar."""

    price: float
    element: str
    missing_limit: str

    def __str__(self) -> str:
        return f"{self.element} has no {self.missing_limit}"


def unbounded_faults(prices: PriceList, columns: Columns, enforce_sn_mva: bool) -> Iterator[str]:
    for part in (ACTIVE, REACTIVE):
        takers: dict[int, _Offer] = {}
        givers: dict[int, _Offer] = {}
        for bus, takes, offer in _offers(prices, columns, part, enforce_sn_mva):
            cheapest = takers if takes else givers
            cheapest[bus] = min(cheapest.get(bus, offer), offer)
        for bus, taker in takers.items():
            giver = givers.get(bus)
            if giver is not None and giver.element != taker.element and taker.price + giver.price < 0:
                yield f"{taker} and {giver}, so the cost is unbounded at bus {bus}. Set one of these limits."


def _offers(prices: PriceList, columns: Columns, part: int, enforce_sn_mva: bool) -> Iterator[tuple[int, bool, _Offer]]:
    """Each offer comes with its bus, and with whether it takes power from that."""
    for table in (*UNIT_TABLES, "ext_grid"):
        movable = _has_only_a_box(columns, table, enforce_sn_mva)
        for direction, end in ((-1, "min"), (1, "max")):
            column = f"{end}_{_POWERS[part]}"
            takes = (direction > 0) == (table in ("load", "storage"))
            for row in np.flatnonzero(movable & np.isinf(columns.limit(table, column))):
                terms = (prices.et == table) & (prices.table_row == row) & (prices.part == part)
                offer = _Offer(_final_price(prices, terms, direction), f"{table} {columns.index(table)[row]}", column)
                yield columns(table, "bus")[row], takes, offer


def _has_only_a_box(columns: Columns, table: str, enforce_sn_mva: bool) -> Mask:
    """The rows whose power can move, and that nothing but their four limits holds back."""
    in_service = columns(table, "in_service")
    if table == "ext_grid":
        return in_service
    is_rated = np.isfinite(columns(table, "sn_mva")) & enforce_sn_mva
    movable = in_service & columns(table, "controllable") & np.isnan(columns(table, "cos_phi_fixed")) & ~is_rated
    movable[list(columns.curves.get(table, ()))] = False
    return movable


def _final_price(prices: PriceList, terms: Mask, direction: int) -> float:
    """What it costs to move the power of these terms one unit further, far out in this direction."""
    _, c1, c2 = prices.poly[:, terms]
    if c2.any():
        return np.inf
    slope = c1.sum()
    for term in np.flatnonzero(terms).tolist():
        if term in prices.segments:
            _, _, slopes = prices.segments[term].T
            slope += slopes[0] if direction < 0 else slopes[-1]
    return direction * slope
