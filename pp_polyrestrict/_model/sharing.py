"""The set-points of several cases as one u, in which a shared set-point appears once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from .arrays import Indices, Mask, Reals
from .islands import Islands
from .places import Places
from .q_curves import QCurves, joined_q_curves
from .setpoints import SetpointLayout
from .units import Units

_OTHER_SETPOINTS = "The cases do not have the same set-points to share."
_OTHER_CURVE = "A shared unit needs the same curve in every case."
# A range of voltage is read a hair inside its limits, so it can just miss a voltage that another case pins at one.
_ROUNDING = 1e-11


class SharingError(ValueError):
    """Two cases leave a set-point that they share no common value. `entry` is its place in the u of either."""

    def __init__(self, text: str, entry: int, cases: tuple[int, int]) -> None:
        super().__init__(text, entry, cases)
        self.entry = entry
        self.cases = cases


class NoCommonRange(SharingError):
    """The lower limit in the first of the cases lies above the upper limit in the second."""


class NoCommonPowerFactor(SharingError):
    """The entry is the Q of a unit that the two cases tie to its P in different ways."""


class NoCommonCurve(SharingError):
    """The entry is the Q of a unit that follows another curve of its P in each of the two cases."""


@dataclass(frozen=True, eq=False)
class Sharing:
    """The cases have the same layout of u, unless they share nothing.

    A case that cuts off a unit, or the port of a voltage, keeps their entries. Its limits on those do not count.
    """

    cases: Sequence[Units]
    islands: Islands
    shared_units: Mask  # by unit of a case. Empty if none is shared
    shared_voltages: Mask  # likewise. One that is not shared belongs to its case, like a load

    @cached_property
    def _units(self) -> Places:
        if not self.shared_units.any():
            return Places.end_to_end([len(units) for units in self.cases])
        return _number(self.shared_units, [len(units) for units in self.cases])

    @cached_property
    def voltages(self) -> Places:
        """Where each case's voltages lie among those of the whole."""
        counts = [units.layout.voltages for units in self.cases]
        if not self.shared_voltages.any():
            return Places.end_to_end(counts)
        return _number(self.shared_voltages, counts)

    @cached_property
    def layout(self) -> SetpointLayout:
        voltage_of_port = self.voltages.renumber([units.layout.voltage_of_port for units in self.cases])
        return SetpointLayout(
            units=self._units.size,
            voltages=self.voltages.size,
            voltage_of_port=self.islands.held.join([voltage_of_port]),
            voltage_of_regulator=self.voltages.renumber([units.layout.voltage_of_regulator for units in self.cases]),
        )

    @cached_property
    def entries(self) -> Places:
        """Where each case's u lies in that of the whole."""
        whole = self.layout
        entries = [
            units.layout.join(whole.p[self._units[k]], whole.q[self._units[k]], whole.v[self.voltages[k]])
            for k, units in enumerate(self.cases)
        ]
        return Places.of(entries, whole.size)

    @cached_property
    def acts(self) -> list[Mask]:
        """For each case, whether each entry of its u has any effect there."""
        return [units.acts for units in self.cases]

    @cached_property
    def units(self) -> Units:
        """A shared unit keeps its limits of every case that supplies it."""
        cases = self.cases
        sign = np.concatenate([units.sign for units in cases])
        first = _first_supplied(self._units.flat, sign != 0)
        tan_phi = np.concatenate([units.tan_phi for units in cases])
        q_curves = joined_q_curves([units.q_curves for units in cases], [self._units[k] for k in range(len(cases))])
        # A case whose range of P lies on a flat part of the curve has a fixed Q in its place.
        tan_phi[_has_curve(q_curves, self._units.size)[self._units.flat] & np.isnan(tan_phi)] = 0.0
        self._check_power_factors(tan_phi, first, sign != 0)

        acts = np.concatenate(self.acts)
        own_lower = np.concatenate([units.lower for units in cases])
        own_upper = np.concatenate([units.upper for units in cases])
        lower = -_least(self.entries, -own_lower, acts)
        upper = _least(self.entries, own_upper, acts)
        crossing = lower - upper
        if (crossing > _ROUNDING).any():
            copies = np.flatnonzero((self.entries.flat == crossing.argmax()) & acts)
            raise self._no_common_range(copies[own_lower[copies].argmax()], copies[own_upper[copies].argmin()])
        lower = np.minimum(lower, upper)
        whole = Units(
            node=self.islands.buses.renumber([units.node for units in cases])[first],
            sign=sign[first],
            demand=self.entries.side_by_side([units.demand for units in cases], self.islands.ports),
            lower=lower,
            upper=upper,
            tan_phi=tan_phi[first],
            rating=_least(self._units, np.concatenate([units.rating for units in cases]), sign != 0),
            shared_layout=self.layout,
            q_curves=q_curves,
        )
        if q_curves and self.shared_units.any():
            self._check_curves(whole)
        return whole

    def _check_curves(self, whole: Units) -> None:
        """A unit has one curve in the whole. Over the common range of P, that must give the Q of every case."""
        ranges = whole.without_curves()
        has_curve = _has_curve(whole.q_curves, len(whole))
        for case, units in enumerate(self.cases):
            places = self._units[case]
            q = whole.layout.q[places]
            is_below = ranges.lower[q] < units.lower[units.layout.q] - _ROUNDING
            is_above = ranges.upper[q] > units.upper[units.layout.q] + _ROUNDING
            differs = has_curve[places] & (units.sign != 0) & (is_below | is_above)
            for own, joined in product(units.q_curves, whole.q_curves):
                if own.curve.key != joined.curve.key:
                    p = whole.layout.p[joined.unit]
                    unlike = joined.unit[joined.differ_from(own.curve, whole.lower[p], whole.upper[p])]
                    differs[own.unit] |= np.isin(places[own.unit], unlike)
            if differs.any():
                unit = differs.argmax()
                first = next(k for k, other in enumerate(self.cases) if _has_curve(other.q_curves, len(other))[unit])
                raise NoCommonCurve(_OTHER_CURVE, int(units.layout.q[unit]), (first, case))

    def _check_power_factors(self, tan_phi: Reals, first: Indices, is_supplied: Mask) -> None:
        """The arguments are by unit of each case, end to end, but `first` is by unit of the whole."""
        first_copy = first[self._units.flat]
        is_same = (tan_phi == tan_phi[first_copy]) | (np.isnan(tan_phi) & np.isnan(tan_phi[first_copy]))
        differing = np.flatnonzero(is_supplied & ~is_same)
        if len(differing):
            copy = differing[0]
            layout = self.cases[0].layout
            cases = (int(self._units.case[first_copy[copy]]), int(self._units.case[copy]))
            entry = int(layout.q[copy % layout.units])
            raise NoCommonPowerFactor("A shared unit needs the same power factor in every case.", entry, cases)

    def _no_common_range(self, of_lower: int, of_upper: int) -> NoCommonRange:
        """The arguments are places among the entries of all cases, end to end."""
        cases = (int(self.entries.case[of_lower]), int(self.entries.case[of_upper]))
        entry = int(np.flatnonzero(self.entries[cases[0]] == self.entries.flat[of_lower])[0])
        return NoCommonRange("The cases leave a shared set-point no common range.", entry, cases)


def free_voltages(cases: Sequence[Units]) -> Mask:
    """The voltages that have a range in some case which holds them."""
    is_free = [((units.upper > units.lower) & units.acts)[units.layout.v] for units in cases]
    if not any(own.any() for own in is_free):
        return np.zeros(0, bool)
    if len({len(own) for own in is_free}) > 1:
        raise ValueError(_OTHER_SETPOINTS)
    return np.any(is_free, axis=0)


def _has_curve(q_curves: Sequence[QCurves], units: int) -> Mask:
    has_curve = np.zeros(units, bool)
    for curves in q_curves:
        has_curve[curves.unit] = True
    return has_curve


def _number(is_shared: Mask, counts: Sequence[int]) -> Places:
    """Number the shared things first, in the order that each case has them, and then each case's own."""
    if any(count != len(is_shared) for count in counts):
        raise ValueError(_OTHER_SETPOINTS)
    shared = int(is_shared.sum())
    mask = np.tile(is_shared, len(counts))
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
