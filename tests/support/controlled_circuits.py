"""Small circuits with controllers, each with a box that passes its kinks."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_polyrestrict._equations.nodal.circuit import Circuit
from pp_polyrestrict._equations.nodal.formulation import Nodal
from pp_polyrestrict._model.cost import Cost
from pp_polyrestrict._model.curve import Curve, Interval
from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._model.law import Droops
from pp_polyrestrict._model.quantities import Quantities
from pp_polyrestrict._model.regulators import Regulators
from pp_polyrestrict._model.setpoints import SetpointLayout
from pp_polyrestrict._proofs import SetpointBox

from .circuits import Toy, grid_points, limit_rows
from .resting import unrest

ROUNDING = 1e-10


@dataclass(frozen=True)
class Controlled:
    """A toy in which one flexible load moves by each of `moves`, and each of its last voltages within a band."""

    toy: Toy
    moves: list  # (bus, "p" or "q", half width)
    curve: Curve | None = None  # at the last bus
    size: tuple = (1.0, 0.0)  # of that curve: a constant, and a multiple of the P that is drawn there
    winding: tuple | None = None  # (end of the first line, least factor, most factor), which holds bus 1 at 1 pu
    reactive: tuple | None = None  # the least and the most Q of the one gen
    bands: list = field(default_factory=list)

    @cached_property
    def layout(self):
        return SetpointLayout.of(self.toy.buses, len(self.toy.held), int(self.winding is not None))

    @cached_property
    def u(self):
        return np.append(self.toy.u(), np.ones(self.layout.size - len(self.toy.u())))

    @cached_property
    def entries(self):
        return np.array([getattr(self.layout, part)[bus] for bus, part, _ in self.moves], int)

    @cached_property
    def half_width(self):
        return np.array([half_width for _, _, half_width in self.moves])

    @cached_property
    def formulation(self):
        """It has no limits, and its units can move as far as the box."""
        problem = self.toy.formulation.problem
        network = problem.network
        layout = self.layout
        if self.winding is not None:
            end, least, most = np.array([self.winding]).T
            first = np.zeros(1, int)
            regulators = Regulators(first + 1, least, most, end == 1, first, first, end.astype(int))
            network = replace(network, regulators=regulators)
        spread = np.bincount(self.entries, self.half_width, layout.size)
        demand = problem.units.demand.copy()
        demand.resize(self.toy.buses, layout.size)
        units = replace(
            problem.units, demand=demand, lower=self.u - spread, upper=self.u + spread, shared_layout=layout
        )
        at = Quantities.with_layout(network, layout)
        last = self.toy.buses - 1
        on_p = sp.csr_matrix(self.size[1] * np.eye(1, layout.size, layout.p[last]))
        radius = np.pad(self.bands, (layout.voltages - len(self.bands), 0))
        nothing = np.zeros(self.toy.buses, complex)
        problem = replace(
            problem,
            network=network,
            quantities=at,
            units=units,
            limits=limit_rows(sp.csr_matrix((0, at.size)), 0.0),
            cost=Cost.linear(np.zeros(at.size)),
            uncertain=UncertainDemand(nothing, nothing, radius) if self.bands else None,
            droops=(Droops(self.curve, np.array([last]), np.array(self.size[:1]), on_p),) if self.curve else (),
            reactive_range=self.reactive and Interval(*np.array([(-np.inf, np.inf), self.reactive]).T),
        )
        return Nodal(problem, Circuit(network))

    @cached_property
    def middle(self):
        return self.formulation.power_flow(self.u)

    @cached_property
    def box(self):
        return SetpointBox(
            self.u, self.formulation.problem.units.directions(self.entries), -self.half_width, self.half_width
        )

    @cached_property
    def columns(self):
        """The change in u for each entry of t: the moves, and then the bands."""
        spread = self.formulation.problem.voltage_spread
        return np.hstack([self.box.directions.toarray() * self.half_width, np.diag(spread)[:, spread > 0]])

    @cached_property
    def t(self):
        count = self.columns.shape[1]
        return grid_points(count, 15 if count == 1 else 4)

    @cached_property
    def solutions(self):
        """The solution for each row of t. A judge that shares no equations with the power flow has passed it."""
        points = [self.formulation.power_flow(self.u + self.columns @ t, self.middle) for t in self.t]
        assert max(map(unrest, points)) < 1e-9
        return points


def true_kinks(kinks, point):
    """The arguments and the departures at a solution, from what it needs beyond the smooth equations."""
    problem = point.problem
    smooth = kinks.smooth.middle
    vm = np.abs(point.V)
    anchor_vm = np.abs(kinks.anchor.V)
    line = problem.law.power(anchor_vm, point.u) + smooth.current * (vm - anchor_vm)
    of_curves = (problem.law.power(vm, point.u) - line).imag[kinks.port]
    own = kinks.limited
    values = point.state.actuators[own]
    error = (vm[smooth.circuit.target_node] ** 2 - point.equations.targets)[own]
    of_actuators = np.where(kinks.is_fixed[own], values - smooth.mode.asked[own], error)
    return np.append(vm[kinks.port], values - kinks.k * error), np.append(of_curves, of_actuators)


def holds(interval, values):
    return interval.widened(ROUNDING).holds(Interval(values, values))


def ramp(low, high, most):
    """A curve that draws nothing below `low`, and `most` above `high`."""
    return Curve(np.array([low, high]), np.array([0.0, most]))


_ARC = np.linspace(0.0, 1.0, 300) ** 2

KINKED = {
    # The loop gain is 3 on the slope, and the box reaches both flat parts.
    "steep": Controlled(Toy.chain(0.1j), [(1, "q", 0.5)], ramp(0.998, 1.008, 0.3)),
    # The voltage mostly turns, so that its modulus is far from its tangent.
    "turning": Controlled(Toy.chain(0.01 + 0.3j), [(1, "p", 0.4)], ramp(0.985, 0.998, 0.02)),
    "power_factor": Controlled(Toy.chain(0.1 + 0.1j), [(1, "p", 0.2)], ramp(0.995, 1.02, 0.5), size=(0.2, -1.0)),
    # It begins like a square root, on so many knots that a coarser curve stands for it.
    "arc": Controlled(Toy.chain(0.1j), [(1, "q", 0.2)], Curve(1.001 + 0.02 * _ARC, 0.1 * np.sqrt(_ARC))),
    "gen": Controlled(Toy.chain(0.02 + 0.1j, 0.05j, gens={1: 1.0}), [(2, "q", 0.1)], reactive=(-0.06, 0.15)),
    "small_gen": Controlled(
        Toy.chain(0.05 + 0.2j, gens={1: 1.0}), [(1, "p", 0.3)], reactive=(-0.02, 0.01), bands=[0.005]
    ),
    "tap_runs_out": Controlled(
        Toy.chain(0.1j, 0.05, power={2: 0.2 + 0.1j}), [(2, "q", 0.2)], winding=(0, 0.975, 1.1), bands=[0.02]
    ),
    "tap_comes_back": Controlled(
        Toy.chain(0.1j, 0.05, power={2: 0.2 + 0.1j}), [(2, "q", 0.2)], winding=(1, 0.9, 1.005), bands=[0.02]
    ),
    # The tap drives a current around the ring.
    "ring": Controlled(
        Toy([(0, 1, 0.1j), (1, 2, 0.1 + 0.1j), (0, 2, 0.1 + 0.2j)], power={1: 0.1 + 0.1j}),
        [(2, "p", 0.1)],
        ramp(0.998, 1.02, 0.1),
        winding=(1, 0.9, 1.1),
        bands=[0.03],
    ),
}
