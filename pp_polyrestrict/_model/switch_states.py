"""The switching states that an optimal power flow may choose, and the moves between them.

A state is allowed if it supplies the same buses as the present one, adds no loop, and takes few enough operations.
From any such state, moves that each undo an operation lead back to the present one. So the moves reach them all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, permutations

import numpy as np

from .arrays import Indices, Mask, Reals
from .forest import Forest
from .switch_graph import SwitchGraph


@dataclass(frozen=True, eq=False)
class SwitchStates:
    graph: SwitchGraph
    most_operations: float
    keeps_loops: bool = False  # whether the present loops stay closed

    @cached_property
    def conducts_at_present(self) -> Mask:
        return self.graph.conducting(self.graph.present)

    @cached_property
    def borders_on_dark(self) -> Mask:
        """The edges that lead to a bus which is unsupplied at present. It may be so on purpose, so they stay."""
        graph = self.graph
        is_dark = ~graph.supplied(graph.present)
        start, end = graph.ends
        island = graph.islands(is_dark[start] & is_dark[end])
        reaches_a_dark_bus = np.isin(island, island[is_dark & graph.is_bus])
        return reaches_a_dark_bus[start] | reaches_a_dark_bus[end]

    @cached_property
    def movable(self) -> Mask:
        """The edges whose switches may be operated."""
        return self.graph.has_switch & ~self.borders_on_dark

    @cached_property
    def closing_cost(self) -> Reals:
        """For each edge, how many more operations it takes to have it conduct than to have it open."""
        graph = self.graph
        open_switches = graph.switch_edge[~graph.present & (graph.switch_edge >= 0)]
        return np.bincount(open_switches, minlength=len(self.movable)) - self.conducts_at_present.astype(float)

    def operations(self, closed: Mask) -> int:
        return int(np.count_nonzero(closed != self.graph.present))

    def is_affordable(self, closed: Mask) -> bool:
        return self.operations(closed) <= self.most_operations

    def with_edges(self, closed: Mask, closing: Iterable[int], opening: Iterable[int]) -> Mask:
        """The state with these edges closed and those opened, in the fewest operations from the present one."""
        graph = self.graph
        closed = closed.copy()
        for edge in closing:
            closed[graph.switches_of[edge]] = True
        for edge in opening:
            own = graph.switches_of[edge]
            closed[own] = graph.present[own]
            closed[own[0]] &= not self.conducts_at_present[edge]
        return closed

    def up_to(self, count: int) -> list[Mask]:
        """All the allowed states with the present one first, or just over `count` of them if there are more."""
        found = [self.graph.present]
        seen = {self.graph.present.tobytes()}
        for closed in found:
            for other in Neighbours(self, closed).every():
                if other.tobytes() not in seen:
                    seen.add(other.tobytes())
                    found.append(other)
                if len(found) > count:
                    return found
        return found


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The allowed states that are one move from an allowed state."""

    states: SwitchStates
    closed: Mask

    def every(self) -> Iterator[Mask]:
        return chain(self.exchanges(self.exchangeable), self.loop_moves(), self.end_moves())

    @cached_property
    def conducts(self) -> Mask:
        return self.states.graph.conducting(self.closed)

    @cached_property
    def _forest(self) -> Forest:
        graph = self.states.graph
        return Forest.spanning(graph.ends, self.conducts, graph.roots, graph.size)

    @cached_property
    def ties(self) -> Indices:
        """The open edges that would close a loop."""
        return np.flatnonzero(self._forest.chords & ~self.conducts & self.states.movable)

    @cached_property
    def loops(self) -> Reals:
        """The loop of each tie, as in `Forest.loops`."""
        return self._forest.loops(self.ties)

    @cached_property
    def on_a_loop(self) -> Mask:
        return np.count_nonzero(self._forest.loops(np.flatnonzero(self._forest.chords & self.conducts)), axis=0) > 0

    @cached_property
    def breaks_loops(self) -> Mask:
        """The edges that can open a tie's loop again. One that is on another loop too would leave a way round."""
        return self.states.movable & ~self.on_a_loop

    @cached_property
    def exchangeable(self) -> Indices:
        """Each row has a tie's place among the ties, and an edge that may open in its stead."""
        states = self.states
        pairs = np.argwhere((self.loops != 0) & self.breaks_loops & self.conducts)
        more = states.closing_cost[self.ties[pairs[:, 0]]] - states.closing_cost[pairs[:, 1]]
        return pairs[states.operations(self.closed) + more <= states.most_operations]

    def exchanges(self, pairs: Indices) -> Iterator[Mask]:
        """Branch exchange: a tie closes, and another edge of its loop opens."""
        return (self.states.with_edges(self.closed, [self.ties[tie]], [edge]) for tie, edge in pairs.tolist())

    def loop_moves(self) -> Iterator[Mask]:
        """One edge opens or closes alone: on a loop that the net has at present, or on the way to no bus."""
        states = self.states
        graph = states.graph
        is_spur = ~graph.is_bus[graph.ends].all(axis=0)
        has_opened_a_loop = (~self.conducts).sum() > (~states.conducts_at_present).sum() or is_spur.any()
        may_open = self.conducts & np.where(self.on_a_loop, not states.keeps_loops, is_spur)
        may_close = ~self.conducts & (is_spur | (states.conducts_at_present & has_opened_a_loop))
        for edge in np.flatnonzero(states.movable & (may_open | may_close)).tolist():
            if may_open[edge]:
                moved = states.with_edges(self.closed, [], [edge])
            else:
                moved = states.with_edges(self.closed, [edge], [])
            if states.is_affordable(moved) and (self.on_a_loop[edge] or self._is_sound(moved)):
                yield moved

    def _is_sound(self, closed: Mask) -> bool:
        graph = self.states.graph
        keeps_supply = (graph.supplied(closed) == (self._forest.node >= 0))[graph.is_bus].all()
        return bool(keeps_supply) and not graph.adds_loop(closed)

    def end_moves(self) -> Iterator[Mask]:
        """An edge stays open, but at its other end or at both. That moves its charging current, or ends it."""
        edges = np.flatnonzero(self.states.movable & ~self.conducts)
        return chain.from_iterable(map(self.end_moves_of, edges.tolist()))

    def end_moves_of(self, edge: int) -> Iterator[Mask]:
        own = self.states.graph.switches_of[edge]
        swaps = ([one, other] for one, other in permutations(own, 2) if self.closed[one] and not self.closed[other])
        for operated in chain(([switch] for switch in own), swaps):
            moved = self.closed.copy()
            moved[operated] = ~moved[operated]
            if not moved[own].all() and self.states.is_affordable(moved):
                yield moved
