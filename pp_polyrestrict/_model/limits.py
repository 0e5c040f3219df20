"""Limits on the quantities."""

import enum
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Indices, Mask, Reals, Sparse, Texts, absolute, take

# How far a row may lie beyond its bound. A row is scaled to about 1 per pu of voltage, per 100 % of a loading limit,
# or per MW (less on small nets).
TOLERANCE = 1e-9


class LimitKind(enum.IntEnum):
    """What a row limits. A new limit is OTHER, unless some code has to tell it from the rest."""

    MIN_VOLTAGE = enum.auto()
    MAX_VOLTAGE = enum.auto()
    LOADING = enum.auto()  # the row has one entry, on a squared current
    UNBALANCE = enum.auto()  # the row is a - limit^2 b <= 0, for the ratio of two squared voltages a and b
    ACTIVE_EXCHANGE = enum.auto()
    REACTIVE_EXCHANGE = enum.auto()
    RATING = enum.auto()  # a side of a polygon in P and Q that stands for a circle
    CAPABILITY = enum.auto()  # a side of a capability curve
    OTHER = enum.auto()
    VOLTAGE_CHANGE = enum.auto()  # the row is on a squared voltage, and `rules.py` sets its bound in each case


ON_VOLTAGE = (LimitKind.MIN_VOLTAGE, LimitKind.MAX_VOLTAGE)


class LeadingTerms(NamedTuple):
    """The first term of each row: coefficient * y[entry]."""

    entry: Indices
    coefficient: Reals


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows C y <= bound, and what each stands for."""

    C: Sparse
    bound: Reals
    kind: Indices  # a LimitKind
    case: Indices  # of the stack. 0 where there is only one
    node: Indices  # the bus
    et: Texts
    element: Indices
    column: Texts  # such as "max_vm_pu"
    phase: Texts  # "a", "b", "c", or "" for a limit that is on no one phase
    limit: Reals  # as the user wrote it
    gain: Reals  # gain * (C y) + offset is the limited quantity, or its square
    offset: Reals
    squared: Mask
    half_width: Reals  # in a range that may be narrow, half the distance to the opposite limit. Else inf
    # Rows may be stricter than the user's limit, as a polygon inside a circle is. With `bound + inner_margin` they cut
    # off nothing that the limit allows, which a relaxation needs.
    inner_margin: Reals

    def __len__(self) -> int:
        return len(self.bound)

    def subset(self, rows: Indices) -> "Limits":
        """These rows alone."""
        labels = {field.name: getattr(self, field.name)[rows] for field in fields(self) if field.name != "C"}
        return Limits(take(self.C, rows), **labels)

    @cached_property
    def abs_C(self) -> Sparse:
        return absolute(self.C)

    @cached_property
    def transposed(self) -> Sparse:
        return self.C.T.tocsr()

    @cached_property
    def leading(self) -> LeadingTerms:
        """The first term of each row. Squares come first in y, so a row that limits one from above leads with it."""
        first = self.C.indptr[:-1]
        return LeadingTerms(self.C.indices[first], self.C.data[first])

    @cached_property
    def family(self) -> Indices:
        """A number from 0 up for each distinct column and phase. Neighbouring rows of a family rise together."""
        column = np.unique(self.column, return_inverse=True)[1]
        phases, phase = np.unique(self.phase, return_inverse=True)
        return len(phases) * column + phase

    def excess(self, y: Reals) -> Reals:
        """Each row less its bound, for one y or for one in each column."""
        return ((self.C @ y).T - self.bound).T

    def values(self, excess: Reals) -> Reals:
        """The limited quantities, in the user's units, for rows that lie `excess` beyond their bound."""
        value = self.gain * (self.bound + excess) + self.offset
        return np.where(self.squared, np.sqrt(np.abs(value)), value)

    def bound_per_unit(self) -> Reals:
        """How far each bound moves when the user's limit is eased by one of its units."""
        return np.where(self.squared, 2 * self.limit, 1.0) / np.abs(self.gain)

    @cached_property
    def _ratio_rows(self) -> Indices:
        return np.flatnonzero(self.kind == LimitKind.UNBALANCE)

    @property
    def _denominators(self) -> Indices:
        """Where in C each row on a ratio has the term of its denominator."""
        return self.C.indptr[self._ratio_rows] + 1

    def divisor(self, y: Reals) -> Reals:
        """What a row's excess is divided by to give that of the limited quantity: 1, unless that is a ratio."""
        divisor = np.ones((len(self), *y.shape[1:]))
        divisor[self._ratio_rows] = y[self.C.indices[self._denominators]]
        return divisor

    def eased(self, extra: Reals, y: Reals) -> "Limits":
        """The limits at the values that their quantities would have if the rows lay `extra` beyond their bound at y."""
        ratios = self._ratio_rows
        bound = self.bound + extra
        bound[ratios] = self.bound[ratios]
        C = self.C.copy()
        C.data[self._denominators] -= (extra / self.divisor(y))[ratios]
        return replace(self, C=C, bound=bound)

    @cached_property
    def ranges(self) -> Indices:
        """The pairs of rows, minimum and maximum, that have a `half_width`."""
        return np.flatnonzero(np.isfinite(self.half_width)).reshape(-1, 2)

    def widened(self, extra: Reals) -> "Limits":
        """The same limits, with each end in `ranges` eased by this much."""
        bound = self.bound.copy()
        bound[self.ranges] += extra
        half_width = self.half_width.copy()
        half_width[self.ranges] += extra.mean(axis=1, keepdims=True)
        return replace(self, bound=bound, half_width=half_width)
