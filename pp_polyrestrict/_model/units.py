"""The units whose powers are chosen, and their own limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Complexes, Indices, Mask, Reals, Sparse, sparse
from .q_curves import QCurves
from .setpoints import SetpointLayout

_TINY = 1e-300  # keeps a division by zero away


@dataclass(frozen=True, eq=False)
class Units:
    """A unit is one pair of powers: an element, one phase of an asymmetric element, or one end of a DC line."""

    node: Indices  # its bus. In a stack, that in the first case which supplies it
    sign: Reals  # +1 consumes, -1 generates, 0 is cut off from every slack
    demand: Sparse  # complex, ports by entries of u: the units draw demand @ u
    lower: Reals  # on u
    upper: Reals
    tan_phi: Reals  # q / p, or NaN where q is free. A tied unit's limits on q are already part of those on p
    rating: Reals  # limit on |p + iq|, or inf
    shared_layout: SetpointLayout | None = None  # only where held ports share a voltage, or with regulators
    q_curves: tuple[QCurves, ...] = ()  # these units have a tan_phi of 0 and no rating, and their q follows the curve

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def layout(self) -> SetpointLayout:
        return self.shared_layout or SetpointLayout.of_size(len(self), len(self.lower))

    @cached_property
    def acts(self) -> Mask:
        """Whether each entry of u has any effect. A cut-off unit has none, and nor has a voltage that nothing holds."""
        layout = self.layout
        holders = np.append(layout.voltage_of_port, layout.voltage_of_regulator)
        is_held = np.bincount(holders, minlength=layout.voltages) > 0
        return layout.join(self.sign != 0, self.sign != 0, is_held)

    @cached_property
    def tied(self) -> Indices:
        """The units whose q follows their p."""
        return np.flatnonzero(~np.isnan(self.tan_phi))

    @cached_property
    def rated(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.rating))

    @cached_property
    def _tied_p(self) -> Indices:
        return self.layout.p[self.tied]

    @cached_property
    def _tied_q(self) -> Indices:
        return self.layout.q[self.tied]

    @cached_property
    def ties(self) -> Sparse:
        """The rows q - tan_phi p of the tied units, which are 0 at any allowed u."""
        rows = np.arange(len(self.tied))
        entries = [(rows, self._tied_q, 1.0), (rows, self._tied_p, -self.tan_phi[self.tied])]
        return sparse(entries, (len(rows), self.layout.size))

    @cached_property
    def free(self) -> Indices:
        """The entries of u that can be chosen."""
        free = self.upper > self.lower
        free[self._tied_q] = False
        return np.flatnonzero(free)

    def directions(self, entries: Indices) -> Sparse:
        """The change in u for a unit change in each of these entries, with tied q following p."""
        columns = np.arange(len(entries))
        is_tied = np.isin(entries, self._tied_p, kind="sort")
        tied = self.layout.unit_of(entries[is_tied])
        own = (entries, columns, 1.0)
        following = (self.layout.q[tied], columns[is_tied], self.tan_phi[tied])
        return sparse([own, following], (len(self.lower), len(entries)))

    @cached_property
    def basis(self) -> Sparse:
        return self.directions(self.free)

    def tangent_at(self, u: Reals) -> "Units":
        """The units with each curve replaced by its slope at u. Only their `basis` and `along_free` mean anything."""
        if not self.q_curves:
            return self
        tan_phi = self.tan_phi.copy()
        for curves in self.q_curves:
            tan_phi[curves.unit] = curves.slope(u[self.layout.p[curves.unit]])
        return replace(self, tan_phi=tan_phi, q_curves=())

    def along_free(self, slopes: Reals) -> Reals:
        """Derivatives by u as derivatives by the free entries. This is `slopes @ basis`, without the matrix."""
        slopes = slopes.astype(float)
        slopes[self._tied_p] += self.tan_phi[self.tied] * slopes[self._tied_q]
        return slopes[self.free]

    def on_curves(self, u: Reals) -> Reals:
        """u with the q of each unit that has a curve put on it. Several u may stand in columns."""
        if self.q_curves:
            u = u.copy()
        for curves in self.q_curves:
            u[self.layout.q[curves.unit]] = curves.q(u[self.layout.p[curves.unit]])
        return u

    def without_curves(self) -> "Units":
        """The units with the q that follows a curve left free, within all that the curve can give."""
        if not self.q_curves:
            return self
        tan_phi = self.tan_phi.copy()
        lower = self.lower.copy()
        upper = self.upper.copy()
        for curves in self.q_curves:
            p = self.layout.p[curves.unit]
            q = self.layout.q[curves.unit]
            tan_phi[curves.unit] = np.nan
            lower[q], upper[q] = curves.q_range(self.lower[p], self.upper[p])
        return replace(self, lower=lower, upper=upper, tan_phi=tan_phi, q_curves=())

    @cached_property
    def demand_transposed(self) -> Sparse:
        return self.demand.T

    def power(self, u: Reals) -> Complexes:
        return self.layout.power(u)

    def held_v(self, u: Reals) -> Reals:
        """The squared voltage at each held port."""
        return u[self.layout.held]

    def holding(self, entries: Indices, u: Reals) -> "Units":
        """The same units, with these entries fixed at their values in u."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[entries] = upper[entries] = u[entries]
        return replace(self, lower=lower, upper=upper)

    def idle(self, u: Reals) -> Reals:
        """The allowed set-points nearest to no power, with the held voltages of u."""
        return self._clip(self.layout.join(0.0, 0.0, u[self.layout.v]))

    def project(self, u: Reals) -> Reals:
        """Move u inside the units' own limits."""
        u = self._clip(u)
        power = self.power(u)
        over = np.flatnonzero(np.abs(power) > self.rating)
        if len(over):
            # The idle point is inside both the box and the circle, and so is the way to it once inside the circle.
            idle = self.power(self.idle(u))
            inside = _meet_circle(idle[over], power[over], self.rating[over])
            u[self.layout.p[over]] = inside.real
            u[self.layout.q[over]] = inside.imag
        return u

    def yielding_q(self, u: Reals, settled: Indices) -> Reals:
        """Return u with each Q lowered as far as its unit's rating asks, where the P at these entries has to stay."""
        unit = self.layout.unit_of(settled)
        most_q = np.sqrt(np.maximum(self.rating[unit] ** 2 - u[settled] ** 2, 0.0))
        u = u.copy()
        u[self.layout.q[unit]] = np.clip(u[self.layout.q[unit]], -most_q, most_q)
        return u

    def _clip(self, u: Reals) -> Reals:
        u = np.clip(u, self.lower, self.upper)
        u[self._tied_q] = self.tan_phi[self.tied] * u[self._tied_p]
        return self.on_curves(u)


def _meet_circle(inside: Complexes, outside: Complexes, radius: Reals) -> Complexes:
    """Where the line between two points meets the circle: the root t > 0 of |inside + t way|^2 = radius^2."""
    way = outside - inside
    a = np.maximum(np.abs(way) ** 2, _TINY)
    b = (inside * way.conj()).real
    c = np.maximum(radius**2 - np.abs(inside) ** 2, 0.0)
    return inside + way * (np.sqrt(b**2 + a * c) - b) / a
