"""The largest power of each connection that passes the gate."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Complexes, Indices, Reals, Sparse, row_of_entries
from ..._model.stack import Stack
from ..._proofs import (
    Certificate,
    Connection,
    NotProved,
    UnlimitedConnection,
    certify,
    estimated_excess,
    has_solution,
    proved_excess,
    raises_no_limit,
)
from ..deadline import Deadline
from ..run import Budget
from ..shorten import shorten
from .brackets import NO_LIMIT, NO_SOLUTION, NO_TIME, Brackets, Measured

_CELLS = 60_000  # nodes times connections in one batch of power flows
_LEAST_BATCH = 16
_AT_THE_LIMIT = 0.999  # a power that its proof cuts to less than this share is ended by the proof, not by the limit
_FIRST_AT_AN_EDGE = 0.03  # of a typical size. A voltage does not rise past its limit and fall back below this
_OF_THE_EDGE = 0.999  # a proof for whole bands nearly always passes at this share of what their worse edge allows

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Capacity:
    """What one connection can have on its own."""

    certificate: Certificate[Connection | UnlimitedConnection]
    ended_by: int  # a limit row, NO_SOLUTION, NO_LIMIT or NO_TIME

    @property
    def power(self) -> float:
        return self.certificate.claim.power

    @property
    def point(self) -> Point:
        """The power flow at that power. If the power is infinite, it is the one without the connection."""
        return self.certificate.claim.point


def find_capacities(stack: Stack, base: Point, demands: Sparse, budget: Budget | None = None) -> Iterator[Capacity]:
    """For each row of `demands`, the largest multiple of it that is proved feasible.

    Args:
        stack: The cases in all of which the limits must hold.
        base: A feasible point of the stack's problem, with nothing connected.
        demands: Connections by ports of that problem. A connection draws at its bus in each case.
        budget: Once its time is up, each connection that is left gets 0.
    """
    search = _Search(stack, base, Deadline(budget or Budget()))
    batch = max(_CELLS // len(base.V), _LEAST_BATCH)
    for first in range(0, demands.shape[0], batch):
        yield from search.capacities(demands[first : first + batch])


@dataclass(frozen=True, eq=False)
class _Search:
    stack: Stack
    base: Point
    deadline: Deadline

    def capacities(self, demands: Sparse) -> Iterator[Capacity]:
        """Those of one batch, whose power flows are solved together."""
        problem = self.base.problem
        network = problem.network
        capacity = least_at_buses(demands, network.capacity[network.port_bus])
        size = np.minimum(capacity, problem.flow_scale.max())
        ceiling = least_at_buses(demands, network.short_circuit_power[network.port_bus])

        dense = demands.toarray()
        is_unlimited = np.isinf(capacity)  # only a slack's bus has an infinite `capacity`
        is_unlimited[is_unlimited] = [raises_no_limit(problem, demand) for demand in dense[is_unlimited]]
        limited = np.flatnonzero(~is_unlimited)
        brackets = self._bracket_by_power_flows(dense[limited], size[limited], ceiling[limited])
        first_tries = self.base.formulation.points_with(dense[limited].T * (_OF_THE_EDGE * brackets.low), self.base)

        for k, demand in enumerate(dense):
            if is_unlimited[k]:
                yield Capacity(certify(self.stack, UnlimitedConnection(self.base, demand)), NO_LIMIT)
                continue
            own = brackets
            place = int(limited.searchsorted(k))
            if self._has_only_bands:
                power = float(_OF_THE_EDGE * own.low[place])
                point = None if self.deadline.has_passed() else next(first_tries)
                if certificate := self._certificate(point, demand, power):
                    yield Capacity(certificate, int(own.ended_by[place]))
                    continue
            if problem.uncertain is not None:
                own = self._bracket_by_proofs(demand, size[k], ceiling[k], guess=brackets.low[place])
                place = 0
            yield self._prove(demand, float(own.low[place]), int(own.ended_by[place]))

    @cached_property
    def _excess_at_base(self) -> Reals:
        return estimated_excess(self.base)

    @cached_property
    def _has_only_bands(self) -> bool:
        """Whether voltages are all that is uncertain. Power flows at the edges of their bands then find the limits."""
        uncertain = self.base.problem.uncertain
        return uncertain is not None and not (uncertain.radius.any() or uncertain.centre.any()) and len(self._edges) > 1

    @cached_property
    def _edges(self) -> list[Point]:
        """The base with every uncertain voltage at the top of its band, and at the bottom. Else the base alone."""
        base = self.base
        spread = base.problem.voltage_spread
        edges = [base.formulation.power_flow(base.u + way * spread, base) for way in (1, -1)] if spread.any() else []
        return [edge for edge in edges if edge is not None] or [base]

    def _bracket_by_power_flows(self, demands: Complexes, size: Reals, ceiling: Reals) -> Brackets:
        """The brackets at the worse edge. The edge that is likely to be the better only has to confirm them."""
        edges = self._edges[::-1] if demands.real.sum() > 0 else self._edges
        brackets = self._bracket_at(edges[0], demands, size, ceiling)
        for edge in edges[1:]:
            brackets.lower_to(self._bracket_at(edge, demands, size, ceiling, most=brackets.low))
        return brackets

    def _bracket_at(
        self, edge: Point, demands: Complexes, size: Reals, ceiling: Reals, most: Reals | None = None
    ) -> Brackets:
        """Where the demand is uncertain, each row is taken to keep the distance to its worst case that it has now."""
        to_worst_case = np.zeros(len(edge.values))
        if not self._has_only_bands:
            to_worst_case = self._excess_at_base - np.max([other.values for other in self._edges], axis=0)

        def measure(which: Indices, powers: Reals) -> Measured:
            _, y = edge.formulation.power_flows(edge.u[:, None], demands[which].T * powers, edge)
            solved = np.asarray(np.isfinite(y).all(axis=0))
            return Measured(edge.problem.limits.excess(y) + to_worst_case[:, None], solved)

        at_zero = self._excess_at_base if edge is self.base else edge.values + to_worst_case
        first_trial = _FIRST_AT_AN_EDGE * size * self._has_only_bands if most is None else most
        brackets = Brackets(at_zero, size, ceiling, first_trial, enough=np.inf if most is None else most)
        brackets.close(measure, self.deadline)
        return brackets

    def _bracket_by_proofs(self, demand: Complexes, size: float, ceiling: float, guess: float) -> Brackets:
        """The bracket of one connection, in the proved worst case of the uncertain demand."""

        def measure(_: Indices, powers: Reals) -> Measured:
            point = self._power_flow(powers[0] * demand)
            if point is None or not has_solution(point):
                return Measured(np.full((len(self.base.values), 1), np.nan), np.array([False]))
            return Measured(proved_excess(point)[:, None], np.array([True]))

        brackets = Brackets(self._excess_at_base, np.array([size]), np.array([ceiling]), np.array([guess]))
        brackets.close(measure, self.deadline)
        return brackets

    def _power_flow(self, extra: Complexes) -> Point | None:
        base = self.base
        return base.formulation.under(base.problem.with_demand(extra)).power_flow(base.u, base)

    def _prove(self, demand: Complexes, power: float, ended_by: int) -> Capacity:
        """The capacity at this power, or at the largest share of it that passes the gate."""
        if self.deadline.has_passed():
            return self._nothing(demand, NO_TIME)
        if power == 0:
            return self._nothing(demand, ended_by)

        def attempt(share: float) -> Certificate[Connection] | None:
            return self._certificate(self._power_flow(share * power * demand), demand, share * power)

        found = shorten(attempt)
        if found is None:
            return self._nothing(demand, NO_SOLUTION)
        return Capacity(found.value, ended_by if found.share > _AT_THE_LIMIT else NO_SOLUTION)

    def _certificate(self, point: Point | None, demand: Complexes, power: float) -> Certificate[Connection] | None:
        try:
            return None if point is None else certify(self.stack, Connection(point, demand, power))
        except NotProved as objection:
            _log.debug("a connection of %.6g pu fails: %s", power, objection)
            return None

    def _nothing(self, demand: Complexes, ended_by: int) -> Capacity:
        return Capacity(certify(self.stack, Connection(self.base, demand, 0.0)), ended_by)


def least_at_buses(demands: Sparse, by_port: Reals) -> Reals:
    """For each connection, the least of these values over the ports where it draws."""
    least = np.full(demands.shape[0], np.inf)
    np.minimum.at(least, row_of_entries(demands), by_port[demands.indices])
    return least
