"""The sides of the P-Q capability curves. A row's value is how far the power lies beyond its side, and its limit 0."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...._model.arrays import Reals, sparse
from ...._model.limits import LimitKind
from ...check.schema import CURVE_FLAG
from ..capability import Chart, charts
from ..powers import ACTIVE, REACTIVE, Powers, Terms
from .exchange import EQUALITY_BAND_MW, equality_easing, row_unit_mw
from .rows import Block, block_of

if TYPE_CHECKING:
    from . import NetLimits


class _Sides(NamedTuple):
    """The half-planes on_p * p + on_q * q <= bound, in MW and Mvar."""

    on_p: Reals
    on_q: Reals
    bound: Reals
    margin: Reals


def curve_refusals(powers: Powers) -> Iterator[str]:
    for table, row, chart in supplied_charts(powers):
        if chart is None:
            yield (
                f"{table} {powers.columns.index(table)[row]}: its capability curve is not convex from min_p_mw to "
                f"max_p_mw. Narrow those to a convex part, give it a convex curve, or set {CURVE_FLAG} to False."
            )


def curve_rows(limits: "NetLimits") -> Iterator[Block]:
    sources = limits.powers.sources
    letting_go = sources.table_row[limits.letting_go & (sources.et == "gen")]
    for table, row, chart in supplied_charts(limits.powers):
        if chart is not None and not (table == "gen" and row in letting_go):
            yield from _element_rows(limits.powers, table, row, chart)


def supplied_charts(powers: Powers) -> Iterator[tuple[str, int, Chart | None]]:
    """The table, the row and the chart of each supplied element whose Q a curve limits."""
    for table in powers.columns.curves:
        for row, chart in charts(powers.columns, table).items():
            if powers.grid.element_node[table][row] >= 0:
                yield table, row, chart


def _element_rows(powers: Powers, table: str, row: int, chart: Chart) -> Iterator[Block]:
    sources = powers.sources
    unit = np.flatnonzero((powers.layout.et == table) & (powers.layout.table_row == row))
    source = np.flatnonzero((sources.et == table) & (sources.table_row == row) & sources.held)
    is_slack = sources.slack[source].any()
    if not len(source) and powers.columns.dispatch and chart.q_high - chart.q_low < 2 * EQUALITY_BAND_MW:
        return  # the bounds on its set-point already leave it no other Q

    # A fixed gen has no P in y, and needs none, as its chart is that of one P.
    p = powers.fed_in(source, ACTIVE) if is_slack else powers.chosen(unit, ACTIVE)
    q = powers.fed_in(source, REACTIVE) if len(source) else powers.chosen(unit, REACTIVE)
    yield _block(powers, table, row, p, q, _q_sides(chart))
    if is_slack:  # a unit has these ends as the bounds on its set-point
        yield _block(powers, table, row, p, q, _p_sides(powers, row, chart))


def _q_sides(chart: Chart) -> _Sides:
    lower = chart.lower
    upper = chart.upper
    return _Sides(
        on_p=-np.append(lower.slope, upper.slope),
        on_q=np.repeat([-1.0, 1.0], [len(lower.slope), len(upper.slope)]),
        bound=np.append(lower.intercept, upper.intercept),
        margin=np.append(lower.margin, upper.margin),
    )


def _p_sides(powers: Powers, row: int, chart: Chart) -> _Sides:
    """The ends of a slack gen's chart, where they lie within its own limits."""
    own_low = powers.columns.limit("gen", "min_p_mw")[row]
    own_high = powers.columns.limit("gen", "max_p_mw")[row]
    used = np.array([chart.p_low > own_low, chart.p_high < own_high])
    on_p = np.array([-1.0, 1.0])[used]
    bound = np.array([-chart.p_low, chart.p_high])[used]
    return _Sides(on_p, np.zeros(len(bound)), bound, np.zeros(len(bound)))


def _block(powers: Powers, table: str, row: int, p: Terms, q: Terms, sides: _Sides) -> Block:
    count = len(sides.bound)
    gain = row_unit_mw(powers.grid.network) * np.hypot(sides.on_p, sides.on_q)
    # Two parallel sides are a range, which may be narrow.
    is_range = count == 2 and sides.on_p.sum() == 0
    half_width = np.full(count, sides.bound.mean() if is_range else np.inf)
    easing = equality_easing(half_width)

    side = np.arange(count)[:, None]
    entries = [(side, terms.entry, on[:, None] * terms.coefficient) for on, terms in ((sides.on_p, p), (sides.on_q, q))]
    C = sparse(entries, (count, powers.at.size))
    C.eliminate_zeros()
    offset = sides.on_q * q.offset - sides.bound
    return block_of(
        C,
        easing - offset,
        gain=gain,
        limit=np.zeros(count),
        et=table,
        element=powers.columns.index(table)[row],
        column=CURVE_FLAG,
        node=powers.grid.element_node[table][row],
        kind=LimitKind.CAPABILITY,
        offset=offset,
        half_width=(half_width + easing) / gain,
        inner_margin=sides.margin / gain,
    )
