"""The forcing of a case, and the iteration f <- f(x0 + G f) that finds its power flow.

A port that is fed the power a + e + b |w| + c |w|^2 has the forcing

    f = (a + e) / w + b |w| / w + c conj(w) + s^ (w - 2) - e.

At a slack it is 2 (|V| / |V^| - 1), and at any other held voltage |V|^2 / |V^|^2 - 1 - |w - 1|^2.
"""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Complexes, Indices, Mask, Reals
from .response import Response

# How far the last iteration may move a voltage, in pu.
ROUGH = 1e-6  # this decides every limit but one that is all but reached
FINE = 1e-12

_NOISE_PU = 1e-10  # rounding can end the progress at anything below this
_SLOWEST_RATIO = 0.8  # of a change to the one before it. Beyond it, the case's own Jacobian is needed
_FREE_ITERATIONS = 3  # the first changes need not shrink
_MAX_ITERATIONS = 100
_WORTH_DROPPING = 0.25  # the share of finished rows at which copying the others pays


@dataclass(frozen=True, eq=False)
class Injections:
    """What is fed in at the response's ports, in a row for each power flow."""

    power: Complexes  # a, with the anchor's exchange
    current: Complexes | None  # b
    impedance: Complexes | None  # c
    held: Reals  # the constant part of the forcing at each held voltage

    def take(self, rows: Indices | Mask) -> "Injections":
        return Injections(
            self.power[rows],
            None if self.current is None else self.current[rows],
            None if self.impedance is None else self.impedance[rows],
            self.held[rows],
        )


def forcing_at(response: Response, injections: Injections, state: Complexes) -> Complexes:
    """f(x), for each row."""
    held = response.held
    w = response.voltages(state)
    forcing = np.empty_like(state)
    at_ports = response.voltages(forcing)
    np.divide(injections.power, w, out=at_ports)
    at_ports += response.fed * (w - 2)
    at_ports[:, :held] += response.exchanges(state) * (1 / w[:, :held] - 1)
    if injections.current is not None:
        at_ports += injections.current * np.abs(w) / w
    if injections.impedance is not None:
        at_ports += injections.impedance * w.conj()

    at_held = response.exchanges(forcing)
    at_held[:] = injections.held
    at_held[:, response.slacks :] -= np.abs(w[:, response.slacks : held] - 1) ** 2
    return forcing


def solve_forcing(
    response: Response,
    injections: Injections,
    accuracy: float,
    start: Complexes | None = None,
    offset: Complexes | None = None,
) -> Complexes:
    """The forcing at each row's power flow, or NaN where none is found. `offset` has an x0 for each row."""
    shape = (len(injections.power), len(response.state.offset))
    solved = np.full(shape, np.nan, complex)
    rows = np.arange(len(solved))
    last_change = np.full(len(rows), np.inf)
    with np.errstate(all="ignore"):  # an iteration that diverges may overflow before it is stopped
        forcing = start
        if forcing is None:
            forcing = forcing_at(response, injections, np.tile(response.state.offset, (len(rows), 1)))
        for iteration in range(_MAX_ITERATIONS):
            state = response.state.times(forcing)
            state += response.state.offset if offset is None else offset
            last_forcing = forcing
            forcing = forcing_at(response, injections, state)
            change = np.abs((forcing - last_forcing).view(float)) @ response.reach

            shrinks = change < _SLOWEST_RATIO * last_change
            settled = (change < accuracy) | ((change < _NOISE_PU) & ~shrinks)
            going = ~settled & (shrinks | (iteration < _FREE_ITERATIONS))
            last_change = change
            if going.sum() > (1 - _WORTH_DROPPING) * len(going):
                continue
            solved[rows[settled]] = forcing[settled]
            if not going.any():
                break
            rows = rows[going]
            forcing = forcing[going]
            last_change = change[going]
            injections = injections.take(going)
            offset = None if offset is None else offset[going]
    return solved
