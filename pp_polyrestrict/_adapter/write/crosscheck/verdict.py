"""Confirm a point with pandapower, or refuse it."""

from dataclasses import dataclass

import pandapower as pp
import pandas as pd

from ...._equations.interface import Point
from ...._errors import CrossCheckError
from ...._model.arrays import Complexes
from ...check.naming import situation_name
from ...notes import Finding
from ...read.reading import Reading
from ..limits import describe
from .balanced import solve_balanced
from .comparison import Comparison, Disagreement
from .measurements import Measurement, measure
from .replay import NewPlant
from .three_phase import solve_phases
from .violations import binding_table, broken_rows, violation_table, with_eased_limits

_DISAGREES = (
    "The cross-check failed{situation}: {reason}, so there is no result. This can happen close to voltage "
    "collapse, where tighter voltage limits help. Otherwise the net holds something that is modelled wrongly: please "
    "report it."
)
_BREAKS_LIMITS = (
    "The cross-check failed, so there is no result. In the results of {solver}, {violations} "
    "The package has read or kept that limit wrongly: please report it."
)


@dataclass(frozen=True, eq=False)
class Checked:
    """A point that pandapower has solved too. Its tables are built on request, as most studies need none."""

    solved: pp.pandapowerNet  # a copy of the net, with pandapower's results
    findings: list[Finding]
    _reading: Reading
    _comparison: Comparison
    _measurements: list[Measurement]

    @property
    def max_difference_pu(self) -> float:
        return self._comparison.max_difference_pu

    def voltages(self) -> pd.DataFrame:
        """Our voltages beside pandapower's, by bus."""
        return pd.DataFrame(self._comparison.columns, self._reading.columns.index("bus"))

    def violations(self) -> pd.DataFrame:
        """The limits that pandapower's results break."""
        return violation_table(self._reading, self._measurements)

    def binding(self) -> pd.DataFrame:
        """The limits of the net that pandapower's results just reach."""
        return binding_table(self._reading, self._measurements)


def cross_check(
    reading: Reading, point: Point, extra: tuple[int, Complexes] | None = None, *, eased: pd.DataFrame | None = None
) -> Checked:
    """pandapower must find the point's voltages, and its results must keep the limits in the user's tables.

    A reading that was made without limits claims none, so its violations are only listed.

    Args:
        reading: Of one case.
        point: A power flow of that case.
        extra: A bus, and a further demand there by phase, in per unit.
        eased: A `limit_table` of the limits that the study eases on purpose. Each `value` takes the limit's place.

    Raises:
        CrossCheckError: The voltages differ, or a limit is broken.
    """
    purpose = reading.source.purpose
    plant = None if extra is None else NewPlant(int(extra[0]), extra[1] * reading.problem.network.base_mva)
    solve = solve_phases if purpose.three_phase else solve_balanced
    try:
        agreement = solve(reading, point, plant)
    except Disagreement as reason:
        situation = f" {situation_name(reading.labels)}".rstrip()
        raise CrossCheckError(_DISAGREES.format(situation=situation, reason=reason)) from None
    measurements = list(measure(reading, point.y, agreement.solved))
    if eased is not None:
        measurements = [with_eased_limits(reading, measurement, eased) for measurement in measurements]
    checked = Checked(agreement.solved, agreement.findings, reading, agreement.comparison, measurements)
    if purpose.limits and any(len(broken_rows(reading, measurement)) for measurement in measurements):
        solver = "pp.runpp_3ph" if purpose.three_phase else "pp.runpp"
        raise CrossCheckError(_BREAKS_LIMITS.format(solver=solver, violations=describe(checked.violations())))
    return checked
