"""Tap changers that regulate a voltage.

Each is an ideal transformer at one end of one or more branches. It multiplies the turns there by a *factor* n, which is
1 at the tap in the table: the branch sees V / n where the bus has V. The factor is an unknown of the power flow.

A regulator has a *target*, which is a squared voltage in u. It is at rest in one of three ways: its bus is at the
target, or it is below the target with the factor at the end that raises it most, or above with the factor at the other
end. A band is an uncertain target, so every position at which a stepping regulator can rest is one of these states.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Indices, Mask, Reals


@dataclass(frozen=True, eq=False)
class Regulators:
    """Transformers that work in parallel move in step, as the windings of one regulator."""

    bus: Indices  # whose voltage it regulates. No two have the same, and no port holds it
    least: Reals  # of the factor
    most: Reals
    raises: Mask  # whether a larger factor raises that voltage

    # By winding. No branch has two.
    regulator: Indices
    branch: Indices
    end: Indices  # 0 at the from end, 1 at the to end

    def __len__(self) -> int:
        return len(self.bus)

    def by_end(self, factors: Reals, branches: int) -> Reals:
        """The factor at each end of so many branches, as (2, branches)."""
        by_end = np.ones((2, branches))
        by_end[self.end, self.branch] = factors[self.regulator]
        return by_end


_NONE = np.zeros(0, int)
NO_REGULATORS = Regulators(_NONE, np.zeros(0), np.zeros(0), np.zeros(0, bool), _NONE, _NONE, _NONE)
