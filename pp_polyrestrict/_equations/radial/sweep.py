"""The power flow on a tree: backward/forward sweeps, O(N) each."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Mask, Reals
from .equations import Equations

_SWEEPS = (6, *[2] * 200)  # between two tests, each of which costs as much as a sweep
_SETTLED_PU = 1e-13
_ROUNDING_PU = 100 * _SETTLED_PU  # on long feeders, rounding ends the progress at up to this
_NEAR_PU = 1e-3  # below this, a change that grows for once is no sign of divergence
DIVERGED_PU = 10.0


class Swept(NamedTuple):
    """One power flow in each column, NaN where none was found."""

    V: Complexes  # referred
    x: Reals


def sweep(equations: Equations, u: Reals, extra: Complexes | None, start: Complexes | None) -> Swept:
    """Solve one power flow for each column of u and of `extra` demand, from these referred voltages or the slack's."""
    problem = equations.problem
    tree = equations.feeder.tree
    power = problem.demand.power[:, None] + problem.units.demand @ u + (0.0 if extra is None else extra)
    slack_V = np.sqrt(problem.units.held_v(u))[tree.island] + 0 * power
    z = equations.feeder.z[:, None]
    shunt = equations.shunt_power.conj()[:, None]
    per_vm = equations.current[:, None] if equations.current.any() else None

    solved_V, solved_I = np.full((2, *power.shape), np.nan, complex)
    columns = np.arange(power.shape[1])  # those that are still being swept
    V = slack_V if start is None else start
    last_change: Reals | float = np.inf
    with np.errstate(all="ignore"):
        for sweeps in _SWEEPS:
            for _ in range(sweeps):
                drawn = power if per_vm is None else power + per_vm * np.abs(V)
                I = tree.below((drawn / V).conj() + shunt * V)
                last_V = V
                V = slack_V - tree.above(z * I)
            change = np.abs(V - last_V).max(axis=0)
            settled = has_settled(change, last_change)
            going = ~settled & _may_settle(change, last_change)
            last_change = change[going]
            if going.all():
                continue
            solved_V[:, columns[settled]] = V[:, settled]
            solved_I[:, columns[settled]] = I[:, settled]
            if not going.any():
                break
            columns = columns[going]
            V = V[:, going]
            power = power[:, going]
            slack_V = slack_V[:, going]
        return Swept(solved_V, state_of(solved_V, solved_I))


def has_settled(change: Reals, last_change: Reals | float) -> Mask:
    return (change < _SETTLED_PU) | ((change < _ROUNDING_PU) & (change >= last_change))


def _may_settle(change: Reals, last_change: Reals | float) -> Mask:
    """Sweeps that no longer close in never will."""
    return (change < DIVERGED_PU) & ((change < last_change) | (change < _NEAR_PU))


def state_of(V: Complexes, I: Complexes) -> Reals:
    S = V * I.conj()
    v = np.abs(V) ** 2
    return np.concatenate([S.real, S.imag, v, np.abs(S) ** 2 / v])
