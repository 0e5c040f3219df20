"""Many cases of one problem, as arrays with a column for each case."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Indices, Reals
from .demand import Demand, UncertainDemand
from .problem import Problem
from .stack import Stack, stack


@dataclass(frozen=True, eq=False)
class Series:
    """Cases that share a network, controllers, units and limit rows.

    An array with one column has that value in every case. The problem's own demand and uncertainty are not used.
    """

    problem: Problem
    demand: Demand  # ports by cases. Its `power` has a column for every case
    held_v: Reals | None = None  # squared, like `layout.v` by cases. NaN or None leaves the value of the set-points
    uncertain: UncertainDemand | None = None  # with a column for each case
    bound: Reals | None = None  # limit rows by cases. None stands for the problem's

    @staticmethod
    def of(problem: Problem) -> "Series":
        """The series whose only case is this problem."""
        demand = problem.demand
        uncertain = problem.uncertain
        return Series(
            problem,
            Demand(demand.power[:, None], demand.current[:, None], demand.impedance[:, None]),
            uncertain=uncertain and uncertain.mapped(lambda values: values[:, None]),
        )

    def __len__(self) -> int:
        return self.demand.power.shape[1]

    @cached_property
    def stack(self) -> Stack:
        """What a claim on this series is handed to the gate with."""
        return stack([self.problem])

    def subset(self, cases: Indices) -> "Series":
        """These cases alone, in this order."""
        demand = self.demand
        uncertain = self.uncertain and self.uncertain.mapped(lambda values: columns(values, cases))
        return Series(
            self.problem,
            Demand(demand.power[:, cases], columns(demand.current, cases), columns(demand.impedance, cases)),
            held_v=None if self.held_v is None else columns(self.held_v, cases),
            uncertain=uncertain,
            bound=None if self.bound is None else columns(self.bound, cases),
        )

    def case(self, case: int) -> Problem:
        """The problem of one case. Its held voltages are in `setpoints`."""
        problem = self.problem
        demand = self.demand
        uncertain = self.uncertain and self.uncertain.mapped(lambda values: _column(values, case))
        return replace(
            problem,
            demand=Demand(demand.power[:, case], _column(demand.current, case), _column(demand.impedance, case)),
            uncertain=uncertain,
            limits=problem.limits if self.bound is None else replace(problem.limits, bound=_column(self.bound, case)),
        )

    def setpoints(self, u: Reals, cases: Indices) -> Reals:
        """u with the held voltages of each of these cases, in a column for each."""
        setpoints = np.repeat(u[:, None], len(cases), axis=1)
        if self.held_v is not None:
            entries = self.problem.units.layout.v
            held_v = columns(self.held_v, cases)
            setpoints[entries] = np.where(np.isnan(held_v), setpoints[entries], held_v)
        return setpoints


def columns(values: Array, cases: Indices) -> Array:
    """The columns of these cases, or the one column that stands for all."""
    return values if values.shape[1] == 1 else values[:, cases]


def _column(values: Array, case: int) -> Array:
    return values[:, 0 if values.shape[1] == 1 else case]
