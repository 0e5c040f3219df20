"""The nodal equations around one anchor, solved once for every forcing.

With w = W / W^ at each port and the change e in each exchange, the *state* is x = (w, e). The equations are exactly

    x = x0 + G f(x),

where G is the inverse of the anchor's Jacobian, and the forcing f is all that the Jacobian leaves out. Only f depends
on the case, so one dense G serves a whole series. The anchor need not solve any case.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Complexes, Indices, Mask, Reals, take
from ..._model.demand import Demand
from ..._model.problem import Problem
from ..interface import Point
from ..nodal.circuit import Circuit
from ..nodal.jacobian import Jacobian

# The largest admittance times the largest impedance. Beyond it, rounding in a short line's current nears the tolerance.
_WORST_CONDITION = 1e6
_COLUMNS_AT_ONCE = 256  # of the Jacobian's inverse, which has a row for every unknown


@dataclass(frozen=True, eq=False)
class LinearMap:
    """offset + G f, for a G that is linear over the reals only."""

    offset: Complexes
    matrix: Reals  # from the real and imaginary part of each forcing to those of each result

    def times(self, forcing: Complexes) -> Complexes:
        """G f, for each row."""
        return (np.ascontiguousarray(forcing).view(float) @ self.matrix).view(complex)

    def __call__(self, forcing: Complexes) -> Complexes:
        result = self.times(forcing)
        result += self.offset
        return result

    @cached_property
    def modulus(self) -> Reals:
        """|G| = |A| + |B|, for G f = A f + B conj(f). Then |G f| <= |f| @ modulus."""
        per_real = self.matrix[0::2].view(complex)
        per_imaginary = self.matrix[1::2].view(complex)
        return (np.abs(per_real - 1j * per_imaginary) + np.abs(per_real + 1j * per_imaginary)) / 2

    @cached_property
    def abs_matrix(self) -> Reals:
        return np.abs(self.matrix)


@dataclass(frozen=True, eq=False)
class Response:
    """The state and the forcing each have an entry for each of `ports`, and then one for each held voltage."""

    ports: Indices  # those where anything is connected. The held ones come first
    slacks: int
    vm: Reals  # |W^| at each of them
    fed: Complexes  # the power s^ that the Jacobian has there
    exchange: Complexes  # the anchor's, by held voltage
    state: LinearMap
    phasors: LinearMap  # those behind `entries`, each turned so that the anchor's is real
    entries: Indices  # of y: the measured ones that a limit is on
    is_squared: Mask  # by entry. The others are the real part of their phasor

    @property
    def held(self) -> int:
        """The number of held voltages."""
        return len(self.exchange)

    def voltages(self, state: Array) -> Array:
        """The part of a state, or of a forcing, that is by port."""
        return state[..., : len(self.ports)]

    def exchanges(self, state: Array) -> Array:
        """The part that is by held voltage."""
        return state[..., len(self.ports) :]

    @cached_property
    def reach(self) -> Reals:
        """The most that the real or the imaginary part of each forcing moves any voltage by."""
        return np.repeat(self.voltages(self.state.modulus).max(axis=1), 2)

    def measured(self, phasors: Complexes) -> Reals:
        """The entries of y that these phasors stand for."""
        values = phasors.real**2 + phasors.imag**2
        values[:, ~self.is_squared] = phasors.real[:, ~self.is_squared]
        return values


def limited_entries(problem: Problem) -> Indices:
    """The measured entries of y that a limit is on."""
    entries = np.unique(problem.limits.C.indices)
    return entries[entries < problem.quantities.measured]


def respond(anchor: Point, loaded_ports: Indices) -> Response | None:
    """The response to a forcing at these ports and the held ones. None if the Jacobian is too near to singular."""
    problem = anchor.problem
    network = problem.network
    at = problem.quantities
    circuit = Circuit(network)
    ports = np.append(network.held, np.setdiff1d(loaded_ports, network.held))

    V = anchor.V.astype(complex)
    V[circuit.slack_node] = np.abs(V[circuit.slack_node]) * circuit.slack_direction
    exchange = 1j * anchor.y[at.Q]
    exchange[: circuit.slacks] += anchor.y[at.P]
    fed = np.zeros(len(network.port_bus), complex)
    fed[ports] = -(problem.demand.power + problem.units.demand @ anchor.u)[ports]
    fed[network.held] += exchange
    nothing = np.zeros_like(fed)
    jacobian = Jacobian(circuit, V, fed, Demand(nothing, nothing, nothing))
    if jacobian.is_singular:
        return None

    entries = limited_entries(problem)
    is_squared = circuit.is_squared(entries)
    at_anchor = circuit.phasors(V, exchange)[entries]
    turn = np.where(is_squared, np.exp(-1j * np.angle(at_anchor)), 1.0)
    readout = take(circuit.readout, entries)
    on_nodes = take(network.ports, ports)
    W = jacobian.W[ports]

    def changes(z: Complexes) -> Complexes:
        """The change in the state and then in the phasors, in a row for each column of unknowns."""
        d = (on_nodes @ z[circuit.unknowns.voltage]).T / W
        return np.hstack([d, circuit.exchange(z).T, (readout @ z).T * turn])

    size = len(ports) + len(exchange)
    mismatch = jacobian.currents(fed) - network.admittance @ V
    offset = changes(jacobian.solve(mismatch[:, None]))[0]
    offset[: len(ports)] += 1.0
    offset[size:] += at_anchor * turn
    parts = np.arange(2 * size)
    batches = np.split(parts, parts[_COLUMNS_AT_ONCE::_COLUMNS_AT_ONCE])
    matrix = np.vstack([changes(_unit_solutions(jacobian, ports, batch)) for batch in batches])

    impedance = np.abs(matrix[: 2 * len(ports), : len(ports)]).max()
    if not impedance * np.abs(network.admittance.data).max(initial=0.0) <= _WORST_CONDITION:
        return None
    state = LinearMap(offset[:size], np.ascontiguousarray(matrix[:, :size]).view(float))
    phasors = LinearMap(offset[size:], np.ascontiguousarray(matrix[:, size:]).view(float))
    return Response(ports, circuit.slacks, np.abs(W), fed[ports], exchange, state, phasors, entries, is_squared)


def _unit_solutions(jacobian: Jacobian, ports: Indices, parts: Indices) -> Complexes:
    """The unknowns for a forcing of 1 (an even part) or i (an odd part) in one entry. A held voltage's is real."""
    entry, is_imaginary = np.divmod(parts, 2)
    forcing = np.zeros((len(ports) + len(jacobian.circuit.held_node), len(parts)), complex)
    forcing[entry, np.arange(len(parts))] = np.where(is_imaginary, 1j, 1.0)
    power = np.zeros((len(jacobian.W), len(parts)), complex)
    power[ports] = forcing[: len(ports)]
    return jacobian.solve(jacobian.currents(power), forcing[len(ports) :].real)
