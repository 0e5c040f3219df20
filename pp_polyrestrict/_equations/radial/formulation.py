"""The branch-flow equations behind the common interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, take
from ..interface import Point, StepModel
from .equations import Equations
from .linearisation import KinkedLinearisation, Linearisation, linearise
from .response import Response
from .settling import solve
from .step import dense_model, step_model

_SAME_AT_ANY_DEMAND = (
    *("ratio", "law", "kinks", "current", "shunt_power", "constant_current_nodes", "A", "B", "E", "E_transposed"),
    *("C", "abs_C", "row_node", "rows_are_on_one_island", "flow_scale", "state_scale"),
)


class _Solutions(NamedTuple):
    """One power flow in each column."""

    V: Complexes
    y: Reals
    x: Reals


@dataclass(frozen=True, eq=False)
class BranchFlow(Equations):
    solves_in_arrays = True
    has_relaxed_steps = True
    has_dense_steps = True

    def _solve(self, u: Reals, extra: Complexes | None, start: Complexes | None) -> _Solutions:
        referred_V, x = solve(self, u, extra, None if start is None else start[:, None])
        y = np.vstack([self.feeder.measures @ x, np.broadcast_to(u, (len(u), x.shape[1]))])
        return _Solutions(self.feeder.nodes.at_buses(referred_V) * self.problem.network.ratio[:, None], y, x)

    def _referred(self, V: Complexes) -> Complexes:
        """Voltages by bus as a start by node."""
        return (V / self.problem.network.ratio)[self.feeder.nodes.bus]

    def _start(self, near: Point) -> Complexes:
        if self.feeder.nodes.taps and isinstance(near, TreePoint) and near.formulation.feeder is self.feeder:
            return self.feeder.phasors(near.x)
        return self._referred(near.V)

    def power_flow(self, u: Reals, near: Point | None = None) -> Point | None:
        V, y, x = self._solve(u[:, None], None, None if near is None else self._start(near))
        return TreePoint(self, u, V[:, 0], y[:, 0], x[:, 0]) if np.isfinite(x).all() else None

    def power_flows(self, u: Reals, extra: Complexes | None, near: Point) -> tuple[Complexes, Reals]:
        solved = self._solve(u, extra, self._start(near))
        return solved.V, solved.y

    def point_at(self, u: Reals, V: Complexes, y: Reals) -> Point:
        x = self._solve(u[:, None], None, self._referred(V)).x[:, 0]  # from a solution, the sweeps settle at once
        return TreePoint(self, u, V, y, x)

    def points(self, u: Reals, near: Point) -> list[Point | None]:
        solved = self._solve(u, None, self._start(near))
        columns = zip(u.T.copy(), solved.V.T.copy(), solved.y.T.copy(), solved.x.T.copy(), strict=True)
        return [TreePoint(self, own_u, V, y, x) if np.isfinite(x).all() else None for own_u, V, y, x in columns]

    def points_with(self, extra: Complexes, near: Point) -> Iterator[Point | None]:
        solved = self._solve(near.u[:, None], extra, self._start(near))
        for own, V, y, x in zip(extra.T, solved.V.T.copy(), solved.y.T.copy(), solved.x.T.copy(), strict=True):
            yield TreePoint(self._with_demand(own), near.u, V, y, x) if np.isfinite(x).all() else None

    def _with_demand(self, extra: Complexes) -> "BranchFlow":
        """The equations with more demand. They share all that does not depend on it, and the scales."""
        other = replace(self, problem=self.problem.with_demand(extra))
        vars(other).update({name: getattr(self, name) for name in _SAME_AT_ANY_DEMAND})
        return other

    def slopes(self, points: Sequence[Point], at: Indices, rows: Indices, directions: Sparse) -> Reals:
        if self.has_kinks or not self._rows_are_local:
            return super().slopes(points, at, rows, directions)
        used, at = np.unique(at, return_inverse=True)
        x = np.column_stack([cast(TreePoint, points[k]).x for k in used])
        slopes = Response(self, x).slopes(at, rows, self.problem.units.demand @ directions)
        on_setpoints = self.problem.limits_on_setpoints
        if on_setpoints.nnz:
            slopes += (take(on_setpoints, rows) @ directions).toarray()
        return slopes

    @cached_property
    def _rows_are_local(self) -> bool:
        """Whether each limit row is on the state of its own node alone, as `Response` needs."""
        own_node = np.repeat(self.problem.limits.node, np.diff(self.C.indptr))
        return bool((self.C.indices % len(self.feeder.tree) == own_node).all())


@dataclass(frozen=True, eq=False)
class TreePoint(Point):
    formulation: BranchFlow
    x: Reals

    @cached_property
    def linearisation(self) -> Linearisation:
        return linearise(self.formulation, self.u, self.x)

    @property
    def tap_factors(self) -> Reals:
        feeder = self.formulation.feeder
        return feeder.nodes.taps.factors(self.x[feeder.blocks[2]])

    def sensitivities(self, weights: Reals) -> tuple[Complexes, Reals]:
        feeder = self.formulation.feeder
        on_state = feeder.measures_transposed @ weights[: self.problem.quantities.measured]
        multipliers = self.linearisation.lu.solve_adjoint(on_state) if on_state.any() else on_state
        P, Q, v, _ = multipliers.reshape(4, -1, *weights.shape[1:])
        on_demand = feeder.nodes.at_buses(P + 1j * Q)
        if not feeder.nodes.taps:
            return on_demand, v[feeder.tree.roots]
        regulated = feeder.nodes.taps.regulated
        at_an_end = cast(KinkedLinearisation, self.linearisation).slopes[self.formulation.kinks.of_taps].sum(axis=0)
        on_targets = (v[regulated].T * (1 - at_an_end) / self.formulation.ratio[regulated] ** 2).T
        return on_demand, np.concatenate([v[feeder.tree.roots], on_targets])

    def series_change(self, other: Point) -> Complexes:
        """Here that is |V| times the change in S / |V|^2, for the power S that arrives at the lower end."""
        current, V = _lower_ends(self)
        other_current, other_V = _lower_ends(other)
        return np.abs(V) * (other_current / other_V - current / V).conj()

    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        return step_model(self.linearisation, size, relaxed)

    def dense_model(self, size: float) -> StepModel:
        return dense_model(self.linearisation, size)


def _lower_ends(point: Point) -> tuple[Complexes, Complexes]:
    """Each branch's series current, and the voltage at its lower end: negated where the current is counted upwards."""
    branches = point.problem.network.branches
    current, (from_V, to_V) = point.series_ends()
    points_down = branches.ends[0] < branches.ends[1]
    return current, np.where(points_down, to_V, -from_V)
