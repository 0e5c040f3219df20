"""The claim on time steps that each have set-points of their own.

Set-points act on the net as a demand, and on a limit row as a shift of its bound. So the steps are a series at zero
set-points, with both folded in (`_at_zero_setpoints`), and the series' proof applies.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from ..._model.stack import Stack
from ..._model.steps import Steps
from ..gate import Claim
from .rows import prove_trials

_SAME_SOLUTION = 1e-4  # in a limit row. The proof's own power flows are rough, but a second solution is far further off


@dataclass(frozen=True, eq=False)
class StepFlows:
    """A power flow for each step, and what is proved of it."""

    steps: Steps
    y: Reals  # in a column for each step

    @cached_property
    def u(self) -> Reals:
        return self.y[self.steps.problem.quantities.u]

    @cached_property
    def excess(self) -> Reals:
        """A proved bound on each row less its own bound, by step. It is inf unless the solution at y is proved."""
        excess, is_solved = self._proof
        return np.where(is_solved, excess, np.inf)

    @cached_property
    def is_feasible(self) -> Mask:
        """Whether each step keeps the units' limits, and is proved to have a power flow within the net's."""
        excess, is_solved = self._proof
        return self._keeps_units() & is_solved & (excess <= TOLERANCE).all(axis=0)

    def _keeps_units(self) -> Mask:
        steps = self.steps
        problem = steps.problem
        tolerance = problem.setpoint_tolerance[:, None]
        in_ranges = (self.u >= steps.lower - tolerance) & (self.u <= steps.upper + tolerance)
        on_ties = np.abs(problem.units.ties @ self.u) <= tolerance[problem.units.layout.q[problem.units.tied]]
        return in_ranges.all(axis=0) & on_ties.all(axis=0)

    @cached_property
    def _proof(self) -> tuple[Reals, Mask]:
        equations = self._at_zero_setpoints()
        values = self.steps.problem.limits.excess(self.y)
        cases = np.arange(len(self.steps))
        excess = np.empty_like(values)
        is_solved = np.empty(len(cases), bool)
        for block in equations.blocks(len(cases)):
            bounds = prove_trials(equations, Trials.unconnected(cases[block]))
            is_same = np.abs(bounds.nominal - values[:, block]) <= _SAME_SOLUTION * (1 + np.abs(values[:, block]))
            excess[:, block] = bounds.excess
            # With uncertainty, the proof's power flow is at the middle of the ranges.
            is_solved[block] = bounds.solved & (is_same.all(axis=0) | (equations.series.uncertain is not None))
        return excess, is_solved

    def _at_zero_setpoints(self) -> SeriesEquations:
        series = self.steps.series
        problem = series.problem
        voltages = problem.units.layout.v
        powers = self.u.copy()
        powers[voltages] = 0.0
        folded = replace(
            series,
            demand=replace(series.demand, power=series.demand.power + problem.units.demand @ powers),
            held_v=self.u[voltages],
            bound=problem.limits.bound[:, None] - problem.limits_on_setpoints @ powers,
        )
        return SeriesEquations(folded, np.zeros(len(powers)))


@dataclass(frozen=True, eq=False)
class DispatchInSteps(Claim):
    """In each of some steps, its own set-points are feasible as a `Dispatch` is."""

    flows: StepFlows
    steps: Indices

    def objection(self, stack: Stack) -> str | None:
        problem = self.flows.steps.problem
        if stack.problem is not problem:
            return "it was found on another problem"
        if problem.couplings or len(problem.units.rated) or problem.has_controllers:
            return "no proof of many steps covers a coupling, a rating or a controller"
        broken = self.steps[~self.flows.is_feasible[self.steps]]
        return f"step {broken[0]} is not proved to keep its limits" if len(broken) else None
