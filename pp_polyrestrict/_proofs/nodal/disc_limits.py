"""The limits over the discs. A row may be anything that is linear in y.

The inequalities (D3) and (D4) are in docs/method-nodal.md.
"""

import numpy as np

from ..._equations.nodal.jacobian import Adjoint
from ..._model.arrays import Complexes, Indices, Mask, Reals, take
from ..._model.limits import TOLERANCE
from .batches import batches
from .discs import Discs
from .interval import Interval, highest_value

# A row gets the second bound if it is this near to its own bound, and its range is more than rounding.
_NEAR = 1e-3
_LEAST_RANGE = 1e-3 * TOLERANCE


def excess_over(discs: Discs) -> Reals:
    """A bound on each limit row less its own bound, for the solutions in the discs.

    A radius times the admittance of a short line says nothing of its current. So a row that the radii alone do not
    clear gets a second bound, from the adjoint of its quantities.
    """
    anchor = discs.anchor
    circuit = anchor.jacobian.circuit
    limits = anchor.problem.limits
    middle = (circuit.phasors(*anchor.state) + circuit.readout @ discs.centre)[: anchor.problem.quantities.measured]
    y = _interval_by_radii(discs, middle)
    excess = highest_value(limits.C, y) - limits.bound

    open_rows = np.flatnonzero((excess > -_NEAR) & (limits.abs_C @ (y.high - y.low) > _LEAST_RANGE))
    if not len(open_rows):
        return excess
    entries = np.unique(take(limits.C, open_rows).indices)
    entries = entries[entries < len(middle)]
    for batch in batches(len(entries), circuit.size):
        own = entries[batch]
        narrower = _interval_by_adjoint(discs, own, middle[own])
        y.low[own] = np.maximum(y.low[own], narrower.low)
        y.high[own] = np.minimum(y.high[own], narrower.high)
    return highest_value(limits.C, y) - limits.bound


def _interval_by_radii(discs: Discs, middle: Complexes) -> Interval:
    """(D3) A phasor m . z lies within |m| . radius of its middle. This gives an interval for all of y."""
    circuit = discs.anchor.jacobian.circuit
    squared = circuit.is_squared(np.arange(len(middle)))
    measured = _interval(middle, squared, along=(circuit.abs_readout @ discs.radius)[: len(middle)], across=0.0)
    u = discs.anchor.u
    u_spread = 0.0 if discs.directions is None else discs.directions.setpoint_spread
    return Interval(np.append(measured.low, u - u_spread), np.append(measured.high, u + u_spread))


def _interval_by_adjoint(discs: Discs, entries: Indices, middle: Complexes) -> Interval:
    """The interval of these entries of y, from (D4) along each phasor and across it."""
    jacobian = discs.anchor.jacobian
    circuit = jacobian.circuit
    squared = circuit.is_squared(entries)
    to_real_axis = np.where(squared, np.exp(-1j * np.angle(middle)), 1.0)
    adjoint = jacobian.adjoint(take(circuit.readout, entries).toarray().T * to_real_axis)
    along = _real_part_bound(discs, adjoint, 1.0)
    across = _real_part_bound(discs, adjoint, -1j)
    return _interval(middle, squared, along, across)


def _real_part_bound(discs: Discs, adjoint: Adjoint, factor: complex) -> Reals:
    """(D4) |Re(w . (f + F t))| <= |w| . h + |Re(w F)| 1, for the adjoint w of `factor` times a phasor.

    F t is the power that t feeds in, and what it asks of the held voltages.
    """
    per_power = factor * adjoint.on_power + (factor * adjoint.on_conjugate).conj()
    per_held = (factor * adjoint.on_held).real
    bound = discs.port_forcing @ np.abs(per_power)
    bound += discs.held_forcing @ np.abs(per_held)
    if discs.directions is not None:
        per_t = (discs.directions.demand.T @ per_power[: discs.directions.demand.shape[0]]).real
        per_t -= discs.directions.held.T @ (per_held.T * discs.anchor.jacobian.held_per_asked).T
        bound += np.abs(per_t).sum(axis=0)
    return bound


def _interval(middle: Complexes, squared: Mask, along: Reals, across: Reals | float) -> Interval:
    """The interval of each phasor's entry of y, if the phasor moves so far along itself and so far across."""
    size = np.abs(middle)
    least_square = np.maximum(size - along, 0.0) ** 2
    most_square = (size + along) ** 2 + across**2
    low = np.where(squared, least_square, middle.real - along)
    high = np.where(squared, most_square, middle.real + along)
    return Interval(low, high)
