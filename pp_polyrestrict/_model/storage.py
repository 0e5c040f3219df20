"""The energy in storage, which ties the time steps together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .limits import TOLERANCE


@dataclass(frozen=True, eq=False)
class Storage:
    """e[t] = retention e[t - 1] + stored(p[t]), for the net power p, which is positive while charging.

    Energy is in per unit times the length of a step. Arrays are by storage, or by step and storage.
    """

    unit: Array
    start: Array
    least: Array  # by step, at its end
    most: Array
    efficiency: Array  # each way
    retention: Array  # the share of the energy that is left after a step

    def __len__(self) -> int:
        return len(self.unit)

    def stored(self, p: Array) -> Array:
        return np.minimum(p * self.efficiency, p / self.efficiency)

    def power(self, stored: Array) -> Array:
        return np.maximum(stored * self.efficiency, stored / self.efficiency)

    def accumulated(self, stored: Array) -> Array:
        energy, level = np.empty_like(stored), self.start
        for t, gain in enumerate(stored):
            energy[t] = level = self.retention * level + gain
        return energy

    def energy(self, p: Array) -> Array:
        """At the end of each step."""
        return self.accumulated(self.stored(p))

    def holds(self, p: Array) -> bool:
        energy = self.energy(p)
        return bool((np.maximum(self.least - energy, energy - self.most) <= self.slack).all())

    @cached_property
    def slack(self) -> Array:
        """What rounding may add up to."""
        return 1e-2 * TOLERANCE * self.most

    def reachable(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the most energy that each step can end with, for powers from `lower` to `upper`."""
        (low, high), fall, rise = np.empty((2, *lower.shape)), self.stored(lower), self.stored(upper)
        bottom = top = self.start
        for t in range(len(lower)):
            low[t] = bottom = np.maximum(self.retention * bottom + fall[t], self.least[t])
            high[t] = top = np.minimum(self.retention * top + rise[t], self.most)
        return low, high

    def viable(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the most energy at the end of each step, from which all later limits can still be kept."""
        low, high = self.least.copy(), np.tile(self.most, (len(lower), 1))
        fall, rise = self.stored(lower), self.stored(upper)
        for t in range(len(lower) - 1, 0, -1):
            low[t - 1] = np.maximum(low[t - 1], (low[t] - rise[t]) / self.retention)
            high[t - 1] = np.minimum(high[t - 1], (high[t] - fall[t]) / self.retention)
        return low, high

    def limited(self, p: Array, low: Array, high: Array) -> Array:
        """The powers p, each changed by no more than it takes to end its step between `low` and `high`."""
        wanted, level = self.stored(p), self.start
        stored = wanted.copy()
        for t in range(len(p)):
            level = self.retention * level
            stored[t] = np.minimum(np.maximum(wanted[t], low[t] - level), high[t] - level)
            level = level + stored[t]
        return np.where(stored == wanted, p, self.power(stored))
