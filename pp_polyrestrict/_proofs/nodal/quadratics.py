"""Upper bounds on g . t - Re sum_k weight_k (X t)_k (D t)_k, over all t from -1 to 1.

Where the derivative by an entry of t keeps its sign all over the box, the maximum has that entry at one end. Fixing it
there leaves a smaller box, in which more signs are certain. A bound is only refined until it is below what is `enough`.
"""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Array

_FIXING_ROUNDS = 4
_MOST_EXACT = 150  # entries of t for which the Hessian is formed
_ASCENT_STEPS = 100


@dataclass(frozen=True, eq=False)
class Faces:
    """For each of several such functions, a face of the box that holds its maximum."""

    t: Array  # -1 or 1 where an entry is fixed, and 0 where it is free
    slopes: Array  # at t
    unsure: Array  # by how much each slope can differ from that on the face
    bounds: Array


def worst_faces(g: Array, weights: Array, X: Array, D: Array, enough: Array, doubt: Array | None = None) -> Faces:
    """For each row of g and of `weights`. The faces also serve functions whose slopes are within `doubt`."""
    abs_X, abs_D, size = np.abs(X), np.abs(D), np.abs(weights)
    t, slopes, bounds, k = np.zeros(g.shape), g.copy(), np.full(len(g), np.inf), np.arange(len(g))
    unsure = (size * abs_D.sum(axis=1)) @ abs_X + (size * abs_X.sum(axis=1)) @ abs_D
    for _ in range(_FIXING_ROUNDS):
        sure = (t[k] == 0) & (np.abs(slopes[k]) > unsure[k] + (0.0 if doubt is None else doubt[k]))
        t[k] += np.sign(slopes[k]) * sure
        x, d, free = weights[k] * (t[k] @ X.T), t[k] @ D.T, 1 - np.abs(t[k])
        slopes[k] = g[k] - ((weights[k] * d) @ X + x @ D).real
        unsure[k] = (size[k] * (free @ abs_D.T)) @ abs_X + (size[k] * (free @ abs_X.T)) @ abs_D
        value = (g[k] * t[k]).sum(axis=1) - (x * d).real.sum(axis=1)
        bounds[k] = value + (free * (np.abs(slopes[k]) + unsure[k] / 2)).sum(axis=1)
        k = k[(bounds[k] > enough[k]) & sure.any(axis=1)]
    return Faces(t, slopes, unsure, bounds)


def upper_bounds(g: Array, weights: Array, X: Array, D: Array, enough: Array, group: Array) -> Array:
    """A bound for each row of g and of `weights`. In each `group`, only the furthest beyond `enough` matters."""
    abs_X, abs_D, size, faces = np.abs(X), np.abs(D), np.abs(weights), worst_faces(g, weights, X, D, enough)
    bounds, slopes, unsure = faces.bounds.copy(), faces.slopes, faces.unsure
    beyond = np.zeros(group.max(initial=0) + 1)
    for case in np.argsort(enough - bounds, kind="stable"):
        if bounds[case] - enough[case] > beyond[group[case]]:
            left = np.flatnonzero(faces.t[case] == 0)
            exact = left[np.argsort(-unsure[case, left], kind="stable")[:_MOST_EXACT]]
            by_moduli = size[case] @ (abs_X[:, exact].sum(axis=1) * abs_D[:, exact].sum(axis=1))
            others = bounds[case] - np.abs(slopes[case, exact]).sum() - by_moduli
            H = -((X[:, exact].T * weights[case]) @ D[:, exact]).real
            found = box_maximum(slopes[case, exact], (H + H.T) / 2, enough[case] + beyond[group[case]] - others)
            bounds[case] = min(bounds[case], others + found)
            beyond[group[case]] = max(beyond[group[case]], bounds[case] - enough[case])
    return bounds


def box_maximum(g: Array, H: Array, enough: float = -np.inf) -> float:
    """An upper bound on g . t + t' H t."""
    fixed = 0.0
    while (sure := np.abs(g) >= 2 * np.abs(H).sum(axis=1)).any():
        t = np.sign(g) * sure
        fixed += g @ t + t @ H @ t
        g, H = (g + 2 * H @ t)[~sure], H[np.ix_(~sure, ~sure)]
    if (bound := fixed + np.abs(g).sum() + np.abs(H).sum()) <= enough or not len(g):
        return float(bound)
    # Adding shift . (1 - t^2) lowers nothing and changes no corner. It makes the function concave, so that each of its
    # tangents is a bound. The eigenvectors are those for a scaled t, since the units can differ widely in size.
    scale = np.sqrt(np.abs(H).sum(axis=1))
    values, vectors = np.linalg.eigh(H / scale / scale[:, None])
    vectors *= scale[:, None]
    shift = np.abs((vectors * np.maximum(values, 0.0)) @ vectors.T).sum(axis=1) + 1e-12 * scale**2
    H, fixed = H - np.diag(shift), fixed + shift.sum()
    step, t, ahead = 0.5 / np.abs(H).sum(axis=1), 0 * g, 0 * g
    for count in range(_ASCENT_STEPS):
        bent = H @ ahead
        slopes = g + 2 * bent
        bound = min(bound, fixed + np.abs(slopes).sum() - ahead @ bent)
        if bound <= enough:
            break
        last, t = t, np.minimum(np.maximum(ahead + step * slopes, -1.0), 1.0)
        ahead = t + count / (count + 3) * (t - last)
    return float(bound)
