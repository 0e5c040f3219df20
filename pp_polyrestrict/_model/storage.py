"""The energy in storage, which ties the time steps together."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Indices, Reals
from .limits import TOLERANCE

_ROUNDING = 1e-2 * TOLERANCE  # what the sum over the time steps may be off by, as a share of the capacity


class Interval(NamedTuple):
    lower: Reals
    upper: Reals


@dataclass(frozen=True, eq=False)
class Storage:
    """e[t] = retention e[t - 1] + stored(p[t]), for the net power p, which is positive while charging.

    Energy is in per unit times the length of a time step. Arrays are by storage, or by time step and storage.
    """

    unit: Indices
    start: Reals
    least: Reals  # by time step, at its end
    most: Reals  # likewise
    capacity: Reals  # no less than `start` or any of `most`
    efficiency: Reals  # each way
    retention: Reals  # the share of the energy that is left after a time step

    def __len__(self) -> int:
        return len(self.unit)

    def stored(self, p: Reals) -> Reals:
        """Return the energy that these powers add in a time step."""
        return np.minimum(p * self.efficiency, p / self.efficiency)

    def power(self, stored: Reals) -> Reals:
        """Return the powers that add this energy in a time step."""
        return np.maximum(stored * self.efficiency, stored / self.efficiency)

    def energy(self, p: Reals) -> Reals:
        """Return the energy at the end of each time step."""
        energy = np.empty_like(p)
        level = self.start
        for t, stored in enumerate(self.stored(p)):
            level = self.retention * level + stored
            energy[t] = level
        return energy

    def holds(self, p: Reals) -> bool:
        """Test  least <= e[t] <= most  at the end of every time step."""
        energy = self.energy(p)
        excess = np.maximum(self.least - energy, energy - self.most)
        return bool((excess <= self.slack).all())

    @cached_property
    def slack(self) -> Reals:
        """How far rounding may take the energy beyond its limits."""
        return _ROUNDING * self.capacity

    def reachable(self, lower: Reals, upper: Reals) -> Interval:
        """Return the energies that each time step can end with, for powers from `lower` to `upper`."""
        least_stored = self.stored(lower)
        most_stored = self.stored(upper)
        reachable = Interval(np.empty(lower.shape), np.empty(lower.shape))
        low = high = self.start
        for t in range(len(lower)):
            low = np.maximum(self.retention * low + least_stored[t], self.least[t])
            high = np.minimum(self.retention * high + most_stored[t], self.most[t])
            reachable.lower[t] = low
            reachable.upper[t] = high
        return reachable

    def viable(self, lower: Reals, upper: Reals) -> Interval:
        """Return the energies at the end of each time step from which such powers can still keep all later limits."""
        least_stored = self.stored(lower)
        most_stored = self.stored(upper)
        low = self.least.copy()
        high = self.most.copy()
        for t in range(len(lower) - 1, 0, -1):
            low[t - 1] = np.maximum(low[t - 1], (low[t] - most_stored[t]) / self.retention)
            high[t - 1] = np.minimum(high[t - 1], (high[t] - least_stored[t]) / self.retention)
        return Interval(low, high)

    def clip(self, p: Reals, energy: Interval) -> Reals:
        """Change each power by no more than it takes to end its time step within these energies."""
        wanted = self.stored(p)
        stored = wanted.copy()
        level = self.start
        for t in range(len(p)):
            level = self.retention * level
            stored[t] = np.minimum(np.maximum(wanted[t], energy.lower[t] - level), energy.upper[t] - level)
            level = level + stored[t]
        return np.where(stored == wanted, p, self.power(stored))
