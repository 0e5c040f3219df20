"""What a switching state supplies after an outage. This is about the graph alone.

A state is given by its *flips*: the edges that conduct and do not at present, and the other way round.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Indices, Mask
from ..._model.switch_graph import SwitchGraph
from ..._model.tree import Tree

Flips = frozenset[int]


@dataclass(frozen=True, eq=False)
class Damage:
    """The graph with some edges out of service."""

    graph: SwitchGraph
    out: Mask
    was_live: Mask  # by vertex, before the outage

    @cached_property
    def conducts(self) -> Mask:
        """By edge, before anything is switched."""
        return self.graph.conducting(self.graph.present, self.out)

    @cached_property
    def is_operable(self) -> Mask:
        return self.graph.has_switch & ~self.out

    @cached_property
    def operations(self) -> Indices:
        """How many it takes to flip each edge. One switch opens it, but all have to be closed."""
        graph = self.graph
        is_open = ~graph.present & (graph.switch_edge >= 0)
        return np.maximum(np.bincount(graph.switch_edge[is_open], minlength=len(self.out)), 1)

    @cached_property
    def links(self) -> list[list[tuple[int, int]]]:
        """For each vertex, its edges that are in service, each with the vertex at its other end."""
        links: list[list[tuple[int, int]]] = [[] for _ in range(self.graph.size)]
        edges = np.flatnonzero(~self.out)
        for edge, start, end in zip(edges.tolist(), *self.graph.ends[:, edges].tolist(), strict=True):
            links[start].append((edge, end))
            links[end].append((edge, start))
        return links

    @cached_property
    def is_in_reach(self) -> Mask:
        """Whether any state supplies each vertex."""
        return self.graph.supplied(np.ones(len(self.graph.present), bool), self.out)


class Supply:
    """One state, with a tree of what it supplies. A *place* is a number along that tree."""

    def __init__(self, damage: Damage, flips: Flips) -> None:
        self.damage = damage
        ends = damage.graph.ends
        self.conducts = damage.conducts.copy()
        self.conducts[list(flips)] ^= True
        vertices, parents, feeding = _walk(damage, self.conducts.tolist(), damage.graph.roots.tolist())
        self.vertex = np.array(vertices)  # by place
        self.tree = Tree(np.array(parents))
        self.feeding = np.array(feeding)  # the edge above each place, or -1 at a slack
        self.place = np.full(damage.graph.size, -1)  # by vertex
        self.place[self.vertex] = np.arange(len(vertices))
        self.is_live = self.place >= 0

        idle = [edge for edge in flips if not self.is_live[ends[:, edge]].any()]  # in the dark, nothing is switched
        self.conducts[idle] ^= True
        self.flips = flips.difference(idle)
        self.operations = int(damage.operations[list(self.flips)].sum())

    @cached_property
    def closed(self) -> Mask:
        """The switches. An edge between the live and the dark is opened at its live end, if it can be."""
        graph = self.damage.graph
        closed = graph.present.copy()
        for edge in self.flips:
            switches = graph.switches_of[edge]
            if self.conducts[edge]:
                closed[switches] = True
            else:
                at_live_end = self.is_live[graph.ends[graph.switch_end[switches], edge]]
                closed[switches[at_live_end.argmax()]] = False
        return closed

    @cached_property
    def is_attached(self) -> Mask:
        """Whether each end of each edge is connected to a live vertex."""
        graph = self.damage.graph
        return ~graph.open_ends(self.closed) & self.is_live[graph.ends] & ~self.damage.out

    @cached_property
    def chords(self) -> Indices:
        """The live edges that are not in the tree. Each closes a loop."""
        is_chord = self.conducts & self.is_live[self.damage.graph.ends[0]]
        is_chord[self.feeding[self.tree.children]] = False
        return np.flatnonzero(is_chord)

    def is_below(self, vertices: Indices) -> Mask:
        """Vertices by places: whether the vertex lies in the subtree of the place."""
        place = self.place[vertices, None]
        return (place >= np.arange(len(self.tree))) & (place < self.tree.end)

    @cached_property
    def is_on_loop(self) -> Mask:
        """By place: whether its subtree stays live without the edge above it."""
        start, end = self.damage.graph.ends[:, self.chords]
        return (self.is_below(start) != self.is_below(end)).any(axis=0) & (self.feeding >= 0)

    @cached_property
    def loop_edges(self) -> Indices:
        """The edges on a loop that can be opened."""
        edges = np.append(self.chords, self.feeding[self.is_on_loop])
        return edges[self.damage.is_operable[edges]]

    @cached_property
    def is_radial(self) -> bool:
        """Whether it has no loop that the net had not. An edge is only ever closed onto what has no other supply."""
        return bool(self.damage.was_live[self.damage.graph.ends[:, self.chords]].all())

    def added_operations(self, edges: Indices) -> Indices:
        """What it adds to flip each of these edges. To flip one back saves its operations."""
        is_flipped = (self.conducts != self.damage.conducts)[edges]
        return np.where(is_flipped, -1, 1) * self.damage.operations[edges]

    def _borders(self) -> Iterator[tuple[int, int]]:
        """Each edge from the live to the dark, with its dark end."""
        ends = self.damage.graph.ends
        is_live = self.is_live[ends]
        for edge in np.flatnonzero((is_live[0] != is_live[1]) & self.damage.is_operable).tolist():
            yield edge, int(ends[int(is_live[0, edge]), edge])

    def pickups(self, has_load: Mask) -> Iterator[Flips]:
        """The states that supply one more dark island with load, each by way of islands that have none."""
        conducts = self.conducts.tolist()
        for border, first in self._borders():
            is_seen = self.is_live.copy()
            queue = deque([(first, frozenset([border]))])
            while queue:
                vertex, closing = queue.popleft()
                if is_seen[vertex]:
                    continue
                island = _walk(self.damage, conducts, [vertex])[0]
                is_seen[island] = True
                if has_load[island].any():
                    yield self.flips ^ closing
                else:
                    links = (link for own in island for link in self.damage.links[own])
                    queue.extend((other, closing | {edge}) for edge, other in links if not is_seen[other])

    def least_extensions(self, has_load: Mask) -> Iterator[Flips]:
        """For each border, the state that also supplies the nearest load behind it, and as little else as can be."""
        damage = self.damage
        section = damage.graph.section
        for border, first in self._borders():
            paths = {first: [border]}
            queue = deque([first])
            while queue and not has_load[queue[0]]:
                vertex = queue.popleft()
                for edge, other in damage.links[vertex]:
                    if other not in paths and not self.is_live[other]:
                        paths[other] = [*paths[vertex], edge]
                        queue.append(other)
            if queue:
                path = paths[queue[0]]
                is_lit = np.isin(section, section[damage.graph.ends[:, path]]) & ~self.is_live
                conducts = self.conducts & ~(is_lit[damage.graph.ends].any(axis=0) & damage.is_operable)
                conducts[path] = True
                yield frozenset(np.flatnonzero(conducts != damage.conducts).tolist())


def _walk(damage: Damage, conducts: list[bool], roots: list[int]) -> tuple[list[int], list[int], list[int]]:
    """The vertices that the roots reach in depth-first order, the place of each one's parent, and the edge to it."""
    links = damage.links
    is_reached = set(roots)
    vertices: list[int] = []
    parents = []
    feeding = []
    pending = [(root, -1, -1) for root in reversed(roots)]
    while pending:
        vertex, parent, above = pending.pop()
        for edge, other in links[vertex]:
            if conducts[edge] and other not in is_reached:
                is_reached.add(other)
                pending.append((other, len(vertices), edge))
        vertices.append(vertex)
        parents.append(parent)
        feeding.append(above)
    return vertices, parents, feeding
