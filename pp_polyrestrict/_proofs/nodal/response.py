"""The linearised equations around the middle of a box, as dense matrices on the ports where something is connected."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.nodal.equations import State
from ..._equations.nodal.jacobian import Jacobian
from ..._equations.nodal.newton import newton
from ..._model.arrays import Array, Complexes, Indices, Mask, Reals, Sparse, scaled, sparse, take
from .batches import batches
from .box import PowerBox
from .forcing import Ports

_MOST_CELLS = 40_000_000  # in the dense matrices that are kept, which is 320 MB and about 2,000 ports
_CELLS_PER_PORT = 3  # in each row of those: the gain to d, and its copies in the slopes' bound
_CELLS_PER_DIRECTION = 8  # the complex X and D, their moduli, and the slopes' error


class Outputs(NamedTuple):
    """Something for each of the changes that the proof follows."""

    d: Array  # at each port
    exchange: Array  # at each held voltage
    phasors: Array


class Travel(NamedTuple):
    """How far each phasor moves over the box, to first order."""

    along: Reals  # its own direction
    across: Reals
    modulus: Reals


class FirstOrder(NamedTuple):
    """The response to t."""

    d: Complexes  # ports by entries of t
    exchange: Complexes
    travel: Travel


class PhasorAdjoint(NamedTuple):
    """Phasors that change by on_forcing f + on_conjugate conj(f), for a forcing f."""

    on_forcing: Complexes
    on_conjugate: Complexes


@dataclass(frozen=True, eq=False)
class Response:
    """How the linearised equations carry powers to the ports, and to the phasors behind some entries of y."""

    box: PowerBox
    anchor: State  # a solution at the box's middle, or nearly one
    entries: Indices

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.box.middle.jacobian(self.anchor)

    @cached_property
    def port_numbers(self) -> Indices:
        """The ports that can have a forcing. At any other xi is zero."""
        jacobian = self.jacobian
        moves = np.diff(self.box.directions.demand.indptr) > 0
        used = moves | (jacobian.fed != 0) | (jacobian.demand.current != 0)
        used[jacobian.circuit.network.held] = True
        return np.flatnonzero(used)

    @cached_property
    def ports(self) -> Ports:
        jacobian = self.jacobian
        numbers = self.port_numbers
        held = np.searchsorted(numbers, jacobian.circuit.network.held)
        return Ports(jacobian.fed[numbers], jacobian.current_demand[numbers], held)

    @cached_property
    def power_per_t(self) -> Sparse:
        """The power that each entry of t feeds in at those ports."""
        return -take(self.box.directions.demand, self.port_numbers)

    @property
    def is_affordable(self) -> bool:
        """Whether the dense matrices fit in memory."""
        ports = len(self.port_numbers)
        directions = self.box.directions.demand.shape[1]
        cells_in_row = _CELLS_PER_PORT * ports + len(self.entries) + _CELLS_PER_DIRECTION * directions
        return ports * cells_in_row <= _MOST_CELLS

    @cached_property
    def squared(self) -> Mask:
        """Whether each entry of y is the square of its phasor's modulus. Else it is the phasor itself."""
        return self.jacobian.circuit.is_squared(self.entries)

    @cached_property
    def middle(self) -> Complexes:
        """The anchor's phasors."""
        return self.jacobian.circuit.phasors(self.anchor.V, self.anchor.exchange)[self.entries]

    @cached_property
    def first_order(self) -> FirstOrder:
        count = self.box.directions.demand.shape[1]
        d = np.empty((len(self.port_numbers), count), complex)
        exchange = np.empty((len(self.ports.held), count), complex)
        along, across, modulus = np.zeros((3, len(self.entries)))
        to_real_axis = np.exp(-1j * np.angle(self.middle))[:, None]
        for batch, outputs in self._responses(-self.box.directions.demand):
            d[:, batch] = outputs.d
            exchange[:, batch] = outputs.exchange
            turned = to_real_axis * outputs.phasors
            along += np.abs(turned.real).sum(axis=1)
            across += np.abs(turned.imag).sum(axis=1)
            modulus += np.abs(turned).sum(axis=1)
        return FirstOrder(d, exchange, Travel(along, across, modulus))

    @cached_property
    def residual(self) -> Outputs:
        """The modulus of each change that the anchor's own mismatch calls for."""
        equations = self.box.middle
        correction = self.jacobian.solve(equations.mismatch(self.anchor), equations.held_mismatch(self.anchor))
        return Outputs(*(np.abs(change) for change in self._outputs(correction)))

    @cached_property
    def gain(self) -> Outputs:
        """The largest modulus of each change, for each forcing of modulus 1.

        A map that is linear over the reals is a f + b conj(f), and its largest gain is |a| + |b|.
        """
        jacobian = self.jacobian
        ports = len(self.port_numbers)
        held = len(self.ports.held)
        gain = Outputs(*(np.empty((height, ports + held)) for height in (ports, held, len(self.entries))))

        unit_powers = sparse([(self.port_numbers, np.arange(ports), 1 + 0j)], (len(jacobian.W), ports))
        responses = zip(self._responses(unit_powers), self._responses(1j * unit_powers), strict=True)
        for (batch, to_active), (_, to_reactive) in responses:
            for own, active, reactive in zip(gain, to_active, to_reactive, strict=True):
                turned = 1j * reactive
                own[:, batch] = (np.abs(active - turned) + np.abs(active + turned)) / 2

        no_currents = np.zeros((jacobian.circuit.nodes, held), complex)
        to_held = self._outputs(jacobian.solve(no_currents, np.eye(held)))
        for own, change in zip(gain, to_held, strict=True):
            own[:, ports:] = np.abs(change)
        return gain

    def adjoint(self, which: Indices) -> PhasorAdjoint:
        """How these of the phasors follow the forcing."""
        adjoint = self.jacobian.adjoint(take(self._readout, which).toarray().T)
        on_forcing = np.vstack([adjoint.on_power[self.port_numbers], adjoint.on_held])
        on_conjugate = np.vstack([adjoint.on_conjugate[self.port_numbers], np.zeros_like(adjoint.on_held)])
        return PhasorAdjoint(on_forcing.T, on_conjugate.T)

    def of_part(self, t: Reals, half_width: Reals, entries: Indices) -> "Response | None":
        """The response of a part of the box, if a power flow from this anchor finds the part's middle."""
        return response_of(self.box.part(t, half_width), entries, self.anchor, self.jacobian)

    @cached_property
    def _readout(self) -> Sparse:
        return take(self.jacobian.circuit.readout, self.entries)

    @cached_property
    def _d_per_voltage(self) -> Sparse:
        K = self.jacobian.circuit.network.ports
        return take(scaled(K, 1 / self.jacobian.W), self.port_numbers)

    def _outputs(self, z: Complexes) -> Outputs:
        circuit = self.jacobian.circuit
        return Outputs(self._d_per_voltage @ z[circuit.unknowns.voltage], circuit.exchange(z), self._readout @ z)

    def _responses(self, powers: Sparse) -> Iterator[tuple[slice, Outputs]]:
        """The response to each column of powers fed in, batch by batch."""
        jacobian = self.jacobian
        columns = powers.tocsc()
        for batch in batches(powers.shape[1], jacobian.size):
            currents = jacobian.currents(columns[:, batch].toarray())
            yield batch, self._outputs(jacobian.solve(currents))


def response_of(box: PowerBox, entries: Indices, start: State, jacobian: Jacobian) -> Response | None:
    """The response around the middle of the box. None if Newton's method finds no regular solution there."""
    anchor = newton(box.middle, start, jacobian)
    if anchor is None:
        return None
    response = Response(box, anchor, entries)
    return None if response.jacobian.is_singular else response
