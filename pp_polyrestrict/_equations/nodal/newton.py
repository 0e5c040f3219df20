"""The power flow on the admittance matrix: Newton's method, which keeps a Jacobian for as long as that serves."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Complexes, Reals
from .circuit import Circuit
from .equations import Equations, State
from .jacobian import Jacobian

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
        return _newton(equations, start, jacobian)


def chord_method(equations: Equations, start: State, jacobian: Jacobian) -> State:
    """One solution for each column of the equations, all from one start and with one Jacobian. NaN where none is."""
    with np.errstate(all="ignore"):
        return _chord_method(equations, start, jacobian)


def _newton(equations: Equations, start: State, jacobian: Jacobian | None) -> State | None:
    circuit = equations.circuit
    V = _with_held_magnitudes(circuit, start.V.copy(), equations.held_vm)
    V[circuit.slack_node] = equations.slack_voltage
    state = State(V, start.exchange)
    last_size = np.inf
    jacobians = 0
    for _ in range(_MAX_ITERATIONS):
        is_old = jacobian is not None
        if jacobian is None:
            jacobian = _search_jacobian(equations, state)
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
        state = _apply(equations, state, correction)
        if size < _CONVERGED_PU or _STALLED_RATIO * last_size <= size < _NOISE_PU:
            return state
        last_size = size
    return None


def _chord_method(equations: Equations, start: State, jacobian: Jacobian) -> State:
    circuit = equations.circuit
    count = equations.drawn.shape[1]
    V = _with_held_magnitudes(circuit, np.repeat(start.V[:, None], count, axis=1), equations.held_vm)
    exchange = np.repeat(start.exchange[:, None], count, axis=1)
    converged = np.zeros(count, bool)
    active = np.arange(count)
    last_size = np.full(count, np.inf)
    for _ in range(_MAX_ITERATIONS):
        own = replace(equations, u=equations.u[:, active], drawn=equations.drawn[:, active])
        state = State(V[:, active], exchange[:, active])
        correction = jacobian.solve(own.mismatch(state))
        V[:, active], exchange[:, active] = _apply(own, state, correction)

        size = np.abs(correction[circuit.unknowns.voltage]).max(axis=0)
        shrinks = size < _CHORD_STALLED_RATIO * last_size
        converged[active] = (size < _CHORD_CONVERGED_PU) | ((size < _CHORD_NOISE_PU) & ~shrinks)
        goes_on = shrinks & ~converged[active]
        active = active[goes_on]
        last_size = size[goes_on]
        if not len(active):
            break
    return State(np.where(converged, V, np.nan), np.where(converged, exchange, np.nan))


def _search_jacobian(equations: Equations, state: State) -> Jacobian:
    """On a balanced net this has the power that the network takes, in place of that which is fed in.

    The two agree at a solution. It makes the method the polar one, which finds its way from further off.
    """
    problem = equations.problem
    if problem.network.phases is not None:
        return equations.jacobian(state)
    V = state.V
    taken = V * (problem.network.admittance @ V).conj() + problem.demand.impedance * np.abs(V) ** 2
    return Jacobian(equations.circuit, V, taken, problem.demand)


def _apply(equations: Equations, state: State, correction: Complexes) -> State:
    """Magnitudes and angles take the correction apart, which copes better with a large turn than a straight line.

    The other two sequences have no angle to speak of, so they simply add it.
    """
    circuit = equations.circuit
    buses = len(circuit.network)
    V = state.V.copy()
    d = correction[:buses] / V[:buses]
    V[:buses] *= (1 + d.real) * np.exp(1j * d.imag)
    V[buses:] += correction[buses : circuit.nodes]
    V = _with_held_magnitudes(circuit, V, equations.held_vm)
    return State(V, state.exchange + circuit.exchange(correction))


def _with_held_magnitudes(circuit: Circuit, V: Complexes, held_vm: Reals) -> Complexes:
    """V, with each held voltage scaled in place to its magnitude."""
    V[circuit.held_node] *= held_vm / np.abs(V[circuit.held_node])
    return V
