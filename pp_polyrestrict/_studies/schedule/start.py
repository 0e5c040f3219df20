"""Where the search for a schedule starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.cases import formulate_stack
from ..._equations.interface import Formulation, Point
from ..._model.arrays import Indices, Reals
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem
from ..._proofs import feasible_point
from ..._search.start import warm_start
from .shortfall import dispatch_alone, no_power_flow, worst_excess_by_step
from .steps import Steps


@dataclass(frozen=True, eq=False)
class Starts:
    """Power flows to start from: with all units as idle as they may be, then with a dispatch for each step alone."""

    steps: Steps

    @cached_property
    def _formulation(self) -> Formulation:
        horizon = self.steps.horizon
        cases = [reading.formulation for reading in self.steps.readings]
        return formulate_stack(horizon.stack, cases).under(horizon.problem)

    def _idle_setpoints(self, problem: Problem) -> Reals:
        present = self.steps.horizon.joined([reading.present for reading in self.steps.readings])
        return problem.project(problem.units.idle(present))

    def idle(self, problem: Problem) -> Point | None:
        return self._formulation.under(problem).power_flow(self._idle_setpoints(problem))

    def __iter__(self) -> Iterator[Point]:
        steps = self.steps
        problem = steps.horizon.problem
        idle = self.idle(problem)
        if idle is None:
            doubtful = np.arange(len(steps))
        else:
            yield idle
            doubtful = np.flatnonzero(worst_excess_by_step(steps, idle) > TOLERANCE)

        u = _dispatch_one_by_one(steps, self._idle_setpoints(problem), doubtful, may_hold=idle is None)
        point = self._formulation.power_flow(problem.project(u)) or self._formulation.power_flow(u)
        if point is not None:
            yield point
        elif idle is None:
            raise no_power_flow(steps, 0)


def _dispatch_one_by_one(steps: Steps, u: Reals, which: Indices, may_hold: bool) -> Reals:
    """The set-points u, with each of these steps made feasible on its own, whatever the energy.

    `may_hold` says that some of them may be feasible as they are.
    """
    u = u.copy()
    last = None
    for t in which.tolist():
        reading = steps.readings[t]
        entries = steps.horizon.stack.u_entries[t]
        point = feasible_point(reading.formulation, u[entries]) if may_hold else None
        if point is None and last is not None:
            point = warm_start(reading.formulation, reading.present, last)
        if point is None:
            point = dispatch_alone(steps, t)
        last = point.u
        u[entries] = last
    return u
