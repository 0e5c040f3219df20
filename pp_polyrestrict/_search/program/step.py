"""The convex program of one step:

    minimise    the objective, plus the costs of the blocks
    subject to  the model's equations,
                jacobian z + |curvature z|^2 <= slack   for the limit rows of the working set,
                the units' own limits,
                the rows of each block.

It only proposes a step. `conic_form` and `dense_form` are the two ways of solving it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Mask, Reals
from ..._model.coupling import Block, BlockStep, Coupling
from ..._model.problem import Problem
from ..run import Prices
from .blocks import PlacedBlock
from .conic_form import solve_conic
from .dense_form import solve_dense
from .model import Form, LocalModel
from .objective import Objective
from .solution import BlockSolution, LimitRows

# Up to these sizes, the dense form is the faster.
_MOST_DENSE_SETPOINTS = 120
_MOST_DENSE_CELLS = 40_000  # buses times set-points
# An interior-point answer stops about this short of a unit's limit or a kink, as a share of the step.
_SNAP_DISTANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Proposal:
    """The step that a program proposes, and what it predicts."""

    u: Reals
    reduction: float  # of the objective, in the cost's units
    limit_change: Reals
    prices: Prices
    blocks: tuple[BlockSolution, ...]  # for the blocks that were given, then for those of the couplings
    couplings: tuple[Coupling, ...]  # as far as they had to be tightened
    working: Mask  # the limit rows that the next program should begin with


@dataclass(frozen=True, eq=False)
class StepProgram:
    """All of a step's program but its objective and its limits' slack."""

    model: LocalModel
    blocks: tuple[Block, ...]
    couplings: tuple[Coupling, ...]
    guess: Prices | None = None  # at its multipliers

    def with_blocks(self, blocks: Sequence[Block]) -> "StepProgram":
        """Return the program with other blocks, whose variables have the same scales and effects."""
        return replace(self, blocks=tuple(blocks))

    def with_couplings(self, couplings: Sequence[Coupling]) -> "StepProgram":
        return replace(self, couplings=tuple(couplings))

    @cached_property
    def _placed(self) -> list[PlacedBlock]:
        linearised = [coupling.linearised(self.model.point.u) for coupling in self.couplings]
        placed = []
        first = self.model.first_block_column
        for block in (*self.blocks, *linearised):
            placed.append(PlacedBlock(block, self.model, first))
            first = placed[-1].end
        return placed

    def solve(self, objective: Objective, slack: Reals, working: Mask) -> Proposal | None:
        """Solve with these limit rows. Return None if no point was found, and raise Unbounded with a direction in u."""
        limits = LimitRows.of(working, slack, self.model.size)
        solution = None
        if self.model.form is Form.DENSE and objective.penalty is None:
            solution = solve_dense(objective, limits, self.guess)
        if solution is None:  # the interior-point method also tells a program with no point from one with no bound
            solution = solve_conic(objective, limits, self._placed)
        if solution is None:
            return None

        multipliers = np.zeros(len(slack))
        multipliers[limits.rows] = solution.multipliers / limits.size * objective.scale
        return Proposal(
            u=self._setpoints(solution.z),
            reduction=-solution.value * objective.scale,
            limit_change=self.model.limit_change(solution.z),
            prices=Prices(multipliers, solution.line_weights),
            blocks=solution.blocks,
            couplings=self.couplings,
            working=working,
        )

    def _setpoints(self, z: Reals) -> Reals:
        """Return u after the step, put on the limits and kinks that the solver has stopped just short of."""
        problem = self.model.problem
        u = self.model.point.u + self.model.du @ z
        near = _SNAP_DISTANCE * self.model.size * problem.unit_scale
        for limit in (problem.units.lower, problem.units.upper):
            u = np.where(np.abs(u - limit) < near, limit, u)
        for placed in self._placed:
            kinks = placed.block.kinks
            u[kinks] = np.where(np.abs(u[kinks]) < near[kinks], 0.0, u[kinks])
        return problem.units.project(u)

    def tightened(self, proposal: Proposal, *, for_good: bool) -> "StepProgram | None":
        """Return the program with each coupling tightened whose relaxation the proposal exploits. None if none is."""
        couplings = []
        for coupling, solution in zip(self.couplings, proposal.blocks[len(self.blocks) :], strict=True):
            step = BlockStep(start=self.model.point.u, end=proposal.u, variables=solution.values, size=self.model.size)
            couplings.append(coupling.tightened(step, for_good=for_good) or coupling)
        if all(new is old for new, old in zip(couplings, self.couplings, strict=True)):
            return None
        return self.with_couplings(couplings)


def step_program(
    point: Point,
    size: float = 1.0,
    *,
    blocks: Sequence[Block] = (),
    couplings: Sequence[Coupling] | None = None,
    form: Form | None = None,
    guess: Prices | None = None,
) -> StepProgram:
    """Put the program of a step together.

    Args:
        point: Where the step begins.
        size: The size of the step to expect, relative to the units' ranges. It only scales the variables.
        blocks: Parts of the program beyond the problem's own.
        couplings: In place of the problem's own, where those have been tightened.
        form: How to model the network. The faster of the two linear forms if not given.
        guess: The multipliers of a similar program.
    """
    couplings = point.problem.couplings if couplings is None else couplings
    if form is None:
        can_be_dense = point.formulation.has_dense_steps and not blocks and not couplings
        form = Form.DENSE if can_be_dense and _suits_dense_form(point.problem) else Form.SPARSE
    model = LocalModel.at(point, size, form, [block.variables for block in blocks])
    return StepProgram(model, tuple(blocks), tuple(couplings), guess)


def _suits_dense_form(problem: Problem) -> bool:
    setpoints = len(problem.units.free)
    is_small = setpoints <= _MOST_DENSE_SETPOINTS and setpoints * len(problem.network) <= _MOST_DENSE_CELLS
    return is_small and not len(problem.cost.lines)
