"""The controllers in the branch-flow equations, as functions f(s) of one number each, which have kinks.

The equations gain the term G f(s), for the arguments s = H x + H_u u. A droop's argument is its node's v, and its value
is the reactive power that it draws. A regulator has two kinks, one for each end of its range. Their arguments are the
v that the regulated node would have at that end with the same flows, less the target. It is at rest exactly when

    v = target + max(s at the least k, 0) + min(s at the most k, 0).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Indices, Reals, Sparse, absolute, scaled, sparse, stacked
from ..._model.law import Droops
from ..._model.setpoints import SetpointLayout
from .feeder import Feeder


@dataclass(frozen=True, eq=False)
class Kinks:
    """First come the droops, then each regulator's least end, then each one's most."""

    feeder: Feeder
    droops: tuple[Droops, ...]  # on the feeder's nodes
    ratio: Reals  # by node: the true voltage per unit of the referred one
    layout: SetpointLayout

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def droop_node(self) -> Indices:
        return np.concatenate([np.zeros(0, int), *(droops.port for droops in self.droops)])

    @cached_property
    def node(self) -> Indices:
        """Where each acts."""
        return np.append(self.droop_node, np.tile(self.feeder.nodes.taps.regulated, 2))

    @cached_property
    def groups(self) -> list[tuple[Droops, slice]]:
        """The droops that share a curve, and their places among the kinks."""
        ends = np.cumsum([len(droops) for droops in self.droops], dtype=int)
        return [(droops, slice(end - len(droops), end)) for droops, end in zip(self.droops, ends, strict=True)]

    @cached_property
    def of_taps(self) -> Indices:
        """The places of the regulators' kinks, as (2, regulators)."""
        return np.arange(len(self.droop_node), len(self)).reshape(2, -1)

    @cached_property
    def rows(self) -> Indices:
        """The equation to which each value is added."""
        _, Q, v, _ = self.feeder.blocks
        return np.append(Q[self.droop_node], v[self.node[self.of_taps.ravel()]])

    @cached_property
    def G(self) -> Sparse:
        return sparse([(self.rows, np.arange(len(self)), 1.0)], (self.feeder.blocks.size, len(self)))

    @cached_property
    def H(self) -> Sparse:
        feeder = self.feeder
        taps = feeder.nodes.taps
        v = feeder.blocks[2]
        drops = feeder.drop_terms(taps.way)
        entries = [
            (np.arange(len(self.droop_node)), v[self.droop_node], 1.0),
            (self.of_taps, v[taps.upper], taps.ends),
            (self.of_taps[:, None, taps.way_regulator], drops.columns, -drops.values),
        ]
        return sparse(entries, (len(self), feeder.blocks.size))

    @cached_property
    def H_transposed(self) -> Sparse:
        return self.H.T

    @cached_property
    def abs_H(self) -> Sparse:
        return absolute(self.H)

    @cached_property
    def H_u(self) -> Sparse:
        per_target = self.ratio[self.feeder.nodes.taps.regulated] ** -2
        return sparse([(self.of_taps, self.layout.targets, -per_target)], (len(self), self.layout.size))

    @cached_property
    def abs_H_u(self) -> Sparse:
        return absolute(self.H_u)

    @cached_property
    def size_by_setpoints(self) -> Sparse:
        """The slope of each curve's size by u. A regulator has none."""
        of_taps = sparse([], (self.of_taps.size, self.layout.size))
        return stacked([*(droops.on_setpoints for droops in self.droops), of_taps], self.layout.size)

    @cached_property
    def leverage(self) -> Reals:
        """Roughly how far a unit of each value moves the v at its node."""
        leverage = 2 * self.feeder.distance[self.node]
        leverage[self.of_taps] = 1.0
        return leverage

    def arguments(self, x: Reals, u: Reals) -> Reals:
        return self.H @ x + self.H_u @ u

    def vm(self, v: Reals, own: slice) -> Reals:
        """The true voltage at some droops, for these values of all the arguments."""
        return self.ratio[self.node[own]] * np.sqrt(v[own])

    def shapes(self, s: Reals) -> Reals:
        """Each value per unit of its size."""
        least, most = s[self.of_taps]
        of_droops = [droops.curve(self.vm(s, own)) for droops, own in self.groups]
        return np.concatenate([*of_droops, np.maximum(least, 0.0), np.minimum(most, 0.0)])

    def sizes(self, u: Reals) -> Reals:
        return np.concatenate([*(droops.size_at(u) for droops in self.droops), np.ones(self.of_taps.size)])

    def tangents(self, s: Reals, u: Reals) -> Reals:
        """The derivative of each value by its argument."""
        least, most = s[self.of_taps]
        of_droops = []
        for droops, own in self.groups:
            vm = self.vm(s, own)
            of_droops.append(droops.curve.slope(vm) * vm / (2 * s[own]))
        return self.sizes(u) * np.concatenate([*of_droops, least > 0, most < 0])

    def by_setpoints(self, shapes: Reals, slopes: Reals) -> Sparse:
        """The change in G f with u, where the kinks have these shapes and slopes."""
        return self.G @ (scaled(self.H_u, slopes) + scaled(self.size_by_setpoints, shapes))
