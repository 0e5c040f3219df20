"""The claims on all the cases of a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from ..._model.arrays import Indices, Reals, take
from ..._model.limits import TOLERANCE
from ..._model.series import Series
from ..._model.stack import Stack
from ..connection import raises_no_limit
from ..gate import Claim
from .rows import WorstRows
from .screening import Screen
from .trials import prove_worst_rows

_OTHER_PROBLEM = "it was found on another problem"


@dataclass(frozen=True, eq=False)
class DispatchInSeries(Claim):
    """The set-points keep the units' limits, and have a power flow within the net's limits in every case."""

    series: Series
    u: Reals

    @cached_property
    def worst(self) -> WorstRows:
        """A search that has asked for this pays nothing more at the gate."""
        trials = Trials.unconnected(np.arange(len(self.series)))
        return prove_worst_rows(SeriesEquations(self.series, self.u), trials)

    @property
    def broken(self) -> Indices:
        """The cases that are not proved, the worst first."""
        excess = self.worst.excess
        cases = np.flatnonzero(~(excess <= TOLERANCE))
        return cases[np.argsort(-excess[cases], kind="stable")]

    def objection(self, stack: Stack) -> str | None:
        problem = self.series.problem
        if stack.problem is not problem:
            return _OTHER_PROBLEM
        # A voltage that every case holds at a value of its own is no set-point.
        beyond = problem.beyond_units(self.u)
        if self.series.held_v is not None:
            beyond = np.setdiff1d(beyond, problem.units.layout.v[~np.isnan(self.series.held_v).any(axis=1)])
        if len(beyond):
            return "a unit is beyond its own limits"
        if not problem.keeps_couplings(self.u):
            return "it breaks a coupling between set-points"
        return f"case {self.broken[0]} is not proved to keep its limits" if len(self.broken) else None


@dataclass(frozen=True, eq=False)
class ConnectionsInSeries(Claim):
    """Each connection on its own, at its power in each case, has a power flow within the limits that the rules set.

    An infinite power stands for every power from 0 up.
    """

    screen: Screen
    connections: Indices  # rows of the equations' `demands`
    powers: Reals  # connections by cases

    def objection(self, stack: Stack) -> str | None:
        baseline = self.screen.baseline
        equations = baseline.equations
        if stack.problem is not equations.problem or equations.demands is None:
            return _OTHER_PROBLEM
        if baseline.is_broken.any():
            return "a case is not proved to keep its limits before anything is connected"
        if not (self.powers >= 0).all():
            return "a power is negative, or no number"
        is_infinite = np.isinf(self.powers)
        unlimited = take(equations.demands, self.connections[is_infinite.any(axis=1)]).toarray()
        curve = None if equations.plant is None else equations.plant.curve
        if not all(raises_no_limit(equations.problem, demand, curve) or not demand.any() for demand in unlimited):
            return "a limit may be reached at some power"
        breaches = self.screen.breaches(self.connections, np.where(is_infinite, 0.0, self.powers)).trials
        return f"case {breaches.case[0]} is not proved to keep its limits" if len(breaches) else None
