"""The set-points and their own limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Sparse, sparse


@dataclass(frozen=True, eq=False)
class Units:
    """The vector u holds each unit's p, each unit's q, then each squared voltage that is held.

    A unit is one pair of powers: an element, one phase of an asymmetric element, or one end of a DC line.
    """

    node: Array  # the bus
    sign: Array  # +1 consumes, -1 generates, 0 is cut off from every slack
    demand: Sparse  # complex, ports by entries of u: the units draw demand @ u
    lower: Array  # on u
    upper: Array
    tan_phi: Array  # q / p, or NaN where q is free. A tied unit's limits on q are already part of those on p
    rating: Array  # limit on |p + iq|, or inf

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def tied(self) -> Array:
        return np.flatnonzero(~np.isnan(self.tan_phi))

    @cached_property
    def rated(self) -> Array:
        return np.flatnonzero(np.isfinite(self.rating))

    @cached_property
    def free(self) -> Array:
        """The entries of u that can be chosen."""
        free = self.upper > self.lower
        free[len(self) + self.tied] = False
        return np.flatnonzero(free)

    def directions(self, entries: Array) -> Sparse:
        """The change in u for a unit change in each of these entries, with tied q following p."""
        columns = np.arange(len(entries))
        tied = np.isin(entries, self.tied, kind="sort")
        follow = (len(self) + entries[tied], columns[tied], self.tan_phi[entries[tied]])
        return sparse([(entries, columns, 1.0), follow], (len(self.lower), len(entries)))

    @cached_property
    def basis(self) -> Sparse:
        return self.directions(self.free)

    def along_free(self, slopes: Array) -> Array:
        """Derivatives by u as derivatives by the free entries. This is `slopes @ basis`, without the matrix."""
        slopes = slopes.astype(float)
        slopes[self.tied] += self.tan_phi[self.tied] * slopes[len(self) + self.tied]
        return slopes[self.free]

    @cached_property
    def demand_transposed(self) -> Sparse:
        return self.demand.T

    def power(self, u: Array) -> Array:
        return u[: len(self)] + 1j * u[len(self) : 2 * len(self)]

    def held_v(self, u: Array) -> Array:
        return u[2 * len(self) :]

    def holding(self, entries: Array, u: Array) -> "Units":
        """The same units, with these entries fixed at their values in u."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[entries] = upper[entries] = u[entries]
        return replace(self, lower=lower, upper=upper)

    def idle(self, u: Array) -> Array:
        """The allowed set-points nearest to no power, with the held voltages of u."""
        return self._clip(np.concatenate([np.zeros(2 * len(self)), self.held_v(u)]))

    def project(self, u: Array) -> Array:
        """Move u inside the units' own limits."""
        u = self._clip(u)
        over = np.flatnonzero(np.abs(self.power(u)) > self.rating)
        if len(over):
            # Go towards the idle point, which is inside both the box and the circle.
            start = self.power(self.idle(u))[over]
            step = self.power(u)[over] - start
            along, length = (start * step.conj()).real, np.maximum(np.abs(step) ** 2, 1e-300)
            room = np.maximum(self.rating[over] ** 2 - np.abs(start) ** 2, 0.0)
            inside = start + step * (np.sqrt(along**2 + length * room) - along) / length
            u[over], u[len(self) + over] = inside.real, inside.imag
        return u

    def _clip(self, u: Array) -> Array:
        u = np.clip(u, self.lower, self.upper)
        u[len(self) + self.tied] = self.tan_phi[self.tied] * u[self.tied]
        return u
