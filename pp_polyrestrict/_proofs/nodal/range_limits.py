"""The limits over an expansion. A row may be anything that is linear in y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Indices, Reals, take
from ..._model.limits import TOLERANCE
from .box import row_sums
from .expansion import Expansion
from .faces import bound_functions
from .functions import Phasors
from .interval import Interval, highest_value
from .majorants import LimitRows, linear_majorants

_CELLS = 30_000  # rows times ports or directions in one batch. A row has up to about a hundred sectors
_LEAST_BATCH = 16  # so that the rows of one branch still share their faces on a large net


@dataclass(frozen=True, eq=False)
class RangeLimits:
    """Two bounds on each limit row less its own bound. The expansion must follow every measured entry in a row."""

    expansion: Expansion

    @cached_property
    def _rows(self) -> LimitRows:
        response = self.expansion.response
        box = response.box
        limits = box.problem.limits
        on_setpoints = box.problem.limits_on_setpoints
        return LimitRows(
            on_entries=limits.C[:, response.entries],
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
        return self._refined(np.zeros(len(self.first_bound)))

    def sharp_excess(self) -> Reals:
        """Likewise, but the second bound goes on below 0, so that it tells how far a row is from its bound.

        A row that is broken at the middle keeps its first bound.
        """
        response = self.expansion.response
        y = np.where(response.squared, np.abs(response.middle) ** 2, response.middle.real)
        at_middle = self._rows.on_entries @ y + self._rows.constant
        return self._refined(np.where(at_middle <= TOLERANCE, at_middle, np.inf))

    def _refined(self, floor: Reals) -> Reals:
        """The rows that the first bound does not clear get the second, as far down as their floor."""
        excess = self.first_bound.copy()
        rows = np.flatnonzero(excess > np.maximum(floor, 0.0) + TOLERANCE)
        # Neighbours are at their worst on the same faces.
        bus = self.expansion.response.box.problem.limits.node[rows]
        rows = rows[np.argsort(bus, kind="stable")]
        batch_size = max(_CELLS // max(self.expansion.D.shape), _LEAST_BATCH)
        for first in range(0, len(rows), batch_size):
            batch = rows[first : first + batch_size]
            excess[batch] = np.minimum(excess[batch], floor[batch] + self._second_bound(batch, floor[batch]))
        return excess

    def _second_bound(self, rows: Indices, floor: Reals) -> Reals:
        """How far each row can lie above its floor, by its linear majorants. They only cover the points above it."""
        on_entries = take(self._rows.on_entries, rows)
        which = np.unique(on_entries.indices)
        own = LimitRows(on_entries[:, which], take(self._rows.on_t, rows), self._rows.constant[rows] - floor)
        phasors = Phasors.of(self.expansion, which)
        majorants = linear_majorants(phasors, own, self.interval.high[which], self.first_bound[rows] - floor)
        excess = np.zeros(len(rows))
        np.maximum.at(excess, majorants.group, bound_functions(phasors, majorants))
        return excess
