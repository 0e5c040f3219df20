"""The flexibility area at the grid connection."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from .._adapter.notes import announce
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.write.crosscheck import cross_check
from .._adapter.write.findings import answer_findings, net_findings
from .._adapter.write.setpoints import setpoint_table
from .._equations.interface import Point
from .._errors import OptionError
from .._model.arrays import Array
from .._model.cost import Cost
from .._search.optimise import nearest_feasible, optimise
from .pipeline import summary
from .pipeline.failures import explained
from .pipeline.options import check_count


@dataclass(frozen=True, eq=False)
class FlexibilityArea:
    """The P and Q that the units can offer at the grid connection, in the sign of `res_ext_grid`.

    Each vertex is proved and cross-checked. Points between vertices, or inside the polygon, are not: the true area
    need not be convex, and a mix of two dispatches need not be feasible.

    Attributes:
        vertices: `p_mw` and `q_mvar` of the polygon, counter-clockwise, and the `direction_degree` that gave each.
            That is NaN where the start itself is a vertex.
        dispatches: The set-point table of each vertex.
        area: Of the polygon, in MW times Mvar.
        start: The (p_mw, q_mvar) of the present set-points, or of the nearest feasible ones. The polygon holds it.
        notes: The text of each warning.

    Example:
        >>> import pp_polyrestrict as pr
        >>> area = pr.flexibility_area(pr.networks.two_node(flexible=True), directions=8)
        >>> len(area.dispatches) == len(area.vertices), round(area.start[0], 3)
        (True, -0.094)
    """

    vertices: pd.DataFrame = field(repr=False)
    dispatches: list[pd.DataFrame] = field(repr=False)
    area: float
    start: tuple[float, float]
    notes: tuple[str, ...] = ()
    _binding: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        vertices = summary.counted(len(self.vertices), "proved vertex", "proved vertices")
        return summary.summary(
            f"FlexibilityArea: {summary.figure(self.area)} MW x Mvar within {vertices}",
            summary.span("P from the grid", self.vertices.p_mw, "MW"),
            summary.span("Q from the grid", self.vertices.q_mvar, "Mvar"),
            "Start: {} MW, {} Mvar".format(*map(summary.figure, self.start)),
            summary.often_binding(self._binding, "vertex", "vertices"),
            notes=self.notes,
        )


def flexibility_area(
    net: pp.pandapowerNet, *, directions: int = 24, ext_grid: int | None = None, enforce_sn_mva: bool = False
) -> FlexibilityArea:
    """Push the exchange with the grid as far as it goes in each direction of the P-Q plane. The net is not changed.

    Args:
        net: The net.
        directions: How many, evenly spaced from the direction of most active import.
        ext_grid: The connection to study. If not given, the sum over all slacks.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.

    Example:
        >>> import pp_polyrestrict as pr
        >>> area = pr.flexibility_area(pr.networks.two_node(flexible=True), directions=8)
        >>> round(float(area.vertices.p_mw.min()), 3)  # the most export
        -0.094
    """
    check_count("directions", directions, 3)
    reading = read(net, Purpose(costs=False, enforce_sn_mva=enforce_sn_mva))
    notes = announce(net_findings(reading))
    (exchange, offset), angles = _exchange(reading, ext_grid), np.arange(directions) * 360 / directions
    normals = np.column_stack([np.cos(np.deg2rad(angles)), np.sin(np.deg2rad(angles))]).round(15)

    def push(normal: Array, start: Point, widely: bool) -> Point:
        problem = replace(reading.problem, cost=Cost.linear(-normal @ exchange))
        return optimise(start.under(problem), widely=widely).answer

    with explained(reading):
        start = nearest_feasible(reading.formulation, reading.present)
        found = [push(normal, start, widely=True) for normal in normals]
        for k, normal in enumerate(normals):
            # Each optimum is local, so another direction's may be the better start.
            best = max(found, key=lambda point: normal @ exchange @ point.y)
            if best is not found[k]:
                found[k] = push(normal, best, widely=False)
    found, angles = [*found, start], np.append(angles, np.nan)
    points = np.array([exchange @ point.y + offset for point in found])
    corners, area = _hull(points)
    findings = [finding for k in corners for finding in cross_check(reading, found[k]).findings]
    notes += announce([*findings, *answer_findings(reading, np.array([found[k].y for k in corners]).T)])
    vertices = {"p_mw": points[corners, 0], "q_mvar": points[corners, 1], "direction_degree": angles[corners]}
    dispatches = [setpoint_table(reading, found[k].y) for k in corners]
    p_mw, q_mvar = points[-1].tolist()
    binding = summary.count_binding((reading.problem.limits, found[k].y) for k in corners)
    table = pd.DataFrame(vertices).rename_axis("vertex")
    return FlexibilityArea(table, dispatches, area, (p_mw, q_mvar), notes, binding)


def _exchange(reading: Reading, ext_grid: int | None) -> tuple[Array, Array]:
    """The two rows on y, and their offsets, that give the exchange in MW and Mvar."""
    sources = reading.source.sources
    named = (sources.et == "ext_grid") & np.array(
        [label == ext_grid for label in sources.labels(reading.columns).tolist()]
    )
    which = np.flatnonzero(sources.slack if ext_grid is None else named)
    if not len(which):
        raise OptionError(f"There is no ext_grid {ext_grid!r} in service. Pick one from net.ext_grid.index.")
    rows, offsets = np.zeros((2, reading.problem.quantities.size)), np.zeros(2)
    for part in (0, 1):
        entry, coefficient, offset = reading.powers.fed_in(which, part)
        np.add.at(rows[part], entry, coefficient)
        offsets[part] = offset.sum()
    return rows, offsets


def _hull(points: Array) -> tuple[Array, float]:
    """The corners of the points' convex hull, and its area. Points that differ by the solver's noise count once."""
    grid = np.round(points / (1e-6 * np.ptp(points, axis=0).max() or 1.0))
    distinct = np.unique(grid, axis=0, return_index=True)[1]
    try:
        hull = ConvexHull(points[distinct])
    except (QhullError, ValueError):  # a line or a point
        return np.unique(distinct[[0, -1]]), 0.0
    corners = distinct[hull.vertices]
    return np.roll(corners, -corners.argmin()), float(hull.volume)
