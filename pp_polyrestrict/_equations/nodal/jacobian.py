"""The nodal equations, linearised around an anchor.

The Jacobian is complex, on each unknown and its conjugate. Unlike those of the real Jacobian, its factors give a usable
bound on the inverse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ..._model.arrays import Array, Complexes, Reals
from ..._model.demand import Demand
from .circuit import Circuit, Entries

_PIVOT_THRESHOLD = 1e-4  # a pivot stays on the diagonal unless it is this small beside the rest of its column
_CACHED_CELLS = 40_000  # SuperLU walks across all right sides at once, and is four times as slow beyond the cache
_LEAST_COLUMNS = 8  # ... but with fewer than these, its work on the factors themselves takes over


class PortEntries(NamedTuple):
    """The currents that the ports draw from the nodes, as entries of a matrix on dV and of one on its conjugate."""

    on_voltage: Entries
    on_conjugate: Entries


class Adjoint(NamedTuple):
    """Linear functions of the unknowns, one in each column, as functions of what drives those."""

    on_power: Complexes  # that is fed in at each port
    on_conjugate: Complexes  # of that power
    on_held: Complexes  # the value of 2 Re d at each held voltage


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix J, whose unknowns and rows are in the order of `Circuit`."""

    circuit: Circuit
    V: Complexes
    fed: Complexes  # the power s at each port, without what constant impedances draw
    demand: Demand

    @property
    def size(self) -> int:
        return self.circuit.size

    @cached_property
    def W(self) -> Complexes:
        """The voltage across each port."""
        return self.circuit.network.ports @ self.V

    @cached_property
    def held_per_asked(self) -> Reals:
        """The `held` of `solve` for each unit by which a held voltage's square is to rise."""
        return np.abs(self.V[self.circuit.held_node]) ** -2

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
        on_exchange = Entries(circuit.held_node, circuit.feeding_unknown, per_unknown)

        return Entries.joined([circuit.admittance_entries, on_voltage, on_conjugate, on_exchange])

    def matrix(self) -> sp.csc_matrix:
        """J itself: the balances, the equations of the held voltages, and the conjugates of both."""
        circuit = self.circuit
        rows = circuit.rows
        conjugate_of = circuit.conjugate_of
        node, columns, values = self._balance_entries()
        balances = Entries(rows.balance[node], columns, values)
        conjugate_balances = Entries(rows.conjugate_balance[node], conjugate_of[columns], values.conj())

        # A slack has one row for d and one for conj d. Any other held voltage has their sum, 2 Re d, in one row.
        d_per_voltage = circuit.held_weight / self.V[circuit.held_node]
        held = Entries(rows.held, circuit.held_node, d_per_voltage)
        conjugate_held = Entries(rows.conjugate_held, conjugate_of[circuit.held_node], d_per_voltage.conj())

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
        rows = self.circuit.rows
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

        At a slack `held` is 2 d, so its imaginary part turns the voltage. Several cases may stand in columns.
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
        return self.circuit.into_nodes @ (power.T / self.W).T.conj()

    def adjoint(self, weights: Complexes) -> Adjoint:
        """The functions weights . z, for each column of weights."""
        circuit = self.circuit
        rows = circuit.rows
        K = circuit.network.ports
        multipliers = self.solve_rows(weights, transposed=True)
        on_power = (K @ multipliers[rows.conjugate_balance]).T / self.W
        on_conjugate = ((K @ multipliers[rows.balance].conj()).T / self.W).conj()
        on_held = (multipliers[rows.held] + multipliers[rows.conjugate_held]).T * circuit.held_weight / 2
        return Adjoint(on_power.T, on_conjugate.T, on_held.T)
