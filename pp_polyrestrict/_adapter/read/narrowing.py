"""The elements that the model allows less than `pp.runpp` does.

An answer is as safe with them as without. But a lower bound, or a proof that no dispatch exists, would miss the states
that are left out.
"""

from collections.abc import Iterator

import numpy as np

from ..._model.curve import Curve
from .columns import Columns
from .followers import acting_followers
from .limits import NetLimits
from .units.ranges import table_ranges


def narrowed_elements(columns: Columns, limits: NetLimits) -> tuple[str, ...]:
    """Their names."""
    names = _kept_from_letting_go(limits)
    if limits.enforce_sn_mva:
        names += tuple(_cut_by_rating(columns))
    return names


def _kept_from_letting_go(limits: NetLimits) -> tuple[str, ...]:
    """The gens that must hold a fixed voltage within their Q limits, though `enforce_q_lims` would let it go."""
    powers = limits.powers
    if not powers.options.get("enforce_q_lims"):
        return ()
    sources = powers.sources
    is_settled = np.isin(sources.holder, sources.holder[sources.slack]) | limits.voltage.controllable[sources.holder]
    has_limit = np.isfinite(sources.q_limits(powers.columns)).any(axis=0) | sources.has_curve(powers.columns)
    return sources.names(powers.columns, sources.held & has_limit & ~is_settled & ~limits.letting_go)


def _cut_by_rating(columns: Columns) -> Iterator[str]:
    """The units whose P ends where their curve could pass the rating, though it need not pass it beyond there."""
    for followers in acting_followers(columns):
        if not followers.has_droop and _leads_outwards(followers.plant.curve):
            continue
        table = followers.table
        rows = followers.rows[columns(table, "controllable")[followers.rows]]
        most_p = np.minimum(table_ranges(columns, table, enforce_sn_mva=False).p_high, columns.limit(table, "sn_mva"))
        is_cut = table_ranges(columns, table, enforce_sn_mva=True).p_high < most_p
        yield from (f"{table} {label}" for label in columns.index(table)[rows[is_cut[rows]]])


def _leads_outwards(q_of_p: Curve) -> bool:
    """Whether p^2 + q^2 never falls as p rises. It is convex along each piece, so its slope at the start decides."""
    p = q_of_p.x
    q = q_of_p.y
    return bool((p[:-1] * np.diff(p) + q[:-1] * np.diff(q) >= 0).all())
