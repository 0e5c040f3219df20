"""The flexibility area at the grid connection."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from .._adapter import Finding, Purpose, Reading, Uncertainty, answer_findings, setpoint_table
from .._equations.interface import Point
from .._errors import OptionError
from .._model.arrays import Indices, Reals
from .._model.cost import Cost
from .._proofs import Dispatch, estimated_excess
from .._search.optimise import nearest_feasible, optimise
from .pipeline import Result, Study, summary
from .pipeline.binding import binding_by, binding_rows, no_binding
from .pipeline.failures import explained

_NOISE = 1e-6  # of the area's extent: points that lie nearer to each other count as one
_DIGITS = 15  # of a direction's cosine and sine, so that those along an axis are exactly zero
_TIME_LIMIT = "The time limit ended the search early, so the true area may be larger. Raise time_limit_s."


@dataclass(frozen=True, eq=False)
class FlexibilityArea(Result):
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
        binding: The limits of the net that bind at each `vertex`.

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
    binding: pd.DataFrame = field(default_factory=partial(no_binding, "vertex"), repr=False)

    def __repr__(self) -> str:
        vertices = summary.counted(len(self.vertices), "proved vertex", "proved vertices")
        start_p, start_q = map(summary.figure, self.start)
        counts = vars(self).get("_binding") or summary.binding_counts(self.binding)  # version 0.1.0 pickled only counts
        return summary.summary(
            f"FlexibilityArea: {summary.figure(self.area)} MW x Mvar within {vertices}",
            summary.span("P from the grid", self.vertices.p_mw, "MW"),
            summary.span("Q from the grid", self.vertices.q_mvar, "Mvar"),
            f"Start: {start_p} MW, {start_q} Mvar",
            summary.often_binding(counts, "vertex", "vertices"),
            summary.scope(self.options, "the vertices' powers"),
            notes=self.notes,
        )


def flexibility_area(
    net: pp.pandapowerNet,
    *,
    directions: int = 24,
    ext_grid: int | None = None,
    enforce_sn_mva: bool = False,
    uncertainty: Uncertainty = None,
    three_phase: bool = False,
    time_limit_s: float | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> FlexibilityArea:
    """Push the exchange with the grid as far as it goes in each direction of the P-Q plane. The net is not changed.

    Args:
        net: The net.
        directions: How many, evenly spaced from the direction of most active import.
        ext_grid: The connection to study. If not given, the sum over all slacks.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        uncertainty: Keep the limits for every power of the fixed elements in a range, as in `runopp`. The vertices are
            the exchange at the nominal powers.
        three_phase: Keep the limits on each phase, as in `runopp_3ph`. The exchange is the sum over the phases.
        time_limit_s: After this long, keep the vertices that have been found, and warn.
        progress: Show a progress bar.
        pandapower_keywords: Options of `pp.runpp`, as in `runopp`.

    Example:
        >>> import pp_polyrestrict as pr
        >>> area = pr.flexibility_area(pr.networks.two_node(flexible=True), directions=8)
        >>> round(float(area.vertices.p_mw.min()), 3)  # the most export
        -0.094
    """
    study = Study(
        "flexibility_area",
        pandapower_keywords,
        directions=directions,
        ext_grid=ext_grid,
        enforce_sn_mva=enforce_sn_mva,
        uncertainty=uncertainty,
        three_phase=three_phase,
        time_limit_s=time_limit_s,
        progress=progress,
    )
    reading = study.read(net, Purpose(costs=False))
    exchange = _exchange(reading, ext_grid)
    angles = np.arange(directions) * 360 / directions
    with explained(reading):
        start = nearest_feasible(reading.formulation, reading.present)
        extremes = _extremes(study, start, exchange, np.deg2rad(angles))
    if study.out_of_time:
        study.note([Finding(_TIME_LIMIT)])

    # A direction in which the search has not left the start gives no vertex of its own.
    moved = [k for k, point in enumerate(extremes) if point is not start]
    candidates = [*(extremes[k] for k in moved), start]
    angles = np.append(angles[moved], np.nan)
    powers = np.array([exchange.at(point) for point in candidates])
    hull = _hull(powers)

    certificates = [study.certify(reading, Dispatch(candidates[k].under(reading.problem))) for k in hull.corners]
    points = [certificate.claim.point for certificate in certificates]
    for point in points:
        study.cross_check(reading, point)
    study.note(answer_findings(reading, np.column_stack([point.y for point in points])))

    p_mw, q_mvar = powers[hull.corners].T
    vertices = pd.DataFrame({"p_mw": p_mw, "q_mvar": q_mvar, "direction_degree": angles[hull.corners]})
    binding = [binding_rows(reading.problem.limits, point.y, estimated_excess(point)) for point in points]
    return study.report(
        FlexibilityArea,
        [*certificates, study.certify(reading, Dispatch(start))],
        vertices=vertices.rename_axis("vertex"),
        dispatches=[setpoint_table(reading, point.y) for point in points],
        area=hull.area,
        start=tuple(powers[-1].tolist()),
        binding=binding_by("vertex", vertices.index, binding),
    )


class _Exchange(NamedTuple):
    """The P and the Q from the grid, in MW and Mvar, are rows y + offset."""

    rows: Reals
    offset: Reals

    def at(self, point: Point) -> Reals:
        return self.rows @ point.y + self.offset


def _exchange(reading: Reading, ext_grid: int | None) -> _Exchange:
    """The result is the exchange at one ext_grid, or the sum over all slacks."""
    sources = reading.source.sources
    is_chosen = sources.slack
    if ext_grid is not None:
        label = ext_grid if isinstance(ext_grid, Integral | float) else np.nan
        is_chosen = (sources.et == "ext_grid") & (sources.labels(reading.columns) == label)
    which = np.flatnonzero(is_chosen)
    if not len(which):
        raise OptionError(f"There is no ext_grid {ext_grid!r} in service. Pick one from net.ext_grid.index.")

    rows = np.zeros((2, reading.problem.quantities.size))
    offset = np.zeros(2)
    for part in (0, 1):
        terms = reading.powers.fed_in(which, part)
        np.add.at(rows[part], terms.entry, terms.coefficient)
        offset[part] = terms.offset.sum()
        for _, entry, coefficient in reading.powers.drawn_within(which, part):
            np.add.at(rows[part], entry, coefficient)
    return _Exchange(rows, offset)


def _extremes(study: Study, start: Point, exchange: _Exchange, angles: Reals) -> list[Point]:
    """For each direction, the result has the feasible point that was found furthest along it."""
    objectives = np.column_stack([np.cos(angles), np.sin(angles)]).round(_DIGITS) @ exchange.rows

    def push(objective: Reals, origin: Point, widely: bool) -> Point:
        if study.out_of_time:
            return origin
        problem = replace(start.problem, cost=Cost.linear(-objective))
        return optimise(origin.under(problem), study.budget(), widely=widely).answer

    found = []
    with study.progress(2 * len(angles), "search") as bar:
        for objective in objectives:
            found.append(push(objective, start, widely=True))
            bar.update()
        for k, objective in enumerate(objectives):
            # Each optimum is local, so another direction's may be the better start.
            best = found[np.argmax([objective @ point.y for point in found])]
            if best is not found[k]:
                found[k] = push(objective, best, widely=False)
            bar.update()
    return found


class _Hull(NamedTuple):
    """A convex polygon."""

    corners: Indices  # counter-clockwise, from the earliest of the points
    area: float


def _hull(points: Reals) -> _Hull:
    """The result is the points' convex hull. Points that differ by the solver's noise count once."""
    spacing = _NOISE * np.ptp(points, axis=0).max() or 1.0
    _, distinct = np.unique(np.round(points / spacing), axis=0, return_index=True)
    with contextlib.suppress(QhullError, ValueError):
        hull = ConvexHull(points[distinct])
        corners = distinct[hull.vertices]
        return _Hull(np.roll(corners, -corners.argmin()), float(hull.volume))
    return _Hull(np.unique(distinct[[0, -1]]), 0.0)  # a line or a point
