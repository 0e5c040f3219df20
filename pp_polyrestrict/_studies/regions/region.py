"""A polytope of set-points in which every point is feasible."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter.notes import announce
from ..._adapter.read.reading import Purpose, read
from ..._adapter.write.crosscheck import cross_check
from ..._adapter.write.findings import answer_findings, net_findings, split_findings, unsearched_findings
from ..._adapter.write.setpoints import node_buses, setpoint_table, table_at, table_entries
from ..._equations.interface import Point
from ..._errors import OptionError
from ..._model.arrays import Array
from ..._paper import restriction as paper
from ..._paper.polytope import published
from ..._proofs import polytope_around
from ..._proofs.polytope import Polytope
from ..._search.regions.explorer import Explorer
from ..._search.regions.overloads import overloading_points
from ..pipeline import summary
from ..pipeline.failures import explained
from ..pipeline.options import check_choice, check_count, check_number, check_paper_option
from .anchoring import TableReader, anchor_around
from .matrices import Matrices, column_index, in_setpoints
from .paper import paper_model

if TYPE_CHECKING:
    from .export import CvxpyRegion


class Region:
    """A polytope of set-points, each with an AC power flow solution within the limits. See `restriction`.

    It is the projection on the set-points of `A_ub y <= b_ub, A_eq y = b_eq`. `columns` labels y, which has no
    further bounds. Later changes to the net do not reach it. `notes` has the text of each warning.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.restriction(pr.networks.three_node())
        Region: a proved polytope in 2 free set-points
          Built around:
            load, 2 units in all: 0 MW, 0 Mvar
          No limit of the net binds there.
    """

    def __init__(self, tables: TableReader, polytope: Polytope, matrices: Matrices | None = None) -> None:
        self._tables, self._reading, self._polytope, self._given = tables, tables.reading, polytope, matrices
        self._explorer = Explorer(polytope)
        self.notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        problem = self._reading.problem
        binding = summary.count_binding([(problem.limits, self._polytope.anchor.y)])
        return summary.summary(
            f"Region: a proved polytope in {summary.counted(len(problem.units.free), 'free set-point')}",
            summary.setpoints("Built around:", self.anchor),
            summary.listed("Limits that bind there:", list(binding)) or "No limit of the net binds there.",
            notes=self.notes,
        )

    @property
    def anchor(self) -> pd.DataFrame:
        """The set-points that the region is built around."""
        return setpoint_table(self._reading, self._polytope.anchor.y)

    def contains(self, setpoints: pd.DataFrame) -> bool:
        """Whether the set-points lie in the region. True is a proof that they are feasible; False proves nothing.

        A gen may be given by its `q_mvar` or by its `vm_pu`. If it has both, both must lie in the region.
        """
        meanings = self._tables.meanings(setpoints, "setpoints", self._polytope.anchor)
        return all(u is not None and self._polytope.holds(u) for u in meanings)

    def maximize(self, weights: pd.DataFrame) -> pd.DataFrame:
        """The set-points in the region with the largest weighted sum. Rows and columns left out have no weight."""
        problem, anchor = self._reading.problem, self._polytope.anchor
        entries = table_entries(self._reading, weights, "weights")
        if np.isinf(entries).any():
            raise OptionError("weights must be finite.")
        per_u = np.concatenate(
            [np.full(2 * len(problem.units), problem.network.base_mva), problem.units.held_v(anchor.u) ** -0.5 / 2]
        )
        with explained(self._reading):
            return self._table(self._explorer.maximise(np.nan_to_num(entries) * per_u))

    def sample(self, count: int, *, seed: int | None = None) -> list[pd.DataFrame]:
        """Random set-point tables in the region. They are spread over it, but not uniformly."""
        check_count("count", count)
        return [self._table(u) for u in self._explorer.sample(count, np.random.default_rng(seed))]

    def to_cvxpy(self, *, margin: float = 1e-5) -> "CvxpyRegion":
        """The region as cvxpy expressions and constraints, for a problem of your own.

        Args:
            margin: How far inside each limit the constraints stay, to absorb the solver's tolerance: in pu for a
                voltage, and as a share of a loading limit or of a unit's size. Prove the answer with `contains`.
        """
        from .export import CvxpyRegion  # cvxpy takes a second to import, and most calls never need it

        if margin != 0:
            check_number("margin", margin, below=0.1)
        return CvxpyRegion(self._reading, self._explorer, margin)

    @property
    def A_ub(self) -> Any:
        """A sparse matrix; for method="paper", the theorem's dense A + delta B."""
        return self._matrices.A_ub

    @property
    def b_ub(self) -> Array:
        """The right-hand side of the inequalities."""
        return self._matrices.b_ub

    @property
    def A_eq(self) -> Any:
        """A sparse matrix; for method="paper", one with no rows."""
        return self._matrices.A_eq

    @property
    def b_eq(self) -> Array:
        """The right-hand side of the equations."""
        return self._matrices.b_eq

    @property
    def columns(self) -> pd.MultiIndex:
        """The (et, element, variable) of each entry of y."""
        return self._matrices.columns

    def _table(self, u: Array) -> pd.DataFrame:
        return table_at(self._reading, u, self._polytope.anchor)

    @cached_property
    def _matrices(self) -> Matrices:
        return self._given or in_setpoints(self._reading, self._polytope)


def restriction(
    net: pp.pandapowerNet,
    *,
    around: pd.DataFrame | None = None,
    method: Literal["moving_box", "paper"] = "moving_box",
    delta: float | None = None,
    enforce_sn_mva: bool = False,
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

    Raises:
        InfeasibleError: `around` is not feasible, or no feasible point was found.

    Example:
        >>> import pp_polyrestrict as pr
        >>> region = pr.restriction(pr.networks.three_node())
        >>> region.contains(region.anchor.assign(p_mw=1.0)), region.contains(region.anchor.assign(p_mw=10.0))
        (True, False)
    """
    check_choice("method", method, ("moving_box", "paper"))
    check_paper_option("delta", delta, method)
    reading = read(net, Purpose(costs=False, enforce_sn_mva=enforce_sn_mva, holding="never"))
    notes, tables = announce(net_findings(reading)), TableReader(reading)
    model = paper_model(reading) if method == "paper" else None
    anchor = anchor_around(tables, around)
    findings = [*cross_check(reading, anchor).findings, *split_findings(reading)]
    region = (
        Region(tables, polytope_around(anchor)) if model is None else _published(tables, anchor, model, delta or 0.1)
    )
    corners, unsearched = overloading_points(region._explorer, reading.unrated)
    y = np.column_stack([_extremes(region), *(corner.y for corner in corners)])
    findings += [*answer_findings(reading, y), *unsearched_findings(reading, y, unsearched)]
    region.notes = notes + announce(findings)
    return region


def _extremes(region: Region) -> Array:
    """The quantities at the anchor, and as far as the region goes towards the most import and the most export."""
    anchor, reading = region._polytope.anchor, region._reading
    units, points = anchor.problem.units, [anchor]
    if "storage" in reading.source.layout.et:
        drawing = np.concatenate([units.sign, units.sign, 0 * units.held_v(anchor.u)]) * 4 * anchor.problem.unit_scale
        found = (region._explorer.towards(anchor.u, units.project(anchor.u + way * drawing))[1] for way in (1, -1))
        points += [point for u in found if u is not None and (point := anchor.formulation.power_flow(u, anchor))]
    return np.array([point.y for point in points]).T


def _published(tables: TableReader, anchor: Point, model: paper.PaperModel, delta: float) -> Region:
    A_ub, b_ub = paper.polytope(model.ABC, model.normalised(anchor.V), model.load(anchor.u), delta)
    places = node_buses(tables.reading, model.nodes)
    columns = column_index([(*place, name) for name in ("pc", "qc", "pg", "qg") for place in places])
    matrices = Matrices(A_ub, b_ub, np.zeros((0, len(columns))), np.zeros(0), columns)
    return Region(tables, published(anchor, model, A_ub, b_ub), matrices)
