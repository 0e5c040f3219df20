"""Upper bounds on g . t - Re sum_k weight_k (X t)_k (D t)_k, over all t from -1 to 1.

Where the derivative by an entry of t keeps its sign all over the box, the maximum has that entry at one end. Fixing it
there leaves a smaller box, in which more signs are certain. A bound is only refined until it is below its `target`.
The inequalities (Q1) and (Q2) are in docs/method-ranges.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals

_FIXING_ROUNDS = 4  # later rounds fix next to nothing
_MOST_EXACT = 150  # entries of t for which the Hessian is formed, as its eigenvalues take cubic time
_ASCENT_STEPS = 100  # each gives a valid bound, so this only trades time for tightness
_CONCAVITY_MARGIN = 1e-12  # beside a row of the Hessian. It covers the rounding of the eigenvalues


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Such functions, one for each row of g and of `weights`."""

    g: Reals
    weights: Complexes
    X: Complexes
    D: Complexes

    def __getitem__(self, rows: Indices) -> "Quadratics":
        return replace(self, g=self.g[rows], weights=self.weights[rows])

    @cached_property
    def abs_X(self) -> Reals:
        return np.abs(self.X)

    @cached_property
    def abs_D(self) -> Reals:
        return np.abs(self.D)

    def values(self, t: Reals) -> Reals:
        """Each function at its own row of t."""
        products = self.weights * (t @ self.X.T) * (t @ self.D.T)
        return (self.g * t).sum(axis=1) - products.real.sum(axis=1)


class Faces(NamedTuple):
    """For each function, a face of the box that holds its maximum."""

    t: Reals  # -1 or 1 where an entry is fixed, and 0 where it is free
    values: Reals  # at t
    slopes: Reals  # at t
    slope_radius: Reals  # by how much each slope can differ from that anywhere on the face
    bounds: Reals


def worst_faces(functions: Quadratics, target: Reals, slope_error: Reals | None = None) -> Faces:
    """(Q1) An entry is fixed where |slope| > its radius. On the face, the rest add at most |slope| + radius / 2 each.

    The faces also hold the maximum of any function whose slopes are within `slope_error` of these.
    """
    g = functions.g
    X = functions.X
    D = functions.D
    abs_X = functions.abs_X
    abs_D = functions.abs_D
    abs_weights = np.abs(functions.weights)

    t = np.zeros(g.shape)
    values = np.zeros(len(g))
    slopes = g.copy()
    radius = (abs_weights * abs_D.sum(axis=1)) @ abs_X + (abs_weights * abs_X.sum(axis=1)) @ abs_D
    bounds = np.full(len(g), np.inf)
    k = np.arange(len(g))  # the functions that are still being refined
    for _ in range(_FIXING_ROUNDS):
        margin = radius[k] if slope_error is None else radius[k] + slope_error[k]
        newly_fixed = (t[k] == 0) & (np.abs(slopes[k]) > margin)
        t[k] += np.sign(slopes[k]) * newly_fixed
        free = 1 - np.abs(t[k])

        weights = functions.weights[k]
        weighted_xi = weights * (t[k] @ X.T)
        d = t[k] @ D.T
        values[k] = (g[k] * t[k]).sum(axis=1) - (weighted_xi * d).real.sum(axis=1)
        slopes[k] = g[k] - ((weights * d) @ X + weighted_xi @ D).real
        radius[k] = (abs_weights[k] * (free @ abs_D.T)) @ abs_X + (abs_weights[k] * (free @ abs_X.T)) @ abs_D
        bounds[k] = values[k] + (free * (np.abs(slopes[k]) + radius[k] / 2)).sum(axis=1)
        k = k[(bounds[k] > target[k]) & newly_fixed.any(axis=1)]
    return Faces(t, values, slopes, radius, bounds)


def upper_bounds(functions: Quadratics, target: Reals, group: Indices) -> Reals:
    """A bound on each function. In each `group`, only the one that is furthest above its target is made tight."""
    faces = worst_faces(functions, target)
    bounds = faces.bounds.copy()
    worst_in_group = np.zeros(group.max(initial=0) + 1)
    for k in np.argsort(target - bounds, kind="stable"):
        own_group = group[k]
        if bounds[k] - target[k] > worst_in_group[own_group]:
            by_hessian = _bound_by_hessian(functions, faces, k, target[k] + worst_in_group[own_group])
            bounds[k] = min(bounds[k], by_hessian)
            worst_in_group[own_group] = max(worst_in_group[own_group], bounds[k] - target[k])
    return bounds


def _bound_by_hessian(functions: Quadratics, faces: Faces, k: int, target: float) -> float:
    """The bound of (Q1) on function k, with the terms in its most curved free entries bounded by (Q2) instead."""
    free = np.flatnonzero(faces.t[k] == 0)
    exact = free[np.argsort(-faces.slope_radius[k, free], kind="stable")[:_MOST_EXACT]]
    weights = functions.weights[k]
    slopes = faces.slopes[k, exact]

    products = functions.abs_X[:, exact].sum(axis=1) * functions.abs_D[:, exact].sum(axis=1)
    their_share = np.abs(slopes).sum() + np.abs(weights) @ products
    other_terms = faces.bounds[k] - their_share

    H = -((functions.X[:, exact].T * weights) @ functions.D[:, exact]).real
    return other_terms + box_maximum(slopes, (H + H.T) / 2, target - other_terms)


def box_maximum(g: Reals, H: Reals, target: float = -np.inf) -> float:
    """(Q2) An upper bound on g . t + t' H t, for a symmetric H.

    Adding shift . (1 - t^2) lowers nothing and changes no corner. It makes the function concave, so that each of its
    tangents is a bound.
    """
    constant = 0.0
    while (is_monotone := np.abs(g) >= 2 * np.abs(H).sum(axis=1)).any():
        t = np.sign(g) * is_monotone
        constant += g @ t + t @ H @ t
        g = (g + 2 * H @ t)[~is_monotone]
        H = H[np.ix_(~is_monotone, ~is_monotone)]

    by_moduli = float(constant + np.abs(g).sum() + np.abs(H).sum())
    if by_moduli <= target or not len(g):
        return by_moduli
    shift = _concave_shift(H)
    constant += shift.sum()
    by_tangent = constant + _lowest_tangent(g, H - np.diag(shift), target - constant)
    return min(by_moduli, float(by_tangent))


def _concave_shift(H: Reals) -> Reals:
    """A shift >= 0 with H - diag(shift) <= 0: the row sums of the moduli of H's positive part, as Gershgorin has it."""
    # The eigenvectors are those for a scaled t, since the units can differ widely in size.
    scale = np.sqrt(np.abs(H).sum(axis=1))
    values, vectors = np.linalg.eigh(H / scale / scale[:, None])
    vectors *= scale[:, None]
    positive_part = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return np.abs(positive_part).sum(axis=1) + _CONCAVITY_MARGIN * scale**2


def _lowest_tangent(g: Reals, H: Reals, target: float) -> float:
    """For a concave function, the tangent at any point a gives the bound |g + 2 H a| 1 - a' H a.

    The points are those of a projected gradient ascent with Nesterov's momentum.
    """
    step_length = 0.5 / np.abs(H).sum(axis=1)
    t = np.zeros(len(g))
    ahead = t
    bound = np.inf
    for iteration in range(_ASCENT_STEPS):
        curvature = H @ ahead
        slopes = g + 2 * curvature
        bound = min(bound, np.abs(slopes).sum() - ahead @ curvature)
        if bound <= target:
            break
        last = t
        t = np.minimum(np.maximum(ahead + step_length * slopes, -1.0), 1.0)
        momentum = iteration / (iteration + 3)
        ahead = t + momentum * (t - last)
    return float(bound)
