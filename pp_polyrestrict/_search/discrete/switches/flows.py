"""The power flows of many switching states at once. They rank states, and prove nothing.

`compensation` solves the linear network in each state. What the buses draw, what a transformer's ratio does, and what
the gens and the regulators do to hold their voltages, all follow by a fixed-point iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Complexes, Indices, Mask, Reals
from ...._model.problem import Problem
from ...._model.switch_graph import SwitchGraph
from .compensation import Batch, Loops
from .exchange import Loading

_VECTOR_GROUP = np.pi / 6  # shifts by whole multiples of this turn all phasors alike, and are left out
_ERROR = 1e-6  # in a limit row. An excess up to this is no violation
_SETTLED_PU = 1e-8
_MOST_ITERATIONS = 15
_LEAST_VM_PU = 0.5  # loads draw no more current below this, so that a collapse ends as a low voltage


class ClosedNet(NamedTuple):
    """The cases as one problem, with every controllable switch closed and no buses fused by one."""

    problem: Problem
    edge: Indices  # of the switch graph, for each branch
    first_branches: int  # how many belong to the first case


class Flows(NamedTuple):
    """Each array has a column for each state."""

    y: Reals
    current: Complexes  # in each series impedance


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

    def assess(self, states: Sequence[Mask], u: Reals) -> Assessment:
        """With uncertainty, the limits also count where the voltages are lowest and where they are highest."""
        problem = self.problem
        batch = Batch(self.loops, states)
        nominal = self._solve(batch, u)
        excess = problem.limits.excess(nominal.y)
        if (uncertain := problem.uncertain) is not None:
            for sign in (1.0, -1.0):
                extra = uncertain.centre + sign * uncertain.radius
                corner = self._solve(batch, u - sign * problem.voltage_spread, extra)
                excess = np.maximum(excess, problem.limits.excess(corner.y))
        violation = np.maximum(excess - _ERROR, 0.0) * batch.is_live[problem.limits.node]
        return Assessment(np.array([problem.cost(y) for y in nominal.y.T]), violation.sum(axis=0))

    def solve(self, states: Sequence[Mask], u: Reals) -> Flows:
        return self._solve(Batch(self.loops, states), u)

    @cached_property
    def loops(self) -> Loops:
        return Loops(self.problem.network, self.graph, self.net.edge)

    def _solve(self, batch: Batch, u: Reals, extra: Complexes | float = 0.0) -> Flows:
        problem = self.problem
        network = problem.network
        loops = self.loops
        start, end = network.branches.ends
        roots = network.tree.roots
        held_vm = np.sqrt(problem.units.held_v(u))
        slack_V = np.zeros(len(network), complex)
        slack_V[roots] = held_vm[: len(roots)] * _without_vector_group(network.slack_angle)
        fixed = problem.demand.power + problem.units.demand @ u + extra
        shunt = (network.shunt + problem.demand.impedance.conj())[:, None] + loops.at_ends(*batch.end_shunt)

        V = np.ones(batch.is_live.shape, complex)
        current = np.zeros(batch.is_open.shape, complex)
        ratio = self._ratio[:, None] + current
        factors: Reals = np.ones((len(network.regulators), len(batch)))
        gen_q: Reals = np.zeros((len(loops.gens), len(batch)))
        for _ in range(_MOST_ITERATIONS):
            vm = np.maximum(np.abs(V), _LEAST_VM_PU)
            power = fixed[:, None] + problem.law.power(vm, u[:, None])
            power[loops.gens] -= 1j * gen_q
            off_nominal = (1 - 1 / ratio) * ~batch.is_open
            drawn = batch.is_live * (power.conj() / vm**2 + shunt) * V
            drawn -= loops.from_ends @ (off_nominal.conj() * current)
            before = V
            V, current = batch.solve(drawn, off_nominal * V[start], slack_V)
            V[~batch.is_live] = 1.0
            if np.median(np.abs(V - before).max(axis=0)) < _SETTLED_PU:  # the slow ones are the bad states
                break
            if len(loops.gens):
                gen_q = self._within_range(gen_q + batch.gen_q_for(held_vm[len(roots) :, None] - np.abs(V[loops.gens])))
            if network.regulators:
                factors = self._regulated(factors, V, u)
                ratio[network.regulators.branch] = self._regulated_ratios(factors)

        at = problem.quantities
        fed_in = V[roots] * (drawn + loops.at_ends(current, -current))[roots].conj()
        into_from = current / ratio.conj() + batch.end_shunt[0] * V[start]
        into_to = batch.end_shunt[1] * V[end] - current
        y = np.empty((at.size, len(batch)))
        y[at.v] = np.abs(V) ** 2
        y[at.l] = np.abs(np.vstack([into_from, into_to])) ** 2
        y[at.P] = fed_in.real
        y[at.Q] = np.vstack([fed_in.imag, gen_q])
        y[at.u] = u[:, None]
        return Flows(y, current)

    def loading(self, closed: Mask, u: Reals) -> Loading:
        """The first case's currents and their costs. Where the losses cost nothing, they are made to."""
        problem = self.problem
        at = problem.quantities
        network = problem.network
        flows = self.solve([closed], u)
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
        resistance = by_edge(np.conj(loss_price) * self.loops.impedance).real
        return Loading(by_edge(flows.current[:, 0]), resistance, by_edge(price[start] - price[end]))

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

    def _within_range(self, gen_q: Reals) -> Reals:
        """A gen that lets its voltage go keeps to its range of reactive power."""
        limits = self.problem.reactive_range
        gens = slice(len(self.problem.network.tree.roots), None)
        return gen_q if limits is None else np.clip(gen_q, limits.low[gens, None], limits.high[gens, None])


def _without_vector_group(angle: Reals) -> Complexes:
    return np.exp(1j * (angle - _VECTOR_GROUP * np.round(angle / _VECTOR_GROUP)))
