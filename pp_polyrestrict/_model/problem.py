"""The optimal power flow problem, free of any one form of the power flow equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, absolute, sum_at
from .cost import Cost
from .limits import TOLERANCE, Limits
from .network import Network
from .quantities import Quantities
from .tree import Reduction
from .units import Units

_TOO_FEW_TO_REDUCE = 40


class Unbounded(Exception):
    """The cost falls without end along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction


@dataclass(frozen=True, eq=False)
class Demand:
    """What the fixed elements draw at each port of voltage V: power + current |V| + impedance |V|^2."""

    power: Array
    current: Array
    impedance: Array


@dataclass(frozen=True, eq=False)
class UncertainDemand:
    """Extra demand at each port, anywhere in centre +- radius. The real and imaginary parts vary on their own."""

    centre: Array
    radius: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the cost over the units' set-points, keeping the limits for every uncertain demand."""

    network: Network
    quantities: Quantities
    demand: Demand
    units: Units
    limits: Limits
    cost: Cost
    uncertain: UncertainDemand | None = None

    def with_demand(self, extra: Array) -> "Problem":
        """The same problem, with more power drawn at each port."""
        return replace(self, demand=replace(self.demand, power=self.demand.power + extra))

    def beyond_units(self, u: Array) -> Array:
        """The entries of u that lie beyond the units' own limits."""
        slack = TOLERANCE * np.maximum(self.unit_scale, 1 / self.network.base_mva)
        return np.flatnonzero(~(np.abs(self.units.project(u) - u) <= slack))

    def infeed(self) -> Array:
        """Prices on y whose sum is all infeed less the controllable loads: the fixed demand plus the losses, in MW."""
        prices, demand = np.zeros(self.quantities.size), self.units.demand
        prices[self.quantities.P] = 1.0
        if (phases := self.network.phases) is not None:
            prices[self.quantities.v] = -np.ones(len(self.quantities.P)) @ phases.source_draw.real
        prices[self.quantities.u] = -np.bincount(demand.indices, demand.data.real, demand.shape[1])
        return prices * self.network.base_mva

    @cached_property
    def vm_range(self) -> tuple[Array, Array]:
        """The limits on each bus's voltage: 0 and inf where it has none."""
        low, high = np.zeros(len(self.network)), np.full(len(self.network), np.inf)
        for column, bounds in (("min_vm_pu", low), ("max_vm_pu", high)):
            rows = self.limits.column == column
            bounds[self.limits.node[rows]] = self.limits.limit[rows]
        return low, high

    @cached_property
    def reduction(self) -> Reduction:
        """A step's program needs variables only where a set-point acts, a voltage is held or a loop closes."""
        network, units = self.network, self.units
        wanted = np.full(len(network), len(network) < _TOO_FEW_TO_REDUCE)
        moves = absolute(units.demand) @ (units.upper > units.lower) > 0
        wanted[network.port_bus[moves | (self.demand.current != 0)]] = True
        wanted[network.port_bus[network.held]] = True
        wanted[network.branches.ends[:, network.closes_loop] % len(network)] = True
        return Reduction.of(network.tree, wanted)

    @cached_property
    def unit_scale(self) -> Array:
        """A typical size for each entry of u. Programs are solved in these units, whatever the net's base."""
        units, capacity = self.units, self.network.capacity
        size = np.maximum(np.abs(units.lower), np.abs(units.upper))[: 2 * len(units)]
        weakest = capacity[np.isfinite(capacity)].min(initial=1e3 / self.network.base_mva)
        capacity = np.where(np.isfinite(capacity), capacity, np.abs(self.demand.power).sum() + weakest)
        size = np.minimum(size, np.tile(capacity[units.node], 2))
        return np.concatenate([size, np.full(len(self.network.held), 0.1)])

    @cached_property
    def flow_scale(self) -> Array:
        """A typical size for the power that arrives at each bus."""
        network, demand, limits, size = self.network, self.demand, self.limits, len(self.network)
        drawn = np.abs(demand.power) + np.abs(demand.current) + np.abs(demand.impedance)
        own = sum_at(network.port_bus, drawn + absolute(self.units.demand) @ self.unit_scale, size)
        charging = sum_at(network.branches.ends.ravel(), network.branches.end_shunt.ravel(), len(network.shunt))
        flow = network.tree.below(own + np.abs(network.shunt + charging)[:size])
        if network.closes_loop.any() or len(network.held) > len(network.tree.roots):
            # Power can then pass through a bus on its way to any other.
            flow = np.maximum(flow, 0.05 * flow[network.tree.roots][network.tree.island])
        # A loading row is about (l / rating^2 - 1) / 2.
        rows, per_l = np.flatnonzero(limits.column == "max_loading_percent"), np.zeros(size)
        np.maximum.at(per_l, limits.node[rows], limits.C.data[limits.C.indptr[rows]])
        rating = np.divide(0.5, per_l, out=np.full(size, np.inf), where=per_l > 0) ** 0.5
        flow = np.minimum(flow, np.minimum(2 * network.capacity, 2 * rating))
        return np.maximum(flow, 1e-6 * flow.max() or 1e-3 / network.base_mva)

    @cached_property
    def quantity_scale(self) -> Array:
        """A typical size for a change in each entry of y."""
        network, flow = self.network, self.flow_scale
        exchange = flow[network.port_bus[network.held]]
        voltages, currents = np.full(len(network.voltage_bus), 0.1), flow[network.current_bus] ** 2
        if network.phases is not None:  # a stiff source keeps its other sequences small
            draw = network.phases.source_draw.tocoo()
            voltages[draw.col] = np.minimum(0.1, (exchange[draw.row] / np.abs(draw.data)) ** 2)
        return np.concatenate([voltages, currents, exchange[: len(network.tree.roots)], exchange, self.unit_scale])

    @cached_property
    def term_scale(self) -> Array:
        """A typical size for each term of the cost."""
        return absolute(self.cost.C) @ self.quantity_scale

    @cached_property
    def cost_range(self) -> float:
        """Roughly how much the cost can vary, or 1 if it cannot."""
        cost, size = self.cost, self.term_scale
        return (
            float(np.abs(cost.c1) @ size + cost.c2 @ size**2 + np.abs(cost.lines.slope) @ size[cost.lines.term]) or 1.0
        )
