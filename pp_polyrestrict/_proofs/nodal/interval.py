"""Intervals, and the highest value of linear rows on them."""

from typing import NamedTuple

from ..._model.arrays import Reals, Sparse, absolute


class Interval(NamedTuple):
    """The least and the most of each of some quantities."""

    low: Reals
    high: Reals


def highest_value(C: Sparse, y: Interval) -> Reals:
    """C y <= C middle + |C| half_width, for every y in the interval."""
    middle = (y.low + y.high) / 2
    half_width = (y.high - y.low) / 2
    return C @ middle + absolute(C) @ half_width
