"""Upper bounds on g . t - Re sum_k weight_k (X t)_k (D t)_k, over all t from -1 to 1.

Where the derivative by an entry of t keeps its sign all over the box, the maximum has that entry at one end. Fixing it
there leaves a smaller box, in which more signs are certain. A bound is only refined until it is below what is `enough`.
"""

import numpy as np

from ..._model.arrays import Array

_FIXING_ROUNDS = 3
_MOST_EXACT = 150  # entries of t for which the Hessian is formed
_ASCENT_STEPS = 100


def upper_bounds(g: Array, weights: Array, X: Array, D: Array, enough: Array, group: Array) -> Array:
    """A bound for each row of g and of `weights`. In each `group`, only the furthest beyond `enough` matters."""
    abs_X, abs_D, size = np.abs(X), np.abs(D), np.abs(weights)
    t, free, slopes, unsure = np.zeros(g.shape), np.ones(g.shape), g.copy(), np.zeros(g.shape)
    bounds, k = np.full(len(g), np.inf), np.arange(len(g))
    for _ in range(_FIXING_ROUNDS + 1):
        if np.isfinite(bounds).all():
            sure = (free[k] > 0) & (np.abs(slopes[k]) >= unsure[k])
            t[k], free[k] = np.where(sure, np.sign(slopes[k]), t[k]), free[k] * ~sure
        x, d = weights[k] * (t[k] @ X.T), t[k] @ D.T
        most_x, most_d = size[k] * (free[k] @ abs_X.T), free[k] @ abs_D.T
        slopes[k] = g[k] - ((weights[k] * d) @ X + x @ D).real
        unsure[k] = (size[k] * most_d) @ abs_X + most_x @ abs_D
        value = (g[k] * t[k]).sum(axis=1) - (x * d).real.sum(axis=1)
        bounds[k] = value + (free[k] * (np.abs(slopes[k]) + unsure[k] / 2)).sum(axis=1)
        k = k[bounds[k] > enough[k]]
    beyond = np.zeros(group.max(initial=0) + 1)
    for case in k[np.argsort((enough - bounds)[k], kind="stable")]:
        if bounds[case] - enough[case] > beyond[group[case]]:
            left = np.flatnonzero(free[case])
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
