"""The cost tables as the model's cost."""

from typing import Any

import numpy as np

from ..._model.arrays import sparse
from ..._model.cost import Cost
from ..._model.units import Units
from .columns import Columns
from .cost_rows import PriceList, intercepts
from .demand import fixed_power, load_shares
from .network import Grid
from .units import Layout, is_unit


def read_cost(
    prices: PriceList,
    grid: Grid,
    columns: Columns,
    layout: Layout,
    units: Units,
    options: dict[str, Any],
    refusals: list[str],
) -> Cost:
    size, base, count = len(grid.feeder), grid.feeder.base_mva, len(prices.et)
    if not prices.given:
        # pp.runopp's objective: all infeed less the controllable loads, which is the fixed demand plus the losses.
        on_u = sparse([(0, np.arange(len(units)), -base * units.sign)], (1, len(units.lower)))
        return Cost(
            on_u, sparse([(0, grid.feeder.tree.roots, base)], (1, 4 * size)), np.zeros(1), np.ones(1), np.zeros(1)
        )
    on_u_entries, on_x_entries, offset, varies = [], [], np.zeros(count), np.zeros(count, bool)
    for et in np.unique(prices.et):
        term = np.flatnonzero(prices.et == et)
        row, part = prices.position[term], prices.part[term]
        node = grid.element_node[et][row]
        chosen = is_unit(columns, et)[row] if et != "ext_grid" else np.zeros(len(row), bool)
        entry = np.flatnonzero(layout.et == et)[:1].sum() + np.searchsorted(layout.positions.get(et, []), row[chosen])
        entry = entry + len(units) * part[chosen]
        on_u_entries.append((term[chosen], entry, base))
        offset[term[chosen]] = base * units.lower[entry]
        varies[term[chosen]] = units.upper[entry] > units.lower[entry]
        rest = ~chosen & (node >= 0)
        term, row, part, node = term[rest], row[rest], part[rest], node[rest]
        if et in ("ext_grid", "gen"):
            on_x_entries.append((term, part * size + node, base))
            varies[term] = True
        elif len(term):
            power = fixed_power(columns, et, options)[row]
            offset[term] = np.where(part == 0, power.real, power.imag)
            if et == "load":
                current, impedance = load_shares(columns, options)[:, part, row]
                text = "a cost on a constant-current load is not modelled. Drop the row, or set const_i to 0."
                refusals += [f"{name}: {text}" for name in prices.name[term[current != 0]]]
                on_x_entries.append(
                    (term, 2 * size + node, offset[term] * impedance * np.abs(grid.feeder.ratio[node]) ** 2)
                )
                varies[term] = impedance != 0
                offset[term] *= 1 - impedance
    constant = prices.value(np.where(varies, 0.0, offset))[~varies].sum() + prices.poly[0, varies].sum()
    on_u, on_x = sparse(on_u_entries, (count, len(units.lower))), sparse(on_x_entries, (count, 4 * size))
    offset[np.diff(on_u.indptr) > 0] = 0.0
    kept = np.flatnonzero(varies)
    curves = [(k, prices.segments[term]) for k, term in enumerate(kept.tolist()) if term in prices.segments]
    bent = [kept[k] for k, curve in curves if (np.diff(curve[:, 2]) < 0).any()]
    for term in (*np.flatnonzero(varies & (prices.poly[2] < 0)), *bent):
        element = f"{prices.et[term]} {columns.index(prices.et[term])[prices.position[term]]}"
        refusals.append(
            f"{prices.name[term]}: the cost of {element} is not convex. "
            "Make its marginal price rise with the power, in the element's own sign."
        )
    lines = np.hstack(
        [np.zeros((3, 0)), *([np.full(len(curve), k), curve[:, 2], intercepts(curve)] for k, curve in curves)]
    )
    poly = prices.poly[:, kept]
    return Cost(
        on_u[kept],
        on_x[kept],
        offset[kept],
        poly[1],
        poly[2],
        float(constant),
        lines[0].astype(int),
        lines[1],
        lines[2],
    )
