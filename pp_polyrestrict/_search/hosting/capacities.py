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

        for k, demand in enumerate(dense):
            if is_unlimited[k]:
                yield Capacity(certify(self.stack, UnlimitedConnection(self.base, demand)), NO_LIMIT)
                continue
            own = brackets
            place = int(limited.searchsorted(k))
            if problem.uncertain is not None:
                own = self._bracket_by_proofs(demand, size[k], ceiling[k], guess=brackets.low[place])
                place = 0
            yield self._prove(demand, float(own.low[place]), int(own.ended_by[place]))

    @cached_property
    def _excess_at_base(self) -> Reals:
        return estimated_excess(self.base)

    def _bracket_by_power_flows(self, demands: Complexes, size: Reals, ceiling: Reals) -> Brackets:
        """Where the demand is uncertain, each row is taken to keep the distance to its worst case that it has now."""
        base = self.base
        to_worst_case = (self._excess_at_base - base.values)[:, None]

        def measure(which: Indices, powers: Reals) -> Measured:
            _, y = base.formulation.power_flows(base.u[:, None], demands[which].T * powers, base)
            solved = np.asarray(np.isfinite(y).all(axis=0))
            return Measured(base.problem.limits.excess(y) + to_worst_case, solved)

        brackets = Brackets(self._excess_at_base, size, ceiling)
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
            point = self._power_flow(share * power * demand)
            try:
                return None if point is None else certify(self.stack, Connection(point, demand, share * power))
            except NotProved as objection:
                _log.debug("a connection of %.6g pu fails: %s", share * power, objection)
                return None

        found = shorten(attempt)
        if found is None:
            return self._nothing(demand, NO_SOLUTION)
        return Capacity(found.value, ended_by if found.share > _AT_THE_LIMIT else NO_SOLUTION)

    def _nothing(self, demand: Complexes, ended_by: int) -> Capacity:
        return Capacity(certify(self.stack, Connection(self.base, demand, 0.0)), ended_by)


def least_at_buses(demands: Sparse, by_port: Reals) -> Reals:
    """For each connection, the least of these values over the ports where it draws."""
    least = np.full(demands.shape[0], np.inf)
    np.minimum.at(least, row_of_entries(demands), by_port[demands.indices])
    return least
