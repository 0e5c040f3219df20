"""The proof for a single, moderately loaded point. It takes two sweeps, where the moving box takes two factorisations.

A sweep is the map T(V) = V_slack - Z i(V), for the currents i that the nodes draw. If i changes by at most g |dV| near
the anchor, and |Z| g <= kappa < 1, then T sends the discs of radius |T(V^) - V^| / (1 - kappa) into themselves.
"""

import numpy as np

from ..._equations.radial.equations import Equations
from ..._model.arrays import Array

_LARGEST_RADIUS_PU = 1e-11
_LARGEST_KAPPA = 0.4  # beyond it the moving box decides, so that a region can be built around any proved point
_ROUNDING_PU = 1e-14


def excess_nearby(equations: Equations, u: Array, V: Array) -> Array | None:
    """A bound on each limit's excess at a solution beside the referred voltages V. None if this test finds none."""
    problem, feeder, tree, limits = (
        equations.problem,
        equations.feeder,
        equations.problem.network.tree,
        equations.problem.limits,
    )
    power, vm = problem.demand.power + problem.units.demand @ u, np.abs(V)
    I = tree.below(((power + equations.current * vm) / V).conj() + equations.shunt_power.conj() * V)
    residual = np.abs(np.sqrt(problem.units.held_v(u))[tree.island] - tree.above(feeder.z * I) - V).max()
    lowest = vm - _LARGEST_RADIUS_PU
    gain = tree.below(
        np.abs(power) / lowest**2 + 2 * np.abs(equations.current) / lowest + np.abs(equations.shunt_power)
    )
    kappa = tree.above(np.abs(feeder.z) * gain).max()
    radius = (residual + _ROUNDING_PU) / (1 - _LARGEST_KAPPA)
    if not (lowest.min() > 0 and kappa <= _LARGEST_KAPPA and radius <= _LARGEST_RADIUS_PU):
        return None
    S, size, on_I = V * I.conj(), np.abs(I), gain * radius
    on_S = (vm + radius) * on_I + size * radius
    centre = np.concatenate([S.real, S.imag, vm**2, size**2])
    spread = np.concatenate([on_S, on_S, (2 * vm + radius) * radius, (2 * size + on_I) * on_I])
    y, on_y = np.append(feeder.measures @ centre, u), np.append(feeder.abs_measures @ spread, 0 * u)
    return limits.excess(y) + limits.abs_C @ on_y
