"""The solutions over a box of powers, to second order around its middle, and a bound on all that lies beyond.

To first order, d = D t and xi = X t. If every forcing with |f| <= h leads to another with |f| < h, Brouwer's theorem
gives a solution for every t. Its forcing is -(X t)(D t), give or take an error of third order. The inequalities (E1) to
(E5) are in docs/method-ranges.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Reals
from .forcing import Moduli, inflate
from .response import Response

_MAX_ROUNDS = 200  # a round is one dense product, and the widest boxes converge slowly

# How far another power flow's own rounding may put it outside the enclosure.
_D_ROUNDING = 1e-11
_XI_ROUNDING = 1e-9  # beside the largest power


@dataclass(frozen=True, eq=False)
class Expansion:
    """For every t there is a solution whose forcing f has |f| < h and |f + (X t)(D t)| <= error."""

    response: Response
    X: Complexes  # like D and h, with a row for each forcing. At a held voltage it is the conjugate of D
    D: Complexes
    h: Reals
    most: Moduli  # over all those solutions

    @cached_property
    def error(self) -> Reals:
        """(E2) |f + (X t)(D t)| <= h - (|X| 1)(|D| 1)."""
        return self.h - np.abs(self.X).sum(axis=1) * np.abs(self.D).sum(axis=1)

    @cached_property
    def phasor_error(self) -> Reals:
        """(E3) Each phasor lies within gain h + residual of its first order."""
        return self.response.gain.phasors @ self.h + self.response.residual.phasors

    @cached_property
    def slope_error(self) -> Reals | None:
        """(E4) A bound on the derivative of f + (X t)(D t) by each entry of t.

        None unless the map of the forcings is a contraction. If it is, the solution is unique, and smooth in t.
        """
        ports = self.response.ports
        gain = self.response.gain
        count = len(ports.fed)
        abs_X = np.abs(self.X)
        abs_D = np.abs(self.D)

        # The slopes S of f by t have S <= direct + feedback S.
        feedback = ports.slope_bound(self.most, gain.d, ports.xi_radius(gain.d, gain.exchange))
        direct = ports.slope_bound(self.most, abs_D[:count], abs_X[:count])
        slopes = solve_contraction(feedback, direct, self.h)
        if slopes is None:
            return None
        second_order = abs_X * abs_D.sum(axis=1)[:, None] + abs_D * abs_X.sum(axis=1)[:, None]
        return np.maximum(slopes - second_order, 0.0)

    def encloses(self, other: Jacobian) -> bool:
        """(E5) Whether the solution behind another Jacobian, for some t, has |d| and |xi| within their bounds.

        Its forcing is then within h, so it is one of the solutions that the expansion speaks of.
        """
        own = self.response.jacobian
        other = self.response.aligned(other)
        ports = self.response.port_numbers
        d = other.W[ports] / own.W[ports] - 1
        xi = other.fed[ports] - own.fed[ports] * (1 + d)
        if windings := own.circuit.windings:
            d[-2 * len(windings) :] = (other.taps - own.taps)[windings.regulator]
            xi[-2 * len(windings) :] = windings.multiplicands @ (other.extended - own.extended)
        largest_power = np.abs(own.fed).max() + self.most.xi.max()
        d_is_within = np.abs(d) <= self.most.d + _D_ROUNDING
        xi_is_within = np.abs(xi) <= self.most.xi + _XI_ROUNDING * largest_power
        return bool(d_is_within.all() and xi_is_within.all())


def expand(response: Response) -> Expansion | None:
    """(E1) The expansion with an h that the forcing stays below, by (F1) to (F3). None if no such h is found."""
    assert response.box.middle.is_smooth, "equations with kinks need an opening"
    ports = response.ports
    gain = response.gain
    residual = response.residual
    D = response.first_order.d
    X = ports.linear_xi(response.power_per_t.toarray(), D, response.first_order.exchange)
    linear = Moduli(np.abs(D).sum(axis=1), np.abs(X).sum(axis=1))

    h: Reals = np.zeros(ports.forcings)
    for _ in range(_MAX_ROUNDS):
        d_radius = gain.d @ h + residual.d
        exchange_radius = gain.exchange @ h + residual.exchange
        most = ports.moduli(linear, d_radius, exchange_radius)
        if most is None:
            return None
        needed = ports.forcing_bound(most)
        if (needed < h).all():
            at_held = ports.holds[:, None] * D[ports.held]
            return Expansion(response, np.vstack([X, at_held.conj()]), np.vstack([D, at_held]), h, most)
        h = inflate(needed)
    return None


def solve_contraction(M: Reals, right: Reals, positive: Reals) -> Reals | None:
    """(I - M)^-1 right, for an M with no negative entry. None unless its spectral radius is below 1.

    That holds if some x > 0 has M x < x, and x = (I - M)^-1 positive is tried.
    """
    try:
        solution = np.linalg.solve(np.eye(len(M)) - M, np.column_stack([right, positive]))
    except np.linalg.LinAlgError:
        return None
    x = solution[:, -1]
    return solution[:, :-1] if (x > 0).all() else None
