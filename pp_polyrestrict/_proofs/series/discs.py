"""Discs that hold a solution of each of many power flows, for every uncertain demand."""

from dataclasses import dataclass

import numpy as np

from ..._equations.series.forcing import Injections, forcing_at
from ..._equations.series.response import Response
from ..._model.arrays import Complexes, Mask, Reals
from .contraction import forcing_radius, surroundings


@dataclass(frozen=True, eq=False)
class Discs:
    """Each row is one power flow. Its radii are NaN unless a solution is proved."""

    found: Mask
    state: Complexes
    forcing_radius: Reals  # h. The state lies within |G| h of its centre
    phasors: Complexes
    phasor_radius: Reals
    measured: Reals  # the response's entries of y
    measured_radius: Reals


def enclose(response: Response, injections: Injections, forcing: Complexes, uncertain: Complexes | None) -> Discs:
    """The discs around the states of this forcing, which need not be solutions.

    `uncertain` is how far the real and the imaginary part of each power may lie from that of the injections.
    """
    with np.errstate(all="ignore"):  # a row that fails turns to NaN
        state = response.state(forcing)
        spread = 0.0 if uncertain is None else np.abs(uncertain)
        around = surroundings(
            response,
            state,
            injections.power,
            power_spread=spread,
            current=None if injections.current is None else np.abs(injections.current),
            impedance=None if injections.impedance is None else np.abs(injections.impedance),
        )
        # (S4) The residual, with what the uncertain demand adds to the forcing.
        residual = np.abs(forcing_at(response, injections, state) - forcing)
        if uncertain is not None:
            response.voltages(residual)[:] += spread / around.vm
        h = forcing_radius(response, around, residual)

        phasors = response.phasors(forcing)
        radius = h @ response.phasors.modulus
        size = np.where(response.is_squared, np.abs(phasors), 1.0)
        along = size * radius
        if uncertain is not None:
            along = np.minimum(along, _along_phasors(response, state, phasors, h, uncertain))
        measured_radius = square_radius(response, along, radius)
    found = np.asarray(np.isfinite(h).all(axis=1))
    return Discs(found, state, h, phasors, radius, response.measured(phasors), measured_radius)


def square_radius(response: Response, along: Reals, radius: Reals) -> Reals:
    """(S5) |M + m|^2 lies within 2 along + radius^2 of |M|^2, if |Re(conj(M) m)| <= along and |m| <= radius.

    An entry that is a real part lies within `along` of its centre, with 1 in the place of M.
    """
    return np.where(response.is_squared, 2 * along + radius**2, along)


def _along_phasors(response: Response, state: Complexes, phasors: Complexes, h: Reals, uncertain: Complexes) -> Reals:
    """(S6) A tighter |Re(conj(M) m)|, which takes the range of P and Q as the rectangle that it is.

    A change da in the power adds da / w = da + da (1 - w) / w to the forcing. Only the second term stays in h.
    """
    w = response.voltages(state)
    rest = h.copy()
    response.voltages(rest)[:] += np.abs(uncertain) * (np.abs(1 - w) - 1) / np.abs(w)
    on_ports = response.phasors.abs_matrix[: 2 * len(response.ports)]
    rectangle = (uncertain.view(float) @ on_ports).view(complex)
    direction = np.where(response.is_squared, phasors, 1.0)
    of_rectangle = np.abs(direction.real) * rectangle.real + np.abs(direction.imag) * rectangle.imag
    return of_rectangle + np.abs(direction) * (rest @ response.phasors.modulus)
