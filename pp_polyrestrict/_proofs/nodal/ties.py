"""Tie the departures of an opening to their arguments again, in the bound on a linear function.

At a solution, each kink's departure, argument and size lie on its graph, and so below any plane that lies above the
graph's vertices. Adding that slack to a function lowers it nowhere at a solution. The steps (K5) and (K6) are in
docs/method-kinks.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Indices, Reals, scaled, take
from ..._model.curve import Interval
from .expansion import expand
from .faces import rough_bounds
from .functions import LinearFunctions, Phasors
from .kinks import Graphs, Multipliers
from .opening import LinearArguments, Opening
from .planes import Planes
from .response import response_of

# These only trade time for tightness.
_SPLITS = 3  # of the arguments' ranges, one within the other
_KNOTS = 6  # at which the functions of one batch may be split
_WORTH_A_SPLIT = 3e-3  # the least gap between a plane and a graph, beside how far the function moves
_NEAR = 0.2  # likewise, how far below 0 the first order must stay for a function to need no split
_TIGHTENINGS = 2
_MANY_KINKS = 20  # with more, one tightening has to do
_WORTH_NARROWING = 0.85  # the most that may be left of the departures' effect on the arguments
_LEAST_RADIUS = 1e-12


@dataclass(frozen=True, eq=False)
class Ties:
    """The kinks of an opening whose departures have a width, with graphs that hold at every enclosed solution."""

    opening: Opening
    argument_range: Interval  # of all kinks

    @staticmethod
    def of(opening: Opening, known: Interval | None = None) -> "Ties":
        """The arguments' own ranges are bounded by (K5) too, which brings the graphs' ends to the worst corners."""
        enclosed = opening.argument_range(opening.departures)
        ties = Ties(opening, enclosed if known is None else enclosed.within(known))
        phasors = Phasors.of(opening.expansion, ties.phasors)
        count = len(ties.open)
        both_signs = np.vstack([-np.eye(count), np.eye(count)])
        arguments = ties._above(phasors, Multipliers(0 * both_signs, both_signs, 0 * both_signs))
        for _ in range(1 if count > _MANY_KINKS else _TIGHTENINGS):
            below, above = np.split(rough_bounds(phasors, ties.tie(phasors, arguments, splits=0)), 2)
            low, high = (ends.copy() for ends in ties.argument_range)
            low[ties.open] = -below
            high[ties.open] = above
            ties = Ties(opening, Interval(low, high).within(ties.argument_range))
        return ties

    def narrowed(self) -> "Ties | None":
        """(K6) The same solutions in the smaller box that the graphs leave, or None if that gains little.

        By (E4) they vary smoothly from its middle, which must pass (E5), and so cannot leave its enclosure.
        """
        opening = self.opening
        whole = opening.expansion
        departures = opening.kinks.graphs(self.argument_range).range.within(opening.departures)
        effect = (1 / (self.argument_range.radius[self.open] + _LEAST_RADIUS)) @ np.abs(
            opening.linear.on_departures[self.open]
        )
        is_smaller = effect @ departures.radius < _WORTH_NARROWING * effect @ opening.departures.radius
        if not (is_smaller and departures.radius.any()) or whole.slope_error is None:
            return None
        old = whole.response
        response = response_of(opening.kinks.opened(departures), old.entries, old.anchor, old.jacobian)
        expansion = expand(response) if response is not None and whole.encloses(response.jacobian) else None
        if expansion is None:
            return None
        return Ties.of(Opening(opening.kinks, departures, expansion), self.argument_range)

    @cached_property
    def open(self) -> Indices:
        return np.flatnonzero(self.opening.departures.radius)

    @property
    def phasors(self) -> Indices:
        """Those of the response that the arguments are on."""
        return np.unique(take(self.opening.arguments.on_phasors, self.open).indices)

    def tie(self, phasors: Phasors, functions: LinearFunctions, splits: int = _SPLITS) -> LinearFunctions:
        """(K5) At every solution, each function is at most one of the results in its group.

        Where a plane lies far above a graph, the argument's range is split at a knot, and each part has its own planes.
        `phasors` must include those of the ties.
        """
        constant, slopes = functions.first_order(phasors)
        radius = self._departures.radius
        g = slopes[:, : -len(radius)]
        w = slopes[:, -len(radius) :] / radius
        choice = self._planes.choose(g, w)
        is_tied = np.ones(len(constant), bool)
        parts = []
        if splits:
            size = np.abs(slopes).sum(axis=1)
            is_near = constant - w @ self._departures.middle + choice.bound > -_NEAR * size
            gaps = self._planes.gaps(choice)
            is_loose = is_near & (gaps.size > _WORTH_A_SPLIT * size)
            for kink, knot in list(dict.fromkeys(zip(gaps.kink[is_loose], gaps.knot[is_loose], strict=True)))[:_KNOTS]:
                k = np.flatnonzero(is_loose & (gaps.kink == kink) & (gaps.knot == knot))
                sides = self._split(self.open[kink], knot)
                k = k[np.max([side._planes.choose(g[k], w[k]).bound for side in sides], axis=0) < choice.bound[k]]
                is_tied[k] = False
                parts += [side.tie(phasors, functions[k], splits - 1) for side in sides if len(k)]
        whole = self.with_slack(phasors, functions, choice.multipliers)
        return LinearFunctions.joined([whole[np.flatnonzero(is_tied)], *parts]) if parts else whole

    def _split(self, kink: int, knot: float) -> list["Ties"]:
        """The ties for the solutions on each side of a knot."""
        is_own = np.arange(len(self.opening.kinks)) == kink
        low, high = self.argument_range
        sides = Interval(low, np.where(is_own, knot, high)), Interval(np.where(is_own, knot, low), high)
        return [Ties(self.opening, side) for side in sides]

    def with_slack(self, phasors: Phasors, functions: LinearFunctions, multipliers: Multipliers) -> LinearFunctions:
        """(K5) Each function, plus the most that its multipliers come to on the graphs, less what they do come to."""
        slack = self._above(phasors, Multipliers(*(-part for part in multipliers)))
        return replace(
            functions,
            on_phasors=functions.on_phasors + slack.on_phasors,
            on_t=functions.on_t + slack.on_t,
            constant=functions.constant + slack.constant + self._graphs.support(multipliers),
        )

    def _above(self, phasors: Phasors, multipliers: Multipliers) -> LinearFunctions:
        """Linear functions that lie above these multiples of the departures, the arguments and the sizes, by (K3)."""
        arguments = self.opening.arguments
        own = self.open
        on_argument = multipliers.on_argument
        on_departure = multipliers.on_departure + on_argument * self.opening.kinks.own_gain[own]
        on_phasors = sp.csr_matrix(on_argument) @ take(arguments.on_phasors, own)[:, phasors.which]
        on_t = on_argument @ take(arguments.on_t, own).toarray() + multipliers.on_size @ self._size_per_t
        on_t = sp.hstack([sp.csr_matrix(on_t), scaled(sp.csr_matrix(on_departure), columns=self._departures.radius)])
        constant = on_argument @ arguments.constant[own] + arguments.bend.at(own).image(on_argument).high
        constant += on_departure @ self._departures.middle + multipliers.on_size @ self.opening.kinks.size[own]
        return LinearFunctions(np.arange(len(constant)), on_phasors, on_t.tocsr(), constant)

    @cached_property
    def _graphs(self) -> Graphs:
        return Graphs(*(part[self.open] for part in self.opening.kinks.graphs(self.argument_range)))

    @cached_property
    def _departures(self) -> Interval:
        return self.opening.departures.at(self.open)

    @cached_property
    def _size_per_t(self) -> Reals:
        return take(self.opening.kinks.size_per_t, self.open).toarray()

    @cached_property
    def _planes(self) -> Planes:
        """Every other departure has one value, which is part of the constant."""
        linear = self.opening.linear
        own = self.open
        others = self.opening.departures.middle.copy()
        others[own] = 0.0
        constant = (linear.constant + linear.on_departures @ others)[own]
        linear = LinearArguments(
            constant, linear.on_t[own], linear.on_departures[np.ix_(own, own)], linear.error.at(own)
        )
        return Planes(self._graphs, linear, self._departures, self.opening.kinks.size[own], self._size_per_t)
