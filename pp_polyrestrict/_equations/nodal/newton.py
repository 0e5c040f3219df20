"""The power flow on the admittance matrix: Newton's method, which keeps a Jacobian for as long as that serves."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Reals
from .equations import Equations, State, is_controlled
from .jacobian import Jacobian
from .settling import settle

_MAX_ITERATIONS = 60
_MAX_JACOBIANS = 15  # where Newton's method converges at all, it takes fewer than ten

# Sizes of a correction, which is the largest change in a voltage that one iteration makes.
_CONVERGED_PU = 1e-13
_NOISE_PU = 1e-9  # beside short lines, rounding can end the progress at anything below this
_DIVERGED_PU = 10.0
_OLD_JACOBIAN_PU = 0.1  # an old Jacobian serves only for corrections up to this

# Ratios of a correction to the one before it.
_OLD_JACOBIAN_RATIO = 0.3  # above this, a new Jacobian costs less than the iterations that it saves
_STALLED_RATIO = 0.5

# The chord method converges only linearly, so it may be slower and stops a little sooner.
_CHORD_CONVERGED_PU = 1e-12
_CHORD_NOISE_PU = 1e-10
_CHORD_STALLED_RATIO = 0.8


def newton(equations: Equations, start: State, jacobian: Jacobian | None = None) -> State | None:
    """The solution that is found from this start, or None. A Jacobian from nearby is used while it serves."""
    with np.errstate(all="ignore"):  # an iteration that diverges may overflow before it is stopped
        return settle(equations, start) if is_controlled(equations.problem) else _newton(equations, start, jacobian)


def chord_method(equations: Equations, start: State, jacobian: Jacobian) -> State:
    """One solution for each column of the equations, all from one start and with one Jacobian. NaN where none is."""
    with np.errstate(all="ignore"):
        return _chord_method(equations, start, jacobian)


def _newton(equations: Equations, start: State, jacobian: Jacobian | None) -> State | None:
    circuit = equations.circuit
    V = equations.with_held_magnitudes(start.V.copy())
    V[circuit.slack_node] = equations.slack_voltage
    state = State(V, start.exchange)
    last_size = np.inf
    jacobians = 0
    for _ in range(_MAX_ITERATIONS):
        is_old = jacobian is not None
        if jacobian is None:
            jacobian = equations.search_jacobian(state)
            jacobians += 1
        if jacobian.is_singular:
            return None
        correction = jacobian.solve(equations.mismatch(state))
        size = np.abs(correction[circuit.unknowns.voltage]).max()
        if is_old and size > min(max(_OLD_JACOBIAN_RATIO * last_size, _NOISE_PU), _OLD_JACOBIAN_PU):
            jacobian = None
            continue
        if not size < _DIVERGED_PU or jacobians > _MAX_JACOBIANS:
            return None
        state = equations.corrected(state, correction)
        if size < _CONVERGED_PU or _STALLED_RATIO * last_size <= size < _NOISE_PU:
            return state
        last_size = size
    return None


def _chord_method(equations: Equations, start: State, jacobian: Jacobian) -> State:
    circuit = equations.circuit
    count = equations.drawn.shape[1]
    V = equations.with_held_magnitudes(start.V[:, None].repeat(count, axis=1))
    exchange = start.exchange[:, None].repeat(count, axis=1)
    taps = start.taps[:, None].repeat(count, axis=1)
    converged = np.zeros(count, bool)
    active = np.arange(count)
    last_size = np.full(count, np.inf)
    for _ in range(_MAX_ITERATIONS):
        own = replace(equations, u=equations.u[:, active], drawn=equations.drawn[:, active])
        state = State(V[:, active], exchange[:, active], taps[:, active])
        correction = jacobian.solve(own.mismatch(state), _restlessness(own, state, jacobian))
        V[:, active], exchange[:, active], taps[:, active] = own.corrected(state, correction)

        size = np.abs(correction[circuit.unknowns.voltage]).max(axis=0)
        shrinks = size < _CHORD_STALLED_RATIO * last_size
        converged[active] = (size < _CHORD_CONVERGED_PU) | ((size < _CHORD_NOISE_PU) & ~shrinks)
        goes_on = shrinks & ~converged[active]
        active = active[goes_on]
        last_size = size[goes_on]
        if not len(active):
            break
    return State(*(np.where(converged, part, np.nan) for part in (V, exchange, taps)))


def _restlessness(equations: Equations, state: State, jacobian: Jacobian) -> Reals | None:
    """The `held` for the Jacobian's mode that takes each actuator towards its rest, whichever mode that is in."""
    if not is_controlled(equations.problem):
        return None
    actuators = equations.actuators
    k = (actuators.sign * jacobian.stiffness)[:, None]
    values = state.actuators
    move = actuators.clip(values - k * equations.voltage_error(state)) - values
    return np.where(jacobian.holds[:, None], move / k, move)
