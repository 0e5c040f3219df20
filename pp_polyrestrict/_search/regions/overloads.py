"""Where in a polytope the currents that it does not limit are highest."""

import contextlib
import time
from dataclasses import dataclass

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Complexes, Indices, Reals
from ..._model.limits import Limits
from ..._model.problem import Unbounded
from .explorer import EmptyPolytope, Explorer

_DIRECTIONS = np.exp(-2j * np.pi * np.arange(16) / 16)  # along which a current's phasor is pushed
_DIFFERENCE = 1e-4  # for the finite differences, as a share of a set-point's typical size
_FURTHEST_MOVE = 1e3  # stands for no limit, in typical sizes
_CURVATURE = 1.2  # how far a true current may exceed its linear estimate
_ALIKE = 0.999  # the cosine between two objectives that share a vertex
_MOST_PROGRAMS = 16  # the search only serves a warning, so it must cost little beside the region


@dataclass(frozen=True, eq=False)
class Overloads:
    """The outcome of the search."""

    vertices: list[Point]  # at which the currents are highest
    unsearched: Indices  # the rows for which the search was cut short


@dataclass(frozen=True, eq=False)
class _Pushes:
    """The ways in which a current could pass its rating."""

    row: Indices
    loading: Reals  # the linear estimate of the highest, over the rating
    objective: Reals  # a row of length 1 on the scaled free set-points, or of zeros


def find_overloads(explorer: Explorer, ratings: Limits, deadline: float) -> Overloads:
    """Find the vertices at which the currents in `ratings` are highest.

    A current is nearly a linear phasor of the set-points. Where the units' ranges could take it beyond its rating,
    a linear program pushes it that way as far as the polytope goes.
    """
    anchor = explorer.polytope.anchor
    free = anchor.problem.units.free
    if not len(ratings) or not len(free):
        return Overloads([], np.zeros(0, int))
    pushes = _possible_pushes(anchor, ratings)
    is_open = pushes.objective.any(axis=1)
    vertices = []
    for _ in range(_MOST_PROGRAMS):
        if not is_open.any() or time.perf_counter() >= deadline:
            break
        objective = pushes.objective[np.where(is_open, pushes.loading, -np.inf).argmax()]
        is_open &= pushes.objective @ objective < _ALIKE
        weights = np.zeros(len(anchor.u))
        weights[free] = objective / anchor.problem.unit_scale[free]
        with contextlib.suppress(Unbounded, EmptyPolytope):
            if vertex := anchor.formulation.power_flow(explorer.maximise(weights), anchor):
                vertices.append(vertex)
                is_open &= ratings.excess(vertex.y)[pushes.row] <= 0
    return Overloads(vertices, np.unique(pushes.row[is_open]))


def _possible_pushes(anchor: Point, ratings: Limits) -> _Pushes:
    problem = anchor.problem
    free = problem.units.free
    scale = problem.unit_scale[free]
    down = np.maximum((problem.units.lower - anchor.u)[free] / scale, -_FURTHEST_MOVE)
    up = np.minimum((problem.units.upper - anchor.u)[free] / scale, _FURTHEST_MOVE)
    present, slopes = _loading_phasors(anchor, ratings)

    highest = np.empty((len(_DIRECTIONS), len(ratings)))
    for k, direction in enumerate(_DIRECTIONS):
        along = (direction * slopes).real
        highest[k] = (direction * present).real + np.maximum(along * down, along * up).sum(axis=1)
    is_peak = (highest >= np.roll(highest, 1, axis=0)) & (highest >= np.roll(highest, -1, axis=0))
    which, row = np.nonzero(is_peak & (_CURVATURE * highest > 1))

    objective = (_DIRECTIONS[which, None] * slopes[row]).real
    length = np.linalg.norm(objective, axis=1, keepdims=True)
    return _Pushes(row, highest[which, row], objective / np.where(length > 0, length, 1.0))


def _loading_phasors(anchor: Point, ratings: Limits) -> tuple[Complexes, Complexes]:
    """The results are each row's current as a phasor over its rating, and its slope by each scaled free set-point."""
    problem = anchor.problem
    network = problem.network
    measured = network.end_currents if network.phases is None else network.phases.currents @ network.end_currents
    currents = measured[ratings.C.indices - problem.quantities.l[0]]
    per_rating = np.sqrt(ratings.C.data / ratings.bound)

    moves = _DIFFERENCE * problem.units.basis.toarray() * problem.unit_scale[problem.units.free]
    V, _ = anchor.formulation.power_flows(anchor.u[:, None] + moves, None, anchor)
    slopes = np.nan_to_num(currents @ (V - anchor.V[:, None])) / _DIFFERENCE
    return per_rating * (currents @ anchor.V), per_rating[:, None] * slopes
