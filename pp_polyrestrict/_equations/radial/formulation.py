"""The branch-flow equations behind the common interface."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..._model.arrays import Array, Sparse
from ..._model.limits import TOLERANCE
from ..._proofs.polytope import Polytope
from ..._proofs.radial.box import Anchor
from ..._proofs.radial.contraction import excess_nearby
from ..._proofs.radial.ranges import RangeTest
from ..._proofs.radial.region import moving_box
from ..interface import Point, StepModel
from .equations import Equations
from .response import Response
from .step import dense_model, step_model
from .sweep import sweep


@dataclass(frozen=True, eq=False)
class BranchFlow(Equations):
    has_relaxed_steps = has_dense_steps = True

    def _sweep(self, u: Array, extra: Array | None, near: Point | None) -> tuple[Array, Array, Array]:
        ratio = self.problem.network.ratio[:, None]
        V, x = sweep(self, u, extra, None if near is None else near.V[:, None] / ratio)
        return V * ratio, np.vstack([self.feeder.measures @ x, np.broadcast_to(u, (len(u), x.shape[1]))]), x

    def power_flow(self, u: Array, near: Point | None = None) -> Point | None:
        V, y, x = (values[:, 0] for values in self._sweep(u[:, None], None, near))
        return TreePoint(self, u, V, y, x) if np.isfinite(x).all() else None

    def points(self, u: Array, near: Point) -> list[Point | None]:
        columns = zip(*(values.T.copy() for values in (u, *self._sweep(u, None, near))), strict=True)
        return [TreePoint(self, *values) if np.isfinite(values[-1]).all() else None for values in columns]

    def slopes(self, points: Sequence[Point], at: Array, rows: Array, directions: Sparse) -> Array:
        used, at = np.unique(at, return_inverse=True)
        x = np.column_stack([cast(TreePoint, points[k]).x for k in used])
        return Response(self, x).slopes(at, rows, self.problem.units.demand @ directions)

    def power_flows(self, u: Array, extra: Array | None, near: Point) -> tuple[Array, Array]:
        return self._sweep(u, extra, near)[:2]

    def prove_range(
        self, origin: Array, directions: Sparse, low: Array, high: Array, hints: Sequence[Point] = ()
    ) -> Array:
        anchors = [hint.anchor for hint in hints if isinstance(hint, TreePoint) and hint.problem is self.problem]
        return RangeTest(self, origin, directions, low, high, anchors).excess


@dataclass(frozen=True, eq=False)
class TreePoint(Point):
    formulation: BranchFlow
    x: Array

    @cached_property
    def anchor(self) -> Anchor:
        return Anchor(self.formulation, self.u, self.x)

    def prove(self) -> Array | None:
        if self.problem.uncertain is None:
            excess = excess_nearby(self.formulation, self.u, self.V / self.problem.network.ratio)
            if excess is not None and (excess - self.values).max(initial=0.0) < TOLERANCE / 10:
                return excess
        box = self.anchor.enclose(self.u)
        return None if box is None else self.anchor.excess_over(box)

    def sensitivities(self, weights: Array) -> tuple[Array, Array]:
        feeder = self.formulation.feeder
        on_state = feeder.measures_transposed @ weights[: self.problem.quantities.measured]
        P, Q, v, _ = (self.anchor.lu.solve_adjoint(on_state) if on_state.any() else on_state).reshape(
            4, -1, *weights.shape[1:]
        )
        return P + 1j * Q, v[self.problem.network.tree.roots]

    def series_change(self, other: Point) -> Array:
        """Here that is |V| times the change in S / |V|^2, for the power S that arrives at the lower end."""
        (before, V), (after, W) = (point.problem.network.branches.series_ends(point.V) for point in (self, other))
        down = np.less(*self.problem.network.branches.ends)
        V, W = np.where(down, V[1], -V[0]), np.where(down, W[1], -W[0])
        return np.abs(V) * (after / W - before / V).conj()

    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        return step_model(self.anchor, size, relaxed)

    def dense_model(self, size: float) -> StepModel:
        return dense_model(self.anchor, size)

    def polytope(self) -> Polytope:
        return moving_box(self, self.anchor)
