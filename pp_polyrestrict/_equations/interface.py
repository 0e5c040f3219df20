"""What an algorithm may ask of the power flow equations, in whichever form they are written."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._model.arrays import Array, Cones, Rows, Sparse
from .._model.limits import TOLERANCE
from .._model.problem import Problem

if TYPE_CHECKING:
    from .._proofs.polytope import Polytope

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
    squares: Callable[[Array], Sparse] | None = None
    series: Sparse | None = None
    phasors: Sparse | None = None  # the change in each measured voltage and current, where the equations have angles
    well_conditioned: bool = False  # whether `equal` is so, however unlike the impedances are


@dataclass(frozen=True, eq=False)
class Formulation(ABC):
    """A problem with its equations."""

    problem: Problem

    has_relaxed_steps = False  # whether `Point.step_model` can give a convex relaxation
    has_dense_steps = False  # whether there is a `Point.dense_model`

    def under(self, problem: Problem) -> "Formulation":
        """The same equations, for another problem on the same network."""
        return replace(self, problem=problem)

    @abstractmethod
    def power_flow(self, u: Array, near: "Point | None" = None) -> "Point | None":
        """The solution at the set-points u, not yet proved, or None if none was found."""

    @abstractmethod
    def power_flows(self, u: Array, extra: Array | None, near: "Point") -> tuple[Array, Array]:
        """V and y for each column of set-points u and of extra demand by port. NaN where no solution was found."""

    @abstractmethod
    def prove_range(
        self, origin: Array, directions: Sparse, low: Array, high: Array, hints: Sequence["Point"] = ()
    ) -> Array:
        """A proved bound on each limit's excess over origin + directions t, for all t from `low` to `high`.

        It is inf unless all those set-points are proved to have a power flow solution. The directions must keep
        the held voltages. `hints` are points where limits are at their worst, which can make the bound tighter.
        """

    def points(self, u: Array, near: "Point") -> list["Point | None"]:
        """`power_flow` for each column of u."""
        return [self.power_flow(column, near) for column in u.T]

    def slopes(self, points: Sequence["Point"], at: Array, rows: Array, directions: Sparse) -> Array:
        """The derivative of each limit row at its place in `points`, along directions that keep the held voltages."""
        found, C = np.empty((len(rows), directions.shape[1])), self.problem.limits.C
        batch = max(_CELLS // C.shape[1], 1)
        for k in np.unique(at):
            for own in np.split(which := np.flatnonzero(at == k), range(batch, len(which), batch)):
                found[own] = points[k].gradient(C[rows[own]].toarray().T).T @ directions
        return found

    def solve(self, u: Array, near: "Point | None" = None) -> "Point | None":
        """The solution at u, if one is proved to exist."""
        point = self.power_flow(u, near)
        return point if point is not None and point.exists else None

    def feasible_at(self, u: Array, near: "Point | None" = None) -> "Point | None":
        """The solution at u, if it is proved to be within the limits."""
        point = self.power_flow(u, near)
        return point if point is not None and point.feasible else None


@dataclass(frozen=True, eq=False)
class Point(ABC):
    """A power flow solution."""

    formulation: Formulation
    u: Array
    V: Array  # by node
    y: Array

    @property
    def problem(self) -> Problem:
        return self.formulation.problem

    def under(self, problem: Problem) -> "Point":
        """The same point, for a problem that differs only in its limits, its units' ranges or its cost."""
        return replace(self, formulation=self.formulation.under(problem))

    @cached_property
    def cost(self) -> float:
        return self.problem.cost(self.y)

    @cached_property
    def values(self) -> Array:
        """Each limit row less its bound, at the nominal demand."""
        return self.problem.limits.excess(self.y)

    @cached_property
    def _proved_excess(self) -> Array | None:
        return self.prove()

    @property
    def exists(self) -> bool:
        """Whether a solution is proved to exist, for every uncertain demand."""
        return self._proved_excess is not None

    @property
    def excess(self) -> Array:
        """A proved upper bound on each limit row, less the row's bound."""
        return np.full(len(self.values), np.inf) if self._proved_excess is None else self._proved_excess

    @property
    def estimate(self) -> Array:
        """What `excess` comes to, without the proof where only rounding lies between the two."""
        return self.values if self.problem.uncertain is None else self.excess

    @property
    def feasible(self) -> bool:
        """The guarantee: a solution within the limits is proved to exist."""
        return bool((self.values <= 2 * TOLERANCE).all() and self.exists and (self.excess <= TOLERANCE).all())

    def gradient(self, weights: Array) -> Array:
        """The derivative of weights . y by u. Several sets of weights may stand in columns."""
        on_demand, on_held = self.sensitivities(weights)
        units = self.problem.units
        found = weights[self.problem.quantities.u] + (units.demand_transposed @ on_demand.conj()).real
        found[2 * len(units) :] += on_held
        return found

    def series_change(self, other: "Point") -> Array:
        """What `StepModel.series` comes to for the move to a point whose network may have other taps."""
        (before, V), (after, W) = (point.problem.network.branches.series_ends(point.V) for point in (self, other))
        return after * np.exp(1j * np.angle(V[1] / W[1])) - before  # a turn of all phasors changes no losses

    @abstractmethod
    def prove(self) -> Array | None:
        """Work out `excess`, or None if no solution can be proved to exist."""

    @abstractmethod
    def sensitivities(self, weights: Array) -> tuple[Array, Array]:
        """The derivative of weights . y by each port's demand, as dP + i dQ, and by each held squared voltage."""

    @abstractmethod
    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        """The model for a step of about this size, relative to the units' own. The size only scales the variables."""

    def dense_model(self, size: float) -> StepModel:
        """`step_model` with its equations solved, in dense arrays on the free set-points alone."""
        raise NotImplementedError

    @abstractmethod
    def polytope(self) -> "Polytope":
        """A polytope of feasible set-points around this point, which must be feasible."""
