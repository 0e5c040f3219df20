"""Voltage, loading and grid exchange limits, as `res_bus`, `res_line`, `res_trafo` and `res_ext_grid` measure them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Array, Sparse, scaled, sparse
from ..._model.limits import EQUALITY_BAND_MW, TOLERANCE, Limits
from ..check.schema import POWER_LIMITS, VOLTAGE_LIMITS
from .columns import Columns
from .network import Grid

ASSUMED_VM_PU = (0.9, 1.1)
_SLACK_VM_PU = (0.5, 1.5)  # for a controllable slack whose own bus has no limits
_BRANCH_TABLES = ("line", "trafo", "trafo3w")


def limit_faults(columns: Columns) -> Iterator[str]:
    for table in ("bus", "gen"):
        low, high = (columns.limit(table, column) for column in VOLTAGE_LIMITS)
        used = columns(table, "in_service")
        yield from columns.faults(table, used & (low > high), "min_vm_pu is above max_vm_pu. Correct one of them.")
        yield from columns.faults(table, used & (high <= 0), "max_vm_pu is not above 0. Leave it empty for no limit.")
    for table in _BRANCH_TABLES:
        used, limit = columns(table, "in_service"), columns.limit(table, "max_loading_percent")
        text = "max_loading_percent is not above 0, so no current could flow. Leave it empty for no limit."
        yield from columns.faults(table, used & (limit <= 0), text)
        if table == "line":
            unrated = used & np.isfinite(limit) & (columns.limit(table, "max_i_ka") <= 0)
            yield from columns.faults(table, unrated, "max_i_ka is not above 0. Give the rating, or leave it empty.")


class VoltageLimits:
    """The tightest limits at each node, and the element that sets each. Row 0 is the minimum, row 1 the maximum."""

    def __init__(self, grid: Grid, columns: Columns) -> None:
        size, self.grid = len(grid.feeder), grid
        node = np.concatenate([grid.bus_node, grid.element_node["gen"]])
        et = np.repeat(["bus", "gen"], [len(grid.bus_node), len(grid.element_node["gen"])])
        label = np.concatenate([columns.index("bus"), columns.index("gen")])
        given = np.array(
            [np.concatenate([columns.limit(t, column) for t in ("bus", "gen")]) for column in VOLTAGE_LIMITS]
        )
        self.controllable = np.array([columns(s.et, "controllable")[s.position] for s in grid.slacks])
        self.set_vm = np.array([columns(s.et, "vm_pu")[s.position] for s in grid.slacks], float)
        movable = (node >= 0) & ~np.isin(node, grid.feeder.tree.roots[~self.controllable])
        self.assumed = bool(movable.any()) and not np.isfinite(given[:, movable]).any()
        if self.assumed:
            given[:, movable & (et == "bus")] = np.array(ASSUMED_VM_PU)[:, None]
        self.vm = np.array([np.zeros(size), np.full(size, np.inf)])
        self.et, self.element = np.full((2, size), "bus"), np.zeros((2, size), np.int64)
        for side, sign in enumerate((1, -1)):
            order = np.flatnonzero((node >= 0) & np.isfinite(given[side]) & (given[side] > 0))[::-1]
            order = order[np.argsort(sign * given[side, order], kind="stable")]  # the tightest is written last
            at = node[order]
            self.vm[side, at], self.et[side, at], self.element[side, at] = given[side, order], et[order], label[order]

    def _name(self, side: int, node: int | np.integer) -> str:
        return f"{self.et[side, node]} {self.element[side, node]}"

    def faults(self) -> Iterator[str]:
        for node in np.flatnonzero(self.vm[0] > self.vm[1]):
            yield (
                f"{self._name(0, node)}: its min_vm_pu is above the max_vm_pu of {self._name(1, node)}, which has the "
                "same voltage. Correct one of them."
            )

    def refusals(self) -> Iterator[str]:
        for node in np.flatnonzero((self.vm[0] == self.vm[1]) & (self.grid.feeder.tree.parent >= 0)):
            yield (
                f"{self._name(0, node)}: min_vm_pu equals max_vm_pu, and only a slack may be held at a fixed voltage. "
                "Leave a range between them."
            )

    def slack_vm(self) -> Array:
        """The lowest, highest and present voltage of each slack."""
        low, high = self.vm[:, self.grid.feeder.tree.roots]
        low = np.where(low > 0, low, np.minimum(_SLACK_VM_PU[0], high))
        high = np.where(np.isfinite(high), high, np.maximum(_SLACK_VM_PU[1], low))
        return np.where(self.controllable, np.array([low, high, self.set_vm]), self.set_vm)


def read_limits(grid: Grid, columns: Columns, voltage: VoltageLimits, size_mw: float) -> Limits:
    """`size_mw` is a typical power in the net."""
    blocks = [*_voltage_rows(grid, voltage), *_loading_rows(grid, columns), *_exchange_rows(grid, columns, size_mw)]
    matrix = sp.vstack([block.pop("C") for block in blocks], format="csr")
    fields = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return Limits(matrix, **fields)


def _block(C: Sparse, value: Any, gain: Any, limit: Array, **labels: Any) -> dict[str, Any]:
    """The rows C x <= value, divided by `gain`. A negative gain makes them lower limits."""
    fields = {"bound": value / gain, "gain": gain, "limit": limit, "squared": True, "half_width": np.inf, **labels}
    rows = {name: np.broadcast_to(entry, len(limit)) for name, entry in fields.items()}
    return {"C": scaled(C, 1 / rows["gain"]), **rows}


def _voltage_rows(grid: Grid, voltage: VoltageLimits) -> Iterator[dict[str, Any]]:
    size, roots = len(grid.feeder), grid.feeder.tree.roots
    for side, sign in enumerate((-1, 1)):
        used = (voltage.vm[side] > 0) & np.isfinite(voltage.vm[side])
        # A free slack has these limits on its set-point. A fixed one needs a row only to report that it breaks them.
        used[roots] &= ~voltage.controllable & (sign * (voltage.set_vm - voltage.vm[side, roots]) > TOLERANCE)
        node = np.flatnonzero(used)
        limit = voltage.vm[side, node]
        C = sparse(
            [(np.arange(len(node)), 2 * size + node, np.abs(grid.feeder.ratio[node]) ** 2)], (len(node), 4 * size)
        )
        labels = {"et": voltage.et[side, node], "element": voltage.element[side, node], "column": VOLTAGE_LIMITS[side]}
        yield _block(C, limit**2, sign * 2 * limit, limit, node=node, **labels)


def _rated_mva(columns: Columns, table: str, end: int, rows: Array, winding: Array) -> Array:
    """The rated current times sqrt(3), which is the rated power per kV."""
    if table == "trafo3w":
        per_kv = np.array(
            [columns(table, f"sn_{side}_mva") / columns(table, f"vn_{side}_kv") for side in ("hv", "mv", "lv")]
        )
        return np.where((winding == 0) == (end == 0), per_kv[winding, rows], np.inf)  # the star point has no limit
    if table == "line":
        per_kv = np.sqrt(3) * columns.limit(table, "max_i_ka")
    else:
        per_kv = columns(table, "sn_mva") / columns(table, ("vn_hv_kv", "vn_lv_kv")[end])
    return (per_kv * columns(table, "df") * columns(table, "parallel"))[rows]


def _loading_rows(grid: Grid, columns: Columns) -> Iterator[dict[str, Any]]:
    case, count = grid.case, len(grid.branch_node)
    rated, limit, element = np.full((2, count), np.inf), np.full(count, np.inf), np.zeros(count, np.int64)
    for table in _BRANCH_TABLES:
        branches = np.flatnonzero(case.branch_et == table)
        if len(branches):
            rows = case.branch_position[branches]
            limit[branches] = columns.limit(table, "max_loading_percent")[rows]
            element[branches] = columns.index(table).to_numpy()[rows]
            rated[:, branches] = [_rated_mva(columns, table, end, rows, case.winding[branches]) for end in (0, 1)]
    rated = (rated * case.base_kv[case.ends] / grid.feeder.base_mva).ravel()
    used = np.flatnonzero(np.isfinite(rated * np.tile(limit, 2)))
    k = used % max(count, 1)
    C = scaled(grid.end_current[used], (100 / rated[used]) ** 2)
    labels = {"et": case.branch_et[k], "element": element[k], "column": "max_loading_percent"}
    yield _block(C, limit[k] ** 2, 2 * limit[k] ** 2, limit[k], node=grid.branch_node[k], **labels)


def _exchange_rows(grid: Grid, columns: Columns, size_mw: float) -> Iterator[dict[str, Any]]:
    size, unit = len(grid.feeder), min(size_mw, 1.0)
    for slack in grid.slacks:
        for part, names in enumerate((POWER_LIMITS[:2], POWER_LIMITS[2:])):
            ends = [columns.limit(slack.et, name)[slack.position] for name in names]
            half_width = max((ends[1] - ends[0]) / 2, EQUALITY_BAND_MW)
            extra = half_width - (ends[1] - ends[0]) / 2 if np.isfinite(half_width) else 0.0
            for name, limit, sign in zip(names, ends, (-1, 1), strict=True):
                if np.isfinite(limit):
                    C = sparse([(0, part * size + slack.node, grid.feeder.base_mva)], (1, 4 * size))
                    labels = {"et": slack.et, "element": columns.index(slack.et)[slack.position], "column": name}
                    shape = {"node": slack.node, "squared": False, "half_width": half_width / unit}
                    yield _block(C, limit + sign * extra, sign * unit, np.array([limit]), **shape, **labels)
