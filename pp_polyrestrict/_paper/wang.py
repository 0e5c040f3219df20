"""The region of Wang, Bernstein, Le Boudec and Paolone (IEEE Transactions on Smart Grid 9(2), 2018), Theorem 1.

V and Z are in units of the no-load voltage, as in `paper`.
"""

import numpy as np

from .._model.arrays import Array


def radius(Z: Array, V_hat: Array, s_hat: Array, s: Array) -> float:
    """The rho for which exactly one solution at s has |V - V^| <= rho. Infinite where the theorem says nothing."""

    def xi(load: Array) -> float:
        return float((np.abs(Z) @ np.abs(load)).max(initial=0.0))

    u = float(np.abs(V_hat).min()) if len(V_hat) else 1.0
    headroom = u - xi(s_hat) / u
    discriminant = headroom**2 - 4 * xi(s - s_hat)
    return (headroom - np.sqrt(discriminant)) / 2 if headroom > 0 and discriminant > 0 else np.inf
