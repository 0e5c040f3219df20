"""The slopes of many limit rows at many solutions, with no linear system to solve.

Demand at node j reaches a row at node r only through the voltage at the fork of their paths to the root, and through
the flow into r if j lies below it. So each slope is a product of three factors, one each of r, the fork and j. A change
in power is a complex number here, and a weight w on it stands for Re(conj(w) ds). Slopes steer a search, and prove
nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Sparse, picking, row_of_entries, take
from .equations import Equations

_SETTLED = 1e-7
_MAX_SWEEPS = 400
_CELLS = 50_000  # rows times directions in one array, to stay in the cache


def _dot(weight: Array, power: Array) -> Array:
    return weight.real * power.real + weight.imag * power.imag


@dataclass(frozen=True, eq=False)
class Response:
    """The linearised equations at the states in the columns of x. Every array is nodes by those columns."""

    equations: Equations
    x: Array

    @cached_property
    def _l_slopes(self) -> tuple[Array, Array]:
        """Of each squared current, by the arriving power and by v."""
        P, Q, v, l = np.split(self.x, 4)
        return 2 * (P + 1j * Q) / v, -l / v

    @cached_property
    def _drop(self) -> tuple[Array, Array]:
        """Likewise of the fall in v along each branch."""
        z, (by_power, by_v) = self.equations.feeder.z[:, None], self._l_slopes
        return 2 * z + np.abs(z) ** 2 * by_power, np.abs(z) ** 2 * by_v

    @cached_property
    def _by_slack(self) -> tuple[Array, Array]:
        """The change in v and in the arriving power per unit of the slack's v. These sweeps mirror the power flow's."""
        equations, (l_by_power, l_by_v), (drop_by_power, drop_by_v) = self.equations, self._l_slopes, self._drop
        tree, z, v = equations.feeder.tree, equations.feeder.z[:, None], np.split(self.x, 4)[2]
        demand_by_v = equations.shunt_power[:, None] + equations.current[:, None] / (2 * np.sqrt(v))
        dv, dS = np.ones(v.shape), np.zeros(v.shape, complex)
        for _ in range(_MAX_SWEEPS):
            lost = z * (_dot(l_by_power, dS) + l_by_v * dv)
            dS = tree.below(demand_by_v * dv + lost) - lost
            before, dv = dv, 1 - tree.above(_dot(drop_by_power, dS) + drop_by_v * dv)
            if not np.abs(dv - before).max() > _SETTLED:
                break
        return dv, dS

    @cached_property
    def _sag(self) -> Array:
        """The weight that gives the fall in v for more power drawn below a branch, with its upper end's v held."""
        (dv, dS), (by_power, by_v) = self._by_slack, self._drop
        return by_power / (1 + _dot(by_power, dS) / dv + by_v)

    @cached_property
    def _to_slack(self) -> tuple[Array, Array]:
        """More demand s at a node takes a s + b conj(s) more from the slack."""
        feeder, (dv, dS), (by_power, by_v) = self.equations.feeder, self._by_slack, self._l_slopes
        z = feeder.z[:, None]
        sent_by_v = (dS + z * _dot(by_power, dS)) / dv + z * by_v
        a, b = 1 + (z * by_power.conj() - sent_by_v * self._sag.conj()) / 2, (z * by_power - sent_by_v * self._sag) / 2
        # So far that is through one branch. A root's map is the identity, so each round can double the way covered.
        for upper in feeder.tree.leaps:
            first, second = a[upper], b[upper]
            a, b = first * a + second * b.conj(), first * b + second * a.conj()
        return a, b

    def _at_slack(self, weight: Array, a: Array, b: Array) -> Array:
        """A weight on the power drawn below a node, as one on the slack's power."""
        return (a * weight - b * weight.conj()) / (_dot(a, a) - _dot(b, b))

    def slopes(self, at: Array, rows: Array, demand: Sparse) -> Array:
        """Of each limit row at its column of x, by each column of `demand`, which is drawn at the nodes."""
        equations, (dv, dS), (a, b) = self.equations, self._by_slack, self._to_slack
        tree, size, columns = equations.feeder.tree, len(dv), self.x.shape[1]
        node, C = equations.problem.limits.node[rows], take(equations.C, rows)
        on_P, on_Q, on_v, on_l = on_state = np.zeros((4, len(rows)))
        on_state[C.indices // size, row_of_entries(C)] = C.data
        by_power, by_v = (slope[node, at] for slope in self._l_slopes)
        on_power = on_P + 1j * on_Q + on_l * by_power
        by_slack = (on_v + on_l * by_v) * dv[node, at] + _dot(on_power, dS[node, at])
        on_own_flow = self._at_slack(on_power, a[node, at], b[node, at])
        # The last row serves the nodes under different slacks, whose fork is -1.
        at_fork = np.vstack([-tree.above(self._at_slack(self._sag / dv, a, b)), np.zeros(columns)]).T.copy()
        source, drawn = row_of_entries(demand), demand.data[:, None]
        taken = (a[source] * drawn + b[source] * drawn.conj()).T.copy()
        found, batch = np.empty((len(rows), demand.shape[1])), max(_CELLS // max(len(source), 1), 1)
        to_columns = picking(demand.indices, demand.shape[1]).T
        for first in range(0, len(rows), batch):
            k = slice(first, first + batch)
            fork = tree.forks(node[k], source)
            weight = by_slack[k, None] * at_fork[at[k, None], fork] + on_own_flow[k, None] * (fork == node[k, None])
            found[k] = (to_columns @ _dot(weight, taken[at[k]]).T).T
        return found
