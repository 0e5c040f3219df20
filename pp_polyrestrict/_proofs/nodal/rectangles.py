"""Bounds on the real and the imaginary part of an expansion's error, which are often far below that on its modulus.

Most of the error is an active power, while a voltage behind a transformer follows the reactive power. A *rectangle* is
an array whose first axis has the bounds on |Re z| and |Im z|. The inequalities (R1) to (R4) are in
docs/method-ranges.md. Each step takes true bounds to true bounds, starting from the expansion's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Reals
from .expansion import Expansion

# These only trade time for tightness.
_STEPS = 2
_MOST_FORCINGS = 600  # the work is four times that for the moduli, and grows with the square of this


class _Changes(NamedTuple):
    """Rectangles around d and xi at each port, or around their slopes by each entry of t."""

    d: Reals
    xi: Reals


def around(z: Complexes) -> Reals:
    return np.abs([z.real, z.imag])


def product(a: Reals, b: Reals) -> Reals:
    """(R1) The rectangle around the product of two numbers, from theirs."""
    return np.array([a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def weighted(weights: Complexes, rectangles: Reals) -> Reals:
    """(R1) A bound on |Re(weights z)|, for each row of weights."""
    return np.abs(weights.real) @ rectangles[0] + np.abs(weights.imag) @ rectangles[1]


@dataclass(frozen=True, eq=False)
class Rectangles:
    """For the solutions that an expansion encloses. Every rectangle here has a last axis, of length 1 or for t."""

    expansion: Expansion

    @classmethod
    def of(cls, expansion: Expansion) -> "Rectangles | None":
        """None unless the forcing is -xi d / (1 + d) at each port and -|d|^2 at each held voltage, and no more."""
        response = expansion.response
        is_plain = not (response.ports.current.any() or response.box.problem.has_controllers)
        return cls(expansion) if is_plain and response.ports.forcings <= _MOST_FORCINGS else None

    @cached_property
    def error(self) -> Reals:
        """(R3) Around f + (X t)(D t), by forcing."""
        error = self._forcing(self._changes) - self._second_order
        return np.minimum(error[..., 0], self.expansion.error)

    @cached_property
    def slope_error(self) -> Reals:
        """(R4) Around its derivative by each entry of t. The expansion must have a `slope_error`."""
        by_moduli = self.expansion.slope_error
        assert by_moduli is not None
        d, xi = self._changes
        m = self._modulus(d)
        # 1 / (1 + d)^2 = 1 - 2 d + d^2 (3 + 2 d) / (1 + d)^2
        factor = 2 * d + m**2 * (3 + 2 * m) / (1 - m) ** 2
        factor[0] += 1
        per_d = product(xi, factor)
        per_xi = self._ratio(d)

        second_order = self._slopes(self._linear.d, self._linear.xi, self._linear.d, self._per_t)
        error = np.array([by_moduli, by_moduli])
        for _ in range(_STEPS):
            slopes = self._within(self._per_t, self._response_to(second_order + error))
            error = np.minimum(error, self._slopes(per_xi, per_d, d, slopes) - second_order)
        return error

    @cached_property
    def _per_t(self) -> _Changes:
        ports = len(self.expansion.response.port_numbers)
        return _Changes(around(self.expansion.D[:ports]), around(self.expansion.X[:ports]))

    @cached_property
    def _linear(self) -> _Changes:
        """Around D t and X t."""
        return _Changes(*(per_t.sum(axis=2, keepdims=True) for per_t in self._per_t))

    @cached_property
    def _second_order(self) -> Reals:
        """Around (X t)(D t)."""
        d, xi = self._linear
        return self._with_held(product(xi, d), d**2)

    @cached_property
    def _changes(self) -> _Changes:
        """Around the true d and xi."""
        residual = self.expansion.response.residual
        from_mismatch = np.append(residual.d, residual.exchange)[:, None]
        forcing = self._second_order + self.expansion.error[:, None]
        for _ in range(_STEPS):
            changes = self._within(self._linear, self._response_to(forcing) + from_mismatch)
            forcing = np.minimum(forcing, self._forcing(changes))
        return changes

    @cached_property
    def _gain(self) -> Reals:
        """(R2) a f + b conj(f) = (a + b) Re f + i (a - b) Im f."""
        a, b = self.expansion.response.port_adjoint()
        to_real = a + b
        to_imaginary = a - b
        return np.abs(np.block([[to_real.real, to_imaginary.imag], [to_real.imag, to_imaginary.real]]))

    def _response_to(self, forcing: Reals) -> Reals:
        """(R2) Around the response of each d and then of each exchange."""
        return (self._gain @ np.concatenate(forcing)).reshape(forcing.shape)

    def _within(self, linear: _Changes, response: Reals) -> _Changes:
        """(R2) Around a first order plus that response. As in (F1), xi changes by the exchange less s^ d."""
        ports = self.expansion.response.ports
        d = response[:, : len(ports.fed)]
        xi = linear.xi + product(around(ports.fed)[..., None], d)
        xi[:, ports.held] += response[:, len(ports.fed) :]
        return _Changes(linear.d + d, xi)

    def _modulus(self, d: Reals) -> Reals:
        return np.minimum(np.hypot(*d), self.expansion.most.d[:, None])

    def _ratio(self, d: Reals) -> Reals:
        """(R3) Around d / (1 + d) = d - d^2 + d^3 / (1 + d)."""
        m = self._modulus(d)
        square = np.array([d.max(axis=0) ** 2, 2 * d[0] * d[1]])
        return d + square + m**3 / (1 - m)

    def _forcing(self, changes: _Changes) -> Reals:
        """(R3) Around f."""
        return self._with_held(product(changes.xi, self._ratio(changes.d)), changes.d**2)

    def _slopes(self, per_xi: Reals, per_d: Reals, d: Reals, slopes: _Changes) -> Reals:
        """(R4) The product rule: per_xi xi' + per_d d' at each port, and 2 Re(conj(d) d') at each held voltage."""
        return self._with_held(product(per_xi, slopes.xi) + product(per_d, slopes.d), 2 * d * slopes.d)

    def _with_held(self, at_ports: Reals, terms: Reals) -> Reals:
        """The forcing of a held voltage is real. It is the sum of a term in Re d and one in Im d at its port."""
        total = terms[:, self.expansion.response.ports.held].sum(axis=0)
        return np.concatenate([at_ports, [total, np.zeros_like(total)]], axis=1)
