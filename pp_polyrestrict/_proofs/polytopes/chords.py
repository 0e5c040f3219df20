"""Squares, bounded by their chords."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Indices, Reals


@dataclass(frozen=True, eq=False)
class Chords:
    """P7: from its first knot to its last, the square of a form f is at most the largest slope f + intercept."""

    form: Indices  # whose square each chord bounds, in ascending order
    slope: Reals
    intercept: Reals

    @classmethod
    def between(cls, knots: Sequence[Reals]) -> "Chords":
        """Each form has two knots or more, in ascending order. The chord from a to b is (a + b) f - a b."""
        form = np.repeat(np.arange(len(knots)), [len(own) - 1 for own in knots])
        start = np.concatenate([np.zeros(0), *(own[:-1] for own in knots)])
        end = np.concatenate([np.zeros(0), *(own[1:] for own in knots)])
        return cls(form.astype(int), start + end, -start * end)

    def bound(self, values: Reals) -> Reals:
        """The result is the least s that the chords allow, at these values of the forms."""
        return self._heights(values)[self._highest(values)]

    def derivative(self, values: Reals) -> Reals:
        """The result is the slope of `bound`."""
        return self.slope[self._highest(values)]

    def _heights(self, values: Reals) -> Reals:
        return self.slope * values[self.form] + self.intercept

    def _highest(self, values: Reals) -> Indices:
        """The result is the chord of each form that lies highest at its value."""
        order = np.lexsort([-self._heights(values), self.form])
        return order[np.searchsorted(self.form, np.arange(len(values)))]
