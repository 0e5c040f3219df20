"""The power flows of many switching states at once, by compensation. They rank states, and prove nothing.

The net with every switch closed is solved for its loop currents. An open edge is then a voltage across a gap, which
cancels that edge's current. So each state has one small matrix of its own, and all share the rest. What the buses draw,
and what a transformer's ratio does, follow the voltages by a fixed-point iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Complexes, Indices, Mask, Reals, Sparse, sparse
from ...._model.forest import Forest
from ...._model.problem import Problem
from ...._model.switch_graph import SwitchGraph, components
from .exchange import Loading

_VECTOR_GROUP = np.pi / 6  # shifts by whole multiples of this turn all phasors alike, and are left out
_COUPLER_SHARE = 1e-4  # of a typical impedance. It stands in for none, so that couplers may form a loop
_GAP_LEAK = 1e-9  # of the admittance of all branches in series. It gives a part that is cut off some voltage
_ERROR = 1e-6  # in a limit row. An excess up to this is no violation
_SETTLED_PU = 1e-8
_MOST_ITERATIONS = 12
_LEAST_VM_PU = 0.5  # loads draw no more current below this, so that a collapse ends as a low voltage


class ClosedNet(NamedTuple):
    """The cases as one problem, with every controllable switch closed and no buses fused by one."""

    problem: Problem
    edge: Indices  # of the switch graph, for each branch
    first_branches: int  # how many belong to the first case


class Injection(NamedTuple):
    """What is fed in and drawn, whatever the state."""

    u: Reals
    held_q: Reals  # by held port. A gen keeps this reactive power in place of its voltage
    extra: Complexes | float = 0.0  # demand by port


class Flows(NamedTuple):
    """Each array has a column for each state."""

    y: Reals
    current: Complexes  # in each series impedance
    is_live: Mask  # by node


class Assessment(NamedTuple):
    """Each has an entry for each state."""

    cost: Reals
    violation: Reals  # the sum over the limit rows


@dataclass(frozen=True, eq=False)
class StateFlows:
    net: ClosedNet
    graph: SwitchGraph

    @property
    def problem(self) -> Problem:
        return self.net.problem

    def assess(self, states: Sequence[Mask], injection: Injection) -> Assessment:
        """With uncertainty, the limits also count where the voltages are lowest and where they are highest."""
        problem = self.problem
        nominal = self.solve(states, injection)
        excess = problem.limits.excess(nominal.y)
        if (uncertain := problem.uncertain) is not None:
            for sign in (1.0, -1.0):
                u = injection.u - sign * problem.voltage_spread
                corner = injection._replace(u=u, extra=uncertain.centre + sign * uncertain.radius)
                excess = np.maximum(excess, problem.limits.excess(self.solve(states, corner).y))
        violation = np.maximum(excess - _ERROR, 0.0) * nominal.is_live[problem.limits.node]
        return Assessment(np.array([problem.cost(y) for y in nominal.y.T]), violation.sum(axis=0))

    def solve(self, states: Sequence[Mask], injection: Injection) -> Flows:
        problem = self.problem
        network = problem.network
        start, end = network.branches.ends
        open_ends = np.stack([self.graph.open_ends(closed) for closed in states], axis=-1)[:, self.net.edge]
        is_open = open_ends.any(axis=0)
        is_live = self._live(~is_open)
        end_shunt = self._end_shunts(open_ends)
        gaps = _Gaps(self, is_open)

        held_V = self._held_voltages(injection.u)
        fixed = problem.demand.power + problem.units.demand @ injection.u + injection.extra
        gens = slice(len(network.tree.roots), None)
        fixed[network.held[gens]] -= 1j * injection.held_q[gens]
        shunt = (network.shunt + problem.demand.impedance.conj())[:, None] + self._at_ends(*end_shunt)
        ratio = np.tile(self._ratio[:, None], len(states))
        factors = np.ones((len(network.regulators), len(states)))
        loop_emf = self._loops @ (held_V[start] - held_V[end])

        V = np.ones(is_live.shape, complex)
        current = np.zeros(is_open.shape, complex)
        for _ in range(_MOST_ITERATIONS):
            vm = np.maximum(np.abs(V), _LEAST_VM_PU)
            power = fixed[:, None] + problem.law.power(vm, injection.u[:, None])
            drawn = is_live * (power.conj() / vm**2 + shunt) * V
            off_nominal = 1 - 1 / ratio
            drawn -= self._incidence[0] @ (off_nominal.conj() * current)
            current, drop = gaps.solve(self._forest.flows(drawn), off_nominal * V[start] * ~is_open, loop_emf)
            before = V
            V = np.where(is_live, self._forest.potentials(held_V, drop), 1.0)
            if network.regulators:
                factors = self._regulated(factors, V, injection.u)
                ratio[network.regulators.branch] = self._regulated_ratios(factors)
            if np.median(np.abs(V - before).max(axis=0)) < _SETTLED_PU:  # the slow ones are the bad states
                break

        at = problem.quantities
        roots = network.tree.roots
        fed_in = V[roots] * (drawn + self._at_ends(current, -current))[roots].conj()
        into_ends = [current / ratio.conj() + end_shunt[0] * V[start], end_shunt[1] * V[end] - current]
        y = np.empty((at.size, len(states)))
        y[at.v] = np.abs(V) ** 2
        y[at.l] = np.abs(np.vstack(into_ends)) ** 2
        y[at.P] = fed_in.real
        y[at.Q] = injection.held_q[:, None]
        y[at.Q[: len(roots)]] = fed_in.imag
        y[at.u] = injection.u[:, None]
        return Flows(y, current, is_live)

    def loading(self, closed: Mask, injection: Injection) -> Loading:
        """The first case's currents and their costs. Where the losses cost nothing, they are made to."""
        problem = self.problem
        at = problem.quantities
        network = problem.network
        flows = self.solve([closed], injection)
        weights = problem.cost.gradient(flows.y[:, 0])
        slack_price = weights[at.P] + 1j * weights[at.Q[: len(at.P)]]
        price = np.zeros(len(network), complex)
        price[network.tree.roots] = slack_price
        loss_price = slack_price[slack_price != 0].mean() if slack_price.any() else problem.cost_range

        def by_edge(values: Complexes) -> Complexes:
            first = slice(self.net.first_branches)
            placed = np.zeros(len(self.graph.impedance), complex)
            placed[self.net.edge[first]] = values[first]
            return placed

        start, end = network.branches.ends
        resistance = by_edge(np.conj(loss_price) * self.impedance).real
        return Loading(by_edge(flows.current[:, 0]), resistance, by_edge(price[start] - price[end]))

    @cached_property
    def impedance(self) -> Complexes:
        impedance = self.problem.network.branches.impedance[0]
        fuses = self.graph.impedance[self.net.edge] == 0
        return np.where(fuses, 1j * _COUPLER_SHARE * np.median(np.abs(impedance)), impedance)

    @cached_property
    def _ratio(self) -> Complexes:
        tap = self.problem.network.branches.tap
        return np.abs(tap) * _without_vector_group(np.angle(tap))

    def _regulated(self, factors: Reals, V: Complexes, u: Reals) -> Reals:
        """The regulators' factors that bring their buses to the targets, as far as they reach."""
        regulators = self.problem.network.regulators
        rise = np.sqrt(u[self.problem.units.layout.targets, None]) / np.abs(V[regulators.bus])
        factors = np.where(regulators.raises[:, None], factors * rise, factors / rise)
        return np.clip(factors, regulators.least[:, None], regulators.most[:, None])

    def _regulated_ratios(self, factors: Reals) -> Complexes:
        """By winding. What a factor does to the impedance is left out."""
        regulators = self.problem.network.regulators
        exponent = np.where(regulators.end == 0, 1, -1)
        return self._ratio[regulators.branch, None] * factors[regulators.regulator] ** exponent[:, None]

    def _held_voltages(self, u: Reals) -> Complexes:
        """By node, and 0 but at the slacks."""
        network = self.problem.network
        roots = network.tree.roots
        vm = np.sqrt(u[self.problem.units.layout.held[: len(roots)]])
        V = np.zeros(len(network), complex)
        V[roots] = vm * _without_vector_group(network.slack_angle)
        return V

    @cached_property
    def _forest(self) -> Forest:
        network = self.problem.network
        branches = network.branches
        return Forest.spanning(branches.ends, np.ones(len(branches), bool), network.tree.roots, len(network))

    @cached_property
    def _loops(self) -> Reals:
        return self._forest.loops(np.flatnonzero(self._forest.chords))

    @cached_property
    def loop_matrices(self) -> "_LoopMatrices":
        loops = np.pad(self._loops, [(0, 0), (0, 1)]).astype(complex)
        admittance = np.linalg.inv((self._loops * self.impedance) @ self._loops.T)
        return _LoopMatrices(loops, admittance, admittance @ loops)

    @cached_property
    def _incidence(self) -> list[Sparse]:
        """The nodes by the branches' from ends, and by their to ends."""
        network = self.problem.network
        branches = np.arange(len(network.branches))
        return [sparse([(ends, branches, 1.0)], (len(network), len(branches))) for ends in network.branches.ends]

    def _at_ends(self, at_from: Complexes, at_to: Complexes) -> Complexes:
        return self._incidence[0] @ at_from + self._incidence[1] @ at_to

    def _end_shunts(self, open_ends: Mask) -> Complexes:
        """The shunt of an open end is charged from the other end."""
        own = self.problem.network.branches.end_shunt[:, :, None]
        if self.graph.drops_open_branches:
            seen = own * ~open_ends.any(axis=0)
        else:
            seen = (own + own[::-1] * open_ends[::-1]) * ~open_ends
        seen[0] /= np.abs(self._ratio[:, None]) ** 2
        return seen

    def _live(self, conducts: Mask) -> Mask:
        """The nodes that a slack reaches, from one search through all the states side by side."""
        network = self.problem.network
        branch, state = np.nonzero(conducts)
        count = conducts.shape[1]
        island = components(network.branches.ends[:, branch] * count + state, len(network) * count)
        is_live = np.zeros(island.max() + 1, bool)
        island = island.reshape(len(network), count)
        is_live[island[network.tree.roots]] = True
        return is_live[island]


class _LoopMatrices(NamedTuple):
    """They have a last column of zeros, which stands for no branch."""

    loops: Complexes  # by branches
    admittance: Complexes  # the inverse of the loops' impedance matrix
    response: Complexes  # the loop currents that a voltage in each branch drives


class _Gaps:
    """The open branches of each state, and the voltages across them that stop their currents."""

    def __init__(self, flows: StateFlows, is_open: Mask) -> None:
        self._matrices = matrices = flows.loop_matrices
        self._impedance = flows.impedance[:, None]
        counts = is_open.sum(axis=0)
        first_open = np.argsort(~is_open.T, axis=1, kind="stable")[:, : counts.max()]
        self._branch = np.where(np.arange(counts.max()) < counts[:, None], first_open, len(is_open))  # by state
        self._state = np.arange(len(counts))[:, None]
        coupling = matrices.loops.T[self._branch] @ matrices.response.T[self._branch].swapaxes(1, 2)
        leak = _GAP_LEAK / np.abs(flows.impedance).sum()
        self._inverse = np.linalg.inv(coupling + leak * np.eye(counts.max()))

    def solve(self, tree_current: Complexes, emf: Complexes, loop_emf: Complexes) -> tuple[Complexes, Complexes]:
        """The branches' currents and voltage drops, from the currents that the spanning forest alone would carry."""
        loops, admittance, response = self._matrices
        loop_current = admittance @ (loop_emf[:, None] - loops[:, :-1] @ (self._impedance * tree_current + emf))
        all_closed = loops.T @ loop_current
        all_closed[:-1] += tree_current
        gap = np.zeros_like(all_closed)
        gap[self._branch, self._state] = (self._inverse @ all_closed[self._branch, self._state, None])[:, :, 0]
        current = (all_closed - loops.T @ (response @ gap))[:-1]
        return current, self._impedance * current + emf + gap[:-1]


def _without_vector_group(angle: Reals) -> Complexes:
    return np.exp(1j * (angle - _VECTOR_GROUP * np.round(angle / _VECTOR_GROUP)))
