"""The search for a schedule: sequential convex programs over all time steps at once.

Among hundreds of time steps some limit is always misjudged, so shortening each step until all of them hold would keep
the steps tiny. A step may therefore pass limits. It is judged by the Lagrangian, and the next one aims inside each
limit by a share of the last error. Only the points that are proved feasible count as iterates.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._model.horizon import Horizon
from .._proofs import estimated_excess
from .descent import room_at
from .horizon_state import LEAST_MARGIN, State, corrected, restored
from .program.energy import propose_without_waste
from .restoration import violation
from .run import Budget, Iterate, Run, StopReason
from .sensitivity import cost_sizes, lagrangian
from .start import NoFeasiblePoint

_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e6
_INSIDE = 0.3  # the share of its last error by which a step aims inside a limit


def optimise_horizon(
    horizon: Horizon,
    starts: Iterator[Point],
    budget: Budget,
    tolerance: float,
    report: Callable[[Iterate | None], None],
) -> Run:
    """From a power flow of the horizon's problem to a local optimum. Raises NoFeasiblePoint.

    The next of the `starts` is only asked for if the program at the last has no point within the limits.
    After each step, `report` gets the best iterate so far.
    """
    state = State.at(horizon, next(starts))
    best, reason = _recorded(None, state), None if len(horizon.problem.units.free) else StopReason.NOTHING_TO_CONTROL
    while reason is None and (best is None or (reason := budget.spent()) is None):
        budget.iterations -= 1
        state, reason = _step(state, tolerance)
        if best is None and budget.iterations <= 0:
            reason = StopReason.MAX_ITERATIONS
        elif reason is StopReason.STALLED and not state.feasible:
            start = next(starts, None) if best is None else None
            state = restored(state) if start is None else State.at(horizon, start)
            reason = None if start is not None or state.feasible else reason
        best = _recorded(best, state)
        report(None if best is None else best.iterates[-1])
    if reason not in (StopReason.NOTHING_TO_CONTROL, StopReason.STALLED):
        state = restored(state) if best is None else corrected(state)
        best = _recorded(best, state)
    if best is None:
        raise NoFeasiblePoint(state.point, proved=False)
    return replace(best, stop_reason=reason)


def _recorded(best: Run | None, state: State) -> Run | None:
    if (best is not None and state.point.cost >= best.answer.cost) or not state.feasible:
        return best
    return Run((*(best.iterates if best else ()), Iterate.at(state.point)), state.point, StopReason.STALLED)


def _step(state: State, tolerance: float) -> tuple[State, StopReason | None]:
    """Try one step, and adapt the damping to how well it went. Also says why to stop, if there is a reason."""
    point, program, (cost_scale, now) = state.point, state.program(state.size), cost_sizes(state.point)
    if cost_scale == 0:
        return state, StopReason.CONVERGED if state.feasible else StopReason.STALLED
    objective = program.with_curvature(program.cost(cost_scale), lagrangian(point, state.prices), state.damping)
    room = state.room(_INSIDE * state.error)
    proposal, working = propose_without_waste(program, objective, room, state.working)
    if proposal is None and state.feasible:
        # With no margin, and with the directions that the point has, the program has at least that point.
        program.direction[:], room = state.present_direction, room_at(point)
        proposal, working = propose_without_waste(program, objective, room, working)
    if proposal is None and not state.feasible:
        return replace(state, working=working), StopReason.STALLED
    if proposal is None or (trial := state.towards(proposal.u, 1.0)) is None:
        return _more_damped(state)

    # These falls in the Lagrangian are what is left of the gain once the next step has corrected the error.
    prices, rise = proposal.prices.rows, estimated_excess(trial) - estimated_excess(point)
    promised, achieved = proposal.gain - prices @ proposal.rise, point.cost - trial.cost - prices @ rise
    negligible = tolerance * (now + state.gained) + 1e-9 * cost_scale
    state = replace(state, prices=proposal.prices, working=working)
    worse = achieved < min(promised - negligible, 0.0) and violation(trial) >= 0.5 * violation(point)
    if worse and state.horizon.keeps_energy(point.u):
        return _more_damped(state)
    gained = max(state.gained + point.cost - trial.cost, 0.0)
    state = replace(state.moved(trial), direction=program.direction, error=np.abs(rise - proposal.rise), gained=gained)
    cost_of_margins = prices @ np.maximum(-estimated_excess(trial) - 2 * LEAST_MARGIN, 0.0)
    if max(abs(promised), cost_of_margins) <= negligible and state.feasible:
        return state, StopReason.CONVERGED
    # With no gain left to make there is only the error to remove, and it shrinks with the step.
    success = achieved / promised if abs(promised) > negligible else 0.0
    damping = max(state.damping * (0.25 if success > 0.7 else 1.0 if success > 0.25 else 5.0), _LEAST_DAMPING)
    return replace(state, damping=damping), StopReason.STALLED if damping > _MOST_DAMPING else None


def _more_damped(state: State) -> tuple[State, StopReason | None]:
    harder = replace(state, damping=10 * state.damping, error=state.error / 10)
    return harder, StopReason.STALLED if state.damping > _MOST_DAMPING else None
