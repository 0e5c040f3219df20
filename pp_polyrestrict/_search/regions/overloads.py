"""Where in a polytope the currents that it does not limit are highest."""

import contextlib

import numpy as np

from ..._equations.interface import Point
from ..._errors import OptionError
from ..._model.arrays import Array
from ..._model.limits import Limits
from ..._model.problem import Unbounded
from .explorer import Explorer

_TURNS = np.exp(-2j * np.pi * np.arange(16) / 16)
_STEP = 1e-4  # of a set-point's scale
_CURVATURE = 1.2  # how far a true current may exceed its linear estimate
_ALIKE = 0.999  # the cosine between two objectives that share a corner
_MOST_PROGRAMS = 16


def overloading_points(explorer: Explorer, ratings: Limits) -> tuple[list[Point], Array]:
    """Corners at which the currents in `ratings` are highest, and the rows for which the search was cut short.

    A current is nearly a linear phasor of the set-points. Where the units' ranges could take it beyond its rating,
    a linear program pushes it that way as far as the polytope goes.
    """
    anchor = explorer.polytope.anchor
    problem, free = anchor.problem, anchor.problem.units.free
    if not len(ratings) or not len(free):
        return [], np.zeros(0, int)
    now, slopes = _loadings(anchor, ratings)
    scale = problem.unit_scale[free]
    down, up = (
        np.clip((end - anchor.u)[free] / scale, -1e3, 1e3) for end in (problem.units.lower, problem.units.upper)
    )
    reach = np.array(
        [(turn * now).real + np.maximum((along := (turn * slopes).real) * down, along * up).sum(1) for turn in _TURNS]
    )
    peak = (reach >= np.roll(reach, 1, axis=0)) & (reach >= np.roll(reach, -1, axis=0)) & (_CURVATURE * reach > 1)
    turn, row = np.nonzero(peak)
    priority, objectives = reach[turn, row], (_TURNS[turn, None] * slopes[row]).real
    objectives /= np.maximum(np.linalg.norm(objectives, axis=1, keepdims=True), 1e-300)
    points, open_ = [], objectives.any(axis=1)
    for _ in range(_MOST_PROGRAMS):
        if not open_.any():
            break
        objective, weights = objectives[np.where(open_, priority, -np.inf).argmax()], np.zeros(len(anchor.u))
        weights[free], open_ = objective / scale, open_ & (objectives @ objective < _ALIKE)
        with contextlib.suppress(Unbounded, OptionError):  # the polytope has no such corner, or no point at all
            if point := anchor.formulation.power_flow(explorer.maximise(weights), anchor):
                points.append(point)
                open_ &= ratings.excess(point.y)[row] <= 0
    return points, np.unique(row[open_])


def _loadings(anchor: Point, ratings: Limits) -> tuple[Array, Array]:
    """Each row's current as a phasor over its rating, and its slope by each scaled free set-point."""
    problem, C = anchor.problem, ratings.C
    currents = problem.network.end_currents[C.indices - problem.quantities.l[0]]
    per_rating = np.sqrt(C.data / ratings.bound)
    steps = _STEP * problem.units.basis.toarray() * problem.unit_scale[problem.units.free]
    V = anchor.formulation.power_flows(anchor.u[:, None] + steps, None, anchor)[0]
    slopes = np.nan_to_num(currents @ (V - anchor.V[:, None])) / _STEP
    return per_rating * (currents @ anchor.V), per_rating[:, None] * slopes
