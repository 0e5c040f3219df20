"""The nodal equations, linearised around an anchor.

The Jacobian is complex, on each unknown and its conjugate. Unlike those of the real Jacobian, its factors give a usable
bound on the inverse.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ..._model.arrays import Array, Complexes, Mask, Reals, scaled
from ..._model.demand import Demand
from .circuit import NO_TAPS, Circuit, Entries, EquationRows

_PIVOT_THRESHOLD = 1e-4  # a pivot stays on the diagonal unless it is this small beside the rest of its column
_CACHED_CELLS = 40_000  # SuperLU walks across all right sides at once, and is four times as slow beyond the cache
_STIFFNESS_RANGE = (1e-9, 1e9)  # any positive stiffness is valid, and an actuator may have no effect at all
_LEAST_COLUMNS = 8  # ... but with fewer than these, its work on the factors themselves takes over


class PortEntries(NamedTuple):
    """The currents that the ports draw from the nodes, as entries of a matrix on dV and of one on its conjugate."""

    on_voltage: Entries
    on_conjugate: Entries


class Adjoint(NamedTuple):
    """Linear functions of the unknowns, one in each column, as functions of what drives those."""

    on_power: Complexes  # that is fed in at each port
    on_conjugate: Complexes  # of that power
    on_held: Complexes  # the `held` of `Jacobian.solve`


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix J, whose unknowns and rows are in the order of `Circuit`. Its ports include the products'."""

    circuit: Circuit
    V: Complexes
    fed: Complexes  # the power s at each port, without what constant impedances draw
    demand: Demand  # its constant current is the slope of all that follows the voltage's magnitude
    taps: Reals = field(default_factory=NO_TAPS.copy)
    is_fixed: Mask | None = None  # as in `Mode`. None holds every voltage

    @property
    def size(self) -> int:
        return self.circuit.size

    @cached_property
    def W(self) -> Complexes:
        """The voltage across each port."""
        return self.circuit.padded(self.circuit.network.ports @ self.V, 1.0)

    @cached_property
    def extended(self) -> Complexes:
        """The extended voltages of `Windings`."""
        return self.circuit.windings.extended(self.V, self.taps)

    @cached_property
    def holds(self) -> Mask:
        """Whether each held voltage's equation is on that voltage, and not on its actuator."""
        return np.ones(len(self.circuit.target_node), bool) if self.is_fixed is None else ~self.is_fixed

    @cached_property
    def rows(self) -> EquationRows:
        return self.circuit.rows if self.is_fixed is None else self.circuit.rows_with(self.is_fixed)

    @cached_property
    def held_per_asked(self) -> Reals:
        """The `held` of `solve` for each unit by which what its `Mode` asks is to rise."""
        return np.where(self.holds, np.abs(self.V[self.circuit.target_node]) ** -2, 1.0)

    @cached_property
    def stiffness(self) -> Reals:
        """About how far each actuator must move for a unit of 2 Re d at its own voltage. It is 1 for a slack."""
        circuit = self.circuit
        count = len(circuit.target_node)
        stiffness = np.ones(count)
        width = max(_CACHED_CELLS // self.size, _LEAST_COLUMNS)
        for first in range(circuit.slacks, count, width):
            own = np.arange(first, min(first + width, count))
            held = (np.arange(count)[:, None] == own).astype(float)
            z = self.solve(np.zeros((circuit.windings.width, len(own)), complex), held)
            node = circuit.target_node[own]
            rise = 2 * (z[node, own - first] / self.V[node]).real
            stiffness[own] = np.abs(circuit.actuators(z)[own, own - first]) / (np.abs(rise) + _STIFFNESS_RANGE[0])
        return stiffness.clip(*_STIFFNESS_RANGE)

    @cached_property
    def current_demand(self) -> Complexes:
        """The power that loads of constant current draw at each port."""
        return self.demand.current * np.abs(self.W)

    @cached_property
    def port_entries(self) -> PortEntries:
        # |W| changes by |W| (d + conj d) / 2, so a constant current has half of its power in each term.
        half = self.current_demand / 2
        on_voltage = (self.demand.impedance + half / np.abs(self.W) ** 2).conj()
        on_conjugate = ((self.fed + half) / self.W**2).conj()

        pairs = self.circuit.port_pairs

        def between_nodes(by_port: Complexes, by_pair: Complexes) -> Entries:
            values = by_port[pairs.port]
            used = np.flatnonzero(values)
            return Entries(pairs.row[used], pairs.column[used], values[used] * by_pair[used])

        return PortEntries(between_nodes(on_voltage, pairs.on_voltage), between_nodes(on_conjugate, pairs.on_conjugate))

    def _balance_entries(self) -> Entries:
        """The current that leaves each node, in rows by node."""
        circuit = self.circuit
        on_voltage, on_conjugate = self.port_entries
        on_conjugate = on_conjugate._replace(columns=circuit.conjugate_of[on_conjugate.columns])

        # An exchange s feeds in the current conj(s / V). A slack's unknown is conj(s), and any other's is Q = s / i.
        per_unknown = np.full(len(circuit.held_node), 1j)
        per_unknown[: circuit.slacks] = -1.0
        per_unknown /= self.V[circuit.held_node].conj()
        on_exchange = Entries(circuit.held_node, circuit.feeding_unknown[: len(per_unknown)], per_unknown)

        return Entries.joined([circuit.admittance_entries, on_voltage, on_conjugate, on_exchange, *self._products()])

    def _products(self) -> list[Entries]:
        """Each product less its tap times its multiplicand."""
        circuit = self.circuit
        windings = circuit.windings
        if not len(windings):
            return []
        own = np.arange(circuit.nodes, windings.width)
        terms = scaled(windings.multiplicands, -self.taps[windings.regulator]).tocoo()
        return [
            Entries(own, own, np.ones(len(own), complex)),
            Entries(own[terms.row], terms.col, terms.data),
            Entries(own, circuit.unknowns.tap.start + windings.regulator, -(windings.multiplicands @ self.extended)),
        ]

    def matrix(self) -> sp.csc_matrix:
        """J itself: the balances, the equations of the held voltages, and the conjugates of both."""
        circuit = self.circuit
        rows = self.rows
        conjugate_of = circuit.conjugate_of
        node, columns, values = self._balance_entries()
        balances = Entries(rows.balance[node], columns, values)
        conjugate_balances = Entries(rows.conjugate_balance[node], conjugate_of[columns], values.conj())

        # A slack has one row for d and one for conj d. Any other held voltage has their sum, 2 Re d, in one row.
        # An actuator that is fixed has its own change there instead, in two halves.
        unknown = np.where(self.holds, circuit.target_node, circuit.feeding_unknown)
        per_unknown = np.asarray(circuit.held_weight / np.where(self.holds, self.V[circuit.target_node], 2.0), complex)
        held = Entries(rows.held, unknown, per_unknown)
        conjugate_held = Entries(rows.conjugate_held, conjugate_of[unknown], per_unknown.conj())

        entries = Entries.joined([balances, conjugate_balances, held, conjugate_held])
        return sp.csc_matrix((entries.values, (entries.rows, entries.columns)), (self.size, self.size))

    @cached_property
    def lu(self) -> SuperLU:
        """The factors of J. This raises RuntimeError if J is singular."""
        return splu(
            self.matrix(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,  # a network's factors are too sparse for supernodes to pay
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )

    @property
    def is_singular(self) -> bool:
        try:
            return self.lu is None
        except RuntimeError:
            return True

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU cannot be pickled, and an error on its way back from a worker may refer to one."""
        return {name: value for name, value in vars(self).items() if name != "lu"}

    def right_side(self, currents: Array, held: Array | None = None) -> Array:
        """The right-hand side for `solve`. For bounds on the moduli of both, it bounds the modulus of each row."""
        rows = self.rows
        right = np.zeros((self.size, *currents.shape[1:]), currents.dtype)
        right[rows.balance] = currents
        right[rows.conjugate_balance] = currents.conj()
        if held is not None:
            half = (held.T * self.circuit.held_weight).T / 2
            right[rows.held] = half
            right[rows.conjugate_held] += half.conj()
        return right

    def solve(self, currents: Complexes, held: Array | None = None) -> Complexes:
        """The unknowns z, for these currents into the nodes and this value of 2 Re d at each held voltage.

        At a slack `held` is 2 d, so its imaginary part turns the voltage. Where an actuator is fixed, it is the change
        in that. Several cases may stand in columns.
        """
        return self.solve_rows(self.right_side(currents, held))

    def solve_rows(self, right: Complexes, transposed: bool = False) -> Complexes:
        """J^-1 right, or J^-T right. Many columns are solved a few at a time."""
        mode = "T" if transposed else "N"
        width = max(_CACHED_CELLS // self.size, _LEAST_COLUMNS)
        if right.ndim == 1 or right.shape[1] <= width:
            return self.lu.solve(right, mode)
        solution = np.empty(right.shape, complex, order="F")
        for first in range(0, right.shape[1], width):
            solution[:, first : first + width] = self.lu.solve(right[:, first : first + width], mode)
        return solution

    def currents(self, power: Array) -> Complexes:
        """The currents into the nodes that stand for more power fed in at the ports."""
        return self.circuit.into_nodes @ (self.circuit.padded(power).T / self.W).T.conj()

    def adjoint(self, weights: Complexes) -> Adjoint:
        """The functions weights . z, for each column of weights."""
        circuit = self.circuit
        rows = self.rows
        K = circuit.ports
        multipliers = self.solve_rows(weights, transposed=True)
        on_power = (K @ multipliers[rows.conjugate_balance]).T / self.W
        on_conjugate = ((K @ multipliers[rows.balance].conj()).T / self.W).conj()
        on_held = (multipliers[rows.held] + multipliers[rows.conjugate_held]).T * circuit.held_weight / 2
        return Adjoint(on_power.T, on_conjugate.T, on_held.T)
