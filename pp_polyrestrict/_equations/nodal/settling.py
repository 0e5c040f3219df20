"""The power flow with controllers: Newton's method on equations that have kinks.

Each step first finds the mode in which the actuators of the linearised equations are at rest, by principal pivoting.
It is then halved until it passes Deuflhard's natural monotonicity test, which keeps it from jumping to and fro across
the steep part of a curve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Mask, Reals
from .actuators import Mode
from .equations import Equations, State
from .jacobian import Jacobian

_MAX_ITERATIONS = 80
_MOST_HALVINGS = 14  # enough to land on a piece of a curve that is 1e-5 pu wide
_MOST_DAMPED_STEPS = 25  # a solution is reached in far fewer, and each is dear where there is none
_BLOCK_PIVOTS = 5  # after so many changes of all modes at once, only the first changes (Murty's rule), or it may cycle
_MOST_PIVOTS = 40

# Sizes of a correction, which is the largest change in a voltage.
_CONVERGED_PU = 1e-13
_NOISE_PU = 1e-9  # beside short lines, rounding can end the progress at anything below this
_DIVERGED_PU = 10.0

# Ratios of a correction to the one before it.
_OLD_JACOBIAN_RATIO = 0.1  # above this, a new Jacobian costs less than the iterations that it saves
_STALLED_RATIO = 0.5


class _Step(NamedTuple):
    equations: Equations  # in the step's mode
    jacobian: Jacobian
    correction: Complexes

    @property
    def voltages(self) -> Complexes:
        return self.correction[self.equations.circuit.unknowns.voltage]


def settle(equations: Equations, start: State) -> State | None:
    """The solution that is found from this start, or None. Equations that have a mode keep it."""
    may_switch = equations.mode is None
    V = start.V.copy()
    V[equations.circuit.slack_node] = equations.slack_voltage
    state = start._replace(V=V)
    equations = equations.in_mode_at(state)
    step = None
    last_size = np.inf
    damped_steps = 0
    for _ in range(_MAX_ITERATIONS):
        if step is None or (may_switch and _restless(step, state).any()):
            step = _step_to_rest(equations, state) if may_switch else _step(equations, state)
        if step is None:
            return None
        equations = step.equations
        size = np.abs(step.voltages).max()
        if not size < _DIVERGED_PU or damped_steps > _MOST_DAMPED_STEPS:
            return None
        if size < _CONVERGED_PU or _STALLED_RATIO * last_size <= size < _NOISE_PU:
            is_at_rest = not (may_switch and _restless(step, state).any())
            return equations.corrected(state, step.correction) if is_at_rest else None

        share, state, step = _damp(step, state)
        damped_steps += share < 1
        if np.abs(step.voltages).max() > _OLD_JACOBIAN_RATIO * size:
            step = None
        last_size = size if share == 1 else np.inf
    return None


def _step(equations: Equations, state: State) -> _Step | None:
    """Newton's step in the mode that the equations have. None if their Jacobian is singular."""
    jacobian = equations.search_jacobian(state)
    if jacobian.is_singular:
        return None
    return _Step(equations, jacobian, jacobian.solve(equations.mismatch(state), equations.held_mismatch(state)))


def _step_to_rest(equations: Equations, state: State) -> _Step | None:
    """The step after which, to first order, every actuator is at rest."""
    actuators = equations.actuators
    step = None
    for pivot in range(_MOST_PIVOTS):
        assert equations.mode is not None
        is_fixed, asked = equations.mode
        step = _step(equations, state)
        if step is None:
            # An actuator has no effect on its voltage, so it runs to an end.
            ends = actuators.end_towards(equations.voltage_error(state))
            changes = np.isfinite(ends) & ~is_fixed
            new = Mode(changes, ends)
        else:
            changes = _restless(step, state)
            new = _next_mode(step, state, runs_away=pivot % _BLOCK_PIVOTS >= _BLOCK_PIVOTS - 2)
            if pivot >= _BLOCK_PIVOTS:
                changes &= changes.cumsum() == 1
        if not changes.any():
            break
        mode = Mode(np.where(changes, new.is_fixed, is_fixed), np.where(changes, new.asked, asked))
        equations = replace(equations, mode=mode)
    return step


def _next_mode(step: _Step, state: State, runs_away: bool) -> Mode:
    """The mode to which each actuator would change: to the end that it passes, or from its end to its target.

    A regulator whose effect has the wrong sign finds no rest in that way. It runs away to its other end.
    """
    equations = step.equations
    assert equations.mode is not None
    values, error = _after(step, state)
    was_fixed = equations.mode.is_fixed
    ends = np.where(was_fixed, equations.actuators.end_towards(error), equations.actuators.clip(values))
    is_regulator = np.arange(len(ends)) >= len(state.exchange)
    is_fixed = ~was_fixed | (runs_away & is_regulator)
    return Mode(is_fixed, np.where(is_fixed, ends, equations.targets))


def _after(step: _Step, state: State) -> tuple[Reals, Reals]:
    """Each actuator and the error of its voltage after the step, to first order."""
    circuit = step.equations.circuit
    d = step.correction[circuit.target_node] / state.V[circuit.target_node]
    values = state.actuators + circuit.actuators(step.correction)
    return values, step.equations.voltage_error(state) + 2 * d.real


def _restless(step: _Step, state: State) -> Mask:
    assert step.equations.mode is not None
    return step.equations.actuators.is_restless(step.equations.mode, *_after(step, state))


def _damp(step: _Step, state: State) -> tuple[float, State, _Step]:
    """The share of the step that is taken, the state after it, and the step from there with the same Jacobian."""
    equations = step.equations
    circuit = equations.circuit
    length = np.linalg.norm(step.voltages)
    has_curves = bool(equations.problem.droops) and equations.current is None
    for halvings in range(_MOST_HALVINGS + 1):
        share = 0.5**halvings
        trial = equations.corrected(state, share * step.correction)
        currents = equations.mismatch(trial)
        currents[: circuit.nodes] *= (trial.V / step.jacobian.V).conj()  # the search's Jacobian is that of the powers
        after = step._replace(correction=step.jacobian.solve(currents, equations.held_mismatch(trial)))
        if not has_curves or length < _NOISE_PU or np.linalg.norm(after.voltages) < length:
            break
    return share, trial, after
