"""Limits on the quantities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Sparse

# A row is scaled to about 1 per pu of voltage, per 100 % of a loading limit, or per MW (less on small nets).
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows C y <= bound, and what each stands for."""

    C: Sparse
    bound: Array
    node: Array  # the bus
    et: Array
    element: Array
    column: Array  # such as "max_vm_pu"
    phase: Array  # "a", "b", "c", or "" for a limit that is on no one phase
    limit: Array  # as the user wrote it
    gain: Array  # gain * (C y) + offset is the limited quantity, or its square
    offset: Array
    squared: Array
    half_width: Array  # in a range that may be narrow, half the distance to the opposite limit. Else inf

    def __len__(self) -> int:
        return len(self.bound)

    @cached_property
    def abs_C(self) -> Sparse:
        return abs(self.C)

    @cached_property
    def transposed(self) -> Sparse:
        return self.C.T.tocsr()

    @cached_property
    def kind(self) -> Array:
        """A number from 0 up for each distinct column and phase."""
        column, phase = (np.unique(labels, return_inverse=True)[1] for labels in (self.column, self.phase))
        return 4 * column + phase

    @cached_property
    def _ratios(self) -> tuple[Array, Array]:
        """The rows a - limit^2 b <= 0 that bound a ratio, and where in C each has its b."""
        rows = np.flatnonzero(self.column == "max_unbalance_percent")
        return rows, self.C.indptr[rows] + 1

    def divisor(self, y: Array) -> Array:
        """What a row's excess is divided by to give that of the limited quantity: 1, unless that is a ratio."""
        (rows, places), divisor = self._ratios, np.ones(len(self))
        divisor[rows] = y[self.C.indices[places]]
        return divisor

    def eased(self, extra: Array, y: Array) -> "Limits":
        """The limits at the values that their quantities would have if the rows lay `extra` beyond their bound at y."""
        (rows, places), C, bound = self._ratios, self.C.copy(), self.bound + extra
        C.data[places] -= (extra / self.divisor(y))[rows]
        bound[rows] = self.bound[rows]
        return replace(self, C=C, bound=bound)

    def excess(self, y: Array) -> Array:
        """Each row less its bound, for one y or for one in each column."""
        return ((self.C @ y).T - self.bound).T

    def values(self, excess: Array) -> Array:
        """The limited quantities, in the user's units, for rows that lie `excess` beyond their bound."""
        value = self.gain * (self.bound + excess) + self.offset
        return np.where(self.squared, np.sqrt(np.abs(value)), value)

    def bound_per_unit(self) -> Array:
        """How far each bound moves when the user's limit is eased by one of its units."""
        return np.where(self.squared, 2 * self.limit, 1.0) / np.abs(self.gain)

    @cached_property
    def ranges(self) -> Array:
        """The pairs of rows, minimum and maximum, that have a `half_width`."""
        return np.flatnonzero(np.isfinite(self.half_width)).reshape(-1, 2)

    def widened(self, extra: Array) -> "Limits":
        """The same limits, with each end in `ranges` eased by this much."""
        bound, half_width = self.bound.copy(), self.half_width.copy()
        bound[self.ranges] += extra
        half_width[self.ranges] += extra.mean(axis=1, keepdims=True)
        return replace(self, bound=bound, half_width=half_width)
