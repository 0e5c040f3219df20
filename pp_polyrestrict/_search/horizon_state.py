"""Where the search for a schedule stands, and the steps that bring it back within the limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Array
from .._model.horizon import Horizon
from .._proofs import estimated_excess, is_feasible
from .descent import step_size
from .program.energy import HorizonProgram, propose_without_waste
from .program.step import Objective
from .program.working_set import MARGIN
from .restoration import violation
from .run import Prices

LEAST_MARGIN = 10 * MARGIN  # the solver's error is larger than for a single time step
_MAX_RESTORING_STEPS = 60


@dataclass(frozen=True, eq=False)
class State:
    """The point keeps the units' own limits, but need not keep those of the network."""

    horizon: Horizon
    point: Point
    direction: Array  # as in HorizonProgram
    error: Array  # by how much the last step misjudged each limit row
    prices: Prices | None = None
    working: Array | None = None
    size: float = 1.0
    damping: float = 0.01
    gained: float = 0.0

    @classmethod
    def at(cls, horizon: Horizon, start: Point) -> "State":
        return cls(horizon, start, np.zeros(horizon.storage_entries.shape, int), np.zeros(len(start.values)))

    @cached_property
    def feasible(self) -> bool:
        return is_feasible(self.point) and self.horizon.keeps_energy(self.point.u)

    @property
    def present_direction(self) -> Array:
        p, (lower, upper) = self.point.u[self.horizon.storage_entries], self.horizon.power_range
        return np.sign(p).astype(int) * (np.abs(p) > 1e-6 * (upper - lower))

    def program(self, size: float) -> HorizonProgram:
        return HorizonProgram(self.point, size, horizon=self.horizon, direction=self.direction.copy())

    def room(self, margin: Array | float) -> Array:
        """How far each limit row may rise, to end inside its limit by this margin."""
        return -estimated_excess(self.point) - np.minimum(
            LEAST_MARGIN + margin, self.point.problem.limits.half_width / 2
        )

    def towards(self, u: Array, share: float) -> Point | None:
        return self.point.formulation.power_flow(
            self.horizon.project(self.point.u + share * (u - self.point.u)), self.point
        )

    def moved(self, point: Point) -> "State":
        free = point.problem.units.free
        moved = (np.abs(point.u - self.point.u)[free] / point.problem.unit_scale[free]).max()
        return replace(self, point=point, size=step_size(moved))


def restored(state: State) -> State:
    """Steps until the limits hold, or else to the least-violating point found."""
    state, damping = corrected(state), 0.03
    for _ in range(_MAX_RESTORING_STEPS):
        point, before = state.point, violation(state.point)
        if state.feasible:
            break
        program = replace(state, direction=0 * state.direction).program(step_size(before))
        weights = point.problem.limits.transposed @ (estimated_excess(point) > 0).astype(float)
        objective = program.with_curvature(program.violation(max(before, MARGIN)), weights, damping)
        proposal, working = propose_without_waste(program, objective, state.room(0.0), state.working)
        if proposal is None:
            break
        below = before if state.horizon.keeps_energy(point.u) else np.inf
        trials = ((share, state.towards(proposal.u, share)) for share in 0.5 ** np.arange(12))
        share, found = next(((s, at) for s, at in trials if at is not None and violation(at) < below), (0.0, None))
        if found is None:
            break
        state = replace(state.moved(found), working=working, direction=0 * state.direction)
        damping = damping / 4 if share == 1 else 5 * damping
        if violation(found) > (1 - 1e-3) * below:
            break
    return replace(state, error=0 * state.error)


def corrected(state: State) -> State:
    """The shortest steps into the limits, for as long as each halves the violation."""
    while not state.feasible:
        point, before = state.point, violation(state.point)
        program = state.program(step_size(before))
        objective = program.with_proximal_term(
            Objective(1.0, np.zeros(program.width), [], []), point.u, 1 / program.size
        )
        room = state.room(0.02 * np.maximum(estimated_excess(point), 0.0))
        proposal, working = propose_without_waste(program, objective, room, state.working)
        found = None if proposal is None else state.towards(proposal.u, 1.0)
        if found is None or not violation(found) < 0.5 * before:
            break
        state = replace(state.moved(found), working=working)
    return state
