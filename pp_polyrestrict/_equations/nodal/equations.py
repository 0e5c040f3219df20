"""The nodal equations, and their linearisation.

The ports have the voltages W = K V and are fed the powers s, so that Y V = K^H conj(s / W). Where a voltage is held,
the power fed in there, the exchange, is unknown instead. Around a solution, with W = W^ (1 + d) and s = s^ + ds,

    s / (1 + d) = s^ + xi + r,        xi = ds - s^ d,        r = -xi d / (1 + d)

holds exactly. So the remainder r acts as one more power fed in, and has no admittance in it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._model.arrays import Array, Sparse, picking, stacked
from ..._model.network import Network
from ..._model.problem import Demand


@dataclass(frozen=True, eq=False)
class Circuit:
    """What the equations need of the network. It is worked out once, whatever the problem."""

    network: Network

    @cached_property
    def nodes(self) -> int:
        return len(self.network.shunt)

    @cached_property
    def slacks(self) -> int:
        return len(self.network.tree.roots)

    @cached_property
    def held_node(self) -> Array:
        return self.network.port_bus[self.network.held]

    @cached_property
    def into_nodes(self) -> Sparse:
        """K^H."""
        return self.network.ports.conj().T.tocsr()

    @cached_property
    def meters(self) -> Sparse:
        """The measured voltages and then the measured currents, as complex rows on V."""
        network, phases = self.network, self.network.phases
        if phases is None:
            return stacked([picking(np.arange(self.nodes), self.nodes, 1 + 0j), network.end_currents], self.nodes)
        return stacked([phases.voltages, phases.currents @ network.end_currents], self.nodes)

    @cached_property
    def port_pairs(self) -> tuple[Array, Array, Array, Array, Array]:
        """For each pair of entries in one row of K: the port, the two nodes, conj(K) K and conj(K) conj(K)."""
        K = self.network.ports
        port = np.repeat(np.arange(K.shape[0]), np.diff(K.indptr))
        same = picking(port, K.shape[0])
        pairs = (same @ same.T).tocoo()
        left, right = K.data[pairs.row].conj(), K.data[pairs.col]
        return port[pairs.row], K.indices[pairs.row], K.indices[pairs.col], left * right, left * right.conj()

    @cached_property
    def balance_rows(self) -> Array:
        """The Jacobian's row for each node's current balance, and for its conjugate.

        A slack's balance gives its exchange, and its own row holds its voltage. So each pivot is on the diagonal.
        """
        rows = np.arange(2 * self.nodes).reshape(2, -1)
        rows[:, self.held_node[: self.slacks]] = 2 * self.nodes + np.arange(2 * self.slacks).reshape(2, -1)
        return rows

    @cached_property
    def held_weight(self) -> Array:
        """Scales the equation of each held voltage like the balances around it."""
        return np.maximum(np.abs(self.network.admittance.diagonal()[self.held_node]), 1.0)

    @cached_property
    def admittance_entries(self) -> tuple[Array, Array, Array]:
        Y = self.network.admittance.tocoo()
        return Y.row, Y.col, Y.data

    def exchange(self, z: Array) -> Array:
        """The change in the power fed in at each held voltage, in a solution z of the Jacobian."""
        first = 2 * self.nodes
        return np.concatenate([z[first : first + self.slacks], 1j * z[first + 2 * self.slacks :].real])


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The equations are linear over the reals only, so the unknowns are dV, conj dV, the slacks' exchange, its
    conjugate, and the reactive power at each other held voltage.

    Unlike those of the real Jacobian, the factors of this complex one give a usable bound on the inverse.
    """

    circuit: Circuit
    V: Array
    fed: Array  # s^, less what constant impedances draw
    demand: Demand

    @cached_property
    def W(self) -> Array:
        return self.circuit.network.ports @ self.V

    @cached_property
    def port_terms(self) -> tuple[Array, Array]:
        """The current drawn at each port rises by a dW + b conj(dW), at the same set-points."""
        half = self.demand.current * np.abs(self.W) / 2
        return (self.demand.impedance + half / np.abs(self.W) ** 2).conj(), ((self.fed + half) / self.W**2).conj()

    @cached_property
    def size(self) -> int:
        return 2 * self.circuit.nodes + self.circuit.slacks + len(self.circuit.held_node)

    @cached_property
    def lu(self) -> Any:
        """Raises RuntimeError if the Jacobian is singular."""
        circuit, n, slacks = self.circuit, self.circuit.nodes, self.circuit.slacks
        (a, b), (port, i, j, same, crossed) = self.port_terms, circuit.port_pairs
        (row, column, Y), held, weight = circuit.admittance_entries, circuit.held_node, circuit.held_weight
        on_a, on_b, k = np.flatnonzero(a[port]), np.flatnonzero(b[port]), np.arange(len(held))
        own, other = 2 * n + slacks + k, np.where(k < slacks, 2 * n + k, 2 * n + slacks + k)
        rows = np.concatenate([row, i[on_a], i[on_b], held])
        columns = np.concatenate([column, j[on_a], n + j[on_b], own])
        mirrored = np.concatenate([n + column, n + j[on_a], j[on_b], other])
        per_exchange = np.where(k < slacks, -1, 1j) / self.V[held].conj()
        values = np.concatenate([Y, (a[port] * same)[on_a], (b[port] * crossed)[on_b], per_exchange])
        held_rows = np.where(k < slacks, [held, n + held], own)
        per_voltage = weight / self.V[held]
        matrix = sp.csc_matrix(
            (
                np.concatenate([values, values.conj(), per_voltage, per_voltage.conj()]),
                (
                    np.concatenate([*circuit.balance_rows[:, rows], *held_rows]),
                    np.concatenate([columns, mirrored, held, n + held]),
                ),
            ),
            (self.size, self.size),
        )
        options = {"SymmetricMode": True, "Equil": False}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, relax=1, panel_size=1, options=options)

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU cannot be pickled, and an error on its way back from a worker may refer to one."""
        return {name: value for name, value in vars(self).items() if name not in ("lu", "_comparison")}

    def _right_side(self, currents: Array, held: Array) -> Array:
        circuit, slacks = self.circuit, self.circuit.slacks
        right = np.zeros((self.size, *currents.shape[1:]), currents.dtype)
        right[circuit.balance_rows[0]], right[circuit.balance_rows[1]] = currents, currents.conj()
        weighted, node = (held.T * circuit.held_weight).T, circuit.held_node[:slacks]
        right[node] = right[circuit.nodes + node] = weighted[:slacks] / 2
        right[2 * (circuit.nodes + slacks) :] = weighted[slacks:]
        return right

    def solve(self, currents: Array, held: Array | None = None) -> Array:
        """The unknowns z, for these currents into the nodes and this value of 2 Re d at each held voltage."""
        held = np.zeros((len(self.circuit.held_node), *currents.shape[1:])) if held is None else held
        return self.lu.solve(self._right_side(currents, held))

    def currents(self, power: Array) -> Array:
        """The currents into the nodes that stand for more power fed in at the ports."""
        return self.circuit.into_nodes @ (power.T / self.W).T.conj()

    def adjoint(self, weights: Array) -> tuple[Array, Array, Array]:
        """weights . z as a linear function: its terms in the power fed in, in its conjugate, and in `held`."""
        circuit, slacks, K = self.circuit, self.circuit.slacks, self.circuit.network.ports
        mu, node = self.lu.solve(weights, "T"), circuit.held_node[:slacks]
        on_conjugate, on_power = (mu[rows] for rows in circuit.balance_rows)
        on_held = np.concatenate([(mu[node] + mu[circuit.nodes + node]) / 2, mu[2 * (circuit.nodes + slacks) :]])
        per_port = ((K @ part).T / self.W for part in (on_power, on_conjugate.conj()))
        return next(per_port).T, next(per_port).T.conj(), (on_held.T * circuit.held_weight).T

    @cached_property
    def _comparison(self) -> list[Any]:
        """The factors with moduli on the diagonal and minus moduli off it. Their inverses bound the true ones."""
        found = []
        for factor in (self.lu.L, self.lu.U):
            on_diagonal = factor.indices == np.repeat(np.arange(self.size), np.diff(factor.indptr))
            data = np.where(on_diagonal, 1.0, -1.0) * np.abs(factor.data)
            matrix = sp.csc_matrix((data, factor.indices, factor.indptr), factor.shape)
            found.append(
                splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1, options={"Equil": False})
            )
        return found

    @cached_property
    def _reactive_gains(self) -> Array:
        """The rows of |J^-1| for the reactive power at each held voltage that is no slack."""
        first = 2 * (self.circuit.nodes + self.circuit.slacks)
        return np.abs(self.lu.solve(np.eye(self.size, self.size - first, -first, complex), "T")).T

    def bound(self, power: Array, held: Array, tight: bool = False) -> Array:
        """A bound on |z|, for any power fed in and any `held` of at most these moduli. It takes sparse time.

        The factors bound a gen's Q by radii times the admittances around it, which is far too much beside a short
        line. If `tight`, each gen has a solve of its own instead.
        """
        given = self._right_side(abs(self.circuit.into_nodes) @ (power / np.abs(self.W)), held)
        right, (lower, upper) = np.empty(self.size), self._comparison
        right[self.lu.perm_r] = given
        found = upper.solve(lower.solve(right))[self.lu.perm_c]
        if tight and len(self.circuit.held_node) > self.circuit.slacks:
            found[-len(self._reactive_gains) :] = self._reactive_gains @ given
        return found
