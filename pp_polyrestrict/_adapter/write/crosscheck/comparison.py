"""Our voltages beside those in pandapower's results."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ...._model.arrays import Complexes, Reals
from ...notes import Finding
from ...read.reading import Reading
from ..voltages import bus_voltages, voltage_names

# Two solvers meet to about 1e-10 pu, and another branch of the power flow lies much further off than this.
AGREEMENT_PU = 1e-6


class Disagreement(Exception):
    """pandapower does not give the answer. The text says what it gives."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The columns of `Validation.voltages`, and where the two power flows differ most."""

    columns: dict[str, Reals]
    max_difference_pu: float
    worst_bus: int

    @property
    def agrees(self) -> bool:
        return self.max_difference_pu <= AGREEMENT_PU

    def mismatch(self, solver: str) -> str:
        return f"{solver} differs by {self.max_difference_pu:.3g} pu at bus {self.worst_bus}"


@dataclass(frozen=True, eq=False)
class Agreement:
    """A copy of the net whose results have our voltages, and what the user must know to get them too."""

    solved: pp.pandapowerNet
    comparison: Comparison
    findings: list[Finding]


def compare_voltages(reading: Reading, V: Complexes, results: pd.DataFrame) -> Comparison:
    """This holds the voltages V, by node, against a `res_bus` or a `res_bus_3ph`."""
    ours = bus_voltages(reading, V)
    theirs = np.empty_like(ours)
    our_columns = {}
    their_columns = {}
    for phase, names in enumerate(voltage_names(reading)):
        magnitude = results[names.magnitude].to_numpy(float)
        angle = results[names.angle].to_numpy(float)
        theirs[phase] = magnitude * np.exp(1j * np.deg2rad(angle))
        our_columns[names.magnitude] = np.abs(ours[phase])
        our_columns[names.angle] = np.angle(ours[phase], deg=True)
        their_columns[f"runpp_{names.magnitude}"] = magnitude
        their_columns[f"runpp_{names.angle}"] = angle
    difference = np.abs(theirs - ours).max(axis=0)
    # A bus that only one of the two supplies is as far off as can be.
    both_unsupplied = (np.isnan(theirs) & np.isnan(ours)).all(axis=0)
    distance = np.where(np.isnan(difference), np.inf, difference)
    distance[both_unsupplied] = 0.0
    worst_bus = int(reading.columns.index("bus")[distance.argmax()])
    return Comparison({**our_columns, **their_columns, "difference_pu": difference}, float(distance.max()), worst_bus)
