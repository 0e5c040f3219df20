"""Steps from a point that breaks limits to one that does not."""

from dataclasses import replace

import numpy as np

from .._equations.interface import Point
from .._proofs import estimated_excess, has_solution, is_feasible
from .descent import State, between, step_size
from .program.dense import step_program
from .program.step import Proposal
from .program.working_set import MARGIN, propose
from .sensitivity import cost_sizes, lagrangian

_MAX_STEPS = 60


def violation(point: Point) -> float:
    return float(np.maximum(estimated_excess(point), 0.0).sum())


def restore(state: State) -> State:
    """Step until the limits hold, or end at the least-violating point found.

    The steps also aim at a low cost, for as long as that gets nearer to the limits.
    """
    aim_at_cost, damping = True, 0.03
    for _ in range(_MAX_STEPS if len(state.point.problem.units.free) else 0):
        point, before = state.point, violation(state.point)
        if is_feasible(point) or not 0 < before < np.inf:
            break
        program, limits = step_program(point, step_size(before), state.prices), point.problem.limits
        # The model's error goes with the square of the step, so aiming inside by a share of the excess covers it.
        excess = np.maximum(estimated_excess(point), 0.0)
        inside = 10 * MARGIN + 0.02 * excess + np.minimum(excess.max() ** 2, 0.02 * excess.max())
        room = -estimated_excess(point) - np.minimum(inside, limits.half_width / 2)
        found = None
        if aim_at_cost and (cost_scale := cost_sizes(point)[0]):
            objective = program.with_curvature(program.cost(cost_scale), lagrangian(point, state.prices), state.damping)
            proposal, working = propose(program, objective, room, state.working, overshoot=0.03)
            found = _less_violating(point, proposal, [1.0], 0.5 * before)
        if found is None:
            aim_at_cost, weights = False, limits.transposed @ (excess > 0).astype(float)
            objective = program.with_curvature(program.violation(before), weights, damping)
            room = -estimated_excess(point) - np.minimum(10 * MARGIN, limits.half_width / 2)
            proposal, working = propose(program, objective, room, state.working)
            found = _less_violating(point, proposal, (0.5 ** np.arange(12)).tolist(), before)
            whole = found is not None and proposal is not None and found.u is proposal.u
            damping = damping / 4 if whole else 5 * damping
        if found is None:
            break
        prices = proposal.prices if aim_at_cost and proposal is not None else state.prices
        state = replace(state.moved(found), working=working, prices=prices)
        if not aim_at_cost and violation(found) > (1 - 1e-4) * before:
            break
    return state


def _less_violating(point: Point, proposal: Proposal | None, shares: list[float], below: float) -> Point | None:
    trials = (between(point, proposal.u, share) for share in shares) if proposal is not None else iter(())
    return next(
        (trial for trial in trials if trial is not None and violation(trial) < below and has_solution(trial)), None
    )
