"""The highest value over a box of a function that is linear in the phasors.

By its adjoint, such a function is a quadratic in t, give or take the expansion's error. Where that error stands in the
way, the entries of t whose effect has a certain sign are fixed at their worst end. The face of the box that is left
gets an expansion of its own, whose error falls with the cube of its width. Where no more can be fixed, the error
is measured at the worst corner, and bounded from there by its slopes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..._model.arrays import Array, Sparse
from ..._model.limits import TOLERANCE
from .expansion import Expansion, expand
from .quadratics import Faces, upper_bounds, worst_faces
from .response import Response

_NEGLIGIBLE = 3e-3  # an error, beside the function's range
_MOST_FACES = (32, 4, 2, 0)  # that one expansion hands on, by depth
_WORK = 8_000_000  # ports times unknowns, over those faces. On a large net the corners have to do
_MOST_CORNERS = 32
_SHARED = 0.6  # of what could be fixed for each function is still fixed on a face that several share


@dataclass(frozen=True, eq=False)
class Functionals:
    """Re(W phasors) + on_t t + constant, in rows. Of those in one `group`, only the highest matters."""

    group: Array
    W: Sparse
    on_t: Sparse
    constant: Array

    def __getitem__(self, k: Array) -> "Functionals":
        return Functionals(self.group[k], self.W[k], self.on_t[k], self.constant[k])


@dataclass(frozen=True, eq=False)
class Phasors:
    """Some of an expansion's phasors. They change by first_order t + a f + b conj(f), for the forcing f."""

    expansion: Expansion
    which: Array
    first_order: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, expansion: Expansion, which: Array) -> "Phasors":
        response = expansion.response
        (a, b), S = response.adjoint(which), response.S[response.ports]
        return cls(expansion, which, a[:, : S.shape[0]] @ S + b[:, : S.shape[0]] @ S.conj(), a, b)


@dataclass(frozen=True, eq=False)
class _Quadratics:
    """Functionals as constant + g t - Re(weights (X t)(D t)), give or take `error`. Some t and f do not matter."""

    functionals: Functionals
    constant: Array
    g: Array
    weights: Array
    error: Array
    X: Array
    D: Array
    used: Array  # the entries of t that are kept

    def __getitem__(self, k: Array) -> "_Quadratics":
        rows = {name: getattr(self, name)[k] for name in ("functionals", "constant", "g", "weights", "error")}
        return replace(self, **rows)

    def bounds(self) -> Array:
        enough = -self.constant - self.error
        return upper_bounds(self.g, self.weights, self.X, self.D, enough, self.functionals.group) - enough

    def faces(self, doubt: Array | None) -> Faces:
        return worst_faces(self.g, self.weights, self.X, self.D, np.full(len(self.g), -np.inf), doubt)

    def whole(self, t: Array) -> Array:
        """With the entries that do not matter fixed at one end."""
        found = np.ones(len(self.used))
        found[self.used] = t
        return found


def highest(phasors: Phasors, functionals: Functionals, depth: int = 0) -> Array:
    """An upper bound on each. It is only refined until it is below 0."""
    found, which, W, response = phasors.expansion, phasors.which, functionals.W, phasors.expansion.response
    g = (W @ phasors.first_order).real + functionals.on_t.toarray()
    constant = functionals.constant + (W @ response.middle[which]).real
    bounds = constant + np.abs(g).sum(axis=1) + abs(W) @ found.beyond[which]
    if not len(k := np.flatnonzero(bounds > TOLERANCE)):
        return bounds
    weights = W[k] @ phasors.a + (W[k] @ phasors.b).conj()
    weights[:, len(response.ports) :].imag = 0.0  # the forcing of a held voltage is real
    error = np.abs(weights) @ found.error + abs(W[k]) @ response.residual[len(found.h) + which]
    # Parts of the net that another slack feeds have no effect at all.
    forcings = np.flatnonzero(weights.any(axis=0))
    used = found.X[forcings].any(axis=0) | found.D[forcings].any(axis=0) | g[k].any(axis=0)
    X, D = (matrix[np.ix_(forcings, used)] for matrix in (found.X, found.D))
    own = _Quadratics(functionals[k], constant[k], g[k][:, used], weights[:, forcings], error, X, D, used)
    bounds[k] = np.minimum(bounds[k], own.bounds())
    failing = np.flatnonzero((bounds[k] > TOLERANCE) & (error > _NEGLIGIBLE * np.abs(own.g).sum(axis=1)))
    if len(failing) and (slope_error := found.slope_error) is not None:
        failing = failing[np.argsort(-bounds[k[failing]], kind="stable")]
        doubt = np.abs(own.weights[failing]) @ slope_error[forcings]
        refined = _on_faces(phasors, own[failing], doubt[:, used], depth) + 2 * doubt[:, ~used].sum(axis=1)
        bounds[k[failing]] = np.minimum(bounds[k[failing]], refined)
    return bounds


def _on_faces(phasors: Phasors, own: _Quadratics, doubt: Array, depth: int) -> Array:
    """`doubt` is the error in each slope."""
    bounds, response = np.full(len(doubt), np.inf), phasors.expansion.response
    most = min(_MOST_FACES[depth], _WORK // (len(response.ports) * response.jacobian.size))
    for members, ends in islice(_shared_faces(own.faces(doubt).t, doubt), most):
        t, some = own.whole(ends), own.functionals[np.array(members)]
        if (face := _face(phasors, t)) is not None:
            some = replace(some, on_t=some.on_t[:, np.flatnonzero(t == 0)], constant=some.constant + some.on_t @ t)
            bounds[members] = highest(face, some, depth + 1)
    if len(left := np.flatnonzero(np.isinf(bounds))):
        bounds[left] = _from_corners(phasors, own[left], doubt[left])
    return bounds


def _from_corners(phasors: Phasors, own: _Quadratics, doubt: Array) -> Array:
    """At a corner a power flow gives the error exactly, and away from there it changes by at most `doubt`."""
    faces, error = own.faces(None), np.full(len(doubt), np.inf)
    corners = np.where(np.where(faces.t == 0, faces.slopes, faces.t) < 0, -1.0, 1.0)
    second_order = (own.weights * (corners @ own.X.T) * (corners @ own.D.T)).real.sum(axis=1)
    estimate = own.constant + (own.g * corners).sum(axis=1) - second_order
    for _ in range(_MOST_CORNERS):
        if not np.isinf(error).any():
            break
        corner = corners[np.isinf(error).argmax()]
        if (response := _response(phasors, t := own.whole(corner), 0 * t)) is None:
            break
        k = np.flatnonzero((corners == corner).all(axis=1))
        some = own.functionals[k]
        value = some.constant + (some.W @ response.middle).real + some.on_t @ t
        error[k] = value - estimate[k] + doubt[k].sum(axis=1) + abs(some.W) @ response.residual[-len(phasors.which) :]
    if len(k := np.flatnonzero(np.isfinite(error))):
        error[k] = replace(own, g=own.g - corners * doubt, error=error)[k].bounds()
    return error


def _shared_faces(ends: Array, doubt: Array) -> Iterator[tuple[list[int], Array]]:
    """Groups of functions, and a face that holds the maximum of each. `doubt` says what fixing an entry is worth."""
    worth = doubt * np.abs(ends)
    waiting = np.flatnonzero(worth.sum(axis=1) > 0.1 * doubt.sum(axis=1)).tolist()
    while waiting:
        members, t = waiting[:1], ends[waiting[0]]
        for k in waiting[1:]:
            common, both = t * (ends[k] == t), worth[[members[0], k]]
            if (both @ np.abs(common) >= _SHARED * both.sum(axis=1)).all():
                members, t = [*members, k], common
        yield members, t
        waiting = sorted(set(waiting) - set(members))


def _response(phasors: Phasors, t: Array, half_width: Array) -> Response | None:
    """The same phasors around t, if the power flow there finds the solution that the expansion encloses."""
    outer, whole = phasors.expansion, phasors.expansion.response
    found = outer.box.part(t, half_width).response(whole.entries[phasors.which], whole.jacobian, whole.exchange)
    return found if found is not None and outer.holds(found.jacobian) else None


def _face(phasors: Phasors, t: Array) -> Phasors | None:
    """The same phasors of the same solutions, in the face's own expansion.

    Those vary smoothly from the face's middle, so they cannot leave its enclosure, which has none on its boundary.
    """
    response = _response(phasors, t, 1 - np.abs(t))
    found = None if response is None else expand(phasors.expansion.box.part(t, 1 - np.abs(t)), response)
    return None if found is None else Phasors.of(found, np.arange(len(phasors.which)))
