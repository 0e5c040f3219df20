"""A box: set-points that move, and demand and voltages that are uncertain, as one t with entries from -1 to 1."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._equations.nodal.equations import Equations, demand_slope, target_entries
from ..._model.arrays import Array, Mask, Reals, Sparse, absolute, picking, scaled, sparse, take, widened
from ..._model.problem import Problem

_DIGITS = 14  # two directions draw alike if they agree to all but the digits that rounding touches


@dataclass(frozen=True, eq=False)
class Directions:
    """The set-points change by moves t, the demand at the ports by demand t, and held voltages' squares by held t."""

    moves: Sparse
    demand: Sparse
    held: Sparse

    @property
    def setpoint_spread(self) -> Reals:
        """How far each set-point can move."""
        return row_sums(self.moves)

    @property
    def demand_spread(self) -> Reals:
        """A bound on the modulus by which each port's demand can change."""
        return np.hypot(row_sums(self.demand.real), row_sums(self.demand.imag))

    def linearised(self, problem: Problem, vm: Reals, holds: Mask) -> "Directions":
        """The directions on smooth equations, in which a curve's size acts at vm, and a target only where it holds."""
        demand = self.demand + (demand_slope(problem, vm + 0j) - problem.units.demand) @ self.moves
        return Directions(self.moves, demand, scaled(self.held, 1.0 * holds))

    def narrow(self, half_width: Reals) -> "Directions":
        """Each direction times its half width. One that is left with no width is dropped."""
        kept = np.flatnonzero(half_width)
        return Directions(*(scaled(matrix, columns=half_width)[:, kept] for matrix in vars(self).values()))


def row_sums(matrix: Sparse) -> Reals:
    """|matrix| 1, which is the most that a real row of matrix t can be."""
    return absolute(matrix) @ np.ones(matrix.shape[1])


def directions_of(problem: Problem, moves: Sparse | None = None) -> Directions:
    """One direction for each of these moves of u, and then one for each uncertain voltage, P and Q."""
    if moves is None:
        moves = sparse([], (problem.units.layout.size, 0))
    if problem.voltage_spread.any():
        moves = sp.hstack([moves, _one_column_each(problem.voltage_spread)], format="csr")
    columns = [problem.units.demand @ moves]
    if problem.uncertain is not None:
        radius = problem.uncertain.radius
        columns.append(_one_column_each(radius.real + 0j))
        columns.append(_one_column_each(1j * radius.imag))
    demand = sp.hstack(columns, format="csr")
    moves = widened(moves, demand.shape[1])
    return Directions(moves, demand, take(moves, target_entries(problem)))


def _one_column_each(values: Array) -> Sparse:
    rows = np.flatnonzero(values)
    return sparse([(rows, np.arange(len(rows)), values[rows])], (len(values), len(rows)))


def merge_alike(problem: Problem, directions: Directions) -> Directions:
    """The same powers, with one direction for all that draw alike, such as a plant and a charger at one bus.

    A direction stays apart if a limit row is on its set-points, as that row can tell it from the others. So
    does one that moves a held voltage or the size of a curve.
    """
    columns = directions.demand.tocsc()
    columns.eliminate_zeros()
    columns.sort_indices()
    in_limits = absolute(problem.limits_on_setpoints) @ absolute(directions.moves)
    stays_apart = in_limits.getnnz(axis=0) + directions.held.getnnz(axis=0) > 0
    for droops in problem.droops:
        stays_apart |= (droops.on_setpoints @ directions.moves).getnnz(axis=0) > 0

    count = columns.shape[1]
    merged_column = np.zeros(count, int)
    sign = np.ones(count)
    column_of_key: dict[object, int] = {}
    for k, (start, end) in enumerate(pairwise(columns.indptr.tolist())):
        key: object = k
        if end > start and not stays_apart[k]:
            first = columns.data[start]
            sign[k] = np.sign(first.real or first.imag)
            shape = columns.data[start:end] / (sign[k] * abs(first))
            shape = np.round(shape, _DIGITS) + 0.0  # the sum turns -0.0 into 0.0
            key = (columns.indices[start:end].tobytes(), shape.tobytes())
        merged_column[k] = column_of_key.setdefault(key, len(column_of_key))
    merging = picking(merged_column, len(column_of_key), sign)
    return Directions(directions.moves @ merging, directions.demand @ merging, directions.held @ merging)


@dataclass(frozen=True, eq=False)
class PowerBox:
    """The equations at t = 0, and how they change with t."""

    middle: Equations
    directions: Directions

    @property
    def problem(self) -> Problem:
        return self.middle.problem

    def part(self, t: Reals, half_width: Reals) -> "PowerBox":
        """The box within `half_width` of t."""
        u = self.middle.u + self.directions.moves @ t
        drawn = self.middle.drawn + self.directions.demand @ t
        mode = self.middle.mode
        if mode is not None:
            mode = mode._replace(asked=mode.asked + self.directions.held @ t)
        return PowerBox(replace(self.middle, u=u, drawn=drawn, mode=mode), self.directions.narrow(half_width))


def box_around(nominal: Equations, moves: Sparse | None = None) -> PowerBox:
    """The box of these moves of u from the given set-points, and of all that is uncertain."""
    problem = nominal.problem
    middle = nominal
    if problem.uncertain is not None:
        middle = replace(nominal, drawn=nominal.drawn + problem.uncertain.centre)
    return PowerBox(middle, merge_alike(problem, directions_of(problem, moves)))
