"""The cost rows as the model's cost."""

import numpy as np

from ..._model.arrays import scaled, sparse, stacked, take
from ..._model.cost import Cost, Lines
from ..._model.units import Units
from .cost_rows import PriceList, intercepts
from .demand import load_shares
from .powers import Powers


def read_cost(prices: PriceList, powers: Powers, units: Units, refusals: list[str]) -> Cost:
    at, columns, count = powers.at, powers.columns, len(prices.et)
    blocks, terms, offset = [sparse([], (0, at.size))], [np.zeros(0, int)], np.zeros(count)
    for et, part in sorted(set(zip(prices.et.tolist(), prices.part.tolist(), strict=True))):
        term = np.flatnonzero((prices.et == et) & (prices.part == part))
        (entries, constant), row = powers.of(et, part), prices.position[term]
        blocks.append(take(sparse(entries, (len(constant), at.size)), row))
        terms.append(term)
        offset[term] = constant[row]
        if et == "load":
            current = (load_shares(columns, powers.options)[0, part, row] != 0) & (constant[row] != 0)
            text = "a cost on a constant-current load is not modelled. Drop the row, or set const_i to 0."
            refusals += [f"{name}: {text}" for name in prices.name[term[current]]]
    C = take(stacked(blocks, at.size), np.concatenate(terms).argsort())

    # A set-point with no choice is a constant, and its cost need not be convex.
    moves = np.append(np.ones(at.measured), units.upper > units.lower)
    offset += C @ np.append(np.zeros(at.measured), np.where(units.upper > units.lower, 0.0, units.lower))
    C = scaled(C, columns=moves)
    C.eliminate_zeros()
    varies = np.diff(C.indptr) > 0
    constant = prices.value(np.where(varies, 0.0, offset))[~varies].sum() + prices.poly[0, varies].sum()
    kept = np.flatnonzero(varies)
    curves = [(k, prices.segments[term]) for k, term in enumerate(kept.tolist()) if term in prices.segments]
    bent = [kept[k] for k, curve in curves if (np.diff(curve[:, 2]) < 0).any()]
    for term in (*np.flatnonzero(varies & (prices.poly[2] < 0)), *bent):
        element = f"{prices.et[term]} {columns.index(prices.et[term])[prices.position[term]]}"
        refusals.append(
            f"{prices.name[term]}: the cost of {element} is not convex. "
            "Make its marginal price rise with the power, in the element's own sign."
        )
    lines = Lines()
    if curves:
        sizes, slopes = [len(curve) for _, curve in curves], np.concatenate([curve[:, 2] for _, curve in curves])
        starts = np.concatenate([intercepts(curve) for _, curve in curves])
        lines = Lines(
            np.repeat(np.arange(len(curves)), sizes), np.repeat([k for k, _ in curves], sizes), slopes, starts
        )
    return Cost(take(C, kept), offset[kept], prices.poly[1, kept], prices.poly[2, kept], float(constant), lines)
