"""What the elements that nobody dispatches draw."""

from collections.abc import Callable
from dataclasses import dataclass

from .arrays import Array, Complexes, Reals


@dataclass(frozen=True, eq=False)
class Demand:
    """What the fixed elements draw at each port of voltage V: power + current |V| + impedance |V|^2."""

    power: Complexes
    current: Complexes
    impedance: Complexes


@dataclass(frozen=True, eq=False)
class UncertainDemand:
    """Extra demand at each port, anywhere in centre +- radius. The real and imaginary parts vary on their own.

    The squared voltages in u may be uncertain too: that of a slack, or a regulator's target within its band.
    """

    centre: Complexes
    radius: Complexes
    voltage_radius: Reals | None = None  # like `layout.v`. Each lies this far either way of its value in u

    def mapped(self, change: Callable[[Array], Array]) -> "UncertainDemand":
        """The same, with this change made to each of its arrays."""
        voltage_radius = None if self.voltage_radius is None else change(self.voltage_radius)
        return UncertainDemand(change(self.centre), change(self.radius), voltage_radius)
