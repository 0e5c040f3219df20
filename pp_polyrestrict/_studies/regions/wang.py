"""The region that the paper compares with, on a pandapower net."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import Uncertainty, limit_table, setpoint_table
from ..._paper.wang import WangAnchor
from ..._proofs import Certificate
from ..pipeline import Study, summary
from ..pipeline.certificates import certificate_for, check_certificates
from ..pipeline.options import check_number
from .anchoring import find_anchor
from .paper import paper_model
from .reading import purpose_of
from .stored import record_of, reopen, stored_state
from .tables import Meaning, TableReader

_ROUNDING_PU = 1e-8  # between two power flows of the same solution


class WangRegion:
    """The set-points that have exactly one power flow solution within `delta` of the anchor's.

    Distances are between complex voltages, in units of the no-load voltage. The region says nothing of the net's
    limits or the units' own.

    Attributes:
        delta: The largest distance.
        notes: The text of each warning.
        options: The options of the call.
        version: The version of the package that made it.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> near = pr.restriction(net).anchor.assign(p_mw=1.0)
        >>> round(pr.wang_region(net).radius(near), 3)
        0.031
    """

    def __init__(
        self,
        tables: TableReader,
        certificate: Certificate[WangAnchor],
        delta: float,
        *,
        notes: tuple[str, ...],
        options: dict[str, Any],
        version: str,
    ) -> None:
        check_certificates([certificate])
        self._tables = tables
        self._certificate = certificate
        self.delta = delta
        self.notes = notes
        self.options = options
        self.version = version

    def __getstate__(self) -> dict[str, Any]:
        return stored_state(self, self._tables, self._certificate.claim.point)

    def __setstate__(self, state: dict[str, Any]) -> None:
        tables, anchor = reopen(state)
        certificate = certificate_for(tables.reading, WangAnchor(anchor, paper_model(tables.reading)))
        WangRegion.__init__(self, tables, certificate, state["delta"], **record_of(state))

    def __repr__(self) -> str:
        anchor = setpoint_table(self._tables.reading, self._certificate.claim.point.y)
        return summary.summary(
            f"WangRegion: exactly one power flow solution within delta = {self.delta:g} of the anchor's",
            summary.setpoints("Built around:", anchor),
            "It says nothing of the limits.",
            summary.scope(self.options, "these set-points"),
            notes=self.notes,
        )

    @property
    def binding(self) -> pd.DataFrame:
        """A table with no rows, since no limit bounds this region."""
        limits = self._tables.reading.problem.limits
        return limit_table(limits, np.zeros(0, int), np.zeros(len(limits)))

    def radius(self, setpoints: pd.DataFrame) -> float:
        """How far from the anchor's the solution can be. Infinite where the theorem says nothing."""
        meanings = self._tables.meanings(setpoints, "setpoints", self._certificate.claim.point)
        return max(map(self._radius, meanings))

    def _radius(self, meaning: Meaning) -> float:
        if meaning.u is None:
            return np.inf
        theorem = self._certificate.claim
        radius = theorem.radius(meaning.u)
        # The theorem speaks of one solution for the gens' Q. The table's voltages may be those of another.
        if meaning.by_voltage is not None and theorem.distance(meaning.by_voltage.V) > radius + _ROUNDING_PU:
            return np.inf
        return radius

    def contains(self, setpoints: pd.DataFrame) -> bool:
        """Whether the radius is at most `delta`."""
        return self.radius(setpoints) <= self.delta


def wang_region(
    net: pp.pandapowerNet,
    *,
    delta: float = 0.1,
    around: pd.DataFrame | None = None,
    uncertainty: Uncertainty = None,
    **pandapower_keywords: Any,
) -> WangRegion:
    """The region of Wang, Bernstein, Le Boudec and Paolone (2018), around the same point as `restriction`.

    Args:
        net: It is not changed.
        delta: The largest distance from the anchor's voltages.
        around: The set-point table to build it around, as in `restriction`.
        uncertainty: Each radius then holds for every power of the fixed elements in a range, as in `runopp`.
        pandapower_keywords: Options of `pp.runpp`, as in `runopp`.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.wang_region(pr.networks.three_node(), delta=0.05)
        WangRegion: exactly one power flow solution within delta = 0.05 of the anchor's
          Built around:
            load, 2 units in all: 0 MW, 0 Mvar
          It says nothing of the limits.
          The proof covers these set-points, these taps and switches, and no controllers.
    """
    check_number("delta", delta, below=1.0)
    study = Study("wang_region", pandapower_keywords, delta=delta, around=around, uncertainty=uncertainty)
    reading = study.read(net, purpose_of(study.options), chosen="")
    tables = TableReader(reading)
    model = paper_model(reading)
    anchor = find_anchor(tables, around)
    certificate = study.certify(reading, WangAnchor(anchor, model))
    study.cross_check(reading, anchor)
    return WangRegion(tables, certificate, delta, **study.record())
