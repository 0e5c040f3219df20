"""Bounds on the forcing, which is all that the linearised equations leave out. Both nodal proofs rest on them.

With W = W^ (1 + d), the equations are exactly the linearised ones if these are added:

    f = -xi d / (1 + d) - s_I (|1 + d| - 1 - Re d)      as a power fed in at each port,
    f = -|d|^2                                          in the equation of each held voltage.

Here xi = ds - s^ d, and s_I is the power that loads of constant current draw at the anchor. A vector of forcings has
those of the ports and then those of the held voltages. The inequalities (F1) to (F4) are in docs/method-nodal.md.

A winding's product has the forcing -xi d at a port of its own, so the same bounds hold there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array, Complexes, Indices, Mask, Reals

# A bound h approaches its fixed point from below, so it takes a small overshoot to pass it (epsilon-inflation).
_INFLATION = 1.001
_SHARE_OF_LARGEST = 1e-10  # lifts the entries that are only rounding
_FLOOR = 1e-30  # lifts those that are zero. It is about the square of rounding


class Moduli(NamedTuple):
    """Bounds on |d| and |xi| at each port."""

    d: Reals
    xi: Reals


@dataclass(frozen=True, eq=False)
class Ports:
    """The anchor's powers at some ports, which must include every port that has a forcing."""

    fed: Complexes  # s^
    current: Complexes  # s_I
    held: Indices  # the place among these ports of each held voltage
    holds: Mask  # whether each of those has its forcing. The equation of a fixed actuator is linear
    fed_at: Indices  # the place of each port at which an unknown is fed in: an exchange, or a multiplicand

    @property
    def forcings(self) -> int:
        """The number of forcings."""
        return len(self.fed) + len(self.held)

    @cached_property
    def _abs_current(self) -> Reals:
        return np.abs(self.current)

    @cached_property
    def _xi_per_d(self) -> Reals:
        return np.abs(self.fed) + self._abs_current

    def linear_xi(self, power: Array, d: Complexes, exchange: Complexes) -> Complexes:
        """xi to first order, for more `power` fed in and these changes. Several cases may stand in columns."""
        xi = power - (self.fed * d.T).T
        xi -= (self.current * d.real.T).T
        xi[self.fed_at] += exchange
        return xi

    def xi_radius(self, d_radius: Reals, exchange_radius: Reals) -> Reals:
        """(F1) `linear_xi` moves by at most (|s^| + |s_I|) times the radius of d, plus that of the exchange."""
        radius = (self._xi_per_d * d_radius.T).T
        radius[self.fed_at] += exchange_radius
        return radius

    def current_remainder(self, d: Reals) -> Reals:
        """(F2) |s_I| (|1 + d| - 1 - Re d) <= |s_I| |d|^2 / 2, since any modulus m is at most (1 + m^2) / 2."""
        return self._abs_current * d**2 / 2

    def moduli(self, linear: Moduli, d_radius: Reals, exchange_radius: Reals) -> Moduli | None:
        """The bounds within these radii of a linear solution, by (F1) and (F2). None unless |d| < 1 at every port."""
        d = linear.d + d_radius
        if not d.max() < 1:
            return None
        xi = linear.xi + self.xi_radius(d_radius, exchange_radius) + self.current_remainder(d)
        return Moduli(d, xi)

    def forcing_bound(self, most: Moduli) -> Reals:
        """(F3) |f| <= |xi| |d| / (1 - |d|) + (F2) at each port, and |f| <= |d|^2 at each held voltage."""
        of_power = most.xi * most.d / (1 - most.d)
        at_ports = of_power + self.current_remainder(most.d)
        at_held = self.holds * most.d[self.held] ** 2
        return np.concatenate([at_ports, at_held])

    def slope_bound(self, most: Moduli, d_slope: Reals, xi_slope: Reals) -> Reals:
        """(F4) A bound on the derivatives of f, from those on the derivatives of d and `linear_xi`, in columns.

        It follows from the product rule. The gradient of |1 + d| - 1 - Re d is at most |d| / (1 - |d|).
        """
        d = most.d[:, None]
        ratio = d / (1 - d)
        of_current = self._abs_current[:, None] * ratio * d_slope
        through_xi = (xi_slope + of_current) * ratio
        through_d = most.xi[:, None] * d_slope / (1 - d) ** 2
        at_ports = through_xi + through_d + of_current
        at_held = 2 * self.holds[:, None] * d[self.held] * d_slope[self.held]
        return np.vstack([at_ports, at_held])


def inflate(needed: Reals) -> Reals:
    """The next bound h to try, after the last one has led to forcings of up to `needed`."""
    return _INFLATION * needed + _SHARE_OF_LARGEST * needed.max() + _FLOOR
