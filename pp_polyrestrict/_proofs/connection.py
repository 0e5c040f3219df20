"""The claims that a net can take a new connection, while every set-point stays as it is.

No set-point is chosen, so the units' own limits are not part of these claims.
"""

from dataclasses import dataclass

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Complexes
from .._model.plant import PlantCurve, connected
from .._model.problem import Problem
from .._model.stack import Stack
from .claims import power_flow_objection
from .gate import Claim


@dataclass(frozen=True, eq=False)
class Connection(Claim):
    """With `power` times `demand` drawn as well, the point's set-points have a power flow within the net's limits."""

    point: Point
    demand: Complexes  # by port, for a power of 1
    power: float
    curve: PlantCurve | None = None  # of its Q, besides that in `demand`
    rating: float = 0.0  # that the curve goes by

    def objection(self, stack: Stack) -> str | None:
        problem = connected(stack.problem, self.demand, self.power, self.curve, self.rating)
        return power_flow_objection(problem, self.point)


@dataclass(frozen=True, eq=False)
class UnlimitedConnection(Claim):
    """A `Connection` holds for every power from 0 up. The point is the one without it."""

    point: Point
    demand: Complexes

    @property
    def power(self) -> float:
        return np.inf

    def objection(self, stack: Stack) -> str | None:
        if not raises_no_limit(stack.problem, self.demand):
            return "a limit may be reached at some power"
        return power_flow_objection(stack.problem, self.point)


def raises_no_limit(problem: Problem, demand: Complexes, curve: PlantCurve | None = None) -> bool:
    """Whether no multiple of this demand can raise a limit row.

    Demand at an ideal slack changes no voltage and no current, and adds exactly itself to the exchange. So it is enough
    that C dy <= 0 for that change in the exchange. On three phases a slack has an impedance, and is not ideal.
    A curve may add a Q of any size to the demand, in each direction that it has.
    """
    if curve is not None:
        directions = [1j * q * demand.real for q in (curve.curve.y.min(), curve.curve.y.max())]
        return all(raises_no_limit(problem, own) for own in (demand, *directions))
    network = problem.network
    at = problem.quantities
    slack_ports = network.held[: len(at.P)]
    at_slacks = demand[slack_ports]
    if network.phases is not None or np.count_nonzero(at_slacks) < np.count_nonzero(demand):
        return False
    change = np.zeros(at.size)
    change[at.P] = at_slacks.real
    change[at.Q[: len(at.P)]] = at_slacks.imag
    return bool((problem.limits.C @ change <= 0).all())
