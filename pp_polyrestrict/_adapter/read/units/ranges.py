"""The powers that each row of a table allows."""

from typing import NamedTuple

import numpy as np

from ...._model.arrays import Mask, Reals
from ..capability import charts
from ..columns import Columns, limit_names
from ..dclines import p_range
from ..layout import Group
from .following import follow_curves

ROUNDING = 1e-12  # the share by which limits that meet may cross, once a power factor has been applied to them


class Ranges(NamedTuple):
    """Each has an entry for each row, in MW, Mvar and MVA."""

    p_low: Reals
    p_high: Reals
    q_low: Reals
    q_high: Reals
    rating: Reals  # the limit on |p + iq|, or inf
    tan_phi: Reals  # q / p, or NaN where q is free


def group_ranges(columns: Columns, group: Group, enforce_sn_mva: bool) -> Ranges:
    """The ranges of every row of the group's table."""
    if group.et != "dcline":
        return table_ranges(columns, group.et, enforce_sn_mva, group.phase)
    count = len(columns.index("dcline"))
    p_low, p_high = p_range(columns) if group.p_name else np.zeros((2, count))
    # Its Q is drawn, as in res_dcline, but its limits are on what is fed in.
    q_low = -columns.limit("dcline", f"max_{group.q_name}")
    q_high = -columns.limit("dcline", f"min_{group.q_name}")
    return Ranges(p_low, p_high, q_low, q_high, rating=np.full(count, np.inf), tan_phi=np.full(count, np.nan))


def table_ranges(columns: Columns, table: str, enforce_sn_mva: bool, phase: str = "") -> Ranges:
    """The box of the four limits, within the rating and the box around a capability curve."""
    p_low, p_high, q_low, q_high = (columns.limit(table, column) for column in limit_names(phase))
    if columns.dispatch:
        for row, chart in charts(columns, table).items():
            if chart is not None:
                p_low[row] = max(p_low[row], chart.p_low)
                p_high[row] = min(p_high[row], chart.p_high)
                q_low[row] = max(q_low[row], chart.q_low)
                q_high[row] = min(q_high[row], chart.q_high)
    rating = _rating(columns, table, phase) if enforce_sn_mva else np.full(len(p_low), np.inf)
    free = Ranges(
        p_low=np.maximum(p_low, -rating),
        p_high=np.minimum(p_high, rating),
        q_low=np.maximum(q_low, -rating),
        q_high=np.minimum(q_high, rating),
        rating=rating,
        tan_phi=np.full(len(p_low), np.nan),
    )
    follow_curves(columns, table, free)
    cos_phi = columns.cos_phi(table, phase)
    is_tied = (np.abs(cos_phi) > 0) & (np.abs(cos_phi) <= 1)
    if not is_tied.any():
        return free
    tied = _at_power_factor(free, np.where(is_tied, cos_phi, 1.0))
    return Ranges(*np.where(is_tied, tied, free))


def _at_power_factor(free: Ranges, cos_phi: Reals) -> Ranges:
    """A fixed power factor turns the rating and the limits on q into limits on p. If they conflict, p_low is higher."""
    tan_phi = np.sqrt(1 - cos_phi**2) / cos_phi
    has_q = tan_phi != 0
    divisor = np.where(has_q, tan_phi, 1.0)
    q_ends = np.where(tan_phi > 0, [free.q_low, free.q_high], [free.q_high, free.q_low])
    least_by_q, most_by_q = np.where(has_q, q_ends / divisor, [[-np.inf], [np.inf]])
    most_by_rating = free.rating * np.abs(cos_phi)

    p_low = np.max([free.p_low, -most_by_rating, least_by_q], axis=0)
    p_high = np.min([free.p_high, most_by_rating, most_by_q], axis=0)
    needs_q = (free.q_low > 0) | (free.q_high < 0)
    p_low[needs_q & ~has_q] = np.inf
    barely_crossed = (p_low > p_high) & np.isclose(p_low, p_high, rtol=ROUNDING, atol=0)
    p_low[barely_crossed] = p_high[barely_crossed]

    q_low, q_high = np.sort(np.where(has_q, np.array([p_low, p_high]) * divisor, 0.0), axis=0)
    return Ranges(p_low, p_high, q_low, q_high, rating=np.full(len(p_low), np.inf), tan_phi=tan_phi)


def _rating(columns: Columns, table: str, phase: str) -> Reals:
    """An asymmetric element's phase has a rating of its own, or else the phases in use share `sn_mva` evenly."""
    whole = columns.limit(table, "sn_mva")
    if not phase:
        return whole
    phases_in_use = np.sum([_is_in_use(columns, table, other) for other in "abc"], axis=0)
    own = columns.limit(table, f"sn_{phase}_mva")
    return np.where(np.isfinite(own), own, whole / np.maximum(phases_in_use, 1))


def _is_in_use(columns: Columns, table: str, phase: str) -> Mask:
    p_low, p_high, q_low, q_high = (columns.limit(table, column) for column in limit_names(phase))
    has_p = (p_low != 0) | (p_high != 0)
    has_own_q = ((q_low != 0) | (q_high != 0)) & np.isnan(columns.cos_phi(table, phase))
    return has_p | has_own_q
