"""A step's program on the free set-points alone. Where those are few, it takes a fraction of the sparse one's time."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Point, StepModel
from ..._model.arrays import Array, Sparse, scaled
from ..run import Prices
from ..solvers.active_set import DenseProgram, minimise_dense
from .step import Objective, Proposal, StepProgram

_MOST_SETPOINTS = 120
_MOST_CELLS = 40_000  # buses times set-points


def step_program(point: Point, size: float, prices: Prices | None) -> StepProgram:
    """The program of a step that is not relaxed, in the faster form. `prices` are a guess at its own."""
    problem, free = point.problem, len(point.problem.units.free)
    few = free <= _MOST_SETPOINTS and free * len(problem.network) <= _MOST_CELLS
    if few and point.formulation.has_dense_steps and not len(problem.cost.lines):
        return DenseStep(point, size, guess=prices)
    return StepProgram(point, size)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Condensed(StepProgram):
    """A dense model in the form that the interior-point method takes."""

    dense: StepModel = field(repr=False)

    @cached_property
    def model(self) -> StepModel:
        change, squares, series = self.dense.change, self.dense.squares, self.dense.series
        return StepModel(
            Sparse(change), [], [], None if squares is None else lambda k: Sparse(squares(k)), Sparse(series)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseStep(StepProgram):
    guess: Prices | None

    @cached_property
    def model(self) -> StepModel:
        return self.point.dense_model(self.size)

    def solve(self, objective: Objective, rows: Array, room: Array) -> Proposal | None:
        """The interior-point method gets what the active-set method cannot solve, and says why if it cannot either."""
        found = None if objective.elastic else self._solve_dense(objective, rows, room)
        if found is not None:
            return found
        objective = replace(objective, roots=[Sparse(root) for root in objective.roots])
        return _Condensed(self.point, self.size, dense=self.model).solve(objective, rows, room)

    def _solve_dense(self, objective: Objective, rows: Array, room: Array) -> Proposal | None:
        problem, u, size = self.point.problem, self.point.u, self._row_size(room[rows])
        units, free = problem.units, problem.units.free
        lower, upper = ((end - u)[free] / (self.size * problem.unit_scale[free]) for end in (units.lower, units.upper))
        limits = scaled(self._rise[rows], 1 / size), scaled(self._bend[rows], size**-0.5), room[rows] / size
        root = np.vstack(
            [np.zeros((0, self.width)), *(r if isinstance(r, np.ndarray) else r.toarray() for r in objective.roots)]
        )
        blocks = map(np.concatenate, zip(limits, self._rating_rows, strict=True))
        program = DenseProgram(objective.linear, root.T @ root, lower, upper, *blocks)
        guess = np.zeros(len(program.room))
        if self.guess is not None:
            guess[: len(rows)] = self.guess.rows[rows] * size / objective.scale
        if (found := minimise_dense(program, guess)) is None:
            return None
        (z, duals), prices = found, np.zeros(len(room))
        prices[rows] = duals[: len(rows)] / size * objective.scale
        return self.proposal_at(z, -program.value(z) * objective.scale, Prices(prices))

    @cached_property
    def _rating_rows(self) -> tuple[Array, Array, Array]:
        """Each rated unit's squared apparent power, as the rise, bend and room of a row."""
        units = self.point.problem.units
        rating = units.rating[units.rated]
        power, change = units.power(self.point.u)[units.rated] / rating, units.power(self.du)[units.rated]
        change = scaled(change, 1 / rating)
        return 2 * scaled(change, power.conj()).real, change, 1 - np.abs(power) ** 2
