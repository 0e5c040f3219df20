"""The optimal power flow problem, free of any one form of the power flow equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import scales
from .arrays import Complexes, Indices, Reals, Sparse, absolute, column_range, scaled
from .cost import Cost
from .coupling import Coupling
from .curve import Interval
from .demand import Demand, UncertainDemand
from .law import Droops, VoltageLaw
from .limits import TOLERANCE, LimitKind, Limits
from .network import Network
from .quantities import Quantities
from .tree import Reduction
from .units import Units

_TOO_FEW_TO_REDUCE = 40  # buses. Below this, a reduction takes more time than it saves


class Unbounded(Exception):
    """The cost falls without end along `direction`."""

    def __init__(self, direction: Reals) -> None:
        super().__init__(direction)
        self.direction = direction


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the cost over the units' set-points, keeping the couplings, and the limits for all uncertain demand."""

    network: Network
    quantities: Quantities
    demand: Demand
    units: Units
    limits: Limits
    cost: Cost
    uncertain: UncertainDemand | None = None
    couplings: tuple[Coupling, ...] = ()
    droops: tuple[Droops, ...] = ()
    # By held port: the reactive power within which it holds its voltage. At either end it lets the voltage go, upwards
    # at the least and downwards at the most. None, and the infinite range of a slack, hold it whatever that takes.
    reactive_range: Interval | None = None
    narrowed: tuple[str, ...] = ()  # the elements that may do less here than in the net, so that no bound holds for it

    @cached_property
    def law(self) -> VoltageLaw:
        return VoltageLaw(self.demand.current, self.droops)

    @property
    def has_controllers(self) -> bool:
        """Whether anything has kinks: a curve for Q, a regulator, or a gen that lets its voltage go."""
        return bool(self.droops or self.units.q_curves or self.network.regulators) or self.reactive_range is not None

    @cached_property
    def voltage_spread(self) -> Reals:
        """How far each entry of u may lie either way of its value. Only an uncertain voltage does."""
        radius = None if self.uncertain is None else self.uncertain.voltage_radius
        return self.units.layout.join(0.0, 0.0, 0.0 if radius is None else radius)

    def with_demand(self, extra: Complexes) -> "Problem":
        """The same problem, with more power drawn at each port."""
        return replace(self, demand=replace(self.demand, power=self.demand.power + extra))

    def with_curves_as_uncertainty(self) -> "Problem":
        """A problem that is safe at some set-points only if this one is, and whose demand is linear in them.

        The Q of each unit with a curve acts on the net no more. An uncertain demand covers all that it could be.
        """
        units = self.units
        if not units.q_curves:
            return self
        entries = units.layout.q[np.concatenate([curves.unit for curves in units.q_curves])]
        ranges = units.without_curves()
        drawn = units.demand[:, entries]
        middle = drawn @ (ranges.lower[entries] + ranges.upper[entries]) / 2
        radius = 1j * (abs(drawn) @ (ranges.upper[entries] - ranges.lower[entries])) / 2
        uncertain = self.uncertain or UncertainDemand(0 * middle, 0 * middle)

        demand = scaled(units.demand, columns=~np.isin(np.arange(units.layout.size), entries)).copy()
        demand.eliminate_zeros()
        return replace(
            self.with_demand(middle),
            units=replace(units, demand=demand),
            uncertain=replace(uncertain, radius=uncertain.radius + radius),
        )

    def project(self, u: Reals) -> Reals:
        """Move u into each coupling in turn. The units' limits have the last word, so a coupling may still fail."""
        u = self.units.project(u)
        for coupling in self.couplings:
            u = self.units.project(coupling.project(u))
        return u

    def keeps_couplings(self, u: Reals) -> bool:
        return all(coupling.holds(u) for coupling in self.couplings)

    @cached_property
    def setpoint_tolerance(self) -> Reals:
        """How far rounding may take each entry of u beyond its own limits."""
        return TOLERANCE * np.maximum(self.unit_scale, 1 / self.network.base_mva)

    def beyond_units(self, u: Reals) -> Indices:
        """The entries of u that lie beyond the units' own limits, or are NaN."""
        distance = np.abs(self.units.project(u) - u)
        return np.flatnonzero(~(distance <= self.setpoint_tolerance))

    @cached_property
    def limits_on_setpoints(self) -> Sparse:
        """The terms of the limit rows that are on u."""
        return column_range(self.limits.C, self.quantities.measured, self.quantities.size)

    def infeed(self) -> Reals:
        """Prices on y whose sum is all infeed less the controllable loads: the fixed demand plus the losses, in MW."""
        at = self.quantities
        prices = np.zeros(at.size)
        prices[at.P] = 1.0
        if self.network.phases is not None:
            prices[at.v] = -np.ones(len(at.P)) @ self.network.phases.source_draw.real
        demand = self.units.demand
        prices[at.u] = -np.bincount(demand.indices, demand.data.real, demand.shape[1])
        return prices * self.network.base_mva

    @cached_property
    def vm_range(self) -> tuple[Reals, Reals]:
        """The lower and the upper limit on each bus's voltage: 0 and inf where it has none."""
        low = np.zeros(len(self.network))
        high = np.full(len(self.network), np.inf)
        for kind, bounds in ((LimitKind.MIN_VOLTAGE, low), (LimitKind.MAX_VOLTAGE, high)):
            rows = self.limits.kind == kind
            bounds[self.limits.node[rows]] = self.limits.limit[rows]
        return low, high

    @cached_property
    def reduction(self) -> Reduction:
        """A step's program needs variables only where a set-point acts, a controller acts or a loop closes."""
        network = self.network
        is_movable = self.units.upper > self.units.lower
        has_setpoint = absolute(self.units.demand) @ is_movable > 0
        loop_ends = network.branches.ends[:, network.closes_loop] % len(network)

        wanted = np.full(len(network), len(network) < _TOO_FEW_TO_REDUCE)
        wanted[network.port_bus[has_setpoint | self.law.acts]] = True
        wanted[network.port_bus[network.held]] = True
        wanted[loop_ends] = True
        wanted[network.regulators.bus] = True
        wanted[network.branches.ends[:, network.regulators.branch]] = True
        return Reduction.of(network.tree, wanted)

    @cached_property
    def unit_scale(self) -> Reals:
        """A typical size for each entry of u. Programs are solved in these units, whatever the net's base."""
        return scales.unit_scale(self)

    @cached_property
    def flow_scale(self) -> Reals:
        """A typical size for the power that arrives at each bus."""
        return scales.flow_scale(self)

    @cached_property
    def quantity_scale(self) -> Reals:
        """A typical size for a change in each entry of y."""
        return scales.quantity_scale(self)

    @cached_property
    def term_scale(self) -> Reals:
        """A typical size for each term of the cost."""
        return absolute(self.cost.C) @ self.quantity_scale

    @cached_property
    def cost_range(self) -> float:
        """Roughly how much the cost can vary, or 1 if it cannot."""
        return scales.cost_range(self)
