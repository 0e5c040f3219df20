"""Limits on a unit's own power that contradict each other."""

from collections.abc import Iterator

import numpy as np

from ...._model.arrays import Mask
from ..columns import Columns, power_names
from ..dclines import p_range
from ..layout import is_unit
from .ranges import ROUNDING, Ranges, table_ranges


def unit_faults(columns: Columns, enforce_sn_mva: bool) -> Iterator[str]:
    yield from _dcline_faults(columns)
    for table in (*columns.unit_tables, "ext_grid"):
        used = columns(table, "in_service")
        if table not in ("gen", "ext_grid"):  # theirs are limits also if they are not controllable
            used = used & columns(table, "controllable")
        if used.any():
            for phase in columns.phases_of(table):
                yield from _table_faults(columns, table, phase, used, enforce_sn_mva)


def _is_crossed(columns: Columns, table: str, power: str) -> Mask:
    return columns.limit(table, f"min_{power}") > columns.limit(table, f"max_{power}")


def _crossed_text(power: str) -> str:
    return f"min_{power} is above max_{power}. Correct one of them."


def _dcline_faults(columns: Columns) -> Iterator[str]:
    used = is_unit(columns, "dcline")
    if not used.any():
        return
    p_low, p_high = p_range(columns)
    yield from columns.faults("dcline", used & (p_low > p_high), "max_p_mw is below 0 or min_p_mw. Correct it.")
    for power in ("q_from_mvar", "q_to_mvar"):
        yield from columns.faults("dcline", used & _is_crossed(columns, "dcline", power), _crossed_text(power))


def _table_faults(columns: Columns, table: str, phase: str, used: Mask, enforce_sn_mva: bool) -> Iterator[str]:
    sound = used.copy()
    for power in power_names(phase):
        crossed = used & _is_crossed(columns, table, power)
        sound &= ~crossed
        yield from columns.faults(table, crossed, _crossed_text(power))

    cos_phi = np.abs(columns(table, "cos_phi_fixed"))
    has_more_limits = enforce_sn_mva or (cos_phi >= 0).any() or table in columns.curves
    if table == "ext_grid" or not has_more_limits:
        return
    impossible = used & ((cos_phi == 0) | (cos_phi > 1))
    yield from columns.faults(table, impossible, "cos_phi_fixed is 0 or beyond 1. Correct it, or leave it empty.")
    empty = _is_empty(table_ranges(columns, table, enforce_sn_mva, phase))
    others = "cos_phi_fixed, sn_mva or capability curve" if table in columns.curves else "cos_phi_fixed or sn_mva"
    text = f"no power within its P and Q limits also meets its {others}. Widen the limits."
    yield from columns.faults(table, sound & ~impossible & empty, text)


def _is_empty(ranges: Ranges) -> Mask:
    crossed = (ranges.p_low > ranges.p_high) | (ranges.q_low > ranges.q_high) | (ranges.p_low == np.inf)
    least_p = np.clip(0.0, ranges.p_low, ranges.p_high)
    least_q = np.clip(0.0, ranges.q_low, ranges.q_high)
    return crossed | (np.hypot(least_p, least_q) > ranges.rating * (1 + ROUNDING))
