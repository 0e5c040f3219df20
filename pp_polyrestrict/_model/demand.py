"""What the elements that nobody dispatches draw."""

from dataclasses import dataclass

from .arrays import Complexes


@dataclass(frozen=True, eq=False)
class Demand:
    """What the fixed elements draw at each port of voltage V: power + current |V| + impedance |V|^2."""

    power: Complexes
    current: Complexes
    impedance: Complexes


@dataclass(frozen=True, eq=False)
class UncertainDemand:
    """Extra demand at each port, anywhere in centre +- radius. The real and imaginary parts vary on their own."""

    centre: Complexes
    radius: Complexes
