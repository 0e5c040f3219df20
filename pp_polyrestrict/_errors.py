"""The package's errors and its warning."""

from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

_MOST_SHOWN = 50


class PolyrestrictError(Exception):
    """The root of every error that this package raises."""


class PolyrestrictWarning(UserWarning):
    """Something was assumed or left unsupplied, and the result should be read with that in mind."""


class OptionError(PolyrestrictError, ValueError):
    """An argument other than the net cannot be used."""


class CrossCheckError(PolyrestrictError):
    """`pp.runpp` does not confirm the package's own power flow."""


class _FaultList(PolyrestrictError):
    _heading = ""

    def __init__(self, faults: Iterable[str]) -> None:
        self.faults = tuple(dict.fromkeys(faults))
        super().__init__(self.faults)

    def __str__(self) -> str:
        lines = [f"  - {fault}" for fault in self.faults[:_MOST_SHOWN]]
        if len(self.faults) > _MOST_SHOWN:
            lines.append(f"  ... and {len(self.faults) - _MOST_SHOWN} more, all in the error's `faults`.")
        return "\n".join([self._heading, *lines])


class InvalidNetError(_FaultList, ValueError):
    """The net's tables are wrong or contradict each other. `faults` lists each fault with its cure."""

    _heading = "The net is not valid:"


class UnsupportedNetError(_FaultList):
    """The net is valid, but holds something that is not modelled. `faults` lists each with its cure."""

    _heading = "The net holds something that is not modelled:"


class InfeasibleError(PolyrestrictError, pp.OPFNotConverged):
    """No set-points within the limits were found.

    Attributes:
        setpoints: The least-violating set-points that were found.
        violations: The limits that they break, worst first. Empty if they have no power flow solution.
        proved: Whether the convex relaxation shows that no dispatch exists at all.
    """

    def __init__(self, message: str, setpoints: pd.DataFrame, violations: pd.DataFrame, proved: bool = False) -> None:
        super().__init__(message)
        self.setpoints, self.violations, self.proved = setpoints, violations, proved

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.setpoints, self.violations, self.proved)
