"""A new plant whose Q follows a curve of its own."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Complexes, Indices, Reals, sparse
from .curve import Curve
from .law import Droops
from .problem import Problem


class CurveKind(enum.Enum):
    """What a plant's curve gives, and of what. Powers are in the plant's own sign."""

    BY_VOLTAGE = "q / rating, of the voltage"
    FACTOR_BY_VOLTAGE = "q / p, of the voltage"
    BY_POWER = "q / rating, of p / rating"


@dataclass(frozen=True, eq=False)
class PlantCurve:
    """A plant at no power is switched off, and has no Q."""

    curve: Curve
    kind: CurveKind

    @property
    def acts_when_idle(self) -> bool:
        """Whether a plant that is switched on has a Q at next to no power, as at night."""
        if self.kind is CurveKind.BY_POWER:
            return bool(self.curve(np.zeros(1)).any())
        return self.kind is CurveKind.BY_VOLTAGE

    def fixed_q(self, power: Reals, rating: Reals) -> Reals:
        """The Q that does not depend on the voltage."""
        if self.kind is not CurveKind.BY_POWER:
            return np.zeros(np.shape(power))
        share = np.divide(power, rating, out=np.zeros(np.shape(power)), where=power > 0)
        return np.where(power > 0, rating * self.curve(share), 0.0)

    def droop_size(self, power: Reals, rating: Reals) -> Reals:
        """The rest of its Q is this times the curve of the voltage."""
        if self.kind is CurveKind.BY_POWER:
            return np.zeros(np.shape(power))
        return np.where(power > 0, rating if self.kind is CurveKind.BY_VOLTAGE else power, 0.0)

    def with_droop(self, problem: Problem, demand: Complexes, size: float) -> Problem:
        """The problem with a droop of this size, for a plant that draws `demand` by port at a power of 1."""
        ports = np.flatnonzero(demand)
        if not size or not len(ports):
            return problem
        no_setpoints = sparse([], (len(ports), problem.units.layout.size))
        droop = Droops(self.curve, ports, size * demand.real[ports], no_setpoints)
        return replace(problem, droops=(*problem.droops, droop))


@dataclass(frozen=True, eq=False)
class PlantInSeries:
    """A plant with a curve, whose power differs from case to case."""

    curve: PlantCurve
    shape: Reals  # by case: its power as a share of its rating. It is above 0 wherever the plant has any Q
    rating: float | None = None  # if this is fixed, the plant may run below its shape

    def ratings(self, cases: Indices, powers: Reals) -> Reals:
        """Its rating where it has these powers in these cases."""
        if self.rating is not None:
            return np.full(len(powers), self.rating)
        return np.divide(powers, self.shape[cases], out=np.zeros(len(powers)), where=powers > 0)


def connected(problem: Problem, demand: Complexes, power: float, curve: PlantCurve | None, rating: float) -> Problem:
    """The problem with a new plant at this power. It draws `demand` by port at a power of 1, and its curve's Q."""
    if curve is None:
        return problem.with_demand(power * demand)
    fixed_q = curve.fixed_q(np.array(power), np.array(rating))
    size = float(curve.droop_size(np.array(power), np.array(rating)))
    return curve.with_droop(problem.with_demand(power * demand + 1j * fixed_q * demand.real), demand, size)
