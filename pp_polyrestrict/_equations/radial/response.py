"""The slopes of many limit rows at many solutions, with no linear system to solve.

Demand at node j reaches a row at node r only through the voltage at the fork of their paths to the root, and through
the flow into r if j lies below it. So each slope is a product of three factors, one each of r, the fork and j. A change
in power is a complex number here, and a weight w on it stands for Re(conj(w) ds). Slopes steer a search, and prove
nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, picking, row_of_entries, take
from .equations import Equations

_SETTLED = 1e-7  # a slope's relative error, which is ample for steering
_MAX_SWEEPS = 400
_CELLS = 50_000  # rows times directions in one array, to stay in the cache


def _dot(weight: Complexes, power: Complexes) -> Reals:
    return weight.real * power.real + weight.imag * power.imag


class _Slopes(NamedTuple):
    """The derivatives of a quantity at each node by the power that arrives there, and by its v."""

    by_power: Complexes
    by_v: Reals

    def change(self, dS: Complexes, dv: Reals) -> Reals:
        return _dot(self.by_power, dS) + self.by_v * dv


class _Change(NamedTuple):
    """A change in each node's arriving power and v."""

    dS: Complexes
    dv: Reals


class _PowerMap(NamedTuple):
    """The map s -> a s + b conj(s), which is the general linear one over the reals."""

    a: Complexes
    b: Complexes

    def carry(self, weight: Complexes) -> Complexes:
        """A weight on s, as one on its image."""
        return (self.a * weight - self.b * weight.conj()) / (_dot(self.a, self.a) - _dot(self.b, self.b))


@dataclass(frozen=True, eq=False)
class Response:
    """The linearised equations at the states in the columns of x. Every array is nodes by those columns."""

    equations: Equations
    x: Reals

    @property
    def _z(self) -> Complexes:
        return self.equations.feeder.z[:, None]

    @cached_property
    def _current(self) -> _Slopes:
        """Of each squared current."""
        P, Q, v, l = np.split(self.x, 4)
        return _Slopes(2 * (P + 1j * Q) / v, -l / v)

    @cached_property
    def _drop(self) -> _Slopes:
        """Of the fall in v along each branch."""
        z_squared = np.abs(self._z) ** 2
        return _Slopes(2 * self._z + z_squared * self._current.by_power, z_squared * self._current.by_v)

    @cached_property
    def _by_slack(self) -> _Change:
        """The change per unit of the slack's v. These sweeps mirror the power flow's."""
        equations = self.equations
        tree = equations.feeder.tree
        v = np.split(self.x, 4)[2]
        demand_by_v = equations.shunt_power[:, None] + equations.current[:, None] / (2 * np.sqrt(v))
        dS = np.zeros(v.shape, complex)
        dv = np.ones(v.shape)
        for _ in range(_MAX_SWEEPS):
            lost = self._z * self._current.change(dS, dv)
            dS = tree.below(demand_by_v * dv + lost) - lost
            last_dv = dv
            dv = 1 - tree.above(self._drop.change(dS, dv))
            if not np.abs(dv - last_dv).max() > _SETTLED:
                break
        return _Change(dS, dv)

    @cached_property
    def _sag(self) -> Complexes:
        """The weight that gives the fall in v for more power drawn below a branch, with its upper end's v held."""
        return self._drop.by_power / (1 + self._drop.change(*self._by_slack) / self._by_slack.dv)

    @cached_property
    def _to_slack(self) -> _PowerMap:
        """What more demand at a node takes from the slack."""
        z = self._z
        dS, dv = self._by_slack
        sent_by_v = (dS + z * self._current.change(dS, dv)) / dv
        a = 1 + (z * self._current.by_power.conj() - sent_by_v * self._sag.conj()) / 2
        b = (z * self._current.by_power - sent_by_v * self._sag) / 2
        # So far that is through one branch. A root's map is the identity, so each round can double the way covered.
        for upper in self.equations.feeder.tree.leaps:
            a, b = a[upper] * a + b[upper] * b.conj(), a[upper] * b + b[upper] * a.conj()
        return _PowerMap(a, b)

    def _row_slopes(self, node: Indices, at: Indices, rows: Indices) -> _Slopes:
        """Of each limit row at its own node, with l following P, Q and v."""
        C = take(self.equations.C, rows)
        on_state = np.zeros((4, len(rows)))
        on_state[C.indices // len(self.equations.feeder.tree), row_of_entries(C)] = C.data
        on_P, on_Q, on_v, on_l = on_state
        by_power = on_P + 1j * on_Q + on_l * self._current.by_power[node, at]
        return _Slopes(by_power, on_v + on_l * self._current.by_v[node, at])

    def slopes(self, at: Indices, rows: Indices, demand: Sparse) -> Reals:
        """The slope of each limit row at its column of x, by each column of `demand`, which is drawn at the nodes."""
        tree = self.equations.feeder.tree
        dS, dv = self._by_slack
        a, b = self._to_slack

        # The factors of the rows.
        node = self.equations.problem.limits.node[rows]
        own = self._row_slopes(node, at, rows)
        by_slack = own.change(dS[node, at], dv[node, at])
        by_own_flow = _PowerMap(a[node, at], b[node, at]).carry(own.by_power)

        # Those of the forks. The last serves the nodes under different slacks, whose fork is -1.
        at_fork = -tree.above(self._to_slack.carry(self._sag / dv))
        at_fork = np.vstack([at_fork, np.zeros(self.x.shape[1])]).T.copy()

        # Those of the demand.
        drawn_at = row_of_entries(demand)
        drawn = demand.data[:, None]
        from_slack = (a[drawn_at] * drawn + b[drawn_at] * drawn.conj()).T.copy()
        to_columns = picking(demand.indices, demand.shape[1]).T

        slopes = np.empty((len(rows), demand.shape[1]))
        batch = max(_CELLS // max(len(drawn_at), 1), 1)
        for first in range(0, len(rows), batch):
            k = slice(first, first + batch)
            fork = tree.forks(node[k], drawn_at)
            weight = by_slack[k, None] * at_fork[at[k, None], fork] + by_own_flow[k, None] * (fork == node[k, None])
            slopes[k] = (to_columns @ _dot(weight, from_slack[at[k]]).T).T
        return slopes
