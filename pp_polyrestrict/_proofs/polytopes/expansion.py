"""The power flow around an anchor, as each formulation hands it to the polytope.

The inputs t are the changes in the free set-points, and then one number from -1 to 1 for each uncertain power or
voltage. The state is exactly an affine function of t plus a linear function of the remainders, which are at most h in
modulus.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem


class Role(enum.IntEnum):
    """What a condition is there for."""

    SETPOINT_LIMIT = 0  # a limit row on set-points alone. Like a unit's own limit, it takes no margin
    NET_LIMIT = 1
    DOMAIN = 2  # it keeps a bound on the remainders valid, and is meant to lie beyond the limits


@dataclass(frozen=True, eq=False)
class Majorants:
    """Each of these quantities is at most constant + slope t + gain h, and must be at most 0. No gain is negative."""

    constant: Reals
    slope: Reals
    gain: Reals
    role: Indices

    @property
    def matrix(self) -> Reals:
        """The slope and the gain, side by side."""
        return np.hstack([self.slope, self.gain])

    @property
    def takes_margin(self) -> Mask:
        return self.role != Role.SETPOINT_LIMIT

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Majorants":
        return Majorants(self.constant[rows], self.slope[rows], self.gain[rows], self.role[rows])

    @classmethod
    def joined(cls, parts: Sequence["Majorants"]) -> "Majorants":
        """The result has these rows below each other."""
        return cls(
            np.concatenate([part.constant for part in parts]),
            np.concatenate([part.slope for part in parts]),
            np.concatenate([part.gain for part in parts]),
            np.concatenate([part.role for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Circles:
    """Each phasor centre + slope t + drift r must have a modulus of at most its radius, for any real r from 0 to h."""

    centre: Complexes
    slope: Complexes
    drift: Complexes | None  # None where the remainders' whole effect is taken off the radius
    minus_radius: Majorants
    corners: Reals  # of the polygon inside the circle, from 0 to pi, in radians to either side of the centre's angle

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Circles":
        drift = None if self.drift is None else self.drift[rows]
        return Circles(self.centre[rows], self.slope[rows], drift, self.minus_radius[rows], self.corners)

    @property
    def slack(self) -> Reals:
        """The radius less the modulus, at the anchor and with no remainders."""
        return -np.abs(self.centre) - self.minus_radius.constant

    @property
    def modulus_gain(self) -> Reals:
        """The modulus less the radius grows by at most this matrix times h."""
        gain = self.minus_radius.gain
        return gain if self.drift is None else gain + np.abs(self.drift)

    def along(self, normal: Complexes) -> Majorants:
        """The rows say Re(normal phasor) <= radius."""
        rest = self.minus_radius
        constant = rest.constant + (normal * self.centre).real
        slope = rest.slope + (normal[:, None] * self.slope).real
        gain = rest.gain
        if self.drift is not None:
            gain = gain + np.maximum((normal[:, None] * self.drift).real, 0.0)
        return Majorants(constant, slope, gain, rest.role)


@dataclass(frozen=True, eq=False)
class Conditions:
    """Conditions on the state, scaled like the limits' rows."""

    flat: Majorants
    circles: Sequence[Circles] = ()

    def __add__(self, other: "Conditions") -> "Conditions":
        return Conditions(Majorants.joined([self.flat, other.flat]), [*self.circles, *other.circles])

    def tightened(self, margin: float) -> "Conditions":
        """The result asks this much more of each limit of the net."""

        def shifted(rows: Majorants) -> Majorants:
            return replace(rows, constant=rows.constant + margin * (rows.role == Role.NET_LIMIT))

        circles = [replace(part, minus_radius=shifted(part.minus_radius)) for part in self.circles]
        return Conditions(shifted(self.flat), circles)


@dataclass(frozen=True, eq=False)
class Factors:
    """Their squares bound the remainders. Each is real, with a modulus of at most |slope t| + offset + gain h."""

    slope: Reals
    offset: Reals
    gain: Reals

    def __getitem__(self, rows: Indices) -> "Factors":
        return Factors(self.slope[rows], self.offset[rows], self.gain[rows])

    @property
    def deviation(self) -> Reals:
        """The offset and the gain, as rows on (1, h)."""
        return np.column_stack([self.offset, self.gain])


@dataclass(frozen=True, eq=False)
class RemainderBound:
    """While the state keeps `domain`, the remainders are at most `weights` times the factors' squares."""

    weights: Sparse
    domain: Conditions


@dataclass(frozen=True, eq=False)
class Expansion(ABC):
    """One formulation's equations around an anchor."""

    anchor: Point

    @property
    @abstractmethod
    def limits(self) -> Conditions:
        """P1: a solution that keeps these conditions is within the limits."""

    @property
    @abstractmethod
    def factors(self) -> Factors:
        """The factors of the remainders."""

    @abstractmethod
    def remainder_bound(self, probes: Reals) -> RemainderBound:
        """P2. The bound holds for all inputs, and is tightest for ones like the columns of `probes`."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """What each entry of t does, as columns."""

    setpoints: Reals  # the change in u
    demand: Complexes  # the change in the demand at each port, besides that which the set-points bring
    shift: Complexes  # the demand at the middle of the uncertain ranges, less the nominal one

    @classmethod
    def of(cls, problem: Problem) -> "Inputs":
        """The inputs are the problem's free set-points, its uncertain powers and its uncertain voltages."""
        ports = len(problem.demand.power)
        basis = problem.units.basis.toarray()
        if problem.uncertain is None:
            return cls(basis, np.zeros((ports, basis.shape[1]), complex), np.zeros(ports, complex))
        radius = np.append(problem.uncertain.radius.real, 1j * problem.uncertain.radius.imag)
        uncertain = np.flatnonzero(radius)
        banded = np.flatnonzero(problem.voltage_spread)
        setpoints = np.pad(basis, ((0, 0), (0, len(uncertain) + len(banded))))
        setpoints[banded, basis.shape[1] + len(uncertain) + np.arange(len(banded))] = problem.voltage_spread[banded]
        demand = np.zeros((ports, setpoints.shape[1]), complex)
        demand[uncertain % ports, basis.shape[1] + np.arange(len(uncertain))] = radius[uncertain]
        return cls(setpoints, demand, problem.uncertain.centre)


def allowed_bounds(problem: Problem) -> Reals:
    """A limit row counts as kept up to these values, here as in the proof of a point."""
    return problem.limits.bound + TOLERANCE


def limit_roles(problem: Problem) -> Indices:
    """The result says of each limit row whether it depends on the power flow."""
    is_measured = np.arange(problem.quantities.size) < problem.quantities.measured
    return np.where(problem.limits.abs_C @ is_measured > 0, Role.NET_LIMIT, Role.SETPOINT_LIMIT)
