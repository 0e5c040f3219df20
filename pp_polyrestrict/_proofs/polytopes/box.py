"""A box of inputs, and the extremes of linear functions on it."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Complexes, Reals


@dataclass(frozen=True, eq=False)
class Box:
    """All vectors from `lower` to `upper`. The bounds are finite, and the box holds zero."""

    lower: Reals
    upper: Reals

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def middle(self) -> Reals:
        return (self.lower + self.upper) / 2

    @property
    def half_width(self) -> Reals:
        return (self.upper - self.lower) / 2

    @property
    def extent(self) -> Reals:
        """The largest modulus of each entry."""
        return np.maximum(self.upper, -self.lower)

    def extended(self, lower: float, upper: float, count: int) -> "Box":
        """The result has `count` more entries, each with this range."""
        return Box(np.append(self.lower, np.full(count, lower)), np.append(self.upper, np.full(count, upper)))

    def highest(self, rows: Reals) -> Reals:
        """Each row's largest value on the box."""
        return np.maximum(rows, 0.0) @ self.upper + np.minimum(rows, 0.0) @ self.lower

    def lowest(self, rows: Reals) -> Reals:
        """Each row's least value on the box."""
        return np.maximum(rows, 0.0) @ self.lower + np.minimum(rows, 0.0) @ self.upper

    def highest_absolute(self, rows: Reals) -> Reals:
        """Each row's largest absolute value on the box."""
        return np.abs(rows @ self.middle) + np.abs(rows) @ self.half_width

    def highest_modulus(self, centre: Complexes, rows: Complexes) -> Reals:
        """The result is at least the largest modulus of centre + rows t on the box."""
        middle = centre + rows @ self.middle
        turned = rows * np.exp(-1j * np.angle(middle))[:, None]
        along = np.abs(middle) + np.abs(turned.real) @ self.half_width
        across = np.abs(turned.imag) @ self.half_width
        return np.hypot(along, across)
