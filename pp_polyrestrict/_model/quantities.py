"""The physical quantities that limits and costs speak of."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .network import Network


@dataclass(frozen=True, eq=False)
class Quantities:
    """Where each kind lies in the vector y, which every formulation works out from its own state."""

    v: Array  # the squared magnitude of each measured voltage
    l: Array  # ... and of each measured current
    P: Array  # the exchange: the power fed in at each port that holds its voltage. Only a slack has P
    Q: Array
    u: Array  # the set-points themselves
    size: int

    @classmethod
    def of(cls, network: Network, units: int) -> "Quantities":
        held = len(network.held)
        counts = [len(network.voltage_bus), len(network.current_bus), len(network.tree.roots), held, 2 * units + held]
        v, l, P, Q, u = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        return cls(v, l, P, Q, u, sum(counts))

    @property
    def measured(self) -> int:
        """How many entries come before the set-points."""
        return self.size - len(self.u)

    def unsolved(self, u: Array) -> Array:
        """The y of set-points that have no power flow."""
        return np.concatenate([np.full(self.measured, np.nan), u])
