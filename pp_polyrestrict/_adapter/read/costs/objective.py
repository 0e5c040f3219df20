"""The price list as the model's cost."""

from collections.abc import Iterator

import numpy as np

from ...._model.arrays import Indices, Mask, Reals, Sparse, scaled, sparse, stacked, take
from ...._model.cost import Cost, Lines
from ...._model.units import Units
from ..demand import load_shares
from ..powers import REACTIVE, Powers
from .prices import PriceList, intercepts


def read_cost(prices: PriceList, powers: Powers, units: Units, refusals: list[str]) -> Cost:
    at = powers.at
    C, offset = priced_powers(prices, powers)
    refusals += _constant_current_loads(prices, powers, offset)
    refusals += _droops(prices, powers)

    # A set-point with no choice is a constant, and its cost need not be convex.
    pinned = units.upper <= units.lower
    constants = np.zeros(at.size)
    constants[at.u[pinned]] = units.lower[pinned]
    can_move = np.ones(at.size)
    can_move[at.u[pinned]] = 0.0
    offset += C @ constants
    C = scaled(C, columns=can_move)
    C.eliminate_zeros()
    varies = np.diff(C.indptr) > 0
    refusals += _non_convex_terms(prices, powers, varies)

    c0, c1, c2 = prices.poly
    constant = prices.value(np.where(varies, 0.0, offset))[~varies].sum() + c0[varies].sum()
    kept = np.flatnonzero(varies)
    return Cost(take(C, kept), offset[kept], c1[kept], c2[kept], float(constant), _lines(prices, kept))


def priced_powers(prices: PriceList, powers: Powers) -> tuple[Sparse, Reals]:
    """The power of each term is C y + offset."""
    width = powers.at.size
    blocks = [sparse([], (0, width))]
    order = [np.zeros(0, int)]
    offset = np.zeros(len(prices.et))
    for et, part in sorted(set(zip(prices.et.tolist(), prices.part.tolist(), strict=True))):
        terms = np.flatnonzero((prices.et == et) & (prices.part == part))
        rows = prices.table_row[terms]
        table = powers.of(et, part)
        blocks.append(take(sparse(table.entries, (len(table.offset), width)), rows))
        order.append(terms)
        offset[terms] = table.offset[rows]
    return take(stacked(blocks, width), np.concatenate(order).argsort()), offset


def _constant_current_loads(prices: PriceList, powers: Powers, offset: Reals) -> Iterator[str]:
    """The power of such a load goes with the voltage, which is not linear in y."""
    terms = np.flatnonzero((prices.et == "load") & (offset != 0))
    if not len(terms):
        return
    current_share, _ = load_shares(powers.columns, powers.options)
    has_share = current_share[prices.part[terms], prices.table_row[terms]] != 0
    for name in prices.name[terms[has_share]]:
        yield f"{name}: a cost on a constant-current load is not modelled. Drop the row, or set const_i to 0."


def _droops(prices: PriceList, powers: Powers) -> Iterator[str]:
    """Nor is the Q of an element that follows a curve of its voltage."""
    for followers in powers.columns.followers:
        is_priced = (prices.et == followers.table) & (prices.part == REACTIVE) & followers.has_droop
        is_priced &= np.isin(prices.table_row, followers.rows)
        varies = prices.poly[1:].any(axis=0) | (prices.poly_row < 0)
        for name in prices.name[is_priced & varies]:
            yield f"{name}: a cost on a Q that a DERController sets by the voltage is not modelled. Drop that cost."


def _non_convex_terms(prices: PriceList, powers: Powers, varies: Mask) -> Iterator[str]:
    _, _, c2 = prices.poly
    falling = c2 < 0
    for term, segments in prices.segments.items():
        _, _, slope = segments.T
        falling[term] = (np.diff(slope) < 0).any()
    for term in np.flatnonzero(varies & falling).tolist():
        et = prices.et[term]
        yield (
            f"{prices.name[term]}: the cost of {et} {powers.columns.index(et)[prices.table_row[term]]} is not convex. "
            "Make its marginal price rise with the power, in the element's own sign."
        )


def _lines(prices: PriceList, kept: Indices) -> Lines:
    """The piecewise linear costs among the terms that are kept."""
    curves = {k: prices.segments[term] for k, term in enumerate(kept.tolist()) if term in prices.segments}
    if not curves:
        return Lines()
    sizes = [len(segments) for segments in curves.values()]
    _, _, slope = np.vstack(list(curves.values())).T
    return Lines(
        curve=np.repeat(np.arange(len(curves)), sizes),
        term=np.repeat(list(curves), sizes),
        slope=slope,
        intercept=np.concatenate([intercepts(segments) for segments in curves.values()]),
    )
