"""The power flow equations of any network, exactly, as quadratic functions of one real vector x.

x holds a 1, the free set-points, the exchange, the voltage magnitudes that constant currents need, and three kinds of
phasor: each node's voltage V, each branch's series current I, and the current J that is fed in at each port in use.
Kirchhoff's and Ohm's laws are then linear, and a short line has only a small coefficient. The rest is W conj(J) = s at
each port of voltage W. Each entry is scaled to about 1. These equations serve to propose points, and prove nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._model.arrays import Complexes, Indices, Reals, Sparse, absolute, picking, scaled, sparse, stacked, take
from .._model.problem import Problem
from .._model.quadratics import Quadratics
from .interface import Point

_VOLTAGE_SCALE_PU = 0.1  # about the width of a voltage band


def has_exact_equations(problem: Problem) -> bool:
    """Whether these equations describe the problem. They have no kinks, and so no controllers."""
    return not problem.has_controllers


class _Places(NamedTuple):
    """Where each kind of variable lies in x. A phasor has its imaginary part after its real part."""

    setpoints: Indices
    exchange: Indices  # P and then Q
    magnitudes: Indices
    phasors: Indices  # of the real parts: V, then I, then J
    size: int


@dataclass(frozen=True, eq=False)
class ExactEquations:
    """The equations at the nominal demand."""

    problem: Problem

    @property
    def size(self) -> int:
        return self._at.size

    @cached_property
    def balances(self) -> Quadratics:
        """The functions that are zero at a power flow solution."""
        laws = self._circuit_laws()
        parts = [Quadratics.linear(laws), Quadratics.linear(-1j * laws), *self._port_powers(), *self._held_voltages()]
        return Quadratics.stacked(parts)

    @cached_property
    def quantities(self) -> Quadratics:
        """The vector y."""
        phases = self.problem.network.phases
        meters = [self._V, self._end_currents]
        if phases is not None:
            meters = [phases.voltages @ self._V, phases.currents @ self._end_currents]
        others = stacked([self._exchange, self.setpoints], self.size)
        return Quadratics.stacked([Quadratics.squares(stacked(meters, self.size)), Quadratics.linear(others)])

    @cached_property
    def setpoints(self) -> Sparse:
        """The vector u, as rows on x."""
        units = self.problem.units
        free = picking(self._at.setpoints, self.size, self.unit_size[units.free])
        return units.basis @ free + self._constant(self._fixed_setpoints)

    @cached_property
    def unit_size(self) -> Reals:
        """The scale of each entry of u. A mesh can take more than the tree that `unit_scale` goes by."""
        problem = self.problem
        units = problem.units
        size = np.minimum(np.maximum(np.abs(units.lower), np.abs(units.upper)), np.abs(problem.demand.power).sum())
        size[units.layout.v] = 0.0
        return np.maximum(size, problem.unit_scale)

    @property
    def voltage_entries(self) -> Indices:
        """The entries of x that make up the nodes' voltages."""
        return self._V.indices

    def voltages(self, x: Reals) -> Complexes:
        return self._V @ x

    def flat_start(self, u: Reals) -> Reals:
        """Return the x of these set-points with no current anywhere, and all voltages as high as the held ones."""
        network = self.problem.network
        V = np.zeros(len(network.shunt), complex)
        V[: len(network)] = np.sqrt(self.problem.units.held_v(u)).mean() * np.exp(1j * np.angle(network.ratio))
        currents = np.zeros(len(network.branches) + len(self._ports), complex)
        return self._vector(u, np.zeros(len(self._at.exchange)), V, currents)

    def at_point(self, point: Point) -> Reals:
        """Return the x of a power flow."""
        problem = self.problem
        demand = problem.demand
        exchange = point.y[self._exchange_entries]
        W = problem.network.ports @ point.V
        vm = np.abs(W)
        drawn = demand.power + problem.units.demand @ point.u + demand.current * vm + demand.impedance * vm**2
        fed = self._exchange_at_ports @ exchange - drawn
        series, _ = problem.network.branches.series_ends(point.V)
        return self._vector(point.u, exchange, point.V, np.append(series, (fed[self._ports] / W[self._ports]).conj()))

    def _vector(self, u: Reals, exchange: Reals, V: Complexes, currents: Complexes) -> Reals:
        problem = self.problem
        at = self._at
        phasors = np.append(V, currents) / self._phasor_scale
        x = np.ones(self.size)
        x[at.setpoints] = u[problem.units.free] / self.unit_size[problem.units.free]
        x[at.exchange] = exchange / problem.quantity_scale[self._exchange_entries]
        x[at.magnitudes] = np.abs(problem.network.ports @ V)[self._current_ports] / _VOLTAGE_SCALE_PU
        x[at.phasors] = phasors.real
        x[at.phasors + 1] = phasors.imag
        return x

    def _circuit_laws(self) -> Sparse:
        """Return each node's balance of currents and each branch's voltage drop, as complex rows on x."""
        network = self.problem.network
        branches = network.branches
        start, end = branches.ends
        leaving = picking(branches.ends.ravel(), len(network.shunt)).T.tocsr() @ self._end_currents
        fed = take(network.ports, self._ports).conj().T.tocsr() @ self._J
        balances = leaving + scaled(self._V, network.shunt) - fed
        across = scaled(take(self._V, start), 1 / branches.tap) - take(self._V, end)
        return stacked([balances, across - scaled(self._I, branches.impedance[0])], self.size)

    def _port_powers(self) -> list[Quadratics]:
        """Return W conj(J) less the power that is fed in, as P and Q, and what ties each magnitude to its W."""
        problem = self.problem
        demand = problem.demand
        all_W = problem.network.ports @ self._V
        magnitudes = picking(self._at.magnitudes, self.size, _VOLTAGE_SCALE_PU)
        per_magnitude = _VOLTAGE_SCALE_PU * demand.current[self._current_ports]
        of_currents = (self._current_ports, self._at.magnitudes, per_magnitude)
        drawn = self._constant(demand.power) + sparse([of_currents], (len(demand.power), self.size))
        drawn += problem.units.demand @ self.setpoints - self._exchange_at_ports @ self._exchange
        drawn = take(drawn, self._ports)

        W = take(all_W, self._ports)
        J = self._J + scaled(W, demand.impedance[self._ports].conj())
        return [
            Quadratics.products(W, J) + Quadratics.linear(drawn),
            Quadratics.products(-1j * W, J) + Quadratics.linear(-1j * drawn),
            Quadratics.squares(take(all_W, self._current_ports)) - Quadratics.squares(magnitudes),
        ]

    def _held_voltages(self) -> list[Quadratics]:
        """Return what is zero if each held magnitude is at its set-point, and each slack at its angle."""
        network = self.problem.network
        V = take(self._V, network.port_bus[network.held])
        held_v = take(self.setpoints, self.problem.units.layout.held)
        of_slacks = take(V, np.arange(len(network.slack_angle)))
        across_angle = scaled(of_slacks, -1j * np.exp(-1j * network.slack_angle))
        return [Quadratics.squares(V) - Quadratics.linear(held_v), Quadratics.linear(across_angle)]

    def _constant(self, values: Reals | Complexes) -> Sparse:
        return picking(np.zeros(len(values), int), self.size, values)

    @cached_property
    def _fixed_setpoints(self) -> Reals:
        """The part of u that does not depend on the free entries."""
        units = self.problem.units
        u = units.project(np.zeros(len(units.lower)))
        return u - units.basis @ u[units.free]

    @cached_property
    def _ports(self) -> Indices:
        """The ports at which any power is drawn or fed in."""
        problem = self.problem
        demand = problem.demand
        is_used = absolute(problem.units.demand) @ problem.unit_scale > 0
        is_used |= (demand.power != 0) | (demand.current != 0) | (demand.impedance != 0)
        is_used[problem.network.held] = True
        return np.flatnonzero(is_used)

    @cached_property
    def _current_ports(self) -> Indices:
        return np.flatnonzero(self.problem.demand.current)

    @cached_property
    def _exchange_entries(self) -> Indices:
        return np.append(self.problem.quantities.P, self.problem.quantities.Q)

    @cached_property
    def _at(self) -> _Places:
        counts = [
            1,
            len(self.problem.units.free),
            len(self._exchange_entries),
            len(self._current_ports),
            2 * len(self._phasor_scale),
        ]
        _, setpoints, exchange, magnitudes, parts = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        return _Places(setpoints, exchange, magnitudes, parts[::2], sum(counts))

    @cached_property
    def _phasor_scale(self) -> Reals:
        network = self.problem.network
        flow = self.problem.flow_scale
        voltages = np.full(len(network.shunt), _VOLTAGE_SCALE_PU)
        return np.concatenate([voltages, flow[network.branch_bus], flow[network.port_bus[self._ports]]])

    def _phasors(self, first: int, count: int) -> Sparse:
        """Return so many of the phasors, as complex rows on x."""
        row = np.arange(count)
        real_part = self._at.phasors[first + row]
        scale = self._phasor_scale[first + row]
        return sparse([(row, real_part, scale), (row, real_part + 1, 1j * scale)], (count, self.size))

    @cached_property
    def _V(self) -> Sparse:
        return self._phasors(0, len(self.problem.network.shunt))

    @cached_property
    def _I(self) -> Sparse:
        return self._phasors(self._V.shape[0], len(self.problem.network.branches))

    @cached_property
    def _J(self) -> Sparse:
        return self._phasors(self._V.shape[0] + self._I.shape[0], len(self._ports))

    @cached_property
    def _end_currents(self) -> Sparse:
        """The current into every from end and then every to end."""
        branches = self.problem.network.branches
        on_voltage, on_current = branches.end_terms
        by_voltage = scaled(take(self._V, branches.ends.ravel()), on_voltage.ravel())
        return by_voltage + scaled(stacked([self._I, self._I], self.size), on_current.ravel())

    @cached_property
    def _exchange(self) -> Sparse:
        return picking(self._at.exchange, self.size, self.problem.quantity_scale[self._exchange_entries])

    @cached_property
    def _exchange_at_ports(self) -> Sparse:
        """The power that each P and each Q of the exchange feeds in at the ports."""
        network = self.problem.network
        slacks = len(network.slack_angle)
        by_p = (network.held[:slacks], np.arange(slacks), 1.0)
        by_q = (network.held, slacks + np.arange(len(network.held)), 1j)
        return sparse([by_p, by_q], (len(network.port_bus), len(self._exchange_entries)))
