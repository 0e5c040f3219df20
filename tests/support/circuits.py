"""Small circuits in per unit, as problems on the nodal equations, with a power flow that shares nothing with those."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import root

from pp_polyrestrict._equations.nodal.circuit import Circuit
from pp_polyrestrict._equations.nodal.formulation import Nodal
from pp_polyrestrict._model.cost import Cost
from pp_polyrestrict._model.demand import Demand
from pp_polyrestrict._model.limits import LimitKind, Limits
from pp_polyrestrict._model.network import Branches, Network
from pp_polyrestrict._model.problem import Problem
from pp_polyrestrict._model.quantities import Quantities
from pp_polyrestrict._model.tree import Tree
from pp_polyrestrict._model.units import Units


def limit_rows(C, bound):
    """The limits C y <= bound."""
    count = C.shape[0]
    zeros = np.zeros(count, int)
    return Limits(
        C=sp.csr_matrix(C),
        bound=bound + np.zeros(count),
        kind=zeros + LimitKind.OTHER,
        case=zeros,
        node=zeros,
        et=np.full(count, "bus"),
        element=zeros,
        column=np.full(count, "max_toy"),
        phase=np.full(count, ""),
        limit=np.zeros(count),
        gain=np.ones(count),
        offset=np.zeros(count),
        squared=np.zeros(count, bool),
        half_width=np.full(count, np.inf),
        inner_margin=np.zeros(count),
    )


def with_limits(formulation, C, bound):
    return formulation.under(replace(formulation.problem, limits=limit_rows(C, bound)))


@dataclass(frozen=True)
class Toy:
    """Bus 0 is the slack. Each bus has a flexible load, whose set-points are u. The dicts are by bus."""

    lines: list  # (start, end, impedance). The first that ends at a bus feeds it, in depth-first order
    power: dict = field(default_factory=dict)  # drawn
    current: dict = field(default_factory=dict)  # the power that a constant current draws at 1 pu
    gens: dict = field(default_factory=dict)  # the magnitude that is held
    slack: complex = 1.0

    @classmethod
    def chain(cls, *impedances, **others):
        return cls([(k, k + 1, z) for k, z in enumerate(impedances)], **others)

    @cached_property
    def buses(self):
        return 1 + max(end for _, end, _ in self.lines)

    @cached_property
    def ends(self):
        return np.array([line[:2] for line in self.lines]).T

    @cached_property
    def impedance(self):
        return np.array([line[2] for line in self.lines], complex)

    @cached_property
    def held(self):
        return np.array([0, *self.gens])

    def by_bus(self, values):
        spread = np.zeros(self.buses, complex)
        spread[list(values)] = list(values.values())
        return spread

    def u(self, demand=0j):
        """The set-points at which the flexible loads draw this."""
        demand = demand + np.zeros(self.buses, complex)
        return np.concatenate([demand.real, demand.imag, np.abs([self.slack, *self.gens.values()]) ** 2])

    @cached_property
    def formulation(self):
        """It has no limits."""
        parent = np.full(self.buses, -1)
        for start, end, _ in reversed(self.lines):
            parent[end] = start
        count = len(self.lines)
        branches = Branches(
            self.ends, np.tile(self.impedance, (2, 1)), np.zeros((2, count), complex), np.ones(count, complex)
        )
        nothing = np.zeros(self.buses, complex)
        network = Network(1.0, Tree(parent), branches, nothing, np.angle([self.slack]), self.held)
        identity = sp.eye(self.buses)
        units = Units(
            node=np.arange(self.buses),
            sign=np.ones(self.buses),
            demand=sp.hstack([identity, 1j * identity, sp.csr_matrix((self.buses, len(self.held)))], format="csr"),
            lower=self.u() - 0.5,
            upper=self.u() + 0.5,
            tan_phi=np.full(self.buses, np.nan),
            rating=np.full(self.buses, np.inf),
        )
        at = Quantities.of(network, self.buses)
        demand = Demand(self.by_bus(self.power), self.by_bus(self.current), nothing)
        no_limits = limit_rows(sp.csr_matrix((0, at.size)), 0.0)
        problem = Problem(network, at, demand, units, no_limits, Cost.linear(np.zeros(at.size)))
        return Nodal(problem, Circuit(network))

    def solve(self, demand=0j):
        """The true solution, by Powell's hybrid method on the power balances in polar form."""
        demand = demand + np.zeros(self.buses, complex)
        start, end = self.ends
        constant = self.by_bus(self.power) + demand
        per_vm = self.by_bus(self.current)
        free = np.setdiff1d(np.arange(self.buses), self.held)

        def state(x):
            vm = self.by_bus(self.gens).real
            vm[free] = x[: len(free)]
            V = vm * np.exp(1j * (np.append(0.0, x[len(free) :]) + np.angle(self.slack)))
            V[0] = self.slack
            current = (V[start] - V[end]) / self.impedance
            leaving = np.zeros(self.buses, complex)
            np.add.at(leaving, start, current)
            np.add.at(leaving, end, -current)
            fed = V * leaving.conj()
            return V, current, fed, fed + constant + per_vm * np.abs(V)

        def imbalance(x):
            lacking = state(x)[3]
            return np.append(lacking.real[1:], lacking.imag[free])

        found = root(imbalance, np.append(np.ones(len(free)), np.zeros(self.buses - 1)), tol=1e-14)
        assert np.abs(found.fun).max() < 1e-12, "the test asks for a power flow that does not exist"
        V, current, fed, lacking = state(found.x)
        exchange = lacking[self.held]
        phasors = np.concatenate([V, current, -current, exchange.real[:1], exchange.imag])
        squares = self.buses + 2 * len(current)
        y = np.concatenate([np.abs(phasors[:squares]) ** 2, phasors[squares:].real, self.u(demand)])
        return Solution(V, fed, exchange, phasors, y)

    def moves(self, directions):
        """The change in u for each of these changes in the demand, which are dicts by bus."""
        return sp.csr_matrix(np.array([self.u(self.by_bus(change)) - self.u() for change in directions]).T)

    def solve_at(self, directions, t):
        return self.solve(t @ np.array([self.by_bus(change) for change in directions]))

    def rows(self, seed=0, mixed=8):
        """Rows on y: each entry from above and from below, and some with many squares and set-points of either sign."""
        size = self.formulation.problem.quantities.size
        rng = np.random.default_rng(seed)
        return np.vstack(
            [np.eye(size), -np.eye(size), rng.normal(size=(mixed, size)) * (rng.random((mixed, size)) < 0.3)]
        )

    def forcing(self, V, fed, solution):
        """What the equations, linearised at V with the powers `fed`, leave out at a solution.

        It is the true power over 1 + d less its first order at each bus, and then -|d|^2 at each held voltage.
        """
        d = solution.V / V - 1
        per_vm = self.by_bus(self.current) * np.abs(V)
        at_first_order = solution.fed + per_vm * (np.abs(1 + d) - 1 - d.real) - fed * d
        return np.append(solution.fed / (1 + d) - at_first_order, -(np.abs(d[self.held]) ** 2))


@dataclass(frozen=True)
class Solution:
    V: np.ndarray
    fed: np.ndarray  # the power into the lines at each bus
    exchange: np.ndarray
    phasors: np.ndarray
    y: np.ndarray


def grid_points(count, levels=3):
    """The corners of the box of t, and points between them."""
    return np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=count)))


def two_bus_voltage(r, p):
    """The voltage of a load p behind a resistance r, from V (1 - V) = r p. There is none beyond r p = 1 / 4."""
    return 0.5 + np.sqrt(0.25 - r * p)


# Circuits, with the changes in demand that span a box. In each, one term of the proofs has next to nothing to spare.
BOXES = {
    # All is real, so the bound on the power's remainder is exact.
    "resistance": (Toy.chain(1.0, power={1: 0.1}), [{1: 0.1}]),
    "near_collapse": (Toy.chain(1.0, power={1: 0.24}), [{1: 0.008}]),
    # The load's voltage only moves because of the other bus.
    "bystander": (Toy.chain(1.0, 0.5, power={2: 0.1}), [{1: 0.04}]),
    # The current's power is made good on the spot, so its own remainder is the only one there.
    "constant_current": (Toy.chain(0.5j, 0.01j, power={2: -0.5}, current={2: 0.5}), [{1: 0.15}]),
    "reactive_current": (Toy.chain(0.5j, 0.01j, power={2: -0.5j}, current={2: 0.5j}), [{1: 0.1}, {1: 0.05j}]),
    # The gen only turns, so its Q comes from the held voltage's remainder.
    "gen": (Toy.chain(1j, gens={1: 1.0}), [{1: 0.12}]),
    # On a resistive line, the gen's Q is far larger than the change in P that calls for it.
    "gen_behind_resistance": (Toy.chain(1 + 0.3j, gens={1: 1.0}), [{1: 0.0115}]),
    # To first order nothing changes at this gen's port, so all of its remainder comes from the Q that it makes.
    "gen_turned_by_load": (Toy.chain(1j, 1j, gens={1: 1.0}), [{2: 0.02}]),
    "gen_beside_load": (Toy.chain(1j, 0.2j, gens={1: 1.0}), [{2: 0.17j}, {2: 0.03}]),
    "ring": (
        Toy(
            [(0, 1, 0.1 + 0.3j), (1, 2, 0.2 + 0.2j), (2, 3, 0.1 + 0.4j), (0, 3, 0.3 + 0.3j)],
            power={1: 0.2 + 0.1j, 2: -0.1, 3: 0.1},
            current={3: 0.1 + 0.05j},
            gens={2: 1.02},
            slack=1.01 * np.exp(0.3j),
        ),
        [{1: 0.1}, {3: 0.1 + 0.05j}],
    ),
}


def lattice(width, length, angles, gen_every):
    """A mesh of lines of many lengths, whose impedances have angles in this range. All is within 0.1 % of 1 pu."""
    rng = np.random.default_rng(0)
    buses = width * length
    ends = [(k, k + 1) for k in range(buses - 1)] + [(k, k + width) for k in range(buses - width)]
    impedance = 1e-3 * np.exp(rng.uniform(-2, 2, len(ends)) + 1j * rng.uniform(*angles, len(ends)))
    lines = [(start, end, z) for (start, end), z in zip(ends, impedance, strict=True)]
    return Toy(lines, dict.fromkeys(range(1, buses), 1e-3), gens=dict.fromkeys(range(1, buses, gen_every), 1.0))
