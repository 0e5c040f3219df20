"""The second-order cone relaxation of a balanced network, as plain matrices.

Each branch has the power S = P + iQ that enters its series impedance, and the squared series current l. With the
squared voltages v, every quantity is linear in these. The relaxation has l w >= |S|^2 in place of the equality, for
the squared voltage w behind the branch's tap. It also forgets that the angles add up to zero around a loop.

The exchange is no variable: it is what the balance of its bus comes to. It often has no limit, and a variable with no
bound would need a residual of exactly zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Complexes, Indices, Reals, Sparse, picking, scaled, sparse, stacked, take
from ..._model.problem import Problem
from .limits import Box, outer_bound, quantity_ranges

CONE_SIZE = 3


@dataclass(frozen=True, eq=False)
class Affine:
    """The values matrix @ x + offset, real or complex."""

    matrix: Sparse
    offset: Array

    @classmethod
    def linear(cls, matrix: Sparse) -> "Affine":
        return cls(matrix, np.zeros(matrix.shape[0]))

    @classmethod
    def stack(cls, *parts: "Affine") -> "Affine":
        matrix = stacked([part.matrix for part in parts], parts[0].matrix.shape[1])
        return cls(matrix, np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, x: Reals) -> Reals:
        return self.matrix @ x + self.offset

    def __getitem__(self, rows: Indices) -> "Affine":
        return Affine(take(self.matrix, rows), self.offset[rows])

    @property
    def real(self) -> "Affine":
        return Affine(self.matrix.real, self.offset.real)

    @property
    def imag(self) -> "Affine":
        return Affine(self.matrix.imag, self.offset.imag)

    def times(self, factors: Reals) -> "Affine":
        return Affine(scaled(self.matrix, factors), factors * self.offset)

    def plus(self, constant: Reals) -> "Affine":
        return Affine(self.matrix, self.offset + constant)

    def mapped(self, matrix: Sparse) -> "Affine":
        return Affine(matrix @ self.matrix, matrix @ self.offset)


def interleave(*parts: Affine) -> Affine:
    """The result has the first row of each part, then the second of each, and so on: one cone after another."""
    whole = Affine.stack(*parts)
    return whole[np.arange(len(whole)).reshape(len(parts), -1).T.ravel()]


@dataclass(frozen=True, eq=False)
class Variables:
    """Where each kind of variable lies in x."""

    v: Indices  # by bus
    P: Indices  # by branch
    Q: Indices
    l: Indices
    u: Indices  # the free set-points
    vm: Indices  # the voltage magnitude, at each bus that has a constant-current load
    size: int


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Every feasible point has an x with `equations` = 0, `inequalities` <= 0, `cones` in their cones, and (B)."""

    problem: Problem

    @cached_property
    def ranges(self) -> Box:
        return quantity_ranges(self.problem)

    @cached_property
    def current_buses(self) -> Indices:
        """The buses that have a constant-current load."""
        return np.flatnonzero(self.problem.demand.current)

    @cached_property
    def variables(self) -> Variables:
        network = self.problem.network
        branches = len(network.branches)
        counts = [len(network), branches, branches, branches, len(self.problem.units.free), len(self.current_buses)]
        v, P, Q, l, u, vm = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        return Variables(v, P, Q, l, u, vm, sum(counts))

    @cached_property
    def setpoints(self) -> Affine:
        """The vector u."""
        units = self.problem.units
        allowed = units.idle(np.ones(len(units.lower)))
        fixed = allowed - units.basis @ allowed[units.free]
        return Affine(units.basis @ picking(self.variables.u, self.variables.size), fixed)

    @cached_property
    def quantities(self) -> Affine:
        """The vector y."""
        problem = self.problem
        held = problem.network.held
        slacks = held[: len(problem.quantities.P)]
        return Affine.stack(
            self._squared_voltages,
            self._squared_end_current(0),
            self._squared_end_current(1),
            self._drawn[slacks].real,
            self._drawn[held].imag,
            self.setpoints,
        )

    @cached_property
    def equations(self) -> Affine:
        """The equations (E): the balances, the voltage drops, the held voltages and the parallel branches."""
        problem = self.problem
        buses = np.arange(len(problem.network))
        held = problem.network.held
        slacks = held[: len(problem.quantities.P)]
        return Affine.stack(
            self._drawn[np.setdiff1d(buses, slacks)].real,
            self._drawn[np.setdiff1d(buses, held)].imag,
            self._voltage_drops(),
            self._held_voltages(),
            self._parallel_angles(),
        )

    @cached_property
    def inequalities(self) -> Affine:
        """The inequalities (L) on x, and the chords (M)."""
        limits = self.problem.limits
        excess = self.quantities.mapped(limits.C).plus(-outer_bound(limits))
        return Affine.stack(excess, self._magnitude_chords())

    @cached_property
    def cones(self) -> Affine:
        """Of each three rows, the first is at least the norm of the other two: the cones (K)."""
        return Affine.stack(self._rating_cones(), self._magnitude_cones())

    @cached_property
    def inner_voltages(self) -> Sparse:
        """The squared voltage w behind each branch's tap. The cones (B) are l w >= P^2 + Q^2, with l >= 0."""
        branches = self.problem.network.branches
        return picking(self.variables.v[branches.ends[0]], self.variables.size, np.abs(branches.tap) ** -2.0)

    def _by_branch(self, *terms: tuple[Indices, Complexes | Reals | complex]) -> Sparse:
        """A complex row for each branch, from pairs of variables and their coefficients."""
        rows = np.arange(len(self.problem.network.branches))
        return sparse([(rows, columns, values + 0j) for columns, values in terms], (len(rows), self.variables.size))

    @cached_property
    def _squared_voltages(self) -> Affine:
        return Affine.linear(picking(self.variables.v, self.variables.size))

    def _series_power(self, end: int) -> Sparse:
        """V conj(I), for the voltage V of this end's bus and the series current I."""
        x = self.variables
        branches = self.problem.network.branches
        if end == 0:
            return self._by_branch((x.P, branches.tap), (x.Q, 1j * branches.tap))
        return self._by_branch((x.P, 1), (x.Q, 1j), (x.l, -branches.impedance[0]))

    def _end_power(self, end: int) -> Sparse:
        """V conj(a V + b I) flows into this end of each branch."""
        branches = self.problem.network.branches
        a, b = (terms[end] for terms in branches.end_terms)
        of_shunt = self._by_branch((self.variables.v[branches.ends[end]], a.conj()))
        return of_shunt + scaled(self._series_power(end), b.conj())

    def _squared_end_current(self, end: int) -> Affine:
        """|a V + b I|^2 = |a|^2 v + |b|^2 l + 2 Re(a conj(b) V conj(I))."""
        x = self.variables
        branches = self.problem.network.branches
        a, b = (terms[end] for terms in branches.end_terms)
        squares = self._by_branch((x.v[branches.ends[end]], np.abs(a) ** 2), (x.l, np.abs(b) ** 2))
        cross = scaled(self._series_power(end), 2 * a * b.conj())
        return Affine.linear((squares + cross).real)

    @cached_property
    def _drawn(self) -> Affine:
        """The complex power that each bus's demand, shunt and branches draw. Only a source can make up for it."""
        x = self.variables
        network = self.problem.network
        demand = self.problem.demand
        buses = self.current_buses
        by_voltage = [
            (np.arange(len(network)), x.v, network.shunt.conj() + demand.impedance + 0j),
            (buses, x.vm, demand.current[buses]),
        ]
        by_units = self.setpoints.mapped(self.problem.units.demand)
        matrix = sparse(by_voltage, (len(network), x.size)) + by_units.matrix
        for end, at_bus in enumerate(network.branches.ends):
            matrix = matrix + picking(at_bus, len(network)).T @ self._end_power(end)
        return Affine(matrix.tocsr(), demand.power + by_units.offset)

    def _voltage_drops(self) -> Affine:
        """w - v_to = 2 Re(conj(z) S) - |z|^2 l."""
        x = self.variables
        branches = self.problem.network.branches
        z = branches.impedance[0]
        to_end = (x.v[branches.ends[1]], 1)
        drop_and_end = self._by_branch((x.P, 2 * z.real), (x.Q, 2 * z.imag), (x.l, -(np.abs(z) ** 2)), to_end)
        return Affine.linear(self.inner_voltages - drop_and_end.real)

    def _held_voltages(self) -> Affine:
        """A held voltage equals its set-point."""
        voltage = self._squared_voltages[self.problem.network.held]
        setpoint = self.setpoints[self.problem.units.layout.held]
        return Affine(voltage.matrix - setpoint.matrix, -setpoint.offset)

    def _parallel_angles(self) -> Affine:
        """Branches between the same two buses agree on Im(V_from conj(V_to)). Between fused ends it is zero."""
        x = self.variables
        network = self.problem.network
        branches = network.branches
        start, end = branches.ends
        per_power = -branches.tap * branches.impedance[0].conj()
        product = self._by_branch((x.v[start], 1 / branches.tap.conj()), (x.P, per_power), (x.Q, 1j * per_power))

        # Only the shift is taken out. A ratio's magnitude would scale two branches of opposite direction differently.
        shift = np.exp(1j * np.angle(network.ratio))
        direction = np.where(start > end, -1, 1)
        angle = scaled(product, direction * shift[end] / shift[start]).imag

        pair = np.minimum(start, end) * len(network) + np.maximum(start, end)
        _, first, place = np.unique(pair, return_index=True, return_inverse=True)
        leader = first[place]
        tied = np.flatnonzero((leader != np.arange(len(leader))) | (start == end))
        of_leader = scaled(take(angle, leader[tied]), (start != end)[tied])
        return Affine.linear(take(angle, tied) - of_leader)

    def _magnitude_chords(self) -> Affine:
        """(vm - low) (vm - high) <= 0 between the voltage limits, with v for vm^2: inequality (M)."""
        x = self.variables
        entries = self.problem.quantities.v[self.current_buses]
        limited = np.flatnonzero(np.isfinite(self.ranges.upper[entries]))
        low = np.sqrt(self.ranges.lower[entries[limited]])
        high = np.sqrt(self.ranges.upper[entries[limited]])
        rows = np.arange(len(limited))
        terms = [(rows, x.v[self.current_buses[limited]], 1.0), (rows, x.vm[limited], -(low + high))]
        return Affine(sparse(terms, (len(rows), x.size)), low * high)

    def _magnitude_cones(self) -> Affine:
        """vm^2 <= v, written as v + 1 >= |(v - 1, 2 vm)|."""
        v = self._squared_voltages[self.current_buses]
        ones = np.ones(len(v))
        twice_vm = Affine.linear(picking(self.variables.vm, self.variables.size, 2.0))
        return interleave(v.plus(ones), v.plus(-ones), twice_vm)

    def _rating_cones(self) -> Affine:
        """Each rated unit has |p + iq| <= its rating."""
        units = self.problem.units
        rated = units.rated
        rating = Affine(sparse([], (len(rated), self.variables.size)), units.rating[rated])
        return interleave(rating, self.setpoints[units.layout.p[rated]], self.setpoints[units.layout.q[rated]])
