"""The proof for a single, moderately loaded point. It takes two sweeps, where the moving box takes two factorisations.

A sweep is the map T(V) = V_slack - Z i(V), for the currents i that the nodes draw. If i changes by at most g |dV| near
the anchor, and |Z| g <= kappa < 1, then T sends the discs of radius |T(V^) - V^| / (1 - kappa) into themselves. By
Banach's fixed-point theorem they hold a solution.
"""

import numpy as np

from ..._equations.radial.equations import Equations
from ..._model.arrays import Complexes, Reals

_LARGEST_RADIUS_PU = 1e-11  # g is bounded within this distance of the anchor
_LARGEST_KAPPA = 0.4  # beyond it the moving box decides, so that a region can be built around any proved point
_ROUNDING_PU = 1e-14  # of a sweep


def excess_nearby(equations: Equations, u: Reals, V: Complexes) -> Reals | None:
    """A bound on each limit's excess at a solution beside the referred voltages V. None if this test finds none."""
    problem = equations.problem
    tree = equations.feeder.tree
    vm = np.abs(V)
    power = problem.demand.power + problem.units.demand @ u
    drawn = ((power + equations.current * vm) / V).conj() + equations.shunt_power.conj() * V
    I = tree.below(drawn)

    least_vm = vm - _LARGEST_RADIUS_PU
    if not least_vm.min() > 0:
        return None
    gain = tree.below(_current_gain(equations, power, least_vm))
    kappa = tree.above(np.abs(equations.feeder.z) * gain).max()
    radius = (_residual(equations, u, V, I) + _ROUNDING_PU) / (1 - _LARGEST_KAPPA)
    if not (kappa <= _LARGEST_KAPPA and radius <= _LARGEST_RADIUS_PU):
        return None
    return _excess_over_discs(equations, u, V, radius, I, gain * radius)


def _current_gain(equations: Equations, power: Complexes, least_vm: Reals) -> Reals:
    """|di| <= g |dV| at each node, with g = |s| / |V|^2 + 2 |current| / |V| + |shunt|."""
    return np.abs(power) / least_vm**2 + 2 * np.abs(equations.current) / least_vm + np.abs(equations.shunt_power)


def _residual(equations: Equations, u: Reals, V: Complexes, I: Complexes) -> float:
    """The largest |T(V) - V|, for the series currents I that V draws."""
    tree = equations.feeder.tree
    slack_vm = np.sqrt(equations.problem.units.held_v(u))[tree.island]
    return float(np.abs(slack_vm - tree.above(equations.feeder.z * I) - V).max())


def _excess_over_discs(
    equations: Equations, u: Reals, V: Complexes, V_radius: float, I: Complexes, I_radius: Reals
) -> Reals:
    """Each product a b of the state lies within (|a| + r_a) r_b + |b| r_a of its value at the discs' centres."""
    feeder = equations.feeder
    limits = equations.problem.limits
    vm = np.abs(V)
    im = np.abs(I)
    S = V * I.conj()
    S_radius = (vm + V_radius) * I_radius + im * V_radius
    v_radius = (2 * vm + V_radius) * V_radius
    l_radius = (2 * im + I_radius) * I_radius

    x = np.concatenate([S.real, S.imag, vm**2, im**2])
    x_radius = np.concatenate([S_radius, S_radius, v_radius, l_radius])
    y = np.append(feeder.measures @ x, u)
    y_radius = np.append(feeder.abs_measures @ x_radius, np.zeros(len(u)))
    return limits.excess(y) + limits.abs_C @ y_radius
