"""A box of set-points."""

from dataclasses import dataclass
from functools import cached_property

from .._model.arrays import Reals, Sparse


@dataclass(frozen=True, eq=False)
class SetpointBox:
    """The set-points origin + directions t, for every t from `low` to `high`. No direction moves a held voltage."""

    origin: Reals
    directions: Sparse
    low: Reals
    high: Reals

    def at(self, t: Reals) -> Reals:
        return self.origin + self.directions @ t

    @cached_property
    def middle(self) -> Reals:
        """Of t."""
        return (self.low + self.high) / 2

    @cached_property
    def half_width(self) -> Reals:
        """Of t."""
        return (self.high - self.low) / 2
