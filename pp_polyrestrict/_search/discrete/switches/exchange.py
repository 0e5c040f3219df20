"""Branch exchange with restarts, on a model in which each bus draws a constant current.

To close a tie and open an edge of its loop adds the current a round that loop which cancels the edge's own. With I the
edges' currents and b the loop's row, the cost r . |I|^2 + Re(p . I) then changes by

    Re(conj(a) (2 (b r) . I + b . conj(p))) + |a|^2 (b^2 . r).

The loops of the new state follow by a pivot, as in the simplex method. So a move takes some microseconds.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Complexes, Indices, Mask, Reals
from ...._model.switch_states import Neighbours

_SEED = 0  # the restarts are the same on every run
_KICK = 3  # random exchanges in loops that touch. The descent would undo a single one
_MOST_RESTARTS = 500  # else there is one for each pair of ties
_MOST_CELLS = 30_000_000  # restarts times the size of the tableau, which holds a huge net to some seconds
_ROUNDING = 1e-10  # of the cost of the losses. A smaller gain is none


class Loading(NamedTuple):
    """Each array is by edge."""

    current: Complexes
    resistance: Reals  # the cost of a squared current
    price: Complexes  # of a current that leaves a slack


class Tableau:
    """A state as its ties and their loops, on the edges that lie in any of those."""

    def __init__(self, neighbours: Neighbours, loading: Loading, operation_price: float) -> None:
        states = neighbours.states
        self._neighbours = neighbours
        self._edges = np.flatnonzero(neighbours.loops.any(axis=0))
        self._resistance = loading.resistance[self._edges]
        self._price = loading.price[self._edges]
        self._can_open = neighbours.breaks_loops[self._edges]
        self._closing_cost = states.closing_cost[self._edges]
        self._operation_price = operation_price
        self._least_gain = _ROUNDING * float(np.abs(loading.resistance) @ np.abs(loading.current) ** 2)

        self._ties = np.searchsorted(self._edges, neighbours.ties)
        self._loops = neighbours.loops[:, self._edges]
        self._current = loading.current[self._edges]
        self._operations_left = states.most_operations - states.operations(neighbours.closed)
        self.cost = 0.0  # counted from the first state

    def _copy(self) -> "Tableau":
        other = copy.copy(self)
        other._ties = self._ties.copy()
        other._loops = self._loops.copy()
        return other

    @property
    def closed(self) -> Mask:
        before = set(self._neighbours.ties.tolist())
        after = set(self._edges[self._ties].tolist())
        return self._neighbours.states.with_edges(self._neighbours.closed, before - after, after - before)

    def changes_of(self, pairs: Indices) -> Reals:
        """The change in cost for each of the first state's `exchangeable`."""
        return self._changes(pairs[:, 0], np.searchsorted(self._edges, pairs[:, 1]))

    def moved_by(self, pairs: Indices) -> Reals:
        """The current that each of those hands from one feeder to another."""
        return np.abs(self._current[np.searchsorted(self._edges, pairs[:, 1])])

    def _changes(self, tie: Indices, edge: Indices) -> Reals:
        loops = self._loops
        pull = 2 * self._resistance * self._current + self._price.conj()
        slope = loops @ pull.real + 1j * (loops @ pull.imag)
        curvature = np.abs(loops) @ self._resistance
        added = -self._current[edge] * loops[tie, edge]
        change = (added.conj() * slope[tie]).real + np.abs(added) ** 2 * curvature[tie]
        return change + self._operation_price * self._more_operations(tie, edge)

    def _more_operations(self, tie: Indices, edge: Indices) -> Reals:
        return self._closing_cost[self._ties[tie]] - self._closing_cost[edge]

    def _moves(self) -> tuple[Indices, Indices]:
        """The ties and the edges of all exchanges."""
        tie, edge = np.divmod(np.flatnonzero((self._loops != 0) & self._can_open), len(self._edges))
        is_move = edge != self._ties[tie]
        if self._operations_left < math.inf:
            is_move &= self._more_operations(tie, edge) <= self._operations_left
        return tie[is_move], edge[is_move]

    def _exchange(self, tie: int, edge: int, change: float) -> None:
        loop = self._loops[tie] * self._loops[tie, edge]
        self._operations_left -= self._closing_cost[self._ties[tie]] - self._closing_cost[edge]
        self._current = self._current - self._current[edge] * loop
        crossing = np.flatnonzero(self._loops[:, edge])
        self._loops[crossing] -= self._loops[crossing, edge, None] * loop
        self._loops[tie] = loop
        self._ties[tie] = edge
        self.cost += change

    def descended(self) -> "Tableau":
        other = self._copy()
        other._descend()
        return other

    def _descend(self) -> None:
        """Make the best exchange for as long as one gains."""
        for _ in range(len(self._edges)):
            tie, edge = self._moves()
            if not len(tie):
                return
            changes = self._changes(tie, edge)
            best = changes.argmin()
            if not changes[best] < -self._least_gain:
                return
            self._exchange(tie[best], edge[best], changes[best])

    def _kick(self, random: np.random.Generator) -> None:
        """Make a few exchanges at random, each in a loop that touches the last."""
        is_near = np.ones(len(self._ties), bool)
        for _ in range(_KICK):
            tie, edge = self._moves()
            near = np.flatnonzero(is_near[tie])
            if not len(near):
                return
            move = near[random.integers(len(near), size=1)]
            moved = int(tie[move[0]])
            self._exchange(moved, int(edge[move[0]]), self._changes(tie[move], edge[move])[0])
            is_near = np.abs(self._loops) @ (np.abs(self._loops[moved]) * self._can_open) > 0
            is_near[moved] = False

    def local_optima(self, count: int) -> list[Mask]:
        """The best states that an iterated local search finds, the cheapest first."""
        random = np.random.default_rng(_SEED)
        best = self.descended()
        found = {frozenset(best._ties.tolist()): best}
        ties = len(self._ties)
        for _ in range(min(ties * (ties - 1), _MOST_RESTARTS, _MOST_CELLS // max(self._loops.size, 1))):
            trial = best._copy()
            trial._kick(random)
            trial._descend()
            found.setdefault(frozenset(trial._ties.tolist()), trial)
            if trial.cost < best.cost:
                best = trial
        return [tableau.closed for tableau in sorted(found.values(), key=lambda tableau: tableau.cost)[:count]]
