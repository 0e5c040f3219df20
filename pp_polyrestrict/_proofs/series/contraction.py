"""The step that the proof of a case and that of a group share.

Let a forcing f* give the state x*, and let r bound |f(x*) - f*|. If r, plus the change in f over the discs of radius
|G| h, is at most h, the map f -> f(x0 + G f) sends the set |f - f*| <= h into itself. By Brouwer's theorem that set
holds a solution.
"""

from dataclasses import dataclass

import numpy as np

from ..._equations.series.response import Response
from ..._model.arrays import Array, Complexes, Reals

_INFLATION = 1.1  # of each try beyond what the last one needed
_MAX_ROUNDS = 25  # a row takes about five. One that takes more is about to fail
_HEAD_START = 0.5  # of the change, which goes on growing with h


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The moduli that bound the slope of the forcing, around one state in each row. Arrays are by port."""

    vm: Reals  # |w|
    deviation: Reals  # |w - 1|, at the held ports alone
    power: Reals  # |a + e|
    slope: Reals  # |s^ - (a + e) / w^2|
    voltage_spread: Reals | float  # how far the w that is meant may lie from this one
    power_spread: Reals | float  # likewise a + e
    current: Reals | None  # the largest |b|
    impedance: Reals | None  # the largest |c|


def surroundings(
    response: Response,
    state: Complexes,
    power: Complexes,
    *,
    voltage_spread: Reals | float = 0.0,
    power_spread: Reals | float = 0.0,
    current: Reals | None = None,
    impedance: Reals | None = None,
) -> Surroundings:
    """Those of this state, where the ports are fed the constant power a."""
    w = response.voltages(state)
    total = total_power(response, power, state)
    slope = np.abs(response.fed - total / (w * w))
    deviation = np.abs(w[:, : response.held] - 1)
    return Surroundings(np.abs(w), deviation, np.abs(total), slope, voltage_spread, power_spread, current, impedance)


def total_power(response: Response, power: Array, state: Array) -> Array:
    """a + e. Given the radii of both, it is the radius of their sum."""
    total = power.copy()
    total[:, : response.held] += response.exchanges(state)
    return total


def forcing_change(response: Response, around: Surroundings, radius: Reals) -> Reals:
    """(S1) and (S2): how far the forcing changes, when a state in the surroundings moves by at most `radius`."""
    held = response.held
    move = response.voltages(radius)
    distance = around.voltage_spread + move
    least_vm = around.vm - distance
    least_vm[least_vm <= 0] = np.nan

    slope = around.slope + (around.power + around.power_spread) / least_vm**2 - around.power / around.vm**2
    if around.current is not None:
        slope += around.current / least_vm
    if around.impedance is not None:
        slope += around.impedance
    at_ports = slope * move
    deviation = around.deviation + distance[:, :held]
    at_ports[:, :held] += response.exchanges(radius) * deviation / least_vm[:, :held]

    at_held = 2 * deviation * move[:, :held]
    at_held[:, : response.slacks] = 0.0
    return np.hstack([at_ports, at_held])


def forcing_radius(response: Response, around: Surroundings, residual: Reals) -> Reals:
    """(S3) An h with residual + forcing_change(|G| h) <= h. A row for which none is found is NaN."""
    found = np.full_like(residual, np.nan)
    is_open = np.isfinite(residual).all(axis=1)
    h = residual
    for _ in range(_MAX_ROUNDS):
        change = forcing_change(response, around, h @ response.state.modulus)
        needed = residual + change
        closes = is_open & (needed <= h).all(axis=1)
        found[closes] = needed[closes]  # the solution is an image of the map, so it lies within the smaller radius
        is_open &= ~closes & np.isfinite(needed).all(axis=1)
        if not is_open.any():
            break
        h = _INFLATION * needed + _HEAD_START * change
    return found
