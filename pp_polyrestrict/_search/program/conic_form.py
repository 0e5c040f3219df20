"""Solve a step's program as a second-order cone program, by the interior-point method.

The variables are those of the model, then those of the remaining blocks, then the excess of each elastic limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Cones, Indices, Mask, Reals, Rows, Sparse, picking, scaled, stacked, take, widened
from ..._model.problem import Unbounded
from ..solvers.conic import Program, Solution, minimise
from ..solvers.substitution import Substitution, squared_up
from .blocks import PlacedBlock, bound_rows
from .model import LocalModel
from .objective import Objective
from .solution import BlockSolution, LimitRows, StepSolution


def solve_conic(objective: Objective, limits: LimitRows, blocks: Sequence[PlacedBlock]) -> StepSolution | None:
    """Return None if no point was found. Raise Unbounded with a direction in u."""
    form = _ConicForm(objective.model.in_sparse_matrices, objective, limits, blocks)
    try:
        return form.solve()
    except Unbounded as ray:
        raise Unbounded(form.model.du @ ray.direction[: form.model.width]) from None


@dataclass(frozen=True, eq=False)
class _ConicForm:
    model: LocalModel
    objective: Objective
    limits: LimitRows
    blocks: Sequence[PlacedBlock]

    @cached_property
    def _curves(self) -> PlacedBlock | None:
        if self.objective.curves is None:
            return None
        first = self.blocks[-1].end if self.blocks else self.model.width
        return PlacedBlock(self.objective.curves, self.model, first)

    @cached_property
    def _all_blocks(self) -> list[PlacedBlock]:
        return [*self.blocks] if self._curves is None else [*self.blocks, self._curves]

    @cached_property
    def _first_excess(self) -> int:
        return self._all_blocks[-1].end if self._all_blocks else self.model.width

    @cached_property
    def _width(self) -> int:
        return self._first_excess + (0 if self.objective.penalty is None else len(self.limits.rows))

    @cached_property
    def _is_curved(self) -> Mask:
        return self.model.is_curved[self.limits.rows]

    def solve(self) -> StepSolution | None:
        program = self._program()
        response = self.model.state_response
        fixed, values = self._fixed_variables()
        if response is None and not len(fixed):
            found = minimise(program)
            return None if found is None else self._read(found, np.zeros(self._width))

        if response is not None:  # the network's equations then hold by themselves
            program = replace(program, equal=program.equal[len(self.model.equations.equal) :])
        found = Substitution.of(self._width, response, fixed, values).minimise(program)
        if found is None:
            return None
        return self._read(found, program.lagrangian_gradient(found) if len(fixed) else np.zeros(self._width))

    def _fixed_variables(self) -> tuple[Indices, Reals]:
        """Return their columns and their values. An interior-point method needs an interior, so they are taken out."""
        columns = [block.columns[block.is_fixed] for block in self.blocks]
        values = [block.lower[block.is_fixed] for block in self.blocks]
        return np.concatenate([np.zeros(0, int), *columns]), np.concatenate([np.zeros(0), *values])

    def _program(self) -> Program:
        """Assemble the program. `_read` counts on the limits coming first, and the curves' lines last."""
        equations = self.model.equations
        jacobian = scaled(take(self.model.jacobian, self.limits.rows), 1 / self.limits.size)
        at_most = [self._unit_ranges()]
        if self.objective.penalty is not None:
            excess = picking(np.arange(self._first_excess, self._width), self._width)
            jacobian = widened(jacobian, self._width) - excess
            at_most.append((-excess, np.zeros(len(self.limits.rows))))

        straight = np.flatnonzero(~self._is_curved)
        at_most.insert(0, (take(jacobian, straight), self.limits.scaled_slack[straight]))
        cones = [*self._curved_limits(jacobian), *equations.cones, *self._ratings()]
        equal = list(equations.equal)
        for block in self._all_blocks:
            at_most += [block.bounds, block.at_most.rows]
            equal.append(block.equal.rows)

        # With no cones, the solver's own scaling of such equations only doubles its iterations.
        is_scaled = equations.well_conditioned and not cones and not self.blocks
        return Program(self._linear(), equal, at_most, cones, self._quadratic(), is_scaled)

    def _linear(self) -> Reals:
        objective = self.objective
        linear = np.zeros(self._width)
        linear[: self.model.width] = objective.linear
        for block in self._all_blocks:
            linear[block.columns] += block.block.variables.cost * block.scale / objective.scale
        if objective.penalty is not None:
            linear[self._first_excess :] = objective.penalty * self.limits.size / objective.scale
        return linear

    def _quadratic(self) -> Sparse | None:
        hessian = self.objective.hessian
        if isinstance(hessian, np.ndarray):
            hessian = Sparse(hessian)
        diagonal = np.zeros(self._width)
        for block in self.blocks:
            diagonal[block.columns] = block.block.variables.curvature * block.scale**2 / self.objective.scale
        if not diagonal.any():
            return hessian
        return squared_up(hessian, self._width) + picking(np.arange(self._width), self._width, diagonal)

    def _unit_ranges(self) -> Rows:
        lower, upper = self.model.setpoint_range
        return bound_rows(np.arange(len(lower)), lower, upper, self.model.width)

    def _curved_limits(self, jacobian: Sparse) -> list[Cones]:
        """Write |c|^2 <= s, for the slack s that the linear term leaves, as the cone |(s - 1, 2 c)| <= s + 1."""
        curved = np.flatnonzero(self._is_curved)
        if not len(curved):
            return []
        slack = self.limits.scaled_slack[curved]
        slack_change = -take(jacobian, curved)
        twice_c = scaled(take(self.model.curvature, self.limits.rows[curved]), 2 / np.sqrt(self.limits.size[curved]))

        entries = [slack_change, slack_change, twice_c.real, twice_c.imag]
        constant = np.concatenate([slack + 1, slack - 1, np.zeros(2 * len(curved))])
        cone_by_cone = np.arange(len(constant)).reshape(len(entries), -1).T.ravel()
        return [(take(stacked(entries, self._width), cone_by_cone), constant[cone_by_cone], len(entries))]

    def _ratings(self) -> list[Cones]:
        """Write each rating as the cone |(p, q)| / rating <= 1."""
        units = self.model.problem.units
        if not len(units.rated):
            return []
        p = units.layout.p[units.rated]
        q = units.layout.q[units.rated]
        entries = np.column_stack([p, p, q]).ravel()  # the first of each three has no weight, and stands for the 1
        weight = np.outer(1 / units.rating[units.rated], [0, 1, 1]).ravel()
        constant = weight * self.model.point.u[entries] + (weight == 0)
        return [(scaled(take(self.model.du, entries), weight), constant, 3)]

    def _read(self, found: Solution, gradient: Reals) -> StepSolution:
        """Read the solution. `gradient` is that of the Lagrangian, which matters only at the fixed variables."""
        multipliers = np.zeros(len(self.limits.rows))
        multipliers[~self._is_curved] = found.duals[0]
        if self._is_curved.any():  # the slack stands in the first two entries of its cone
            multipliers[self._is_curved] = found.cone_duals[0][:, :2].sum(axis=1)

        line_weights = None
        if self._curves is not None:
            line_weights = found.duals[-1] / self._curves.at_most.size * self.objective.scale

        blocks = tuple(
            BlockSolution(
                values=found.x[block.columns] * block.scale,
                slopes=block.is_fixed * gradient[block.columns] / block.scale * self.objective.scale,
            )
            for block in self.blocks
        )
        return StepSolution(found.x[: self.model.width], found.objective, multipliers, line_weights, blocks)
