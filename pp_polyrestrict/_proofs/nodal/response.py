"""The linearised equations around the middle of a box, as dense matrices on the ports where something is connected."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.nodal.equations import State
from ..._equations.nodal.jacobian import Jacobian
from ..._equations.nodal.newton import newton
from ..._model.arrays import (
    Array,
    Complexes,
    Indices,
    Mask,
    Reals,
    Sparse,
    csr,
    picking,
    row_of_entries,
    scaled,
    stacked,
    take,
)
from .batches import batches
from .box import PowerBox
from .forcing import Ports

_MOST_CELLS = 60_000_000  # in the dense matrices that are kept, which is 480 MB and about 2,000 ports
_CELLS_PER_PORT = 3  # in each row of those: the gain to d, and its copies in the slopes' bound
_CELLS_PER_UNKNOWN = 2  # its complex response to a forcing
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

    @cached_property
    def forcing_per_t(self) -> Sparse:
        """The forcing that each entry of t amounts to: those powers, and then the changes in the held voltages."""
        held = scaled(self.box.directions.held, self.jacobian.held_per_asked)
        return stacked([self.power_per_t, held], held.shape[1])

    @property
    def is_affordable(self) -> bool:
        """Whether the dense matrices fit in memory."""
        ports = len(self.port_numbers)
        directions = self.box.directions.demand.shape[1]
        cells_in_row = _CELLS_PER_PORT * ports + len(self.entries) + _CELLS_PER_DIRECTION * directions
        cells_in_row += _CELLS_PER_UNKNOWN * self.jacobian.size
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
        conjugate_forcing = self.forcing_per_t.conj().T.tocsr()
        for batch in batches(count, self.jacobian.size):
            half = (take(conjugate_forcing, np.r_[batch]) @ self._to_conjugate).T
            outputs = self._outputs(half + self._mirrored(half))
            d[:, batch] = outputs.d
            exchange[:, batch] = outputs.exchange
            turned = to_real_axis * outputs.phasors
            along += np.abs(turned.real).sum(axis=1)
            across += np.abs(turned.imag).sum(axis=1)
            modulus += np.abs(turned).sum(axis=1)
        return FirstOrder(d, exchange, Travel(along, across, modulus))

    @cached_property
    def correction(self) -> Complexes:
        """The change in the unknowns that the anchor's own mismatch calls for."""
        equations = self.box.middle
        return self.jacobian.solve(equations.mismatch(self.anchor), equations.held_mismatch(self.anchor))

    @cached_property
    def residual(self) -> Outputs:
        """The modulus of what that correction changes."""
        return Outputs(*(np.abs(change) for change in self._outputs(self.correction)))

    @cached_property
    def gain(self) -> Outputs:
        """The largest modulus of each change, for each forcing of modulus 1.

        A map that is linear over the reals is a f + b conj(f), and its largest gain is |a| + |b|.
        """
        heights = len(self.port_numbers), len(self.ports.held), len(self.entries)
        gain = np.empty((sum(heights), self.ports.forcings))
        for batch in batches(self.ports.forcings, self.jacobian.size):
            b = np.ascontiguousarray(self._to_conjugate[batch].T)
            gain[:, batch] = np.abs(self._output_rows @ self._mirrored(b)) + np.abs(self._output_rows @ b)
        return self._split(gain)

    def adjoint(self, which: Indices) -> PhasorAdjoint:
        """How these of the phasors follow the forcing."""
        return self._adjoint_of(take(self._readout, which))

    def port_adjoint(self) -> PhasorAdjoint:
        """How d at each port, and then the exchange at each held voltage, follow the forcing."""
        return self._adjoint_of(take(self._output_rows, np.arange(self.ports.forcings)))

    def _adjoint_of(self, rows: Sparse) -> PhasorAdjoint:
        unknowns, place = np.unique(rows.indices, return_inverse=True)
        rows = csr(rows.data, place, rows.indptr, (rows.shape[0], len(unknowns)))
        a = self._to_conjugate[:, self.jacobian.circuit.conjugate_of[unknowns]].conj()
        b = self._to_conjugate[:, unknowns]
        return PhasorAdjoint(rows @ a.T, rows @ b.T)

    def aligned(self, other: Jacobian) -> Jacobian:
        """Another solution, with its angles measured as this response measures them."""
        return other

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

    @cached_property
    def _output_rows(self) -> Sparse:
        """All `Outputs` below each other, as rows on the unknowns."""
        circuit = self.jacobian.circuit
        at = circuit.unknowns
        unknown = np.r_[at.exchange, at.reactive]
        per_unknown = np.where(np.arange(len(unknown)) < circuit.slacks, 1 + 0j, 1j)
        exchange = picking(unknown, circuit.size, per_unknown)
        return stacked([self._d_per_voltage, exchange, self._readout], circuit.size)

    def _outputs(self, z: Complexes) -> Outputs:
        return self._split(self._output_rows @ z)

    def _split(self, outputs: Array) -> Outputs:
        ports = len(self.port_numbers)
        forcings = ports + len(self.ports.held)
        return Outputs(outputs[:ports], outputs[ports:forcings], outputs[forcings:])

    @cached_property
    def _to_conjugate(self) -> Complexes:
        """A row b for each forcing f, which changes the unknowns by b conj(f) + `_mirrored(b)` f.

        J has each equation and its conjugate, so one solve with the first alone gives both terms.
        """
        jacobian = self.jacobian
        circuit = jacobian.circuit
        ports = len(self.port_numbers)
        held = len(self.ports.held)
        b = np.empty((ports + held, jacobian.size), complex)
        currents = self._d_per_voltage.conj()
        for batch in batches(ports, jacobian.size):
            right = np.zeros((batch.stop - batch.start, jacobian.size), complex)
            own = take(currents, np.r_[batch])
            right[row_of_entries(own), circuit.rows.balance[own.indices]] = own.data
            b[batch] = jacobian.solve_rows(right.T).T
        # The forcing of a held voltage is real, so each of the two terms is half of its response.
        b[ports:] = jacobian.solve(np.zeros((circuit.nodes, held), complex), np.eye(held) / 2).T
        return b

    def _mirrored(self, z: Complexes) -> Complexes:
        """For each unknown, the conjugate of what z has for its conjugate."""
        return z[self.jacobian.circuit.conjugate_of].conj()


def response_of(box: PowerBox, entries: Indices, start: State, jacobian: Jacobian) -> Response | None:
    """The response around the middle of the box. None if Newton's method finds no regular solution there."""
    anchor = newton(box.middle, start, jacobian)
    if anchor is None:
        return None
    response = Response(box, anchor, entries)
    return None if response.jacobian.is_singular else response
