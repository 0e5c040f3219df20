"""A step's convex program, with the positions as further variables that need not be whole."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import StepModel
from ..._model.arrays import Array, Sparse, picking, stacked, widened
from ..program.step import Objective, Proposal, StepProgram
from ..solvers.fixed_variables import minimise_with
from .effects import Effects

_UNSEEN = 3e-3  # of the largest effect on a voltage or a current. Smaller ones would only make the program dense


@dataclass(frozen=True, eq=False, kw_only=True)
class Move(Proposal):
    k: Array
    slopes: Array  # of the objective by each entry of k, leaving out the price of moving


@dataclass(frozen=True, eq=False, kw_only=True)
class Node(Objective):
    """An objective, with the bounds on k at a node of the search tree."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PositionProgram(StepProgram):
    """The last variables are the change in k, and then each entry's distance from its present position."""

    k: Array
    present: Array
    effects: Effects

    @cached_property
    def model(self) -> StepModel:
        plain, problem, slopes = self.point.step_model(self.size), self.point.problem, self.effects.slopes
        state = np.append(problem.quantities.v, problem.quantities.l)
        slopes[state] = _strongest(slopes[state])
        width, squares = plain.change.shape[1] + 2 * len(self.k), plain.squares

        def extended(rows: Sparse, columns: Array) -> Sparse:
            return widened(sp.hstack([rows, sp.csr_matrix(columns)], format="csr"), width)

        return replace(
            plain,
            change=extended(plain.change, slopes),
            squares=None if squares is None else lambda entries: widened(squares(entries), width),
            series=None if plain.series is None else extended(plain.series, _strongest(self.effects.currents)),
        )

    @cached_property
    def columns(self) -> Array:
        """Those of the change in k, and those of the distances."""
        return np.arange(self.width - 2 * len(self.k), self.width).reshape(2, -1)

    def solve(self, objective: Objective, rows: Array, room: Array) -> Move | None:
        """The entries of k that are fixed become constants, as an interior-point solver needs an interior."""
        assert isinstance(objective, Node)
        (change, distance), low, high = self.columns, objective.low - self.k, objective.high - self.k
        free, present = low < high, self.present - self.k
        dk, away = picking(change[free], self.width), picking(distance[free], self.width)
        bounds = stacked([dk, -dk, dk - away, -dk - away], self.width)
        ends = np.concatenate([high[free], -low[free], present[free], -present[free]])
        program = self.program(objective, rows, room)
        program = replace(program, at_most=[*program.at_most, (bounds, ends)])
        fixed = np.append(change[~free], distance[~free]), np.append(low[~free], np.abs(low - present)[~free])
        if (solved := minimise_with(program, *fixed)) is None:
            return None
        found, slopes = solved
        plain = self.proposal(found, objective, rows, room)
        k = self.k + found.x[change]
        return Move(plain.u, -found.objective, plain.rise, plain.prices, k=k, slopes=slopes[change])


def _strongest(effects: Array) -> Array:
    size = np.abs(effects)
    return effects * (size > _UNSEEN * size.max(axis=1, keepdims=True))
