"""The second-order cone relaxation of a balanced network, as plain matrices.

Each branch has the power S = P + iQ that enters its series impedance, and the squared series current l. With the
squared voltages v, every quantity is linear in these. The relaxation has l w >= |S|^2 in place of the equality, for
the squared voltage w behind the branch's tap. It also forgets that the angles add up to zero around a loop.

The exchange is no variable: it is what the balance of its bus comes to. It often has no limit, and a variable with no
bound would need a residual of exactly zero.

Each controller may do anything within its range, whatever its voltage. So what is proved holds wherever they rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, picking, scaled, sparse, take
from ..._model.curve import Interval
from ..._model.problem import Problem
from .affine import Affine, interleave
from .limits import Box, droop_range, holds_voltage, outer_bound, quantity_ranges

CONE_SIZE = 3


@dataclass(frozen=True, eq=False)
class Variables:
    """Where each kind of variable lies in x."""

    v: Indices  # by bus
    P: Indices  # by branch
    Q: Indices
    l: Indices
    u: Indices  # the free set-points
    vm: Indices  # the voltage magnitude, at each bus that has a constant-current load
    inner: Indices  # the squared voltage behind a regulator's windings, for each bus that they are at
    outer: Indices  # the squared current into each winding from its bus
    droop: Indices  # the reactive power that the Q(U) curves draw, at each bus that has any
    size: int


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Every feasible point has an x with `equations` = 0, `inequalities` <= 0, `cones` in their cones, and (B)."""

    given: Problem

    @cached_property
    def problem(self) -> Problem:
        """The problem that is given, with each Q that follows a curve of its P left free."""
        units = self.given.units
        return replace(self.given, units=units.without_curves()) if units.q_curves else self.given

    @cached_property
    def ranges(self) -> Box:
        return quantity_ranges(self.problem)

    @cached_property
    def current_buses(self) -> Indices:
        """The buses that have a constant-current load."""
        return np.flatnonzero(self.problem.demand.current)

    @cached_property
    def droop_buses(self) -> Indices:
        return np.flatnonzero(self.problem.law.has_droop)

    @cached_property
    def winding_bus(self) -> Indices:
        network = self.problem.network
        return network.branches.ends[network.regulators.end, network.regulators.branch]

    @cached_property
    def inner_of_winding(self) -> Indices:
        """The windings of one regulator at one bus have the same voltage behind them."""
        network = self.problem.network
        return np.unique(network.regulators.regulator * len(network) + self.winding_bus, return_inverse=True)[1]

    @cached_property
    def variables(self) -> Variables:
        network = self.problem.network
        branches = len(network.branches)
        counts = [len(network), branches, branches, branches, len(self.problem.units.free), len(self.current_buses)]
        counts += [self.inner_of_winding.max(initial=-1) + 1, len(self.winding_bus), len(self.droop_buses)]
        v, P, Q, l, u, vm, inner, outer, droop = np.split(np.arange(sum(counts)), np.cumsum(counts[:-1]))
        return Variables(v, P, Q, l, u, vm, inner, outer, droop, int(sum(counts)))

    @cached_property
    def end_voltages(self) -> Indices:
        """The variable of the squared voltage that each end of each branch sees, as (2, branches)."""
        network = self.problem.network
        variables = self.variables.v[network.branches.ends]
        variables[network.regulators.end, network.regulators.branch] = self.variables.inner[self.inner_of_winding]
        return variables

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
        ends = np.arange(len(self._squared_end_currents))
        ends[self._winding_ends] = len(ends) + np.arange(len(self._winding_ends))
        return Affine.stack(
            self._squared_voltages,
            Affine.stack(self._squared_end_currents, self._of(self.variables.outer))[ends],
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
        """The inequalities (L) on x, the chords (M), and the controllers' ranges (N)."""
        limits = self.problem.limits
        excess = self.quantities.mapped(limits.C).plus(-outer_bound(limits))
        return Affine.stack(excess, self._magnitude_chords(), *self._controller_ranges())

    @cached_property
    def cones(self) -> Affine:
        """Of each three rows, the first is at least the norm of the other two: the cones (K)."""
        return Affine.stack(self._rating_cones(), self._magnitude_cones())

    @cached_property
    def inner_voltages(self) -> Sparse:
        """The squared voltage w behind each branch's tap. The cones (B) are l w >= P^2 + Q^2, with l >= 0."""
        branches = self.problem.network.branches
        return picking(self.end_voltages[0], self.variables.size, np.abs(branches.tap) ** -2.0)

    def _by_branch(self, *terms: tuple[Indices, Complexes | Reals | complex]) -> Sparse:
        """A complex row for each branch, from pairs of variables and their coefficients."""
        rows = np.arange(len(self.problem.network.branches))
        return sparse([(rows, columns, values + 0j) for columns, values in terms], (len(rows), self.variables.size))

    def _of(self, variables: Indices) -> Affine:
        return Affine.linear(picking(variables, self.variables.size))

    @cached_property
    def _squared_voltages(self) -> Affine:
        return self._of(self.variables.v)

    @cached_property
    def _squared_end_currents(self) -> Affine:
        """Those into all from ends and then all to ends, behind any winding."""
        return Affine.stack(self._squared_end_current(0), self._squared_end_current(1))

    @cached_property
    def _winding_ends(self) -> Indices:
        """The place of each winding among those."""
        network = self.problem.network
        return network.regulators.end * len(network.branches) + network.regulators.branch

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
        of_shunt = self._by_branch((self.end_voltages[end], a.conj()))
        return of_shunt + scaled(self._series_power(end), b.conj())

    def _squared_end_current(self, end: int) -> Affine:
        """|a V + b I|^2 = |a|^2 v + |b|^2 l + 2 Re(a conj(b) V conj(I))."""
        x = self.variables
        branches = self.problem.network.branches
        a, b = (terms[end] for terms in branches.end_terms)
        squares = self._by_branch((self.end_voltages[end], np.abs(a) ** 2), (x.l, np.abs(b) ** 2))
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
            (self.droop_buses, x.droop, 1j),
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
        to_end = (self.end_voltages[1], 1)
        drop_and_end = self._by_branch((x.P, 2 * z.real), (x.Q, 2 * z.imag), (x.l, -(np.abs(z) ** 2)), to_end)
        return Affine.linear(self.inner_voltages - drop_and_end.real)

    def _held_voltages(self) -> Affine:
        """A held voltage equals its set-point, unless a gen may let it go."""
        problem = self.problem
        is_held = holds_voltage(problem)
        voltage = self._squared_voltages[problem.network.held[is_held]]
        return voltage.minus(self.setpoints[problem.units.layout.held[is_held]])

    def _controller_ranges(self) -> Iterator[Affine]:
        """A winding multiplies a voltage by its factor and divides a current by it, and each Q is in its range: (N)."""
        problem = self.problem
        x = self.variables
        regulators = problem.network.regulators
        if regulators:
            least = regulators.least[regulators.regulator] ** 2
            most = regulators.most[regulators.regulator] ** 2
            voltages = (self._squared_voltages[self.winding_bus], self._of(x.inner[self.inner_of_winding]))
            currents = (self._squared_end_currents[self._winding_ends], self._of(x.outer))
            for multiple, base in (voltages, currents):
                yield base.times(least).minus(multiple)
                yield multiple.times(1 / most).minus(base)
        if problem.droops:
            yield from _within(self._of(x.droop), droop_range(problem).at(self.droop_buses))
        if problem.reactive_range is not None:
            yield from _within(self._drawn[problem.network.held].imag, problem.reactive_range)

    def _parallel_angles(self) -> Affine:
        """Branches between the same two voltages agree on Im(V_from conj(V_to)). Between fused ends it is zero."""
        x = self.variables
        network = self.problem.network
        branches = network.branches
        start, end = branches.ends
        first_voltage, second_voltage = self.end_voltages
        per_power = -branches.tap * branches.impedance[0].conj()
        product = self._by_branch((first_voltage, 1 / branches.tap.conj()), (x.P, per_power), (x.Q, 1j * per_power))

        # Only the shift is taken out. A ratio's magnitude would scale two branches of opposite direction differently.
        shift = np.exp(1j * np.angle(network.ratio))
        direction = np.where(first_voltage > second_voltage, -1, 1)
        angle = scaled(product, direction * shift[end] / shift[start]).imag

        pair = self.end_voltages.min(axis=0) * x.size + self.end_voltages.max(axis=0)
        _, first, place = np.unique(pair, return_index=True, return_inverse=True)
        leader = first[place]
        is_fused = first_voltage == second_voltage
        tied = np.flatnonzero((leader != np.arange(len(leader))) | is_fused)
        of_leader = scaled(take(angle, leader[tied]), ~is_fused[tied])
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


def _within(values: Affine, ends: Interval) -> Iterator[Affine]:
    """The rows that keep these values within those of their ends that are finite."""
    yield values.plus(-ends.high)[np.flatnonzero(np.isfinite(ends.high))]
    yield values.times(-np.ones(len(values))).plus(ends.low)[np.flatnonzero(np.isfinite(ends.low))]
