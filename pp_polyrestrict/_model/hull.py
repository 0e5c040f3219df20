"""One problem with uncertain demand that stands for many cases of a series."""

from dataclasses import replace

import numpy as np

from .arrays import Complexes, Indices, Reals
from .demand import UncertainDemand
from .problem import Problem
from .series import Series


def alike_cases(series: Series) -> list[Indices]:
    """The cases in groups that have a `hull`: their voltage-dependent demand and their held voltages are the same."""
    varying = _unlike_rows(series)
    if not len(varying):
        return [np.arange(len(series))]
    groups: dict[bytes, list[int]] = {}
    for case, column in enumerate(varying.T):
        groups.setdefault(column.tobytes(), []).append(case)
    return [np.array(cases) for cases in groups.values()]


def hull(series: Series) -> Problem:
    """The problem whose range of demand holds that of every case, and whose limits are the tightest of any.

    So what is feasible in it is feasible in each case. The cases have to be alike.
    """
    if len(_unlike_rows(series)):
        raise ValueError("The cases of a hull may differ only in their constant power and their limits.")
    first = series.case(0)
    if len(series) == 1:
        return first
    low = high = _parts(series.demand.power)
    if series.uncertain is not None:
        centre = low + _parts(series.uncertain.centre)
        low = centre - _parts(series.uncertain.radius)
        high = centre + _parts(series.uncertain.radius)
    lowest = _whole(low.min(axis=2))
    highest = _whole(high.max(axis=2))
    by_case = None if series.uncertain is None else series.uncertain.voltage_radius
    voltage_radius = None if by_case is None else by_case.max(axis=1)
    return replace(
        first,
        demand=replace(first.demand, power=(lowest + highest) / 2),
        uncertain=UncertainDemand(np.zeros(len(lowest), complex), (highest - lowest) / 2, voltage_radius),
        limits=first.limits if series.bound is None else replace(first.limits, bound=series.bound.min(axis=1)),
    )


def _unlike_rows(series: Series) -> Complexes:
    """The rows, by cases, of whatever a hull cannot cover and is not the same in all cases."""
    arrays = [series.demand.current, series.demand.impedance]
    if series.held_v is not None:
        arrays.append(np.nan_to_num(series.held_v) + 0j)
    rows = [values[(values != values[:, :1]).any(axis=1)] for values in arrays if values.shape[1] > 1]
    return np.vstack([np.zeros((0, len(series)), complex), *rows])


def _parts(power: Complexes) -> Reals:
    return np.array([power.real, power.imag])


def _whole(parts: Reals) -> Complexes:
    return parts[0] + 1j * parts[1]
