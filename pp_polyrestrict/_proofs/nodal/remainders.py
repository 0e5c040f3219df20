"""The nodal equations around an anchor, for the polytope.

A port's voltage becomes W^ (1 + d). The power fed in there changes by sigma, and by what a constant-current load c
does, which follows |1 + d| = 1 + Re d + b. The port's remainder is then

    (s^ d^2 - sigma d + c (d Re d - b)) / (1 + d).

A held voltage has the further remainder |d|^2. So the factors are the two parts of each d, and of each sigma.

A row on several squared moduli, such as a slack's power on three phases, takes each |w|^2 as its tangent plus |dw|^2.
Those are the last remainders. The departure of a controller's kink is one more uncertain input.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.nodal.equations import demand_slope, is_controlled, target_entries
from ..._equations.nodal.formulation import NodalPoint
from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Array, Complexes, Indices, Reals, Sparse, picking, sparse
from ..._model.curve import Interval
from ..polytopes.expansion import (
    Circles,
    Conditions,
    Expansion,
    Factors,
    Inputs,
    Majorants,
    RemainderBound,
    Role,
)
from ..polytopes.probing import principal_angle, root_mean_square
from .box import PowerBox, directions_of
from .kinks import Kinks
from .region_kinks import TRIAL_DEPARTURE, Domain, RegionKinks
from .region_limits import Enclosure, RegionLimits

_DEVIATION_CORNERS = np.linspace(0.0, np.pi, 7)  # of the polygon inside the circle of each d

_LARGEST_DEVIATION = 0.25  # of a port's voltage from the anchor's, angle included
_DEVIATION_OVER_PROBES = 1.25  # the polytope ends before its probes do, so little more is needed
_DEVIATION_SPARE = 0.01  # for the ports that no probe moves
_CELLS = 2_000_000  # unknowns times remainders in one solve


@dataclass(frozen=True, eq=False)
class _Places:
    """Where the remainders are, in their order."""

    ports: Indices  # those at which power flows
    held: Indices  # the held voltages that can move, as places among all held ones
    squared: Indices  # the measured phasors whose square stands in a row beside others, or in a kink's argument

    def __len__(self) -> int:
        return len(self.ports) + len(self.held) + len(self.squared)


@dataclass(frozen=True, eq=False)
class NodalExpansion(Expansion):
    """The expansion of the nodal equations."""

    anchor: NodalPoint
    domain: Domain | None = None  # of the kinks. Without one, kinks have a trial departure and no bound

    @property
    def _jacobian(self) -> Jacobian:
        return self.anchor.jacobian

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs.of(self.anchor.problem)

    @cached_property
    def kinks(self) -> RegionKinks:
        """The anchor's Jacobian is that of their smooth equations."""
        jacobian = self._jacobian
        stiffness = jacobian.stiffness if is_controlled(self.anchor.problem) else np.ones(len(jacobian.holds))
        box = PowerBox(self.anchor.equations, directions_of(self.anchor.problem))
        return RegionKinks(Kinks.tangent(box, self.anchor.state, stiffness), self._inputs.setpoints)

    @cached_property
    def _departures(self) -> Reals:
        """Each departure, as a row on 1 and the inputs. Those that have a width are the last inputs."""
        count = len(self.kinks.kinks)
        trial = np.full(count, TRIAL_DEPARTURE)
        ranges = Interval(-trial, trial) if self.domain is None else self.kinks.departures(self.domain)
        others = np.zeros((count, self._inputs.setpoints.shape[1]))
        return np.column_stack([ranges.middle, others, np.diag(ranges.radius)[:, ranges.radius > 0]])

    def _on_all_inputs(self, columns: Array) -> Array:
        """Columns for the problem's own inputs, and then zeros for the departures."""
        return np.pad(columns, ((0, 0), (0, self._departures.shape[1] - 1 - columns.shape[1])))

    @cached_property
    def _setpoints(self) -> Reals:
        """The change in u for each input."""
        return self._on_all_inputs(self._inputs.setpoints)

    @cached_property
    def _drawn(self) -> Complexes:
        """The demand that is added at each port, as a row on 1 and the inputs."""
        by_setpoints = demand_slope(self.anchor.problem, self._jacobian.W) @ self._setpoints
        drawn = np.column_stack([self._inputs.shift, by_setpoints + self._on_all_inputs(self._inputs.demand)])
        return self._jacobian.circuit.padded(drawn + self.kinks.kinks.directions.demand @ self._departures)

    @cached_property
    def _asked(self) -> Reals:
        """Likewise, what is added to the value that each held voltage's mode asks."""
        asked = self.kinks.kinks.directions.held @ self._departures
        asked[:, 1:] += self._jacobian.holds[:, None] * self._setpoints[target_entries(self.anchor.problem)]
        return asked

    @cached_property
    def _limit_rows(self) -> RegionLimits:
        return RegionLimits(self.anchor)

    @cached_property
    def _places(self) -> _Places:
        problem = self.anchor.problem
        circuit = self._jacobian.circuit
        held = circuit.target_port
        is_slack = np.arange(len(held)) < circuit.slacks
        moves = ~is_slack | self._asked.any(axis=1)
        is_active = (self._jacobian.fed != 0) | circuit.padded(problem.law.acts, True) | self._drawn.any(axis=1)
        is_active[held] = moves  # at a fixed slack, d is zero
        squared = np.union1d(self._limit_rows.squared, self.kinks.kinks.voltage)
        return _Places(np.flatnonzero(is_active), np.flatnonzero(moves), squared)

    def _observed(self, z: Complexes) -> Complexes:
        """The change in the circuit's phasors, in d at each remainder's port, and in what the unknowns feed in."""
        circuit = self._jacobian.circuit
        ports = self._places.ports
        d = circuit.port_changes[ports] @ z / self._jacobian.W[ports, None]
        return np.concatenate([circuit.readout @ z, d, circuit.feeding_changes @ z])

    @cached_property
    def _change(self) -> Enclosure:
        """The change in what `_observed` lists. The constant is what the anchor's own mismatch asks for."""
        anchor = self.anchor
        jacobian = self._jacobian
        currents = -jacobian.currents(self._drawn)
        currents[:, 0] += anchor.mismatch
        held = self._asked * jacobian.held_per_asked[:, None] + 0j
        held[:, 0] += anchor.held_mismatch
        linear = self._observed(jacobian.solve(currents, held))

        gain = np.zeros((len(linear), len(self._places)))
        ports = self._places.ports
        batch = max(_CELLS // jacobian.size, 1)
        for first in range(0, len(ports), batch):
            some = ports[first : first + batch]
            gain[:, first : first + len(some)] = self._gain_of_power(some)
        gain[:, len(ports) : len(ports) + len(self._places.held)] = self._gain_of_held_voltages()
        return Enclosure(linear[:, 0], linear[:, 1:], gain)

    @cached_property
    def arguments(self) -> Enclosure:
        """(K3) gives the change in each kink's argument, which is the real part of this."""
        kinks = self.kinks.kinks
        tangents = kinks.tangents(self.anchor.state)
        rows = kinks.on_phasors(tangents, len(self._change.constant))
        gain = abs(rows) @ self._change.gain
        squared = self._places.squared
        gain[np.arange(len(kinks)), squared.searchsorted(kinks.voltage) - len(squared)] = np.abs(tangents.on_square)
        own = kinks.own_gain[:, None] * self._departures
        slope = rows @ self._change.slope + kinks.by_targets @ self._setpoints + own[:, 1:]
        return Enclosure(rows @ self._change.constant + own[:, 0], slope, gain)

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
        held = np.diag(1.0 * self._jacobian.holds)[:, self._places.held]
        no_currents = np.zeros((circuit.windings.width, held.shape[1]), complex)
        return np.abs(self._observed(self._jacobian.solve(no_currents, held)))

    @cached_property
    def _deviations(self) -> Enclosure:
        first = self._jacobian.circuit.readout.shape[0]
        return self._change[first : first + len(self._places.ports)]

    @property
    def largest_uncertain_deviation(self) -> float:
        """How far the uncertain inputs alone move any d, to first order."""
        d = self._deviations
        by_inputs = np.abs(d.slope[:, len(self.anchor.problem.units.free) :]).sum(axis=1)
        return float((np.abs(d.constant) + by_inputs).max())

    @cached_property
    def _fed_to_ports(self) -> Sparse:
        """This matrix takes what the unknowns feed in to the remainders' ports."""
        circuit = self._jacobian.circuit
        return picking(circuit.fed_ports, len(self._jacobian.W)).T.tocsr()[self._places.ports]

    @cached_property
    def _gains_on_powers(self) -> tuple[Reals, Reals]:
        """These are the gains on the real and on the imaginary part of each sigma."""
        at = self.anchor.problem.quantities
        gain = self._change.gain
        at_products = gain[len(gain) - 2 * len(self._jacobian.circuit.windings) :]
        no_active_power = np.zeros((len(at.Q) - len(at.P), gain.shape[1]))
        on_p = np.vstack([gain[at.P], no_active_power, at_products])
        return self._fed_to_ports @ on_p, self._fed_to_ports @ np.vstack([gain[at.Q], at_products])

    @cached_property
    def _powers(self) -> Enclosure:
        """The change sigma in the power fed in at each remainder's port: by the inputs, and by the exchange."""
        ports = self._places.ports
        to_ports = self._fed_to_ports
        fed = self._change[-to_ports.shape[1] :]
        drawn = self._drawn[ports]
        return Enclosure(
            to_ports @ fed.constant - drawn[:, 0], to_ports @ fed.slope - drawn[:, 1:], to_ports @ fed.gain
        )

    @cached_property
    def limits(self) -> Conditions:
        """The kinks' domain stands among the limits, as it binds like them and should steer the sizing."""
        limits = self._limit_rows.conditions(self._change, self._setpoints, self._places.squared)
        return limits if self.domain is None else limits + self.kinks.conditions(self.domain, self.arguments)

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
        assert self.domain is not None or not self.kinks.kinks, "kinks need a domain"
        return self.smooth_bound(probes)

    def smooth_bound(self, probes: Reals) -> RemainderBound:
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
        problem = self.anchor.problem
        circuit = self._jacobian.circuit
        least_sigma = 1e-6 * circuit.padded(problem.flow_scale[problem.network.port_bus], 1.0)[ports[powered]]
        k = (sigma_size + least_sigma) / (root_mean_square(d_at_probes[powered]) + 1e-6)

        inverse = 1 / (1 - delta)
        current = np.abs(self._jacobian.current_demand[ports])
        per_d = np.abs(self._jacobian.fed[ports]) + current
        each_port = np.arange(len(ports))
        held_port = np.searchsorted(ports, circuit.target_port[places.held])
        each_square = np.arange(len(places.squared))
        entries = [
            (each_port, each_port, per_d * inverse),
            (powered, powered, k / 2 * inverse[powered]),
            (powered, len(ports) + np.arange(len(powered)), inverse[powered] / (2 * k)),
            (len(ports) + np.arange(len(held_port)), held_port, 1.0),
            (len(ports) + len(held_port) + each_square, len(ports) + len(powered) + each_square, 1.0),
        ]
        on_moduli = sparse(entries, (len(places), len(ports) + len(powered) + len(each_square)))
        weights = sp.hstack([on_moduli, on_moduli], format="csr")

        radius = Majorants(-delta, np.zeros(d.slope.shape), d.gain, np.full(len(ports), Role.DOMAIN))
        within_delta = Circles(d.constant, d.slope, None, radius, _DEVIATION_CORNERS)
        return RemainderBound(weights, Conditions(radius[:0], [within_delta]))


def _along_main_axis(phasors: Enclosure) -> Enclosure:
    """The result has each phasor turned, so that its real part varies most."""
    turn = np.exp(-1j * principal_angle(phasors.slope))
    return Enclosure(turn * phasors.constant, turn[:, None] * phasors.slope, phasors.gain)
