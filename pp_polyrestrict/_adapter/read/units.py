"""The controllable units."""

from collections.abc import Iterator

import numpy as np

from ..._model.arrays import Array, sparse
from ..._model.units import Units
from ..check.schema import PHASE_TABLES
from .columns import Columns, limit_names
from .dclines import end_powers, p_range
from .layout import Group, Layout, is_unit
from .network import Grid


def _rating(columns: Columns, table: str, phase: str) -> Array:
    """An asymmetric element's phase has a rating of its own, or else the phases in use share `sn_mva` evenly."""
    if not phase:
        return columns.limit(table, "sn_mva")
    used = [np.any([columns.limit(table, name) != 0 for name in limit_names(other)[:2]], axis=0) for other in "abc"]
    for k, other in enumerate("abc"):
        used[k] |= np.isnan(columns.cos_phi(table, other)) & np.any(
            [columns.limit(table, name) != 0 for name in limit_names(other)[2:]], axis=0
        )
    own = columns.limit(table, f"sn_{phase}_mva")
    return np.where(np.isfinite(own), own, columns.limit(table, "sn_mva") / np.maximum(np.sum(used, axis=0), 1))


def unit_ranges(
    columns: Columns, table: str, enforce_sn_mva: bool, phase: str = ""
) -> tuple[Array, Array, Array, Array]:
    """For each row: the lower and upper limits on (p, q), tan phi, and the rating.

    A fixed power factor turns the limits on q and the rating into limits on p.
    """
    p_low, p_high, q_low, q_high = (columns.limit(table, column) for column in limit_names(phase))
    cos_phi = columns.cos_phi(table, phase)
    rating = _rating(columns, table, phase) if enforce_sn_mva else np.full(len(cos_phi), np.inf)
    with np.errstate(all="ignore"):
        tan_phi = np.sqrt(1 - cos_phi**2) / cos_phi
        tied = np.isfinite(tan_phi)
        most_p = np.where(tied, rating * np.abs(cos_phi), rating)
        by_q = np.where(tan_phi > 0, [q_low, q_high], [q_high, q_low]) / tan_phi
    p_low, p_high = np.maximum(p_low, -most_p), np.minimum(p_high, most_p)
    sloped = tied & (tan_phi != 0)
    p_low, p_high = np.where(sloped, [np.maximum(p_low, by_q[0]), np.minimum(p_high, by_q[1])], [p_low, p_high])
    p_low = np.where(tied & (tan_phi == 0) & ((q_low > 0) | (q_high < 0)), np.inf, p_low)
    p_low = np.where(tied & (p_low > p_high) & np.isclose(p_low, p_high, rtol=1e-12, atol=0), p_high, p_low)
    q_low, q_high = np.maximum(q_low, -rating), np.minimum(q_high, rating)
    with np.errstate(invalid="ignore"):
        q_ends = np.sort(np.where(sloped, [p_low * tan_phi, p_high * tan_phi], 0.0), axis=0)
    q_low, q_high = np.where(tied, q_ends, [q_low, q_high])
    return (
        np.array([p_low, q_low]),
        np.array([p_high, q_high]),
        np.where(tied, tan_phi, np.nan),
        np.where(tied, np.inf, rating),
    )


def unit_faults(columns: Columns, enforce_sn_mva: bool) -> Iterator[str]:
    if (used := is_unit(columns, "dcline")).any():
        crossed = np.greater(*p_range(columns))
        yield from columns.faults("dcline", used & crossed, "max_p_mw is below 0 or min_p_mw. Correct it.")
        for low, high in ((f"min_q_{end}_mvar", f"max_q_{end}_mvar") for end in ("from", "to")):
            crossed = columns.limit("dcline", low) > columns.limit("dcline", high)
            yield from columns.faults("dcline", used & crossed, f"{low} is above {high}. Correct one of them.")
    for table, phase in ((t, phase) for t in (*columns.unit_tables, "ext_grid") for phase in columns.phases_of(t)):
        used = columns(table, "in_service")
        if table in ("load", "sgen", "storage", *PHASE_TABLES):
            used = used & columns(table, "controllable")
        if not used.any():
            continue
        crossed = np.zeros(len(used), bool)
        for low, high in (limit_names(phase)[:2], limit_names(phase)[2:]):
            rows = used & (columns.limit(table, low) > columns.limit(table, high))
            crossed |= rows
            yield from columns.faults(table, rows, f"{low} is above {high}. Correct one of them.")
        cos_phi = np.abs(columns(table, "cos_phi_fixed"))
        if table == "ext_grid" or not (enforce_sn_mva or (cos_phi >= 0).any()):
            continue
        wrong = used & ((cos_phi == 0) | (cos_phi > 1))
        yield from columns.faults(table, wrong, "cos_phi_fixed is 0 or beyond 1. Correct it, or leave it empty.")
        lower, upper, _, rating = unit_ranges(columns, table, enforce_sn_mva, phase)
        least = np.hypot(*np.minimum(np.maximum(lower, 0.0), upper))
        empty = (lower > upper).any(axis=0) | (lower[0] == np.inf) | (least > rating * (1 + 1e-12))
        text = "no power within its P and Q limits also meets its cos_phi_fixed or sn_mva. Widen the limits."
        yield from columns.faults(table, used & ~crossed & ~wrong & empty, text)


def _table_values(columns: Columns, group: Group, enforce_sn_mva: bool) -> Array:
    """For every row of the table: lowest P and Q, highest P and Q, present P and Q, the rating and tan phi."""
    if group.et == "dcline":  # its Q is drawn, as in res_dcline, but its limits are on what is fed in
        (low, high), p_mw = p_range(columns), columns("dcline", "p_mw")
        low, high, p_mw = (low, high, p_mw) if group.p_name else np.zeros((3, len(p_mw)))
        q_low, q_high = (-columns.limit("dcline", f"{side}_{group.q_name}") for side in ("max", "min"))
        q_mvar = columns("dcline", group.q_name, 0.0)
        return np.array([low, q_low, high, q_high, p_mw, q_mvar, np.full(len(low), np.inf), np.full(len(low), np.nan)])
    lower, upper, tan_phi, rating = unit_ranges(columns, group.et, enforce_sn_mva, group.phase)
    scaling = columns(group.et, "scaling")
    q_mvar = columns("gen", "q_mvar", 0.0) if group.et == "gen" else columns(group.et, group.q_name) * scaling
    return np.vstack([lower, upper, columns(group.et, group.p_name) * scaling, q_mvar, rating, tan_phi])


def _connections(grid: Grid, groups: list[Group]) -> list[Array]:
    """For each port that a unit is connected to: the unit, the port, and its share of the unit's power."""
    parts, first = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]], 0
    for group in groups:
        ports = group.node[None] if group.et == "dcline" else grid.ports(group.et, group.phase)[:, group.rows]
        unit = np.nonzero(ports >= 0)[1]
        parts.append([first + unit, ports[ports >= 0], np.full(len(unit), 1 / len(ports))])
        first += len(group.rows)
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def read_units(
    grid: Grid, columns: Columns, layout: Layout, holding: Array, held_vm: Array, enforce_sn_mva: bool
) -> tuple[Units, Array]:
    """The units, and their present set-points.

    Those in `holding` hold a voltage, so their Q is no set-point. `held_vm` has the rows lowest, highest and present.
    """
    groups, count, node = [group for group in layout.groups if len(group.rows)], len(layout), layout.node
    values = np.hstack([np.zeros((8, 0)), *(_table_values(columns, g, enforce_sn_mva)[:, g.rows] for g in groups)])
    values[:7] /= grid.network.base_mva
    values[:6, node < 0] = 0.0
    values[1:6:2, holding], values[6, holding] = 0.0, np.inf
    lower, upper, u = (np.concatenate([values[2 * k], values[2 * k + 1], held_vm[k] ** 2]) for k in range(3))
    sign = np.where(np.isin(layout.et, ("sgen", "gen", "asymmetric_sgen")), -1.0, 1.0) * (node >= 0)
    column, per_p = np.arange(count), sign.copy()
    if len(ends := np.flatnonzero(layout.et == "dcline").reshape(2, -1)[0]):
        both = np.append(ends, ends + len(ends))
        column[both], per_p[both] = np.tile(ends, 2), end_powers(columns)[0][:, layout.position[ends]].ravel()
    unit, port, share = _connections(grid, groups)
    entries = [(port, column[unit], share * per_p[unit]), (port, count + unit, 1j * share * sign[unit])]
    demand = sparse(entries, (len(grid.network.port_bus), len(u)))
    return Units(np.maximum(node, 0), sign, demand, lower, upper, values[7], values[6]), u
