"""The nodal equations around an anchor, for the polytope.

A port's voltage becomes W^ (1 + d). The power fed in there changes by sigma, and by what a constant-current load c
does, which follows |1 + d| = 1 + Re d + b. The port's remainder is then

    (s^ d^2 - sigma d + c (d Re d - b)) / (1 + d).

A held voltage has the further remainder |d|^2. So the factors are the two parts of each d, and of each sigma.

A row on several squared moduli, such as a slack's power on three phases, takes each |w|^2 as its tangent plus |dw|^2.
Those are the last remainders, and their dw the last factors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.nodal.equations import is_controlled
from ..._equations.nodal.formulation import NodalPoint
from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Indices, Reals, Sparse, row_of_entries, scaled, sparse
from ..polytopes.expansion import (
    Circles,
    Conditions,
    Expansion,
    Factors,
    Inputs,
    Majorants,
    RemainderBound,
    Role,
    allowed_bounds,
    limit_roles,
)
from ..polytopes.probing import principal_angle, root_mean_square

# The corners of the polygons inside the circles, in radians from the anchor. They crowd where a phasor is likeliest.
_VOLTAGE_CORNERS = np.array([0.0, 0.004, 0.016, 0.05, 0.12, 0.3, 1.5, np.pi])
_CURRENT_CORNERS = np.concatenate([[0.0, 0.02, 0.1], np.linspace(0.35, np.pi, 9)])
_DEVIATION_CORNERS = np.linspace(0.0, np.pi, 7)

_LARGEST_DEVIATION = 0.25  # of a port's voltage from the anchor's, angle included
_DEVIATION_OVER_PROBES = 1.25  # the polytope ends before its probes do, so little more is needed
_DEVIATION_SPARE = 0.01  # for the ports that no probe moves
_CELLS = 2_000_000  # unknowns times remainders in one solve


@dataclass(frozen=True, eq=False)
class _Response:
    """Each of these complex quantities lies within gain h of constant + slope t."""

    constant: Complexes
    slope: Complexes
    gain: Reals

    def __getitem__(self, rows: Indices | slice) -> "_Response":
        return _Response(self.constant[rows], self.slope[rows], self.gain[rows])


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the remainders are, in their order."""

    ports: Indices  # those at which power flows
    held: Indices  # the held voltages that can move, as places among all held ones
    squared: Indices  # the measured phasors whose square stands in a row beside others

    def __len__(self) -> int:
        return len(self.ports) + len(self.held) + len(self.squared)


@dataclass(frozen=True, eq=False)
class NodalExpansion(Expansion):
    """The expansion of the nodal equations."""

    anchor: NodalPoint

    def __post_init__(self) -> None:
        if is_controlled(self.anchor.problem):
            raise NotImplementedError("No polytope on the nodal equations covers a controller.")

    @property
    def _jacobian(self) -> Jacobian:
        return self.anchor.jacobian

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs.of(self.anchor.problem)

    @cached_property
    def _drawn(self) -> Complexes:
        """The demand that each input adds at each port."""
        return self.anchor.problem.units.demand @ self._inputs.setpoints + self._inputs.demand

    @cached_property
    def _held_change(self) -> Reals:
        """The change that each input asks of each held squared voltage."""
        return self.anchor.problem.units.held_v(self._inputs.setpoints)

    @cached_property
    def _phasors(self) -> Complexes:
        """The measured voltages and currents at the anchor."""
        return self._jacobian.circuit.meters @ self.anchor.V

    @cached_property
    def _square_rows(self) -> Sparse:
        """The part of each limit row that is on squared moduli."""
        rows = self.anchor.problem.limits.C[:, : len(self._phasors)].tocsr()
        rows.eliminate_zeros()
        return rows

    @cached_property
    def _circle_rows(self) -> Indices:
        """These rows bound one modulus from above, by a constant or by a multiple of another modulus."""
        problem = self.anchor.problem
        squares = self._square_rows
        entry_count = np.diff(problem.limits.C.indptr)
        on_squares_alone = np.diff(squares.indptr) == entry_count
        positive_count = np.bincount(row_of_entries(squares), squares.data > 0, len(entry_count))
        bound = problem.limits.bound
        has_radius = ((entry_count == 1) & (bound > 0)) | ((entry_count == 2) & (bound >= 0))
        return np.flatnonzero(on_squares_alone & (positive_count == 1) & has_radius)

    @cached_property
    def _flat_rows(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.anchor.problem.limits)), self._circle_rows)

    @cached_property
    def _places(self) -> _Places:
        problem = self.anchor.problem
        held = problem.network.held
        is_slack = np.arange(len(held)) < self._jacobian.circuit.slacks
        moves = ~is_slack | self._held_change.any(axis=1)
        is_active = (self._jacobian.fed != 0) | (problem.demand.current != 0) | self._drawn.any(axis=1)
        is_active |= self._inputs.shift != 0
        is_active[held] = moves  # at a fixed slack, d is zero
        flat = self._square_rows[self._flat_rows]
        return _Places(np.flatnonzero(is_active), np.flatnonzero(moves), np.unique(flat.indices[flat.data > 0]))

    def _observed(self, z: Complexes) -> Complexes:
        """The result has the change in each measured phasor, each entry of y that is an exchange, each d at a
        remainder's port, and each complex exchange, for the solutions z of the Jacobian in columns."""
        circuit = self._jacobian.circuit
        ports = self._places.ports
        dV = z[: circuit.nodes]
        exchange = circuit.exchange(z)
        d = circuit.network.ports[ports] @ dV / self._jacobian.W[ports, None]
        return np.concatenate([circuit.meters @ dV, exchange.real[: circuit.slacks], exchange.imag, d, exchange])

    @cached_property
    def _change(self) -> _Response:
        """The change in what `_observed` lists. The constant is what the anchor's own mismatch asks for."""
        anchor = self.anchor
        jacobian = self._jacobian
        circuit = jacobian.circuit
        held_v = np.abs(anchor.V[circuit.held_node]) ** 2
        by_anchor = anchor.mismatch - jacobian.currents(self._inputs.shift)
        currents = np.column_stack([by_anchor, -jacobian.currents(self._drawn)])
        held = np.column_stack([anchor.held_mismatch, self._held_change / held_v[:, None]])
        linear = self._observed(jacobian.solve(currents, held))

        gain = np.zeros((len(linear), len(self._places)))
        ports = self._places.ports
        batch = max(_CELLS // jacobian.size, 1)
        for first in range(0, len(ports), batch):
            some = ports[first : first + batch]
            gain[:, first : first + len(some)] = self._gain_of_power(some)
        gain[:, len(ports) : len(ports) + len(self._places.held)] = self._gain_of_held_voltages()
        return _Response(linear[:, 0], linear[:, 1:], gain)

    def _gain_of_power(self, ports: Indices) -> Reals:
        """A map that is linear over the reals is a r + b conj(r), and its largest gain is |a| + |b|."""
        jacobian = self._jacobian
        power = np.zeros((len(jacobian.W), len(ports)))
        power[ports, np.arange(len(ports))] = 1.0
        of_real = self._observed(jacobian.solve(jacobian.currents(power)))
        of_imaginary = self._observed(jacobian.solve(jacobian.currents(1j * power)))
        return (np.abs(of_real - 1j * of_imaginary) + np.abs(of_real + 1j * of_imaginary)) / 2

    def _gain_of_held_voltages(self) -> Reals:
        """The remainder |d|^2 of a held voltage acts as a change in the voltage that is asked for."""
        circuit = self._jacobian.circuit
        held = np.eye(len(circuit.held_node))[:, self._places.held]
        return np.abs(self._observed(self._jacobian.solve(np.zeros((circuit.nodes, held.shape[1]), complex), held)))

    @cached_property
    def _deviations(self) -> _Response:
        first = self.anchor.problem.quantities.measured
        return self._change[first : first + len(self._places.ports)]

    @cached_property
    def _held_to_ports(self) -> Sparse:
        """This matrix takes a value at each held voltage to the remainders' ports."""
        places = self._places
        held = self.anchor.problem.network.held
        entries = (np.searchsorted(places.ports, held[places.held]), places.held, 1.0)
        return sparse([entries], (len(places.ports), len(held)))

    @cached_property
    def _gains_on_powers(self) -> tuple[Reals, Reals]:
        """These are the gains on the real and on the imaginary part of each sigma."""
        at = self.anchor.problem.quantities
        gain = self._change.gain
        return self._held_to_ports[:, : len(at.P)] @ gain[at.P], self._held_to_ports @ gain[at.Q]

    @cached_property
    def _powers(self) -> _Response:
        """The change sigma in the power fed in at each remainder's port: by the inputs, and by the exchange."""
        ports = self._places.ports
        held = self.anchor.problem.network.held
        exchange = self._change[len(self._change.constant) - len(held) :]
        to_ports = self._held_to_ports
        constant = to_ports @ exchange.constant - self._inputs.shift[ports]
        return _Response(constant, to_ports @ exchange.slope - self._drawn[ports], to_ports @ exchange.gain)

    @cached_property
    def limits(self) -> Conditions:
        rows = self._circle_rows
        phasor = self._square_rows[rows].maximum(0).tocsr()
        phasor.eliminate_zeros()
        is_constant = np.diff(self._square_rows[rows].indptr) == 1
        is_near_one = is_constant & (phasor.indices < len(self.anchor.problem.quantities.v))
        circles = [
            self._circles(rows[is_near_one], _VOLTAGE_CORNERS),
            self._circles(rows[~is_near_one], _CURRENT_CORNERS),
        ]
        return Conditions(self._flat_limits(), circles)

    def _flat_limits(self) -> Majorants:
        """P1 for a row that is no circle. A squared modulus is its tangent plus |dw|^2, which is never negative."""
        problem = self.anchor.problem
        at = problem.quantities
        rows = self._flat_rows
        C = problem.limits.C[rows]
        measured = self._change[: at.measured]
        tangent = np.concatenate([2 * self._phasors.conj(), np.ones(at.measured - len(self._phasors))])
        on_change = scaled(C[:, : at.measured].tocsr(), columns=tangent)

        constant = C @ self.anchor.y + (on_change @ measured.constant).real - allowed_bounds(problem)[rows]
        slope = (on_change @ measured.slope).real + C[:, at.u] @ self._inputs.setpoints
        gain = abs(on_change) @ measured.gain
        squared = self._places.squared
        gain[:, len(self._places) - len(squared) :] = C[:, squared].maximum(0).toarray()
        return Majorants(constant, slope, gain, limit_roles(problem)[rows])

    def _circles(self, rows: Indices, corners: Reals) -> Circles:
        """P1 for a row a |w|^2 - b |x|^2 <= bound, with b = 0 or bound >= 0. In the second case |x| is at least its
        part along the anchor's x, and the radius sqrt(b |x|^2 + bound) at least its tangent in |x|."""
        squares = self._square_rows[rows].tocoo()
        is_own = squares.data > 0
        own = squares.col[is_own]
        b = np.zeros(len(rows))
        other = own.copy()
        b[squares.row[~is_own]] = -squares.data[~is_own]
        other[squares.row[~is_own]] = squares.col[~is_own]

        # Both sides are multiplied by twice the radius, so that a row changes as the limit's own does near its bound.
        x = self._phasors[other]
        squared_radius = b * np.abs(x) ** 2 + allowed_bounds(self.anchor.problem)[rows]
        factor = 2 * np.sqrt(squared_radius * squares.data[is_own])
        on_x = -2 * b * x.conj()
        dw = self._change[own]
        dx = self._change[other]
        minus_radius = Majorants(
            constant=(on_x * dx.constant).real - 2 * squared_radius,
            slope=(on_x[:, None] * dx.slope).real,
            gain=np.abs(on_x)[:, None] * dx.gain + factor[:, None] * dw.gain,
            role=np.full(len(rows), Role.NET_LIMIT),
        )
        centre = factor * (self._phasors[own] + dw.constant)
        return Circles(centre, factor[:, None] * dw.slope, None, minus_radius, corners)

    @cached_property
    def _powered(self) -> Indices:
        """The places among the remainders' ports at which sigma is not always zero."""
        powers = self._powers
        return np.flatnonzero((powers.constant != 0) | powers.slope.any(axis=1) | powers.gain.any(axis=1))

    @cached_property
    def factors(self) -> Factors:
        """Each complex factor gives two real ones. A phasor's lie along and across the way in which it varies most."""
        sigma = self._powers[self._powered]
        on_p, on_q = (gain[self._powered] for gain in self._gains_on_powers)
        d = _along_main_axis(self._deviations)
        dw = _along_main_axis(self._change[self._places.squared])
        slope = np.concatenate([d.slope, sigma.slope, dw.slope])
        constant = np.concatenate([d.constant, sigma.constant, dw.constant])
        return Factors(
            slope=np.concatenate([slope.real, slope.imag]),
            offset=np.abs(np.concatenate([constant.real, constant.imag])),
            gain=np.concatenate([d.gain, on_p, dw.gain, d.gain, on_q, dw.gain]),
        )

    def remainder_bound(self, probes: Reals) -> RemainderBound:
        """P2: while |d| <= delta, a port's remainder is at most (|sigma| |d| + (|s^| + |c|) |d|^2) / (1 - delta).

        For delta up to 1/2, b lies from 0 to (Im d)^2, and so |d Re d - b| <= |d|^2. The product is at most
        (k |d|^2 + |sigma|^2 / k) / 2 for any k > 0.
        """
        places = self._places
        ports = places.ports
        powered = self._powered
        d = self._deviations
        d_at_probes = np.abs(d.constant)[:, None] + np.abs(d.slope @ probes)
        delta = np.minimum(_DEVIATION_OVER_PROBES * d_at_probes.max(axis=1) + _DEVIATION_SPARE, _LARGEST_DEVIATION)
        sigma = self._powers[powered]
        sigma_size = root_mean_square(np.abs(sigma.constant)[:, None] + np.abs(sigma.slope @ probes))
        least_sigma = 1e-6 * self.anchor.problem.flow_scale[self.anchor.problem.network.port_bus[ports[powered]]]
        k = (sigma_size + least_sigma) / (root_mean_square(d_at_probes[powered]) + 1e-6)

        inverse = 1 / (1 - delta)
        current = np.abs(self.anchor.problem.demand.current * self._jacobian.W)[ports]
        per_d = np.abs(self._jacobian.fed[ports]) + current
        each_port = np.arange(len(ports))
        held_port = np.searchsorted(ports, self.anchor.problem.network.held[places.held])
        each_square = np.arange(len(places.squared))
        entries = [
            (each_port, each_port, per_d * inverse),
            (powered, powered, k / 2 * inverse[powered]),
            (powered, len(ports) + np.arange(len(powered)), inverse[powered] / (2 * k)),
            (len(ports) + np.arange(len(held_port)), held_port, 1.0),
            (len(ports) + len(held_port) + each_square, len(ports) + len(powered) + each_square, 1.0),
        ]
        on_moduli = sparse(entries, (len(places), len(self.factors.offset) // 2))
        weights = sp.hstack([on_moduli, on_moduli], format="csr")

        radius = Majorants(-delta, np.zeros(d.slope.shape), d.gain, np.full(len(ports), Role.DOMAIN))
        within_delta = Circles(d.constant, d.slope, None, radius, _DEVIATION_CORNERS)
        return RemainderBound(weights, Conditions(radius[:0], [within_delta]))


def _along_main_axis(phasors: _Response) -> _Response:
    """The result has each phasor turned, so that its real part varies most."""
    turn = np.exp(-1j * principal_angle(phasors.slope))
    return _Response(turn * phasors.constant, turn[:, None] * phasors.slope, phasors.gain)
