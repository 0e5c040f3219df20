"""The limits over an expansion. A row may be anything that is linear in y."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Indices, Reals, absolute, column_range, take, widened
from ..._model.limits import TOLERANCE
from .box import row_sums
from .expansion import Expansion, expand
from .faces import bound_functions, rough_bounds
from .functions import LinearFunctions, Phasors
from .interval import Interval, highest_value
from .majorants import SECTOR_ERROR, LimitRows, linear_majorants
from .opening import open_kinks
from .response import Response
from .ties import Ties

_CELLS = 30_000  # rows times ports or directions in one batch. A row has up to about a hundred sectors
_FINE_SECTOR_ERROR = SECTOR_ERROR / 16  # for four times as many sectors
_NARROWINGS = 3  # each costs an expansion, and later ones gain little
_LEAST_BATCH = 16  # so that the rows of one branch still share their faces on a large net

# A rough bound is refined if it lies this near to 0, beside its rise from the nominal value.
_BELOW = 0.005
_ABOVE = 0.2


@dataclass(frozen=True, eq=False)
class RangeLimits:
    """Two bounds on each limit row less its own bound. The expansion must follow every measured entry in a row."""

    expansion: Expansion
    ties: Ties | None = None  # if the expansion's box has departures

    @cached_property
    def _rows(self) -> LimitRows:
        response = self.expansion.response
        box = response.box
        limits = box.problem.limits
        on_setpoints = box.problem.limits_on_setpoints
        on_measured = column_range(limits.C, 0, box.problem.quantities.measured)
        on_phasors = widened(on_measured, limits.C.shape[1])  # no limit is on a tap
        return LimitRows(
            on_entries=on_phasors[:, response.entries],
            on_t=on_setpoints @ box.directions.moves,
            constant=on_setpoints @ box.middle.u - limits.bound,
        )

    @cached_property
    def interval(self) -> Interval:
        """The least and the most of each entry of y, from its phasor's travel and (E3)."""
        response = self.expansion.response
        travel = response.first_order.travel
        error = self.expansion.phasor_error
        size = np.abs(response.middle)
        value = response.middle.real

        along = travel.along + error
        least_modulus = np.maximum(size - along, 0.0)
        in_rectangle = np.hypot(size + travel.along, travel.across)
        in_disc = size + travel.modulus
        most_modulus = np.minimum(in_rectangle, in_disc) + error
        low = np.where(response.squared, least_modulus**2, value - along)
        high = np.where(response.squared, most_modulus**2, value + along)
        return Interval(low, high)

    @cached_property
    def first_bound(self) -> Reals:
        """The highest value of each row on the interval."""
        rows = self._rows
        return highest_value(rows.on_entries, self.interval) + row_sums(rows.on_t) + rows.constant

    def excess(self) -> Reals:
        """The first bound, and the second for the rows that the first does not clear."""
        excess = self.first_bound.copy()
        floor = np.zeros(len(excess))
        self._lower(excess, np.flatnonzero(excess > TOLERANCE), floor)

        # If only the sectors' own error is in the way, finer ones cost less than the proof of a smaller box.
        rows = np.flatnonzero(excess > TOLERANCE)
        span = absolute(take(self._rows.on_entries, rows)) @ (self.interval.high - self.interval.low)
        if len(rows) and (excess[rows] < SECTOR_ERROR * span).all():
            self._lower(excess, rows, floor, _FINE_SECTOR_ERROR)
        return excess

    def sharp_excess(self, nominal: Reals) -> Reals:
        """Likewise, but the second bound goes on below 0, so that it tells how far a row is from its bound.

        It is rough at first, and ends at the row's `nominal` excess. A row that is broken there keeps its first bound.
        """
        excess = self.first_bound.copy()
        rows = np.flatnonzero((excess > TOLERANCE) & (nominal <= TOLERANCE))
        self._lower(excess, rows, nominal, bound=rough_bounds)
        rise = excess - nominal
        near = rows[(excess[rows] > -_BELOW * rise[rows]) & (excess[rows] < _ABOVE * rise[rows])]
        self._lower(excess, near, -_BELOW * rise)
        return excess

    def _lower(
        self,
        excess: Reals,
        rows: Indices,
        floor: Reals,
        sector_error: float = SECTOR_ERROR,
        bound: Callable[[Phasors, LinearFunctions], Reals] = bound_functions,
    ) -> None:
        """Lower the excess of these rows to their second bound, in place and as far down as their floor."""
        # Neighbours are at their worst on the same faces.
        bus = self.expansion.response.box.problem.limits.node[rows]
        rows = rows[np.argsort(bus, kind="stable")]
        batch_size = max(_CELLS // max(self.expansion.D.shape), _LEAST_BATCH)
        for first in range(0, len(rows), batch_size):
            batch = rows[first : first + batch_size]
            phasors, majorants = self._majorants(batch, floor[batch], sector_error)
            above_floor = np.zeros(len(batch))
            np.maximum.at(above_floor, majorants.group, bound(phasors, majorants))
            excess[batch] = np.minimum(excess[batch], floor[batch] + above_floor)

    def _majorants(self, rows: Indices, floor: Reals, sector_error: float) -> tuple[Phasors, LinearFunctions]:
        """The linear majorants of each row less its floor. They only cover the points above that floor."""
        on_entries = take(self._rows.on_entries, rows)
        which = np.unique(on_entries.indices)
        if self.ties is not None:
            which = np.union1d(which, self.ties.phasors)
        own = LimitRows(on_entries[:, which], take(self._rows.on_t, rows), self._rows.constant[rows] - floor)
        phasors = Phasors.of(self.expansion, which)
        majorants = linear_majorants(
            phasors, own, self.interval.high[which], self.first_bound[rows] - floor, sector_error
        )
        return phasors, majorants if self.ties is None else self.ties.tie(phasors, majorants)


def limits_over(response: Response) -> RangeLimits | None:
    """The limits over the response's box, with any kinks. None unless every point is proved to have a solution."""
    if response.box.middle.is_smooth:
        expansion = expand(response)
        return None if expansion is None else RangeLimits(expansion)
    opening = open_kinks(response)
    if opening is None:
        return None
    limits = RangeLimits(opening.expansion)
    if not opening.departures.radius.any() or (limits.first_bound <= TOLERANCE).all():
        return limits
    ties = Ties.of(opening)
    for _ in range(_NARROWINGS):
        narrower = ties.narrowed()
        if narrower is None:
            break
        ties = narrower
    return RangeLimits(ties.opening.expansion, ties)
