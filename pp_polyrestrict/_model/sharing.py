"""The set-points of several cases as one u, in which a shared set-point appears once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Indices, Mask, Reals
from .islands import Islands
from .places import Places
from .setpoints import SetpointLayout
from .units import Units


@dataclass(frozen=True, eq=False)
class Sharing:
    """The cases have the same units, in the same order, unless they share none.

    Only a voltage that can be chosen is shared. One that is fixed belongs to its case, like a load.
    """

    cases: Sequence[Units]
    islands: Islands
    shared_units: Mask  # by unit of a case. Empty if none is shared
    shares_voltages: bool

    @cached_property
    def _units(self) -> Places:
        if not self.shared_units.any():
            return Places.end_to_end([len(units) for units in self.cases])
        return _number([self.shared_units] * len(self.cases), [len(units) for units in self.cases])

    @cached_property
    def _voltages(self) -> Places:
        counts = [units.layout.voltages for units in self.cases]
        if not self.shares_voltages:
            return Places.end_to_end(counts)
        return _number([(units.upper > units.lower)[units.layout.v] for units in self.cases], counts)

    @cached_property
    def layout(self) -> SetpointLayout:
        voltage_of_port = self._voltages.renumber([units.layout.voltage_of_port for units in self.cases])
        return SetpointLayout(self._units.size, self._voltages.size, self.islands.held.join([voltage_of_port]))

    @cached_property
    def entries(self) -> Places:
        """Where each case's u lies in that of the whole."""
        whole = self.layout
        entries = [
            units.layout.join(whole.p[self._units[k]], whole.q[self._units[k]], whole.v[self._voltages[k]])
            for k, units in enumerate(self.cases)
        ]
        return Places.of(entries, whole.size)

    @cached_property
    def acts(self) -> list[Mask]:
        """For each case, whether each entry of its u has any effect there. Those of a cut-off unit have none."""
        return [units.layout.join(units.sign != 0, units.sign != 0, True) for units in self.cases]

    @cached_property
    def units(self) -> Units:
        """A shared unit keeps its limits of every case that supplies it."""
        cases = self.cases
        sign = np.concatenate([units.sign for units in cases])
        first = _first_supplied(self._units.flat, sign != 0)
        tan_phi = np.concatenate([units.tan_phi for units in cases])
        if not np.array_equal(tan_phi[first][self._units.flat][sign != 0], tan_phi[sign != 0], equal_nan=True):
            raise ValueError("A shared unit needs the same power factor in every case.")

        acts = np.concatenate(self.acts)
        lower = -_least(self.entries, -np.concatenate([units.lower for units in cases]), acts)
        upper = _least(self.entries, np.concatenate([units.upper for units in cases]), acts)
        if (lower > upper).any():
            raise ValueError("The cases leave a shared set-point no common range.")
        return Units(
            node=self.islands.buses.renumber([units.node for units in cases])[first],
            sign=sign[first],
            demand=self.entries.side_by_side([units.demand for units in cases], self.islands.ports),
            lower=lower,
            upper=upper,
            tan_phi=tan_phi[first],
            rating=_least(self._units, np.concatenate([units.rating for units in cases]), sign != 0),
            shared_layout=self.layout,
        )


def _number(is_shared: Sequence[Mask], counts: Sequence[int]) -> Places:
    """Number the shared things first, in the order that each case has them, and then each case's own."""
    shared = int(is_shared[0].sum())
    if any(mask.sum() != shared or len(mask) != count for mask, count in zip(is_shared, counts, strict=True)):
        raise ValueError("The cases do not have the same set-points to share.")
    mask = np.concatenate(is_shared)
    flat = np.empty(len(mask), int)
    flat[mask] = np.tile(np.arange(shared), len(counts))
    flat[~mask] = shared + np.arange((~mask).sum())
    return Places(flat, np.array(counts), shared + int((~mask).sum()))


def _first_supplied(unit: Indices, is_supplied: Mask) -> Indices:
    """For each unit of the whole, the first of its copies that is supplied, or else its first."""
    order = np.lexsort((~is_supplied, unit))
    return order[np.unique(unit[order], return_index=True)[1]]


def _least(places: Places, values: Reals, counts: Mask) -> Reals:
    """For each entry of the whole, the least of its values that count, or the first if none does."""
    least = np.full(places.size, np.inf)
    np.minimum.at(least, places.flat[counts], values[counts])
    has_value = np.bincount(places.flat, counts, places.size) > 0
    return np.where(has_value, least, places.join([values]))
