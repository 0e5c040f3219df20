"""Choose the multipliers of (K5), from the first order alone. Any are valid, so nothing here is part of a proof.

They are those of planes that touch the graphs' convex hulls at a function's worst corner, weighted so that the function
no longer depends on the departures.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from ..._model.curve import Interval
from .batches import batches
from .kinks import Graphs, Multipliers
from .opening import LinearArguments

_ROUNDS = 6  # two suffice where the function rises all the way to its worst corner
_UNDAMPED_ROUNDS = 3
_TINY = 1e-300  # turns 0 / 0 into 0


class Choice(NamedTuple):
    """The multipliers for some functions, and what they come to."""

    multipliers: Multipliers
    bound: Reals
    worst: Reals  # the arguments at each function's worst corner


class Gaps(NamedTuple):
    """For each of some functions, what one plane adds to its bound, and where to split that plane's graph."""

    size: Reals
    kink: Indices
    knot: Reals


@dataclass(frozen=True, eq=False)
class Planes:
    """Some kinks, to first order."""

    graphs: Graphs
    linear: LinearArguments
    departures: Interval
    size: Reals
    size_per_t: Reals

    def _linear_bound(self, g: Reals, w: Reals, multipliers: Multipliers) -> Reals:
        """What (K5) makes of g t + w departures, to first order. It only ranks the multipliers."""
        linear = self.linear
        on_argument = multipliers.on_argument
        on_t = g - on_argument @ linear.on_t - multipliers.on_size @ self.size_per_t
        on_departures = w - multipliers.on_departure - on_argument @ linear.on_departures
        bound = self.graphs.support(multipliers) + np.abs(on_t).sum(axis=1)
        bound += self.departures.image(on_departures).high + linear.error.image(-on_argument).high
        return bound - on_argument @ linear.constant - multipliers.on_size @ self.size

    def choose(self, g: Reals, w: Reals) -> Choice:
        """Multipliers for the functions g t + w departures, by policy iteration."""
        linear = self.linear
        best = Multipliers(*np.zeros((3, *w.shape)))
        lowest = self._linear_bound(g, w, best)
        worst = np.zeros(w.shape)
        planes = np.zeros((3, *w.shape))  # departure = planes[0] argument + planes[1] size + planes[2]
        k = np.arange(len(w))  # the functions whose planes still change
        for count in range(_ROUNDS):
            slope, size_slope, offset = planes[:, k]
            weight = _through_loops(slope, linear.on_departures, w[k], transposed=True)
            multipliers = Multipliers(weight, -weight * slope, -weight * size_slope)
            bound = self._linear_bound(g[k], w[k], multipliers)
            is_better = bound <= lowest[k]
            lowest[k[is_better]] = bound[is_better]
            for kept, new in zip(best, multipliers, strict=True):
                kept[k[is_better]] = new[is_better]

            corner = np.sign(g[k] - multipliers.on_argument @ linear.on_t - multipliers.on_size @ self.size_per_t)
            size = self.size + corner @ self.size_per_t.T
            direct = linear.constant + corner @ linear.on_t.T
            departure = _through_loops(slope, linear.on_departures, slope * direct + size_slope * size + offset)
            argument = direct + departure @ linear.on_departures.T
            worst[k[is_better]] = argument[is_better]
            new_planes = self._nearest(weight > 0, argument, size)
            changes = (new_planes[:2] != planes[:2, k]).any(axis=(0, 2))
            planes[:, k] = new_planes if count < _UNDAMPED_ROUNDS else (planes[:, k] + new_planes) / 2
            k = k[changes]
            if not len(k):
                break
        return Choice(best, lowest, worst)

    def gaps(self, choice: Choice) -> Gaps:
        """For each function, the plane that lies furthest from its graph at the worst corner."""
        graphs = self.graphs
        kink = np.arange(len(self.size))
        size = np.empty(choice.worst.shape)
        knot = np.empty(choice.worst.shape)
        for batch in batches(len(size), graphs.departure.size):
            values = graphs.values(Multipliers(*(part[batch] for part in choice.multipliers))).max(axis=2)
            slack = values.max(axis=2, keepdims=True) - values
            piece = self._piece(choice.worst[batch])
            ends = np.array([piece, piece + 1])
            x = graphs.argument[kink, ends]
            at_ends = slack[np.arange(len(piece))[:, None], kink, ends]
            share = np.clip(choice.worst[batch] - x[0], 0.0, x[1] - x[0]) / (x[1] - x[0] + _TINY)
            is_inner = (x > graphs.argument[:, 0]) & (x < graphs.argument[:, -1])
            size[batch] = is_inner.any(axis=0) * ((1 - share) * at_ends[0] + share * at_ends[1])
            knot[batch] = np.where(is_inner[0] * at_ends[0] > is_inner[1] * at_ends[1], x[0], x[1])
        widest = np.arange(len(size)), size.argmax(axis=1)
        return Gaps(size[widest], widest[1], knot[widest])

    def _piece(self, argument: Reals) -> Indices:
        """The piece of each graph that is nearest to these arguments, among those that have a length."""
        x = self.graphs.argument
        inside = np.clip(argument, np.nextafter(x[:, 0], np.inf), x[:, -1])
        return (x[:, 1:-1] < inside[:, :, None]).sum(axis=2)

    def _nearest(self, is_above: Mask, argument: Reals, size: Reals) -> Reals:
        """The plane above or below each graph that lies nearest to it at this argument and size."""
        graphs = self.graphs
        kink = np.arange(len(self.size))
        least_size, most_size = graphs.size.T
        side = (2 * size > least_size + most_size).astype(int)
        planes = np.empty((3, *argument.shape))
        for batch in batches(len(argument), graphs.departure.size):
            piece = self._piece(argument[batch])
            slope = self._hull_slopes[is_above[batch].astype(int), kink, side[batch], piece]
            rest = graphs.departure - slope[:, :, None, None] * graphs.argument[:, None]
            offsets = np.where(is_above[batch, :, None], rest.max(axis=3), rest.min(axis=3))
            size_slope = (offsets[..., 1] - offsets[..., 0]) / (most_size - least_size + _TINY)
            planes[:, batch] = slope, size_slope, offsets[..., 0] - size_slope * least_size
        return planes

    @cached_property
    def _hull_slopes(self) -> Reals:
        """The slopes of the convex hulls, by lower and upper, kink, side and piece. They are minimaxes of secants."""
        graphs = self.graphs
        run = (graphs.argument[:, None, :] - graphs.argument[:, :, None])[:, None]
        rise = graphs.departure[..., None, :] - graphs.departure[..., :, None]
        secants = np.divide(rise, run, out=np.zeros(rise.shape), where=run != 0)
        piece = np.arange(run.shape[-1] - 1)

        def upper(secants: Reals) -> Reals:
            to_later = np.maximum.accumulate(secants[..., ::-1], axis=-1)[..., ::-1]
            return np.minimum.accumulate(to_later, axis=-2)[..., piece, piece + 1]

        return np.array([-upper(-secants), upper(secants)])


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
