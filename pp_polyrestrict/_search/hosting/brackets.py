"""Bracket the power at which a connection first reaches a limit, for many connections at once.

A voltage can rise past its limit and fall back, so the search climbs to the first limit and never leaps. Once a power
has failed, regula falsi closes in on the limit, with a bisection now and then. Nothing here is a proof.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from ..deadline import Deadline

# What ends a capacity, where it is not a limit row.
NO_SOLUTION = -1
NO_LIMIT = -2
NO_TIME = -3

_ACCURACY = 1e-4  # the width of a final bracket, as a share of its power
_NEGLIGIBLE = 1e-9  # of a connection's typical size: the accuracy of a capacity of about 0
_FIRST_TRIAL = 1e-3  # of that size
_MOST_GROWTH = 8  # from one trial to the next, while none has failed
_LEAST_MOVE = 0.45 * _ACCURACY  # from either end, so that a trial beside the limit can close the bracket
_BISECT_EVERY = 3  # rounds, as regula falsi alone can stall at one end
_MAX_ROUNDS = 200  # far more than any power needs that a number can hold
_PASSES = TOLERANCE / 2  # leaves the other half to the proof
_TINY = 1e-100  # keeps a division by zero away


class Measured(NamedTuple):
    """The limit rows at some trials."""

    excess: Reals  # rows by trials
    solved: Mask  # by trial. It is apart from `excess`, as there may be no rows


Measure = Callable[[Indices, Reals], Measured]  # of some of the connections, each at its power


class Brackets:
    """For each connection, a power `low` that keeps the limits and a power `high` that does not."""

    def __init__(
        self,
        excess_at_zero: Reals,
        size: Reals,
        ceiling: Reals,
        guess: Reals | None = None,
        enough: Reals | float = np.inf,
    ) -> None:
        """Open the brackets.

        Args:
            excess_at_zero: By row, or as rows by connections.
            size: A typical power of each connection.
            ceiling: A power that counts as having no solution.
            guess: The first trial, where it is above 0.
            enough: A connection that passes at this power ends there, with NO_LIMIT.
        """
        count = len(size)
        self.low = np.zeros(count)
        self.high = np.full(count, np.inf)
        self.ended_by = np.full(count, NO_SOLUTION)  # what fails at `high`
        self._size = size
        self._ceiling = ceiling
        self._enough = enough + np.zeros(count)
        self._excess_at_low = (excess_at_zero.T + np.zeros((count, 1))).T
        self._excess_at_high = np.full((len(excess_at_zero), count), np.nan)
        self._trial = _FIRST_TRIAL * size
        if guess is not None:
            self._trial = np.where(guess > 0, guess, self._trial)
        self._trial = np.minimum(self._trial, enough)

    def close(self, measure: Measure, deadline: Deadline) -> None:
        """Narrow all the brackets to their accuracy. Those that are still open when the time is up end with NO_TIME."""
        unfinished = np.arange(len(self.low))
        for rounds in range(1, _MAX_ROUNDS):
            if not len(unfinished):
                return
            if deadline.has_passed():
                self.ended_by[unfinished] = NO_TIME
                return
            excess, solved = measure(unfinished, self._trial[unfinished])
            solved = solved & (self._trial < self._ceiling)[unfinished]
            passed = solved & (excess <= _PASSES).all(axis=0)
            self._lower_high(unfinished[~passed], excess[:, ~passed], solved[~passed])
            self._raise_low(unfinished[passed], excess[:, passed])

            bracketed = unfinished[np.isfinite(self.high[unfinished])]
            self._choose_between(bracketed, bisect=rounds % _BISECT_EVERY == 0)
            is_open = self.high > self.low * (1 + _ACCURACY) + _NEGLIGIBLE * self._size
            has_enough = self.low >= self._enough
            self.ended_by[has_enough] = NO_LIMIT
            unfinished = unfinished[(is_open & ~has_enough)[unfinished]]

    def lower_to(self, other: "Brackets") -> None:
        """Take over those brackets of a second search that end below these. Its `enough` must be this one's `low`."""
        is_lower = other.low < self.low
        self.low[is_lower] = other.low[is_lower]
        self.high[is_lower] = other.high[is_lower]
        self.ended_by[is_lower] = other.ended_by[is_lower]

    def _lower_high(self, which: Indices, excess: Reals, solved: Mask) -> None:
        """Record trials that failed."""
        self.high[which] = self._trial[which]
        self._excess_at_high[:, which] = excess
        self.ended_by[which] = NO_SOLUTION
        if solved.any():
            self.ended_by[which[solved]] = excess[:, solved].argmax(axis=0)

    def _raise_low(self, which: Indices, excess: Reals) -> None:
        """Record trials that passed, and aim each next one just beyond where a secant reaches the first limit.

        For a row that bends back, the secant falls short.
        """
        power = self._trial[which]
        increase = np.maximum(excess - self._excess_at_low[:, which], _TINY)
        moves_to_limit = ((TOLERANCE - excess) / increase).min(axis=0, initial=np.inf)
        at_limit = power + moves_to_limit * (power - self.low[which])
        most = np.minimum(_MOST_GROWTH * power, np.minimum(self._ceiling, self._enough)[which])

        self.low[which] = power
        self._excess_at_low[:, which] = excess
        self._trial[which] = np.minimum(at_limit * (1 + _ACCURACY / 2), most)

    def _choose_between(self, which: Indices, bisect: bool) -> None:
        """Set the next trials of brackets that have both ends."""
        low = self.low[which]
        high = self.high[which]
        share = 0.5 if bisect else _first_crossing(self._excess_at_low[:, which], self._excess_at_high[:, which])
        least_move = np.minimum(_LEAST_MOVE * high, (high - low) / 2)
        self._trial[which] = np.clip(low + share * (high - low), low + least_move, high - least_move)


def _first_crossing(before: Reals, after: Reals) -> Reals:
    """For each column, the share of the way at which the first row passes zero on a straight line. Else a half."""
    crosses = after > _PASSES
    shares = np.divide(before, before - after, out=np.ones_like(before), where=crosses & (before != after))
    return np.where(crosses.any(axis=0), shares.min(axis=0, initial=1.0), 0.5)
