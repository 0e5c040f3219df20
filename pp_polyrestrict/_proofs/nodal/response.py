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
    row_of_entries,
    scaled,
    sparse,
    stacked,
    take,
)
from .batches import batches
from .box import Directions, PowerBox
from .forcing import Ports

_MOST_CELLS = 60_000_000  # in the dense matrices that are kept, which is 480 MB and about 2,000 ports
_CELLS_PER_PORT = 3  # in each row of those: the gain to d, and its copies in the slopes' bound
_CELLS_PER_UNKNOWN = 2  # its complex response to a forcing
_CELLS_PER_DIRECTION = 8  # the complex X and D, their moduli, and the slopes' error


class Outputs(NamedTuple):
    """Something for each of the changes that the proof follows."""

    d: Array  # at each port
    exchange: Array  # what the unknowns feed in, as in `Circuit.feeding_changes`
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

    def applied(self, forcings: Sparse) -> Complexes:
        """The change in the phasors for each column of forcings."""
        return self.on_forcing @ forcings + self.on_conjugate @ forcings.conj()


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
        circuit = jacobian.circuit
        moves = np.diff(self.box.directions.demand.indptr) > 0
        used = circuit.padded(moves | self.box.problem.law.acts, True) | (jacobian.fed != 0)
        used[circuit.target_port] = True
        return np.flatnonzero(used)

    @cached_property
    def ports(self) -> Ports:
        jacobian = self.jacobian
        numbers = self.port_numbers
        held = numbers.searchsorted(jacobian.circuit.target_port)
        fed_at = numbers.searchsorted(jacobian.circuit.fed_ports)
        return Ports(jacobian.fed[numbers], jacobian.current_demand[numbers], held, jacobian.holds, fed_at)

    @cached_property
    def power_per_t(self) -> Sparse:
        """The power that each entry of t feeds in at those ports."""
        return take(self.forcing_per_t, np.arange(len(self.port_numbers)))

    @cached_property
    def forcing_per_t(self) -> Sparse:
        return self.forcing_of(self.box.directions)

    def forcing_of(self, directions: Directions) -> Sparse:
        """The forcing that each direction amounts to: the power that it feeds in, and what it asks of held voltages."""
        held = scaled(directions.held, self.jacobian.held_per_asked)
        ports = self.port_numbers[self.port_numbers < directions.demand.shape[0]]
        at_products = sparse([], (len(self.port_numbers) - len(ports), held.shape[1]))
        return stacked([-take(directions.demand, ports), at_products, held], held.shape[1])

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
        return self.jacobian.circuit.phasors(*self.anchor)[self.entries]

    @cached_property
    def first_order(self) -> FirstOrder:
        count = self.box.directions.demand.shape[1]
        d = np.empty((len(self.port_numbers), count), complex)
        exchange = np.empty((len(self.ports.fed_at), count), complex)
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
        heights = len(self.port_numbers), len(self.ports.fed_at), len(self.entries)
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

    def _over_voltage(self, by_port: Sparse) -> Sparse:
        """These rows for the ports that have a forcing, each divided by the port's voltage."""
        return take(scaled(by_port, 1 / self.jacobian.W), self.port_numbers)

    @cached_property
    def _output_rows(self) -> Sparse:
        """All `Outputs` below each other, as rows on the unknowns."""
        circuit = self.jacobian.circuit
        return stacked([self._over_voltage(circuit.port_changes), circuit.feeding_changes, self._readout], circuit.size)

    def _outputs(self, z: Complexes) -> Outputs:
        return self._split(self._output_rows @ z)

    def _split(self, outputs: Array) -> Outputs:
        ports = len(self.port_numbers)
        first_phasor = ports + len(self.ports.fed_at)
        return Outputs(outputs[:ports], outputs[ports:first_phasor], outputs[first_phasor:])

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
        currents = self._over_voltage(circuit.ports).conj()
        for batch in batches(ports, jacobian.size):
            right = np.zeros((batch.stop - batch.start, jacobian.size), complex)
            own = take(currents, np.r_[batch])
            right[row_of_entries(own), jacobian.rows.balance[own.indices]] = own.data
            b[batch] = jacobian.solve_rows(right.T).T
        # The forcing of a held voltage is real, so each of the two terms is half of its response.
        b[ports:] = jacobian.solve(np.zeros((circuit.windings.width, held), complex), np.eye(held) / 2).T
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
