"""Confirm a point with pandapower, or refuse it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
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
from .controllers import controlled_q, restless_regulators
from .measurements import Measurement, measure
from .replay import NewPlant
from .resting import Hunting, Taps, find_rest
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
_HUNTS = (
    "The cross-check failed{situation}: {names} steps to and fro and never comes to rest, so there is no result. "
    "Widen its band."
)


class NewCurve(NamedTuple):
    """What sets the Q of a plant that a study connects."""

    q_model: Any  # pandapower's
    rating: float  # in per unit


@dataclass(frozen=True, eq=False)
class Checked:
    """A point that pandapower has solved too. Its tables are built on request, as most studies need none."""

    solved: pp.pandapowerNet  # a copy of the net, with pandapower's results
    findings: list[Finding]
    point: Point  # the state that it has solved: the one that was given, with its regulators at rest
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
    reading: Reading,
    point: Point,
    extra: tuple[int, Complexes] | None = None,
    *,
    curve: NewCurve | None = None,
    eased: pd.DataFrame | None = None,
    taps: Taps = "nearest",
) -> Checked:
    """pandapower must find the point's voltages, and its results must keep the limits in the user's tables.

    A reading that was made without limits claims none, so its violations are only listed.

    Args:
        reading: Of one case.
        point: A power flow of that case.
        extra: A bus, and a further demand there by phase, in per unit. The point's problem has it too.
        curve: What sets the Q of that demand.
        eased: A `limit_table` of the limits that the study eases on purpose. Each `value` takes the limit's place.
        taps: Which of the states of the regulators is taken.

    Raises:
        CrossCheckError: The voltages differ, or a limit is broken.
    """
    purpose = reading.source.purpose
    situation = f" {situation_name(reading.labels)}".rstrip()
    solve = solve_phases if purpose.three_phase else solve_balanced
    try:
        reading, point, findings = find_rest(reading, point, taps)
        agreement = solve(reading, point, None if extra is None else _new_plant(reading, point, *extra, curve))
        if taps != "middle" and (restless := next(restless_regulators(reading, agreement.solved), None)):
            raise Disagreement(f"{restless} is not at rest")
    except Hunting as names:
        raise CrossCheckError(_HUNTS.format(situation=situation, names=names)) from None
    except Disagreement as reason:
        raise CrossCheckError(_DISAGREES.format(situation=situation, reason=reason)) from None
    measurements = list(measure(reading, point.y, agreement.solved))
    if eased is not None:
        measurements = [with_eased_limits(reading, measurement, eased) for measurement in measurements]
    checked = Checked(
        agreement.solved, findings + agreement.findings, point, reading, agreement.comparison, measurements
    )
    if purpose.limits and any(len(broken_rows(reading, measurement)) for measurement in measurements):
        solver = "pp.runpp_3ph" if purpose.three_phase else "pp.runpp"
        raise CrossCheckError(_BREAKS_LIMITS.format(solver=solver, violations=describe(checked.violations())))
    return checked


def _new_plant(reading: Reading, point: Point, bus: int, demand: Complexes, curve: NewCurve | None) -> NewPlant:
    """A plant with a curve gets the Q that its controller sets at the point's voltage. At no power it is off."""
    if curve is not None and demand.any():
        node = reading.source.grid.bus_node[[reading.columns.index("bus").get_loc(bus)]]
        q = controlled_q(curve.q_model, np.abs(point.V[node]), np.abs(demand.real), np.array([curve.rating]))
        demand = demand + 1j * np.sign(demand.real) * q
    return NewPlant(int(bus), demand * reading.problem.network.base_mva)
