"""How y and the limit rows change with the variables z of a step's program.

z begins with the changes in the free set-points. The network's state follows, unless the model is dense, and then the
variables of blocks that act on the network. Each is scaled to about 1 for a step of the expected size.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import Point, StepModel
from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse, scaled, take, widened
from ..._model.coupling import Variables
from ..._model.problem import Problem
from ..solvers.substitution import state_response


class Form(enum.Enum):
    """The ways to model the network."""

    SPARSE = enum.auto()  # the state is among the variables, and the linearised equations are constraints
    DENSE = enum.auto()  # those equations are solved, which leaves dense arrays on the set-points alone
    RELAXED = enum.auto()  # as SPARSE, but with the cones of the convex relaxation in place of the linearised losses


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The network near a point. Its matrices are arrays in the dense form, and sparse in the others."""

    point: Point
    size: float  # of the step to expect, relative to the units' ranges. The solver's error shrinks with it
    form: Form
    equations: StepModel
    first_block_column: int

    @classmethod
    def at(cls, point: Point, size: float, form: Form, variables: Sequence[Variables] = ()) -> "LocalModel":
        """Build the model, with columns for these variables of blocks."""
        equations = point.dense_model(size) if form is Form.DENSE else point.step_model(size, form is Form.RELAXED)
        first_block_column = equations.change.shape[1]
        for own in variables:
            equations = _with_variables(equations, own, size)
        return cls(point, size, form, equations, first_block_column)

    @property
    def problem(self) -> Problem:
        return self.point.problem

    @property
    def width(self) -> int:
        return self.equations.change.shape[1]

    @cached_property
    def setpoint_scale(self) -> Reals:
        """The change in each free set-point for a z of 1."""
        return self.size * self.problem.unit_scale[self.problem.units.free]

    @cached_property
    def setpoint_range(self) -> tuple[Reals, Reals]:
        """The units' own limits, as the lower and the upper bound on the first variables."""
        units = self.problem.units
        lower = (units.lower - self.point.u)[units.free] / self.setpoint_scale
        upper = (units.upper - self.point.u)[units.free] / self.setpoint_scale
        return lower, upper

    @cached_property
    def du(self) -> Sparse:
        """The change in u, as rows on z."""
        return take(self.equations.change, self.problem.quantities.u)

    @cached_property
    def jacobian(self) -> Sparse:
        """Each limit row changes by  jacobian z + |curvature z|^2."""
        return self.problem.limits.C @ self.equations.change

    @cached_property
    def curvature(self) -> Sparse:
        """The complex rows of the second-order term. Only a row's leading term has one, and only if that is convex."""
        limits = self.problem.limits
        if self.equations.squares is None:
            return sp.csr_matrix((len(limits), self.width), dtype=complex)
        weight = np.sqrt(np.maximum(limits.leading.coefficient, 0.0))
        curvature = scaled(self.equations.squares(limits.leading.entry), weight)
        if sp.issparse(curvature):
            curvature.eliminate_zeros()
        return curvature

    @cached_property
    def is_curved(self) -> Mask:
        """Whether each limit row of a sparse model has a second-order term."""
        return np.diff(self.curvature.indptr) > 0

    def limit_change(self, z: Reals) -> Reals:
        """Predict the change in each limit row."""
        return self.jacobian @ z + np.abs(self.curvature @ z) ** 2

    def reach(self) -> Reals:
        """Estimate how far each limit row could rise in a step of the expected size."""
        ones = np.ones(self.width)
        return abs(self.jacobian) @ ones + (abs(self.curvature) @ ones) ** 2

    @property
    def in_sparse_matrices(self) -> "LocalModel":
        """The same model, as the interior-point method takes it."""
        # Caching the model on itself would keep it alive until the next garbage collection.
        return self._sparse_copy if self.form is Form.DENSE else self

    @cached_property
    def _sparse_copy(self) -> "LocalModel":
        squares = self.equations.squares

        def sparse_squares(entries: Indices) -> Sparse:
            assert squares is not None
            return Sparse(squares(entries))

        equations = StepModel(Sparse(self.equations.change), [], [], None if squares is None else sparse_squares)
        return replace(self, equations=equations)

    @cached_property
    def state_response(self) -> Sparse | None:
        """The set-points and the state as rows on the set-points, where it pays to eliminate the state. Else None.

        It pays in a stack of cases, whose network falls into many parts with few set-points each.
        """
        if self.form is not Form.SPARSE or not self.problem.limits.case.any():
            return None
        return state_response(self.equations.equal, len(self.problem.units.free), self.first_block_column)


def _with_variables(equations: StepModel, variables: Variables, size: float) -> StepModel:
    """Add a column for each variable, with its effect on the network."""
    width = equations.change.shape[1] + len(variables)
    squares = equations.squares

    def extend(rows: Sparse, effect: Sparse | Reals | Complexes | None) -> Sparse:
        if effect is None:
            return widened(rows, width)
        return sp.hstack([rows, scaled(Sparse(effect), columns=size * variables.scale)], format="csr")

    return replace(
        equations,
        change=extend(equations.change, variables.effect),
        squares=None if squares is None else lambda entries: widened(squares(entries), width),
        series=None if equations.series is None else extend(equations.series, variables.current_effect),
    )
