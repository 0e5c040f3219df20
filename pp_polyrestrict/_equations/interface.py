"""What may be asked of the power flow equations, in whichever form they are written. None of it is a proof."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._model.arrays import Complexes, Cones, Indices, Reals, Rows, Sparse
from .._model.problem import Problem

_CELLS = 400_000  # rows times quantities in one array


@dataclass(frozen=True, eq=False)
class StepModel:
    """A convex model of the moves from a point. It proposes steps, and proves nothing.

    Its variables z are scaled to about 1. The first are the changes in the free set-points.
    """

    change: Sparse  # of y, as rows on z
    equal: list[Rows]
    cones: list[Cones]
    # The second order, as complex rows on z. Entry k of y also changes by |squares(k) z|^2, and each branch's losses by
    # its impedance times |series z|^2. A relaxation has both in its cones.
    squares: Callable[[Indices], Sparse] | None = None
    series: Sparse | None = None
    phasors: Sparse | None = None  # the change in each measured voltage and current, where the equations have angles
    well_conditioned: bool = False  # whether `equal` is so, however unlike the impedances are


class LinearPhasors(NamedTuple):
    """Some phasors, and their derivatives along some directions of u."""

    values: Complexes
    slopes: Complexes  # phasors by directions


@dataclass(frozen=True, eq=False)
class Formulation(ABC):
    """A problem with its equations."""

    problem: Problem

    solves_in_arrays = False  # whether `points` takes little longer for many than for one
    has_relaxed_steps = False  # whether `Point.step_model` can give a convex relaxation
    has_dense_steps = False  # whether there is a `Point.dense_model`

    def under(self, problem: Problem) -> "Formulation":
        """The same equations, for another problem on the same network."""
        return replace(self, problem=problem)

    def with_dense_steps(self) -> "Formulation":
        """The same equations, whose steps are dense where the set-points are few."""
        return self

    @abstractmethod
    def power_flow(self, u: Reals, near: "Point | None" = None) -> "Point | None":
        """The solution at the set-points u, not yet proved, or None if none was found."""

    @abstractmethod
    def power_flows(self, u: Reals, extra: Complexes | None, near: "Point") -> tuple[Complexes, Reals]:
        """V and y for each column of set-points u and of extra demand by port. NaN where no solution was found."""

    @abstractmethod
    def point_at(self, u: Reals, V: Complexes, y: Reals) -> "Point":
        """A solution that other equations have found, as a point of these."""

    def points(self, u: Reals, near: "Point") -> list["Point | None"]:
        """`power_flow` for each column of u."""
        return [self.power_flow(column, near) for column in u.T]

    def points_with(self, extra: Complexes, near: "Point") -> Iterator["Point | None"]:
        """`power_flow` at the set-points of `near`, for the problem with each column of extra demand by port."""
        for column in extra.T:
            yield self.under(self.problem.with_demand(column)).power_flow(near.u, near)

    def slopes(self, points: Sequence["Point"], at: Indices, rows: Indices, directions: Sparse) -> Reals:
        """The derivative of each limit row at its place in `points`, along directions that keep the held voltages."""
        C = self.problem.limits.C
        slopes = np.empty((len(rows), directions.shape[1]))
        batch_size = max(_CELLS // C.shape[1], 1)
        for k in np.unique(at):
            own = np.flatnonzero(at == k)
            for first in range(0, len(own), batch_size):
                batch = own[first : first + batch_size]
                weights = C[rows[batch]].toarray().T
                slopes[batch] = points[k].gradient(weights).T @ directions
        return slopes


@dataclass(frozen=True, eq=False)
class Point(ABC):
    """What a power flow has found. Whether a solution really lies there is for the proofs to say."""

    formulation: Formulation
    u: Reals
    V: Complexes  # by node
    y: Reals

    @property
    def problem(self) -> Problem:
        return self.formulation.problem

    def under(self, problem: Problem) -> "Point":
        """The same point, for a problem that differs only in its limits, its units' ranges or its cost."""
        return replace(self, formulation=self.formulation.under(problem))

    @property
    def tap_factors(self) -> Reals:
        """The factor of each regulator. Equations that model regulators have their own."""
        return np.zeros(0)

    @cached_property
    def cost(self) -> float:
        return self.problem.cost(self.y)

    @cached_property
    def values(self) -> Reals:
        """Each limit row less its bound, at the nominal demand."""
        return self.problem.limits.excess(self.y)

    def gradient(self, weights: Reals) -> Reals:
        """The derivative of weights . y by u. Several sets of weights may stand in columns."""
        units = self.problem.units
        on_demand, on_held = self.sensitivities(weights)
        gradient = weights[self.problem.quantities.u] + (units.demand_transposed @ on_demand.conj()).real
        np.add.at(gradient, np.append(units.layout.held, units.layout.targets), on_held)
        if self.problem.droops:
            by_setpoints = self.problem.law.setpoint_slope(np.abs(self.V))
            gradient += 0.0 if by_setpoints is None else (by_setpoints.T @ on_demand.conj()).real
        return gradient

    def linear_phasors(self, entries: Indices, directions: Sparse) -> LinearPhasors | None:
        """The phasors whose squares are these entries of y. None where the equations have no angles."""
        return None

    def series_ends(self) -> tuple[Complexes, Complexes]:
        """The current through each series impedance, and the voltages at its ends, behind any regulator's winding."""
        network = self.problem.network
        current, ends = network.branches.series_ends(self.V)
        if not network.regulators:
            return current, ends
        ends = ends / network.regulators.by_end(self.tap_factors, len(current))
        return (ends[0] - ends[1]) / network.branches.impedance[0], ends

    def series_change(self, other: "Point") -> Complexes:
        """What `StepModel.series` comes to for the move to a point whose network may have other taps."""
        current, ends = self.series_ends()
        other_current, other_ends = other.series_ends()
        turn_back = np.exp(1j * np.angle(ends[1] / other_ends[1]))  # a turn of all phasors changes no losses
        return other_current * turn_back - current

    @abstractmethod
    def sensitivities(self, weights: Reals) -> tuple[Complexes, Reals]:
        """The derivative of weights . y by each port's demand, as dP + i dQ, and by the squared voltages.

        Those are each held port's, and then each regulator's target.
        """

    @abstractmethod
    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        """The model for a step of about this size, relative to the units' own. The size only scales the variables."""

    def dense_model(self, size: float) -> StepModel:
        """`step_model` with its equations solved, in dense arrays on the free set-points alone."""
        raise NotImplementedError
