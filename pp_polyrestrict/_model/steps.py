"""Time steps that each have set-points of their own, as arrays with a column for each step."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Indices, Reals, Sparse
from .cost import Cost
from .problem import Problem
from .series import Series


@dataclass(frozen=True, eq=False)
class Steps:
    """A series whose cases also differ in the units' ranges and in their prices. No unit has a rating or a curve."""

    series: Series
    lower: Reals  # on u
    upper: Reals
    priced: Sparse  # each step costs c0 + c1 t + c2 t^2, summed over the terms t = priced @ y + offset
    offset: Reals
    coefficients: Reals  # c0, c1 and c2, each as terms by steps

    def __len__(self) -> int:
        return len(self.series)

    @property
    def problem(self) -> Problem:
        """What the steps share: the network, the limit rows, and the units but for their ranges."""
        return self.series.problem

    def subset(self, steps: Indices) -> "Steps":
        return replace(
            self,
            series=self.series.subset(steps),
            lower=self.lower[:, steps],
            upper=self.upper[:, steps],
            coefficients=self.coefficients[:, :, steps],
        )

    def case(self, step: int) -> Problem:
        """The problem of one step."""
        c0, c1, c2 = self.coefficients[:, :, step]
        units = replace(self.problem.units, lower=self.lower[:, step], upper=self.upper[:, step])
        return replace(self.series.case(step), units=units, cost=Cost(self.priced, self.offset, c1, c2, c0.sum()))

    def costs(self, y: Reals) -> Reals:
        c0, c1, c2 = self.coefficients
        terms = self.priced @ y + self.offset[:, None]
        return np.sum(c0 + c1 * terms + c2 * terms**2, axis=0)
