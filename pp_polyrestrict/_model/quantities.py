"""The physical quantities that limits and costs speak of."""

from dataclasses import dataclass

import numpy as np

from .arrays import Indices, Reals
from .network import Network
from .setpoints import SetpointLayout


@dataclass(frozen=True, eq=False)
class Quantities:
    """Where each kind lies in the vector y, which every formulation works out from its own state."""

    v: Indices  # the squared magnitude of each measured voltage
    l: Indices  # ... and of each measured current
    P: Indices  # the exchange: the power fed in at each port that holds its voltage. Only a slack has P
    Q: Indices
    u: Indices  # the set-points themselves
    size: int

    @classmethod
    def of(cls, network: Network, units: int) -> "Quantities":
        """The quantities of one case with so many units."""
        return cls.with_layout(network, SetpointLayout.of(units, len(network.held), len(network.regulators)))

    @classmethod
    def with_layout(cls, network: Network, layout: SetpointLayout) -> "Quantities":
        counts = [
            len(network.voltage_bus),
            len(network.current_bus),
            len(network.tree.roots),
            len(network.held),
            layout.size,
        ]
        v, l, P, Q, u = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        return cls(v, l, P, Q, u, sum(counts))

    @property
    def measured(self) -> int:
        """How many entries come before the set-points."""
        return self.size - len(self.u)

    def unsolved(self, u: Reals) -> Reals:
        """The y of set-points that have no power flow."""
        return np.concatenate([np.full(self.measured, np.nan), u])
