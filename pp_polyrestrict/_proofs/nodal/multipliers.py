"""Tie the departures of an opening to their arguments again, in the bound on a linear function.

At a solution, each kink's departure, argument and size lie on its graph, and so below any plane that lies above the
graph's vertices. Adding that slack to a function lowers it nowhere at a solution. The planes are chosen so that the sum
no longer depends on the departures, and so that they touch at the worst corner. The inequality (K5) is in
docs/method-controllers.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Indices, Reals, scaled, take
from ..._model.curve import Interval
from .batches import batches
from .functions import LinearFunctions, Phasors
from .kinks import Graphs
from .opening import LinearArguments, Opening

# These only trade time for tightness.
_ROUNDS = 6  # of the choice of planes. Two suffice where the function rises all the way to its worst corner
_UNDAMPED_ROUNDS = 3
_TIGHTENINGS = 2
_TINY = 1e-300  # turns 0 / 0 into 0


class Multipliers(NamedTuple):
    """Functions by kinks."""

    on_departure: Reals
    on_argument: Reals
    on_size: Reals


@dataclass(frozen=True, eq=False)
class Ties:
    """The kinks of an opening whose departures have a width, with graphs that hold at every enclosed solution."""

    opening: Opening
    argument_range: Interval  # of all kinks

    @staticmethod
    def of(opening: Opening) -> "Ties":
        """The arguments' own ranges are bounded by (K5) too, which brings the graphs' ends to the worst corners."""
        ties = Ties(opening, opening.argument_range(opening.departures))
        linear = ties._linear
        g, w = (np.vstack([-slopes, slopes]) for slopes in (linear.on_t, linear.on_departures))
        for _ in range(_TIGHTENINGS):
            below, above = np.split(ties._linear_bound(g, w, ties._choose(g, w)), 2)
            low, high = (ends.copy() for ends in ties.argument_range)
            low[ties.open] = np.maximum(low[ties.open], linear.constant + linear.error.low - below)
            high[ties.open] = np.minimum(high[ties.open], linear.constant + linear.error.high + above)
            ties = Ties(opening, Interval(low, high))
        return ties

    @cached_property
    def open(self) -> Indices:
        return np.flatnonzero(self.opening.departures.radius)

    @property
    def phasors(self) -> Indices:
        """Those of the response that the arguments are on."""
        return np.unique(take(self.opening.arguments.on_phasors, self.open).indices)

    def tie(self, phasors: Phasors, functions: LinearFunctions) -> LinearFunctions:
        """(K5) Functions that are at least as high as these at every solution. `phasors` must include its own."""
        radius = self._departures.radius
        slopes = (functions.on_phasors @ phasors.first_order).real + functions.on_t.toarray()
        g = slopes[:, : -len(radius)]
        w = slopes[:, -len(radius) :] / radius
        return self._less(phasors, functions, self._choose(g, w))

    def _less(self, phasors: Phasors, functions: LinearFunctions, multipliers: Multipliers) -> LinearFunctions:
        """Each function, plus the most that its multipliers come to on the graphs, less what they come to."""
        arguments = self.opening.arguments
        own = self.open
        on_argument = multipliers.on_argument
        on_departure = multipliers.on_departure + on_argument * arguments.own_gain[own]
        on_phasors = sp.csr_matrix(on_argument) @ take(arguments.on_phasors, own)[:, phasors.which]
        on_t = on_argument @ take(arguments.on_t, own).toarray() + multipliers.on_size @ self._size_per_t
        on_t = sp.hstack([sp.csr_matrix(on_t), scaled(sp.csr_matrix(on_departure), columns=self._departures.radius)])
        constant = self._support(multipliers) + _highest(-on_argument, arguments.bend.at(own))
        constant -= on_argument @ arguments.constant[own] + on_departure @ self._departures.middle
        constant -= multipliers.on_size @ self.opening.kinks.size[own]
        return replace(
            functions,
            on_phasors=functions.on_phasors - on_phasors,
            on_t=(functions.on_t - on_t).tocsr(),
            constant=functions.constant + constant,
        )

    def _support(self, multipliers: Multipliers) -> Reals:
        """The highest value of the multipliers on each graph is at one of its vertices. This is their sum."""
        graphs = self._graphs
        support = np.empty(len(multipliers.on_size))
        for batch in batches(len(support), graphs.departure.size):
            on_departure, on_argument, on_size = (part[batch, :, None, None] for part in multipliers)
            values = on_departure * graphs.departure + on_argument * graphs.argument[:, None]
            support[batch] = (values + on_size * graphs.size[:, :, None]).max(axis=(2, 3)).sum(axis=1)
        return support + np.abs(multipliers.on_departure) @ graphs.error

    def _linear_bound(self, g: Reals, w: Reals, multipliers: Multipliers) -> Reals:
        """(K5) A bound on g t + w departures at every solution, from the arguments' first order."""
        linear = self._linear
        on_argument = multipliers.on_argument
        on_t = g - on_argument @ linear.on_t - multipliers.on_size @ self._size_per_t
        on_departures = w - multipliers.on_departure - on_argument @ linear.on_departures
        bound = self._support(multipliers) + np.abs(on_t).sum(axis=1)
        bound += _highest(on_departures, self._departures) + _highest(-on_argument, linear.error)
        return bound - on_argument @ linear.constant - multipliers.on_size @ self.opening.kinks.size[self.open]

    def _choose(self, g: Reals, w: Reals) -> Multipliers:
        """Multipliers for the functions g t + w departures, by policy iteration. Any are valid."""
        linear = self._linear
        best = Multipliers(*np.zeros((3, *w.shape)))
        lowest = self._linear_bound(g, w, best)
        planes = np.zeros((3, *w.shape))  # departure = planes[0] argument + planes[1] size + planes[2]
        k = np.arange(len(w))  # the functions whose planes still change
        for count in range(_ROUNDS):
            slope, size_slope, offset = planes[:, k]
            weight = _through_loops(slope, linear.on_departures, w[k], transposed=True)
            multipliers = Multipliers(weight, -weight * slope, -weight * size_slope)
            bound = self._linear_bound(g[k], w[k], multipliers)
            is_better = bound < lowest[k]
            lowest[k[is_better]] = bound[is_better]
            for kept, new in zip(best, multipliers, strict=True):
                kept[k[is_better]] = new[is_better]

            corner = np.sign(g[k] - multipliers.on_argument @ linear.on_t - multipliers.on_size @ self._size_per_t)
            size = self.opening.kinks.size[self.open] + corner @ self._size_per_t.T
            direct = linear.constant + corner @ linear.on_t.T
            departure = _through_loops(slope, linear.on_departures, slope * direct + size_slope * size + offset)
            new_planes = self._planes(weight > 0, direct + departure @ linear.on_departures.T, size)
            changes = (new_planes[:2] != planes[:2, k]).any(axis=(0, 2))
            planes[:, k] = new_planes if count < _UNDAMPED_ROUNDS else (planes[:, k] + new_planes) / 2
            k = k[changes]
            if not len(k):
                break
        return best

    def _planes(self, is_above: Reals, argument: Reals, size: Reals) -> Reals:
        """The plane above or below each graph that lies nearest to it at this argument and size."""
        graphs = self._graphs
        kink = np.arange(len(self.open))
        least_size, most_size = graphs.size.T
        side = (2 * size > least_size + most_size).astype(int)
        inside = np.clip(argument, np.nextafter(graphs.argument[:, 0], np.inf), graphs.argument[:, -1])
        planes = np.empty((3, *argument.shape))
        for batch in batches(len(argument), graphs.departure.size):
            piece = (graphs.argument[:, 1:-1] < inside[batch, :, None]).sum(axis=2)
            slope = self._hull_slopes[is_above[batch].astype(int), kink, side[batch], piece]
            rest = graphs.departure - slope[:, :, None, None] * graphs.argument[:, None]
            offsets = np.where(is_above[batch, :, None], rest.max(axis=3), rest.min(axis=3))
            size_slope = (offsets[..., 1] - offsets[..., 0]) / (most_size - least_size + _TINY)
            planes[:, batch] = slope, size_slope, offsets[..., 0] - size_slope * least_size
        return planes

    @cached_property
    def _hull_slopes(self) -> Reals:
        """The slopes of the convex hulls, by lower and upper, kink, side and piece. They are minimaxes of secants."""
        graphs = self._graphs
        run = (graphs.argument[:, None, :] - graphs.argument[:, :, None])[:, None]
        rise = graphs.departure[..., None, :] - graphs.departure[..., :, None]
        secants = np.divide(rise, run, out=np.zeros(rise.shape), where=run != 0)
        piece = np.arange(run.shape[-1] - 1)

        def upper(secants: Reals) -> Reals:
            to_later = np.maximum.accumulate(secants[..., ::-1], axis=-1)[..., ::-1]
            return np.minimum.accumulate(to_later, axis=-2)[..., piece, piece + 1]

        return np.array([-upper(-secants), upper(secants)])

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
    def _linear(self) -> LinearArguments:
        """Every other departure has one value, which is part of the constant."""
        linear = self.opening.linear
        own = self.open
        others = self.opening.departures.middle.copy()
        others[own] = 0.0
        constant = (linear.constant + linear.on_departures @ others)[own]
        return LinearArguments(constant, linear.on_t[own], linear.on_departures[np.ix_(own, own)], linear.error.at(own))


def _highest(rows: Reals, values: Interval) -> Reals:
    return rows @ values.middle + np.abs(rows) @ values.radius


def _through_loops(slopes: Reals, gain: Reals, right: Reals, transposed: bool = False) -> Reals:
    """Solve (I - diag(slope) gain) x = right for each row of slopes. Many rows are alike, and share their matrix."""
    alike: dict[bytes, list[int]] = {}
    for row, slope in enumerate(slopes):
        alike.setdefault(slope.tobytes(), []).append(row)
    solution = right.copy()
    for rows in alike.values():
        matrix = np.eye(len(gain)) - slopes[rows[0], :, None] * gain
        try:
            solution[rows] = np.linalg.solve(matrix.T if transposed else matrix, right[rows].T).T
        except np.linalg.LinAlgError:
            continue  # these planes then give a poor bound, and are not chosen
    return solution
