"""A polytope of set-points in which every point is feasible."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._adapter import Reading, limit_table, setpoint_table, table_entries
from ..._errors import OptionError
from ..._model.arrays import Reals
from ..._paper.polytope import PaperPolytope
from ..._proofs import (
    Certificate,
    Member,
    NotProved,
    Polytope,
    SafePolytope,
    certify,
    estimated_excess,
    polytope_around,
)
from ..._search.regions.explorer import Explorer
from ..pipeline import summary
from ..pipeline.certificates import certificate_for, check_certificates
from ..pipeline.failures import explained
from ..pipeline.options import check_options
from .matrices import Matrices, matrices_of
from .members import certified_table, emptiness_explained
from .paper import DEFAULT_DELTA, paper_model
from .stored import record_of, reopen, stored_state
from .tables import Meaning, TableReader

if TYPE_CHECKING:
    from .export import CvxpyRegion

_SAME_SOLUTION_PU = 1e-6  # two branches of the power flow lie much further apart, except at the very nose


class Region:
    """A polytope of set-points, each with an AC power flow solution within the limits. See `restriction`.

    It is the projection on the set-points of `A_ub y <= b_ub, A_eq y = b_eq`. `columns` labels y, which has no
    further bounds. Later changes to the net do not reach it.

    Attributes:
        notes: The text of each warning.
        options: The options of the call.
        version: The version of the package that made it.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.restriction(pr.networks.three_node())
        Region: a proved polytope in 2 free set-points
          Built around:
            load, 2 units in all: 0 MW, 0 Mvar
          No limit of the net binds there.
          The proof covers these set-points, these taps and switches, and no controllers.
    """

    def __init__(
        self,
        tables: TableReader,
        certificate: Certificate[SafePolytope],
        *,
        notes: tuple[str, ...],
        options: dict[str, Any],
        version: str,
    ) -> None:
        check_certificates([certificate])
        self._tables = tables
        self._certificate = certificate
        self._explorer = Explorer(certificate.claim.polytope)
        self.notes = notes
        self.options = options
        self.version = version

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(self, self._tables, self._polytope.anchor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        tables, anchor = reopen(state)
        record = record_of(state)
        options = record["options"]
        if options.get("method") == "paper":
            polytope: Polytope = PaperPolytope(anchor, paper_model(tables.reading), options["delta"] or DEFAULT_DELTA)
        else:
            polytope = polytope_around(anchor)
        Region.__init__(self, tables, certificate_for(tables.reading, SafePolytope(polytope)), **record)

    @property
    def _reading(self) -> Reading:
        return self._tables.reading

    @property
    def _polytope(self) -> Polytope:
        return self._certificate.claim.polytope

    def __repr__(self) -> str:
        problem = self._reading.problem
        binding = summary.binding_counts(self.binding)
        return summary.summary(
            f"Region: a proved polytope in {summary.counted(len(problem.units.free), 'free set-point')}",
            summary.setpoints("Built around:", self.anchor),
            summary.listed("Limits that bind there:", list(binding)) or "No limit of the net binds there.",
            summary.scope(self.options, "these set-points"),
            notes=self.notes,
        )

    @property
    def anchor(self) -> pd.DataFrame:
        """The set-points that the region is built around."""
        return setpoint_table(self._reading, self._polytope.anchor.y)

    @property
    def binding(self) -> pd.DataFrame:
        """The limits of the net that bind at the anchor."""
        anchor = self._polytope.anchor
        excess = estimated_excess(anchor)
        return limit_table(anchor.problem.limits, np.flatnonzero(excess > -summary.BINDING), excess, y=anchor.y)

    def contains(self, setpoints: pd.DataFrame) -> bool:
        """Whether the set-points lie in the region. True is a proof that they are feasible; False proves nothing.

        A gen may be given by its `q_mvar` or by its `vm_pu`. If it has both, both must lie in the region.
        """
        return all(map(self._is_member, self._tables.meanings(setpoints, "setpoints", self._polytope.anchor)))

    def _is_member(self, meaning: Meaning) -> bool:
        if meaning.u is None:
            return False
        point = None
        if meaning.by_voltage is not None:
            # The table's voltages must be those of the solution that the region proves for their Q.
            point = self._reading.formulation.power_flow(meaning.u, self._polytope.anchor)
            if point is None or np.abs(point.V - meaning.by_voltage.V).max() > _SAME_SOLUTION_PU:
                return False
        try:
            certify(self._certificate.stack, Member(self._polytope, meaning.u, point))
        except NotProved:
            return False
        return True

    def maximize(self, weights: pd.DataFrame) -> pd.DataFrame:
        """The set-points in the region with the largest weighted sum. Rows and columns left out have no weight."""
        problem = self._reading.problem
        layout = problem.units.layout
        entries = table_entries(self._reading, weights, "weights")
        if np.isinf(entries).any():
            raise OptionError("weights must be finite.")
        # u holds squared voltages, so a weight on a voltage is taken along its tangent at the anchor.
        vm_per_square = 1 / (2 * np.sqrt(self._polytope.anchor.u[layout.v]))
        per_entry = layout.join(problem.network.base_mva, problem.network.base_mva, vm_per_square)
        with explained(self._reading), emptiness_explained():
            u = self._explorer.maximise(np.nan_to_num(entries) * per_entry)
        return certified_table(self._reading, self._polytope, u)

    def sample(self, count: int, *, seed: int | None = None) -> list[pd.DataFrame]:
        """Random set-point tables in the region. They are spread over it, but not uniformly."""
        check_options(count=count, seed=seed)
        with emptiness_explained():
            points = self._explorer.sample(count, np.random.default_rng(seed))
        return [certified_table(self._reading, self._polytope, u) for u in points]

    def to_cvxpy(self, *, margin: float = 1e-5) -> "CvxpyRegion":
        """The region as cvxpy expressions and constraints, for a problem of your own.

        Args:
            margin: How far inside each limit of the net the constraints stay, to absorb the solver's tolerance: in pu
                for a voltage, and as a share of a loading limit. A unit may stand at a limit of its own.
        """
        from .export import CvxpyRegion  # cvxpy takes a second to import, and most calls never need it

        check_options(margin=margin)
        return CvxpyRegion(self._reading, self._explorer, margin)

    @property
    def A_ub(self) -> Any:
        """A sparse matrix; for method="paper", the theorem's dense A + delta B."""
        return self._matrices.A_ub

    @property
    def b_ub(self) -> Reals:
        """The right-hand side of the inequalities."""
        return self._matrices.b_ub

    @property
    def A_eq(self) -> Any:
        """A sparse matrix; for method="paper", one with no rows."""
        return self._matrices.A_eq

    @property
    def b_eq(self) -> Reals:
        """The right-hand side of the equations."""
        return self._matrices.b_eq

    @property
    def columns(self) -> pd.MultiIndex:
        """The (et, element, variable) of each entry of y."""
        return self._matrices.columns

    @cached_property
    def _matrices(self) -> Matrices:
        return matrices_of(self._reading, self._polytope)
