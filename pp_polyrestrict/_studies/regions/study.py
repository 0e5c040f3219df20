"""`restriction`: from a net to a region."""

from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Reading, Uncertainty, answer_findings, split_findings, unsearched_findings
from ..._equations.interface import Point
from ..._errors import OptionError
from ..._paper.polytope import PaperPolytope
from ..._proofs import NotProved, Polytope, SafePolytope, bytes_to_build, feasible_point, polytope_around
from ..._search.regions.explorer import Explorer
from ..._search.regions.overloads import find_overloads
from ..pipeline import Study
from ..pipeline.memory import check_memory, memory_explained
from ..pipeline.options import check_paper_option
from .anchoring import find_anchor
from .paper import DEFAULT_DELTA, paper_model
from .reading import linear_in_setpoints, purpose_of
from .region import Region
from .tables import TableReader

_REANCHORINGS = 4
_INWARDS = 0.02  # of the way to the centre: how far a moved anchor lies inside, as the next polytope differs a little
_FURTHEST_MOVE = 4.0  # in typical sizes, for a unit with no limit

_WAY_OUT = "Make fewer units controllable, or study a part of the net."
_ANCHOR_OUTSIDE = (
    "The region does not hold its own anchor, which lies too near a limit for the region's proof. "
    "Pass one of its points, such as from `sample`, as `around`."
)
_EMPTY = (
    "No region could be proved around this anchor. Pass a lighter point as `around`, or narrow what varies: the units' "
    "ranges, any `uncertainty`, or a regulator's band."
)


def restriction(
    net: pp.pandapowerNet,
    *,
    around: pd.DataFrame | None = None,
    method: Literal["moving_box", "paper"] = "moving_box",
    delta: float | None = None,
    enforce_sn_mva: bool = False,
    uncertainty: Uncertainty = None,
    three_phase: bool = False,
    time_limit_s: float | None = None,
    **pandapower_keywords: Any,
) -> Region:
    """A polytope of set-points in which every point has an AC power flow solution within the limits.

    Args:
        net: It is not changed.
        around: The set-point table to build it around. If not given, the net's present set-points, or the nearest
            feasible ones if those break a limit. That point is cross-checked against `pp.runpp`.
        method: "paper" gives the polytope of the paper's theorem. Its matrices are the theorem's, on the consumption
            and generation at each bus in per unit, all >= 0. They know nothing of the net's limits, so `contains`,
            `maximize` and `sample` test each point against those as well.
        delta: For method="paper", the radius around the anchor's voltages. 0.1 if not given.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`, by an inscribed polygon of 64 sides.
        uncertainty: Keep the limits for every power of the fixed elements in a range, as in `runopp`. Each gen then
            holds its voltage, which is a set-point in place of its Q.
        three_phase: Keep the limits on each phase, as in `runopp_3ph`.
        time_limit_s: After this long, stop looking for overloads of the branches that have no limit, and warn.
        pandapower_keywords: Options of `pp.runpp`, as in `runopp`.

    Raises:
        InfeasibleError: `around` is not feasible, or no feasible point was found.

    Example:
        >>> import pp_polyrestrict as pr
        >>> region = pr.restriction(pr.networks.three_node())
        >>> region.contains(region.anchor.assign(p_mw=1.0)), region.contains(region.anchor.assign(p_mw=10.0))
        (True, False)
    """
    study = Study(
        "restriction",
        pandapower_keywords,
        around=around,
        method=method,
        delta=delta,
        enforce_sn_mva=enforce_sn_mva,
        uncertainty=uncertainty,
        three_phase=three_phase,
        time_limit_s=time_limit_s,
    )
    check_paper_option("delta", delta, method)
    if method == "paper" and three_phase:
        raise OptionError('method="paper" is for balanced nets. Leave out either that or three_phase.')
    as_read = study.read(net, purpose_of(study.options))
    reading = linear_in_setpoints(as_read)
    tables = TableReader(reading)

    if method == "paper":
        model = paper_model(reading)
        polytope: Polytope = PaperPolytope(find_anchor(tables, around), model, delta or DEFAULT_DELTA)
    else:
        polytope = _default_polytope(study, tables, around)
    certificate = study.certify(reading, SafePolytope(polytope))
    study.cross_check(as_read, _anchor_as_read(as_read, polytope.anchor))
    study.note(split_findings(reading))
    _note_what_points_do(study, reading, Explorer(polytope))
    return Region(tables, certificate, **study.record())


def _anchor_as_read(reading: Reading, anchor: Point) -> Point:
    """The power flow at the anchor's set-points, with each Q on its curve."""
    if not reading.problem.units.q_curves:
        return anchor
    return reading.formulation.power_flow(anchor.u, anchor) or anchor  # the cross-check refuses the wrong one


def _default_polytope(study: Study, tables: TableReader, around: pd.DataFrame | None) -> Polytope:
    """Build the polytope, and move an anchor that was not given until the polytope holds it.

    With uncertain demand the proof of a point is tighter than that of a polytope, so an anchor at a limit lies outside.
    """
    problem = tables.reading.problem
    what = f"A region of {len(problem.units.free):,} set-points on {len(problem.network):,} buses"
    check_memory(what, bytes_to_build(tables.reading.formulation), _WAY_OUT)
    anchor = find_anchor(tables, around)
    for attempt in range(_REANCHORINGS + 1):
        try:
            with memory_explained(what, _WAY_OUT):
                polytope = polytope_around(anchor)
        except NotProved:
            raise OptionError(_EMPTY) from None
        explorer = Explorer(polytope)
        if not explorer.has_point:
            raise OptionError(_EMPTY)
        if polytope.holds(anchor.u):
            return polytope
        if around is not None or attempt == _REANCHORINGS or (moved := _anchor_inside(explorer)) is None:
            break
        anchor = moved
    study.note([Finding(_ANCHOR_OUTSIDE)])
    return polytope


def _anchor_inside(explorer: Explorer) -> Point | None:
    """The result is a feasible point of the polytope, on the way from its anchor to its centre."""
    anchor = explorer.polytope.anchor
    centre = explorer.centre
    edge = explorer.towards(centre, anchor.u)
    u = centre if edge is None else anchor.problem.units.project(edge.value + _INWARDS * (centre - edge.value))
    return feasible_point(anchor.formulation, u, anchor)


def _note_what_points_do(study: Study, reading: Reading, explorer: Explorer) -> None:
    """Warn of what the region allows, though the user hardly means it: an overload, or draining an empty storage."""
    overloads = find_overloads(explorer, reading.unrated, study.deadline)
    points = [explorer.polytope.anchor, *overloads.vertices]
    if "storage" in reading.source.layout.et:
        points += _most_import_and_export(explorer)
    y = np.column_stack([point.y for point in points])
    study.note(answer_findings(reading, y))
    study.note(unsearched_findings(reading, y, overloads.unsearched))


def _most_import_and_export(explorer: Explorer) -> list[Point]:
    """These points lie as far as the region goes from its anchor, with all units drawing more, and all drawing less."""
    anchor = explorer.polytope.anchor
    units = anchor.problem.units
    drawing = units.layout.join(units.sign, units.sign, 0.0) * _FURTHEST_MOVE * anchor.problem.unit_scale
    points = []
    for direction in (drawing, -drawing):
        edge = explorer.towards(anchor.u, units.project(anchor.u + direction))
        if edge is not None and (point := anchor.formulation.power_flow(edge.value, anchor)):
            points.append(point)
    return points
