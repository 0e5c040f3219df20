"""The branch-flow equations of a net with controllers, for the polytope.

At the anchor, a droop is a constant power and a constant current, and a regulator keeps its mode. Each kink adds two
remainders: how far its value lies above that, and how far below. Within a range of its argument, each of the two is at
most c + W x^2 + W' x'^2, where x is how far the argument has risen and x' how far it has fallen. So the further factors
are those two, and the number 1. A curve that pushes back against a rise does not add to the bound on that rise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..._equations.radial.formulation import TreePoint
from ..._equations.radial.linearisation import KinkedLinearisation
from ..._model.arrays import Complexes, Reals, row_of_entries, sparse
from ..._model.curve import Interval
from ..polytopes.compact import compact_polytope
from ..polytopes.expansion import Conditions, Factors, Majorants, RemainderBound, Role
from ..polytopes.polytope import Polytope
from .parabolas import Graph, Parabolas, choose_parabolas, parabolas_above
from .remainders import RadialExpansion

_BEYOND_PROBES = 2.0  # a range is so many times as wide as the probes' linear changes
_SPARE = 0.05  # in pu^2, beyond that
_ABOVE_LIMIT = 1.02  # so that a voltage's limit binds, and not its range
_MODE_ENDS_REGION = 1.2  # a regulator's range ends at a change of mode that lies so far beyond the probes
_ROUNDING = 1e-14  # of a curve's size
_SIDES = (1.0, -1.0)  # above a line and below it, and likewise a rise and a fall


@dataclass(frozen=True, eq=False)
class KinkedExpansion(RadialExpansion):
    """After the remainders of the nodes come those above each kink's line, and then those below."""

    reach = 1.0  # the share of the probes for which the parabolas are chosen

    @cached_property
    def _at(self) -> KinkedLinearisation:
        return cast(KinkedLinearisation, self.anchor.linearisation)

    @cached_property
    def _current(self) -> Complexes:
        """A slope m by v is that of a constant current of 2 m sqrt(v)."""
        node = self._at.equations.kinks.droop_node
        current = self._at.equations.current.astype(complex)
        np.add.at(current, node, 2j * self._at.slopes[: len(node)] * np.sqrt(self._v_anchor[node]))
        return current

    def _by_remainders(self) -> Reals:
        G = self._at.equations.kinks.G.toarray()
        return np.hstack([super()._by_remainders(), G, -G])

    @cached_property
    def _by_inputs(self) -> Reals:
        """The arguments' slopes by the inputs, besides those through the state."""
        return self._at.equations.kinks.H_u @ self._inputs.setpoints

    @cached_property
    def _rises_and_falls(self) -> Factors:
        """A rise is at most |slope t|, plus the terms that are positive. Likewise a fall."""
        change = self._change_of(self._at.equations.kinks.H)
        return Factors(
            slope=np.tile(change.slope + self._by_inputs, (2, 1)),
            offset=np.maximum(np.append(change.constant, -change.constant), 0.0),
            gain=np.maximum(np.vstack([change.effect, -change.effect]), 0.0),
        )

    @cached_property
    def factors(self) -> Factors:
        of_nodes = self._factors_of_nodes()
        of_kinks = self._rises_and_falls
        return Factors(
            slope=np.vstack([of_nodes.slope, of_kinks.slope, np.zeros(of_nodes.slope.shape[1])]),
            offset=np.concatenate([of_nodes.offset, of_kinks.offset, [1.0]]),
            gain=np.vstack([of_nodes.gain, of_kinks.gain, np.zeros(of_nodes.gain.shape[1])]),
        )

    def remainder_bound(self, probes: Reals) -> RemainderBound:
        """P2: within the ranges of the arguments and the sizes, each kink's remainders lie under their parabolas."""
        count = len(self._at.arguments)
        of_nodes = super().remainder_bound(probes)
        changes = self._argument_ranges(self._rises_and_falls.slope[:count] @ probes, self._floor(probes))
        size_changes = self._size_ranges(probes)
        options = self._parabolas(changes, size_changes)
        free = len(self.anchor.problem.units.free)
        c, W = choose_parabolas(options, self._rises_and_falls, self.limits, self.reach * probes[:free])

        first_remainder, first_factor = of_nodes.weights.shape
        places = np.arange(2 * count).reshape(2, -1)
        one = first_factor + places.size
        entries = [
            (row_of_entries(of_nodes.weights), of_nodes.weights.indices, of_nodes.weights.data),
            (first_remainder + places[:, None], first_factor + places, W),
            (first_remainder + places, one, c.max(axis=1)),
        ]
        weights = sparse(entries, (first_remainder + places.size, one + 1))
        return RemainderBound(weights, of_nodes.domain + self._domain(changes, size_changes))

    def _argument_ranges(self, at_probes: Reals, floor: Reals) -> Interval:
        """How far each argument may change."""
        kinks = self._at.equations.kinks
        arguments = self._at.arguments
        fall = np.maximum(-at_probes.min(axis=1), 0.0)
        rise = np.maximum(at_probes.max(axis=1), 0.0)
        low = -_BEYOND_PROBES * fall - _SPARE
        high = _BEYOND_PROBES * rise + _SPARE

        node = kinks.droop_node
        limit = (self.anchor.problem.vm_range[1][kinks.feeder.nodes.bus[node]] / kinks.ratio[node]) ** 2
        low[: len(node)] = floor[node] - self._v_anchor[node]
        high[: len(node)] = np.minimum(
            high[: len(node)], _ABOVE_LIMIT * np.maximum(limit, self._v_anchor[node]) - self._v_anchor[node]
        )
        is_tap = np.arange(len(kinks)) >= len(node)
        low = np.where(is_tap & (arguments > _MODE_ENDS_REGION * fall + _SPARE), -arguments, low)
        high = np.where(is_tap & (-arguments > _MODE_ENDS_REGION * rise + _SPARE), -arguments, high)
        return Interval(low, high)

    @cached_property
    def _size_slopes(self) -> Reals:
        return self._at.equations.kinks.size_by_setpoints @ self._inputs.setpoints

    def _size_ranges(self, probes: Reals) -> Interval:
        """How far each curve's size may change: as far as the units allow, unless that is far beyond the probes."""
        units = self.anchor.problem.units
        by_setpoints = self._at.equations.kinks.size_by_setpoints
        at_probes = _BEYOND_PROBES * np.abs(self._size_slopes @ probes).max(axis=1)
        ends = [by_setpoints @ np.nan_to_num(end - self.anchor.u) for end in (units.lower, units.upper)]
        spare = _ROUNDING * (at_probes + np.abs(self._at.sizes))
        low = np.clip(np.minimum(*ends), -at_probes, 0.0)
        return Interval(low - spare, np.clip(np.maximum(*ends), 0.0, at_probes) + spare)

    def _parabolas(self, changes: Interval, size_changes: Interval) -> Parabolas:
        """They come as (side of the line, side of the anchor, kink, option)."""
        by_way = [self._graphs(way, change, size_changes) for way, change in zip(_SIDES, changes[::-1], strict=True)]
        found = [
            parabolas_above([Graph(graph.x, side * graph.height) for graph in graphs])
            for side in _SIDES
            for groups in by_way
            for graphs in groups
        ]
        return Parabolas(
            *(np.concatenate(part).reshape(2, 2, len(changes.low), -1) for part in zip(*found, strict=True))
        )

    def _graphs(self, way: float, change: Reals, size_changes: Interval) -> list[list[Graph]]:
        """By group of kinks, the remainders from the anchor to the end of a rise (+1) or of a fall (-1).

        A droop's are straight between its knots in its voltage, and at their extremes at the ends of its size.
        """
        at = self._at
        kinks = at.equations.kinks
        end = at.arguments + change
        groups = []
        for droops, own in kinks.groups:
            vm = kinks.vm(at.arguments, own)
            end_vm = kinks.vm(end, own)
            corners = droops.curve.corners(np.minimum(vm, end_vm), np.maximum(vm, end_vm))[:, :: int(way)]
            run = corners - vm[:, None]
            line = (at.sizes[own] * droops.curve.slope(vm))[:, None] * run
            shape_change = droops.curve(corners) - at.shapes[own, None]
            # |dv| = |run| (vm + vm^) / ratio^2, and so it is at least this x.
            x = np.abs(run) * ((np.minimum(vm, end_vm) + vm) / kinks.ratio[droops.port] ** 2)[:, None]
            groups.append([Graph(x, (at.sizes + more)[own, None] * shape_change - line) for more in size_changes])
        for own, ramp in zip(kinks.of_taps, (np.maximum, np.minimum), strict=True):
            start = at.arguments[own]
            corners = np.column_stack([start, np.clip(0.0, *np.sort([start, end[own]], axis=0)), end[own]])
            run = corners - start[:, None]
            groups.append([Graph(np.abs(run), ramp(corners, 0.0) - at.shapes[own, None] - at.slopes[own, None] * run)])
        return groups

    def _domain(self, changes: Interval, size_changes: Interval) -> Conditions:
        """C7: the arguments and the sizes keep their ranges."""
        at = self._at
        rows = at.equations.kinks.H
        follows = np.flatnonzero(self._size_slopes.any(axis=1))
        no_gain = np.zeros((len(follows), self._change.effect.shape[1]))
        parts = []
        for side, change, size_change in zip((-0.5, 0.5), changes, size_changes, strict=True):
            own = self._at_most(side * rows, side * (rows @ at.x + change), Role.DOMAIN)
            parts.append(Majorants(own.constant, own.slope + side * self._by_inputs, own.gain, own.role))
            scale = side / (size_changes.high - size_changes.low)[follows]
            slope = scale[:, None] * self._size_slopes[follows]
            role = np.full(len(follows), Role.SETPOINT_LIMIT)
            parts.append(Majorants(-scale * size_change[follows], slope, no_gain, role))
        return Conditions(Majorants.joined(parts))


class _NearTheAnchor(KinkedExpansion):
    reach = 0.05


def polytope_with_controllers(anchor: TreePoint) -> Polytope:
    """Where the loop gain is high, parabolas that suit the far probes may leave no room for the anchor itself."""
    wide = compact_polytope(anchor, KinkedExpansion)
    if wide.holds(anchor.u):
        return wide
    near = compact_polytope(anchor, _NearTheAnchor)
    return near if near.holds(anchor.u) else wide
