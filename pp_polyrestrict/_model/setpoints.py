"""The layout of the vector u of set-points. No other file knows its order."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from .arrays import Array, Complexes, Indices, Mask, Reals


@dataclass(frozen=True, eq=False)
class SetpointLayout:
    """u holds each unit's p, then each unit's q, then the squared voltages that are held.

    Each held port has a voltage of its own, except in a stack whose cases share one. Each regulator's target is one
    more of the voltages, which is never chosen.
    """

    units: int
    voltages: int
    voltage_of_port: Indices  # for each held port, which of the voltages it holds
    voltage_of_regulator: Indices = field(default_factory=lambda: np.zeros(0, int))

    @staticmethod
    @lru_cache(maxsize=16)  # the time steps of a profile all ask for the same
    def of(units: int, held_ports: int, regulators: int = 0) -> "SetpointLayout":
        """The layout in which no voltage is shared."""
        return SetpointLayout(units, held_ports + regulators, np.arange(held_ports), held_ports + np.arange(regulators))

    @staticmethod
    def of_size(units: int, size: int) -> "SetpointLayout":
        """Likewise, for a u of this size and no regulators."""
        return SetpointLayout.of(units, size - 2 * units)

    def of_part(self, held_ports: Indices, regulators: Indices) -> "SetpointLayout":
        """The same u, for a network that has only these of the held ports and of the regulators."""
        of_ports = self.voltage_of_port[held_ports]
        return SetpointLayout(self.units, self.voltages, of_ports, self.voltage_of_regulator[regulators])

    @property
    def size(self) -> int:
        return 2 * self.units + self.voltages

    @cached_property
    def p(self) -> Indices:
        """The entry of each unit's active power."""
        return np.arange(self.units)

    @cached_property
    def q(self) -> Indices:
        """The entry of each unit's reactive power."""
        return self.units + self.p

    @cached_property
    def powers(self) -> Indices:
        """The entries of `p`, then those of `q`."""
        return np.arange(2 * self.units)

    @cached_property
    def v(self) -> Indices:
        """The entry of each squared voltage."""
        return 2 * self.units + np.arange(self.voltages)

    @cached_property
    def held(self) -> Indices:
        """The entry of the squared voltage that each held port holds."""
        return 2 * self.units + self.voltage_of_port

    @cached_property
    def targets(self) -> Indices:
        """The entry of each regulator's target."""
        return 2 * self.units + self.voltage_of_regulator

    def is_voltage(self, entries: Indices) -> Mask:
        return entries >= 2 * self.units

    def unit_of(self, entries: Indices) -> Indices:
        """The unit of each of these entries, which must be powers."""
        return entries % max(self.units, 1)

    def port_of(self, entries: Indices) -> Indices:
        """For each of these entries, which must be voltages, the first of the held ports that hold it."""
        first_port = np.zeros(self.voltages, int)
        first_port[self.voltage_of_port[::-1]] = np.arange(len(self.voltage_of_port))[::-1]
        return first_port[entries - 2 * self.units]

    def power(self, u: Reals) -> Complexes:
        """Each unit's p + iq. Several u may stand in columns."""
        return u[: self.units] + 1j * u[self.units : 2 * self.units]

    def join(self, p: Array | float, q: Array | float, v: Array | float) -> Array:
        """A vector like u, from its three parts. A number stands for all the entries of its part."""
        joined = np.empty(self.size, np.result_type(np.asarray(p), np.asarray(q), np.asarray(v)))
        joined[: self.units] = p
        joined[self.units : 2 * self.units] = q
        joined[2 * self.units :] = v
        return joined
