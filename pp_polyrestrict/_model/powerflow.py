"""The package's own power flow: backward and forward sweeps, O(N) each."""

import numpy as np

from .arrays import Array
from .problem import Problem

_MAX_SWEEPS = 400
_SETTLED_PU = 1e-13


def sweep(problem: Problem, u: Array, extra: Array, start: Array | None = None) -> tuple[Array, Array]:
    """Solve one power flow for each column of `extra` demand. Return voltages and states, NaN where there is none."""
    feeder, demand, tree = problem.feeder, problem.demand, problem.feeder.tree
    power = (demand.power + problem.units.demand(u, len(tree)))[:, None] + extra
    source = np.sqrt(problem.units.slack_v(u))[tree.island, None]
    z, shunt = feeder.z[:, None], problem.shunt_power.conj()[:, None]
    per_vm = demand.current[:, None] if demand.current.any() else None
    V = np.array(np.broadcast_to(source if start is None else start, power.shape), dtype=complex)
    voltage, current = np.full_like(V, np.nan), np.full_like(V, np.nan)
    columns, last = np.arange(V.shape[1]), np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MAX_SWEEPS):
            drawn = power if per_vm is None else power + per_vm * np.abs(V)
            I = tree.below((drawn / V).conj() + shunt * V)
            before, V = V, source - tree.above(z * I)
            change = np.abs(V - before).max(axis=0)
            # On long feeders rounding ends the progress a little sooner.
            settled = (change < _SETTLED_PU) | ((change < 100 * _SETTLED_PU) & (change >= last))
            going = ~settled & (change < 10.0)
            last = change[going]
            if not going.all():
                voltage[:, columns[settled]], current[:, columns[settled]] = V[:, settled], I[:, settled]
                columns, V, power = columns[going], V[:, going], power[:, going]
                if not len(columns):
                    break
        S, v = voltage * current.conj(), np.abs(voltage) ** 2
        return voltage, np.concatenate([S.real, S.imag, v, np.abs(S) ** 2 / v])


def power_flow(problem: Problem, u: Array, start: Array | None = None) -> tuple[Array, Array] | None:
    """The referred voltages and the state at the set-points u, or None if the sweeps find no solution."""
    V, x = sweep(problem, u, np.zeros((1, 1)), None if start is None else start[:, None])
    return (V[:, 0], x[:, 0]) if np.isfinite(x).all() else None
