"""The optimal power flow problem on the branch-flow equations.

The state x stacks four values for each node j with parent i and children k: the arriving power P and Q, the squared
voltage v, and the squared series current l.

    P_j + iQ_j = s_j(v_j) + conj(y_j) v_j + sum_k (P_k + iQ_k + z_k l_k)
    v_j = v_i - 2 (r_j P_j + x_j Q_j) - |z_j|^2 l_j
    l_j = (P_j^2 + Q_j^2) / v_j
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, Sparse, sparse, sum_at
from .cost import Cost
from .feeder import Feeder
from .limits import TOLERANCE, Limits
from .units import Units


@dataclass(frozen=True, eq=False)
class Demand:
    """What the fixed elements draw at each node: power + current sqrt(v) + impedance v."""

    power: Array
    current: Array
    impedance: Array


@dataclass(frozen=True, eq=False)
class Swing:
    """A range of extra demand, as a centre and a radius on the right-hand side of the equations."""

    centre: Array
    radius: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the cost over the units' set-points, with the state within its limits for every demand in `swing`."""

    feeder: Feeder
    demand: Demand
    units: Units
    limits: Limits
    cost: Cost
    swing: Swing | None = None

    @cached_property
    def blocks(self) -> Array:
        """The positions in x of P, Q, v and l, as four rows."""
        return np.arange(4 * len(self.feeder)).reshape(4, -1)

    @cached_property
    def shunt_power(self) -> Array:
        """The power drawn per unit of v."""
        return self.feeder.y.conj() + self.demand.impedance

    @cached_property
    def A(self) -> Sparse:
        """With B and `fixed`, the three linear equations: (P, Q, v) = A x + B u + fixed. The rows of l are empty."""
        P, Q, v, l = self.blocks
        k = self.feeder.tree.children
        j, z = self.feeder.tree.parent[k], self.feeder.z[k]
        active = [(P, v, self.shunt_power.real), (P[j], P[k], 1.0), (P[j], l[k], z.real)]
        reactive = [(Q, v, self.shunt_power.imag), (Q[j], Q[k], 1.0), (Q[j], l[k], z.imag)]
        drop = [
            (v[k], v[j], 1.0),
            (v[k], P[k], -2 * z.real),
            (v[k], Q[k], -2 * z.imag),
            (v[k], l[k], -(np.abs(z) ** 2)),
        ]
        return sparse(active + reactive + drop, (self.blocks.size, self.blocks.size))

    @cached_property
    def B(self) -> Sparse:
        P, Q, v, _ = self.blocks
        node, sign = self.units.node, self.units.sign
        rows = np.concatenate([P[node], Q[node], v[self.feeder.tree.roots]])
        values = np.concatenate([sign, sign, np.ones(len(self.feeder.tree.roots))])
        return sparse([(rows, np.arange(len(rows)), values)], (self.blocks.size, len(rows)))

    def fixed(self, vm: Array | float) -> Array:
        """The fixed elements' part of the right-hand side, with constant currents taken at the voltage vm."""
        power = self.demand.power + self.demand.current * vm
        return np.concatenate([power.real, power.imag, np.zeros(2 * len(power))])

    @cached_property
    def vm_range(self) -> tuple[Array, Array]:
        """The limits on each node's referred voltage: 0 and inf where it has none."""
        limits, ratio = self.limits, np.abs(self.feeder.ratio)
        low, high = np.zeros(len(ratio)), np.full(len(ratio), np.inf)
        for column, bounds in (("min_vm_pu", low), ("max_vm_pu", high)):
            rows = limits.column == column
            bounds[limits.node[rows]] = limits.limit[rows] / ratio[limits.node[rows]]
        return low, high

    @cached_property
    def unit_scale(self) -> Array:
        """A typical size for each entry of u. Programs are solved in these units, whatever the net's base."""
        units = self.units
        size = np.maximum(np.abs(units.lower), np.abs(units.upper))[: 2 * len(units)]
        capacity = self.feeder.capacity
        net_size = np.abs(self.demand.power).sum() + capacity[np.isfinite(capacity)].min(
            initial=1e3 / self.feeder.base_mva
        )
        size = np.minimum(size, np.tile(np.where(np.isfinite(capacity), capacity, net_size)[units.node], 2))
        return np.concatenate([size, np.full(len(self.feeder.tree.roots), 0.1)])

    def beyond_units(self, u: Array) -> Array:
        """The entries of u that lie beyond the units' own limits."""
        slack = TOLERANCE * np.maximum(self.unit_scale, 1 / self.feeder.base_mva)
        return np.flatnonzero(~(np.abs(self.units.project(u) - u) <= slack))

    @cached_property
    def flow_scale(self) -> Array:
        """A typical size for the power that arrives at each node."""
        demand, units = self.demand, self.units
        fixed = np.abs(demand.power) + np.abs(demand.current) + np.abs(self.shunt_power)
        flow = self.feeder.tree.below(fixed + sum_at(units.node, np.abs(units.power(self.unit_scale)), len(fixed)))
        # A loading row is about (l / rating^2 - 1) / 2.
        per_l = self.limits.C[:, self.blocks[3, 0] :].max(axis=0).toarray().ravel() if len(self.limits) else 0 * flow
        rating = np.divide(0.5, per_l, out=np.full(len(flow), np.inf), where=per_l > 0) ** 0.5
        flow = np.minimum(flow, np.minimum(2 * self.feeder.capacity, 2 * rating))
        return np.maximum(flow, 1e-6 * flow.max() or 1e-3 / self.feeder.base_mva)

    @cached_property
    def state_scale(self) -> Array:
        flow = self.flow_scale
        return np.concatenate([flow, flow, np.full(len(flow), 0.1), flow**2])

    @cached_property
    def term_scale(self) -> Array:
        """A typical size for each term of the cost."""
        return abs(self.cost.on_u) @ self.unit_scale + abs(self.cost.on_x) @ self.state_scale

    @cached_property
    def cost_range(self) -> float:
        """Roughly how much the cost can vary, or 1 if it cannot."""
        cost, size = self.cost, self.term_scale
        return float(np.abs(cost.c1) @ size + cost.c2 @ size**2 + np.abs(cost.line_slope) @ size[cost.line_term]) or 1.0
