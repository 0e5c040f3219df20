"""The power flow on a tree: backward and forward sweeps, O(N) each."""

import numpy as np

from ..._model.arrays import Array
from .equations import Equations

_MAX_SWEEPS = 400
_SETTLED_PU = 1e-13


def sweep(equations: Equations, u: Array, extra: Array | None, start: Array | None) -> tuple[Array, Array]:
    """Solve one power flow for each column of u and of `extra` demand. Return referred voltages and states.

    Both are NaN where no solution is found.
    """
    problem, tree = equations.problem, equations.problem.network.tree
    power = problem.demand.power[:, None] + problem.units.demand @ u + (0.0 if extra is None else extra)
    source = np.broadcast_to(np.sqrt(problem.units.held_v(u))[tree.island], power.shape)
    z, shunt = equations.feeder.z[:, None], equations.shunt_power.conj()[:, None]
    per_vm = equations.current[:, None] if equations.current.any() else None
    V = np.array(np.broadcast_to(source if start is None else start, power.shape), dtype=complex)
    voltage, current = np.full_like(V, np.nan), np.full_like(V, np.nan)
    columns, last = np.arange(V.shape[1]), np.full(V.shape[1], np.inf)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_SWEEPS // 3):
            for _ in range(3):  # the test below costs as much as a sweep
                drawn = power if per_vm is None else power + per_vm * np.abs(V)
                I = tree.below((drawn / V).conj() + shunt * V)
                before, V = V, source - tree.above(z * I)
            change = np.abs(V - before).max(axis=0)
            # On long feeders rounding ends the progress a little sooner.
            settled = (change < _SETTLED_PU) | ((change < 100 * _SETTLED_PU) & (change >= last))
            going = ~settled & (change < np.clip(last, 1e-3, 10.0))  # sweeps that no longer close in never will
            last = change[going]
            if not going.all():
                voltage[:, columns[settled]], current[:, columns[settled]] = V[:, settled], I[:, settled]
                columns, V, power, source = columns[going], V[:, going], power[:, going], source[:, going]
                if not len(columns):
                    break
        S, v = voltage * current.conj(), np.abs(voltage) ** 2
        return voltage, np.concatenate([S.real, S.imag, v, np.abs(S) ** 2 / v])
