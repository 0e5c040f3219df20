"""Parabolas c + W x^2 above the remainders of kinks, and the choice among them. Any choice is valid."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Reals
from ..polytopes.expansion import Conditions, Factors

_CURVATURES = 2.0 ** np.arange(-6, 24, 0.5)  # the W that are tried, in units of a graph's height over its width squared
_REACHES = (1.0, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 0.0)  # shares of the probes, for each of which parabolas are chosen
_ROUNDS = 12  # of the remainders' effect on their own factors, in an estimate
_SETTLED = 1.02  # a factor that the last round still raises by more grows without end
_LARGEST_FACTOR = 10.0  # in pu^2, where such growth is cut off
_TINY = 1e-100  # keeps a division by zero away


class Graph(NamedTuple):
    """For each of some remainders, the corners of a line that is straight between them. Each x rises from 0."""

    x: Reals
    height: Reals


class Parabolas(NamedTuple):
    """For each of some remainders, several pairs (c, W) with remainder <= c + W x^2, along the last axis."""

    c: Reals
    W: Reals

    def lowest_at(self, x: Reals) -> "Parabolas":
        choice = (self.c + self.W * x[..., None] ** 2).argmin(axis=-1)[..., None]
        return Parabolas(*(np.take_along_axis(part, choice, axis=-1)[..., 0] for part in self))


def parabolas_above(graphs: list[Graph]) -> Parabolas:
    """C6: on a straight piece of slope m, height - W x^2 is largest at x = m / (2 W), or else at the nearer end."""
    x = np.hstack([graph.x[:, :-1] for graph in graphs])
    height = np.hstack([graph.height[:, :-1] for graph in graphs])
    length = np.hstack([np.diff(graph.x) for graph in graphs])
    slope = np.hstack([np.diff(graph.height) for graph in graphs]) / np.where(length > 0, length, np.inf)

    highest = np.maximum(height, height + slope * length).max(axis=1, initial=_TINY)
    W = np.outer(highest / np.maximum((x + length).max(axis=1) ** 2, _TINY), np.append(_TINY, _CURVATURES))
    c = np.empty(W.shape)
    for k, own in enumerate(W.T[:, :, None]):
        at = np.clip(slope / (2 * own), x, x + length)
        c[:, k] = (height + slope * (at - x) - own * at**2).max(axis=1, initial=0.0)
    return Parabolas(c, W)


def choose_parabolas(options: Parabolas, factors: Factors, limits: Conditions, probes: Reals) -> Parabolas:
    """Those with which the probes' shares most often keep the limits. Before all, the anchor should.

    Args:
        options: As (side of the line, side of the anchor, kink, option).
        factors: Their x, by side of the anchor and kink.
        limits: The kinks' remainders are the last, here as in `factors`.
        probes: Changes in the set-points, in columns.
    """
    count = len(factors.offset)
    free = len(probes)
    gain = factors.gain[:, -count:]
    offset = factors.offset + np.abs(factors.slope[:, free:]).sum(axis=1)
    t = np.hstack([share * probes for share in _REACHES])
    linear = offset[:, None] + np.abs(factors.slope[:, :free] @ t)
    at_t, on_remainders = _rows_at(limits, t)

    def remainders(chosen: Parabolas, x: Reals) -> Reals:
        squares = (chosen.W[..., None] * x.reshape(2, count // 2, -1) ** 2).sum(axis=1)
        return (chosen.c.max(axis=1)[..., None] + squares).reshape(count, -1)

    def fitted(typical: Reals) -> Parabolas:
        x = typical
        for _ in range(_ROUNDS):
            chosen = options.lowest_at(x.reshape(2, -1))
            x = np.minimum(typical + gain @ remainders(chosen, x)[:, 0], _LARGEST_FACTOR)
        return chosen

    def score(chosen: Parabolas) -> tuple[bool, int, float]:
        x = linear
        for _ in range(_ROUNDS):
            last_x = x
            h = remainders(chosen, x)
            x = np.minimum(linear + gain @ h, _LARGEST_FACTOR)
        excess = (at_t + on_remainders[:, -count:] @ h).max(axis=0, initial=-np.inf)
        excess[((x > _SETTLED * last_x) | (x == _LARGEST_FACTOR)).any(axis=0)] = np.inf
        return bool(excess[-1] <= 0), int((excess <= 0).sum()), -float(excess.min())

    typical = np.sqrt((linear**2).reshape(count, len(_REACHES), -1).mean(axis=2))
    return max(map(fitted, typical.T), key=score)


def _rows_at(limits: Conditions, t: Reals) -> tuple[Reals, Reals]:
    """Each limit at these set-points and the worst uncertain inputs, with no remainders. And its gain on those."""

    def spread(slope: Reals) -> Reals:
        return np.abs(slope[:, len(t) :]).sum(axis=1, keepdims=True)

    values = []
    for rows in (limits.flat, *(circles.minus_radius for circles in limits.circles)):
        values.append(rows.constant[:, None] + rows.slope[:, : len(t)] @ t + spread(rows.slope))
    for own, circles in zip(values[1:], limits.circles, strict=True):
        own += np.abs(circles.centre[:, None] + circles.slope[:, : len(t)] @ t) + spread(np.abs(circles.slope))
    return np.vstack(values), np.vstack([limits.flat.gain, *(circles.modulus_gain for circles in limits.circles)])
