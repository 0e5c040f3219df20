"""The power flow on a tree: backward and forward sweeps, O(N) each."""

import numpy as np

from ..._model.arrays import Array
from .equations import Equations

_SWEEPS = (6, *[2] * 200)  # between two tests, each of which costs as much as a sweep
_SETTLED_PU = 1e-13


def sweep(equations: Equations, u: Array, extra: Array | None, start: Array | None) -> tuple[Array, Array]:
    """Solve one power flow for each column of u and of `extra` demand. Return referred voltages and states.

    Both are NaN where no solution is found.
    """
    problem, tree = equations.problem, equations.problem.network.tree
    power = problem.demand.power[:, None] + problem.units.demand @ u + (0.0 if extra is None else extra)
    source = np.sqrt(problem.units.held_v(u))[tree.island] + 0 * power
    z, shunt = equations.feeder.z[:, None], equations.shunt_power.conj()[:, None]
    per_vm = equations.current[:, None] if equations.current.any() else None
    V, (voltage, current) = source if start is None else start, np.full((2, *power.shape), np.nan, complex)
    columns, last = np.arange(power.shape[1]), np.inf
    with np.errstate(all="ignore"):
        for sweeps in _SWEEPS:
            for _ in range(sweeps):
                drawn = power if per_vm is None else power + per_vm * np.abs(V)
                I = tree.below((drawn / V).conj() + shunt * V)
                before, V = V, source - tree.above(z * I)
            change = np.abs(V - before).max(axis=0)
            # On long feeders rounding ends the progress a little sooner.
            settled = (change < _SETTLED_PU) | ((change < 100 * _SETTLED_PU) & (change >= last))
            # Sweeps that no longer close in never will.
            going = ~settled & (change < 10.0) & ((change < last) | (change < 1e-3))
            last = change[going]
            if not going.all():
                voltage[:, columns[settled]], current[:, columns[settled]] = V[:, settled], I[:, settled]
                if not going.any():
                    break
                columns, V, power, source = columns[going], V[:, going], power[:, going], source[:, going]
        S, v = voltage * current.conj(), np.abs(voltage) ** 2
        return voltage, np.concatenate([S.real, S.imag, v, np.abs(S) ** 2 / v])
