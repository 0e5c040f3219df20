"""The highest value over a box of a function that is linear in the phasors.

By its adjoint, such a function is a quadratic in t, give or take the expansion's error. Where that error stands in the
way, the entries of t whose effect has a certain sign are fixed at their worst end. The face of the box that is left
gets an expansion of its own, whose error falls with the cube of its width. Where no more can be fixed, the error
is measured at the worst corner, and bounded from there by its slopes. The inequalities (W1) and (W2) are in
docs/method-ranges.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals, absolute
from ..._model.limits import TOLERANCE
from .expansion import expand
from .functions import NEGLIGIBLE_ERROR, LinearFunctions, Phasors, QuadraticModels, quadratic_models
from .quadratics import Faces, worst_faces
from .response import Response

# These only trade time for tightness.
_MOST_FACES = (32, 4, 2, 0)  # that one expansion hands on, by depth
_WORK = 8_000_000  # ports times unknowns, over those faces. On a large net the corners have to do
_MOST_CORNERS = 32
_MOST_CORNER_LOSS = 2.0  # times the error that a corner is to replace, which may in truth be as far below 0
_DOMINANT = 0.6  # the least share of one entry in the slopes' error, for which a face is halved
_LEAST_FIXED = 0.1  # a face is tried if its fixed entries have this share of a function's slope error
_LEAST_SHARED = 0.6  # of what could be fixed for each function is still fixed on a face that several share


class _SharedFace(NamedTuple):
    members: Indices  # the functions whose maximum it holds
    t: Reals


def bound_functions(phasors: Phasors, functions: LinearFunctions, depth: int = 0) -> Reals:
    """An upper bound on each function over the box, first by (E3). It is only refined until it is below 0."""
    constant, g = functions.first_order(phasors)
    error = absolute(functions.on_phasors) @ phasors.expansion.phasor_error[phasors.which]
    bounds = constant + np.abs(g).sum(axis=1) + error

    k = np.flatnonzero(bounds > TOLERANCE)
    if not len(k):
        return bounds
    models = quadratic_models(phasors, functions[k], constant[k], g[k])
    error_matters = models.error > NEGLIGIBLE_ERROR * np.abs(g[k]).sum(axis=1)
    bounds[k] = _refine(phasors, models, bounds[k], error_matters, depth)
    return bounds


def rough_bounds(phasors: Phasors, functions: LinearFunctions) -> Reals:
    """An upper bound on each function by (L3) and (Q1) alone, however far from 0 it lies."""
    models = quadratic_models(phasors, functions, *functions.first_order(phasors))
    return models.constant + models.error + _worst_faces(models, None).bounds


def _refine(phasors: Phasors, models: QuadraticModels, bounds: Reals, error_matters: Mask, depth: int) -> Reals:
    """Take the means in the order of their cost. (Q2) comes last where it cannot clear a function."""
    least, rough = models.bracket()
    bounds = np.minimum(bounds, rough)

    def lower(which: Mask, means: Callable[[QuadraticModels], Reals]) -> None:
        k = np.flatnonzero(which & (bounds > TOLERANCE))
        k = k[np.argsort(-bounds[k], kind="stable")]
        if len(k):
            bounds[k] = np.minimum(bounds[k], means(models[k]))

    lower(least <= TOLERANCE, QuadraticModels.bounds)
    lower(error_matters | (least < models.error), lambda failing: _bound_by_slopes(phasors, failing, depth))
    lower((least > TOLERANCE) & (bounds > least), QuadraticModels.bounds)
    return bounds


def _bound_by_slopes(phasors: Phasors, models: QuadraticModels, depth: int) -> Reals:
    """Bounds from faces, or else from corners. Both need (E4), and a function that gets neither has inf."""
    whole_slope_error = models.slope_error(phasors)
    if whole_slope_error is None:
        return np.full(len(models), np.inf)
    slope_error = whole_slope_error[:, models.used_t]

    bounds = bound_on_faces(phasors, models, slope_error, depth)
    left = np.flatnonzero(np.isinf(bounds))
    if len(left):
        bounds[left] = bound_from_corners(phasors, models[left], slope_error[left])
    # An unused entry was fixed at one end, which is at most 2 away from its true value.
    return bounds + 2 * whole_slope_error[:, ~models.used_t].sum(axis=1)


def bound_on_faces(phasors: Phasors, models: QuadraticModels, slope_error: Reals, depth: int) -> Reals:
    """(W1) Where |slope| > its radius + its error, the true function too has its maximum at that end.

    A face on which no more is fixed is halved, if one entry causes most of its error.
    """
    response = phasors.response
    affordable_faces = _WORK // (len(response.port_numbers) * response.jacobian.size)
    most_faces = min(_MOST_FACES[depth], affordable_faces)
    ends = _worst_faces(models, slope_error).t
    bounds = np.full(len(models), np.inf)
    for shared in islice(_shared_faces(ends, slope_error), most_faces):
        functions = models.functions[shared.members]
        bounds[shared.members] = _bound_on_part(phasors, functions, models.whole_t(shared.t), depth)

    # The whole box is halved by `ranges`, which can also choose another frame.
    left = np.flatnonzero(np.isinf(bounds))
    shares = slope_error[left].sum(axis=0)
    if depth and most_faces and shares.max(initial=0.0) > _DOMINANT * shares.sum():
        middle = 0.5 * (np.arange(len(shares)) == shares.argmax())
        halves = [_bound_on_part(phasors, models.functions[left], models.whole_t(t), depth) for t in (-middle, middle)]
        bounds[left] = np.maximum(*halves)
    return bounds


def _bound_on_part(phasors: Phasors, functions: LinearFunctions, t: Reals, depth: int) -> Reals:
    """The bounds on the part of the box within 1 - |t| of t, from its own expansion. inf if it has none."""
    functions = functions.on_face(t)
    used = np.unique(functions.on_phasors.indices)
    on_face = _phasors_on_face(phasors, t, used)
    if on_face is None:
        return np.full(len(functions.group), np.inf)
    return bound_functions(on_face, replace(functions, on_phasors=functions.on_phasors[:, used]), depth + 1)


def bound_from_corners(phasors: Phasors, models: QuadraticModels, slope_error: Reals) -> Reals:
    """(W2) error(t) <= error(corner) + slope_error . (1 - corner t), and a power flow gives error(corner)."""
    faces = _worst_faces(models, None)
    rising = np.where(faces.t == 0, faces.slopes, faces.t)
    corners = np.where(rising < 0, -1.0, 1.0)
    tilted = replace(models.quadratics, g=models.quadratics.g - corners * slope_error)

    # An entry whose slope is below its error adds twice the difference at its far end.
    loss = 2 * np.maximum(slope_error - np.abs(faces.slopes), 0.0).sum(axis=1)
    k = np.flatnonzero(loss < _MOST_CORNER_LOSS * models.error)
    error = np.full(len(models), np.inf)
    if len(k):
        modelled = models.constant[k] + models.quadratics[k].values(corners[k])
        error[k] = _values_at_corners(phasors, models[k], corners[k]) - modelled + slope_error[k].sum(axis=1)

    bounds = np.full(len(models), np.inf)
    solved = np.flatnonzero(np.isfinite(error))
    if len(solved):
        bounds[solved] = replace(models, quadratics=tilted, error=error)[solved].bounds()
    return bounds


def _values_at_corners(phasors: Phasors, models: QuadraticModels, corners: Reals) -> Reals:
    """Each function at its corner, with what the power flow's own mismatch can add. inf where that is not found."""
    values = np.full(len(models), np.inf)
    for _ in range(_MOST_CORNERS):
        waiting = np.isinf(values)
        if not waiting.any():
            break
        corner = corners[waiting.argmax()]
        t = models.whole_t(corner)
        response = enclosed_response(phasors, t, np.arange(len(phasors.which)))
        if response is None:
            break
        k = np.flatnonzero((corners == corner).all(axis=1))
        own = models.functions[k]
        values[k] = own.constant + (own.on_phasors @ response.middle).real + own.on_t @ t
        values[k] += absolute(own.on_phasors) @ response.residual.phasors
    return values


def _worst_faces(models: QuadraticModels, slope_error: Reals | None) -> Faces:
    no_target = np.full(len(models), -np.inf)
    return worst_faces(models.quadratics, no_target, slope_error)


def _shared_faces(ends: Reals, slope_error: Reals) -> Iterator[_SharedFace]:
    """Groups of functions, with a face that fixes only the entries on which all of their own `ends` agree."""
    worth = slope_error * np.abs(ends)
    waiting = np.flatnonzero(worth.sum(axis=1) > _LEAST_FIXED * slope_error.sum(axis=1)).tolist()
    while waiting:
        first = waiting[0]
        members = [first]
        t = ends[first]
        for k in waiting[1:]:
            common = t * (ends[k] == t)
            worth_of_both = worth[[first, k]]
            if (worth_of_both @ np.abs(common) >= _LEAST_SHARED * worth_of_both.sum(axis=1)).all():
                members.append(k)
                t = common
        yield _SharedFace(np.array(members), t)
        waiting = sorted(set(waiting) - set(members))


def enclosed_response(phasors: Phasors, t: Reals, used: Indices) -> Response | None:
    """These phasors on the face or corner t. None unless the power flow there finds the enclosed solution (E5)."""
    whole = phasors.response
    response = whole.of_part(t, 1 - np.abs(t), whole.entries[phasors.which[used]])
    if response is None or not phasors.expansion.encloses(response.jacobian):
        return None
    return response


def _phasors_on_face(phasors: Phasors, t: Reals, used: Indices) -> Phasors | None:
    """These of the phasors of the same solutions, in the face's own expansion.

    Those vary smoothly from the face's middle, so they cannot leave its enclosure, which has none on its boundary.
    """
    response = enclosed_response(phasors, t, used)
    expansion = None if response is None else expand(response)
    if expansion is None:
        return None
    return Phasors.of(expansion, np.arange(len(used)))
