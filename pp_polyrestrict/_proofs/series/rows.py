"""Proved bounds on the limit rows of a block of trials: by the discs, and where those do not decide, one by one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from ..._equations.series.forcing import FINE, ROUGH, solve_forcing
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE, LimitKind, Limits
from ..._model.series import Series, columns
from ..point import prove_point
from .discs import Discs, enclose

_CLEAR = TOLERANCE / 2  # a bound up to this needs no second look, even by a search that keeps half the tolerance back
_HOPELESS = 2 * TOLERANCE  # a row that the power flow itself puts this far out is not worth a better proof

Easing = Callable[[Indices], Reals | None]  # gives that of `excess_at` for some cases


def no_easing(_: Indices) -> None:
    return None


class WorstRows(NamedTuple):
    """By trial."""

    excess: Reals  # a proved bound on its worst row. inf where no solution is proved
    row: Indices  # -1 where there is none

    @staticmethod
    def unknown(count: int) -> "WorstRows":
        return WorstRows(np.full(count, np.inf), np.full(count, -1))


@dataclass(frozen=True, eq=False)
class RowBounds:
    """Arrays have a column for each trial."""

    solved: Mask  # whether a solution is proved to exist
    y: Reals
    nominal: Reals  # each row less its bound, at y
    excess: Reals  # a proved bound on that. inf where no solution is proved

    @staticmethod
    def unknown(equations: SeriesEquations, count: int) -> "RowBounds":
        problem = equations.problem
        y = np.full((problem.quantities.size, count), np.nan)
        shape = (len(problem.limits), count)
        return RowBounds(np.zeros(count, bool), y, np.full(shape, np.nan), np.full(shape, np.inf))

    def undecided(self, shifts: Reals | float = 0.0) -> Mask:
        """The trials that are neither proved to keep their limits, moved by `shifts`, nor seen to break one."""
        is_clear = (self.excess <= shifts + _CLEAR).all(axis=0)
        is_hopeless = (self.nominal > shifts + _HOPELESS).any(axis=0)
        return ~(self.solved & (is_clear | is_hopeless))

    def put(self, which: Indices, other: "RowBounds") -> None:
        """Replace these columns."""
        self.solved[which] = other.solved
        self.y[:, which] = other.y
        self.nominal[:, which] = other.nominal
        self.excess[:, which] = other.excess


def worst_rows(excess: Reals, solved: Mask) -> Reals:
    """The highest excess in each column, or inf where no solution is proved. There may be no rows."""
    return np.where(solved, excess.max(axis=0, initial=-np.inf), np.inf)


def prove_trials(equations: SeriesEquations, trials: Trials, easing: Reals | None = None) -> RowBounds:
    """The bounds for one block of trials. `easing` is that of `excess_at`."""
    bounds, _ = prove_many(equations, trials, easing)
    prove_singly(equations, trials, easing, bounds, np.flatnonzero(bounds.undecided()))
    return bounds


def prove_many(
    equations: SeriesEquations, trials: Trials, easing: Reals | None = None, accuracy: float = ROUGH
) -> tuple[RowBounds, Discs | None]:
    """The bounds that discs give, and the discs of the series' own anchor. Trials too far from it get a nearer one."""
    bounds, discs = _prove_by_discs(equations, trials, easing, accuracy)
    for which, nearer, own in equations.nearer_anchors(trials, ~bounds.solved):
        bounds.put(which, _prove_by_discs(nearer, own, None if easing is None else easing[:, which], accuracy)[0])
    return bounds, discs


def _prove_by_discs(
    equations: SeriesEquations, trials: Trials, easing: Reals | None, accuracy: float
) -> tuple[RowBounds, Discs | None]:
    """If rough power flows leave a row in doubt, fine ones follow."""
    response = equations.response
    if response is None:
        return RowBounds.unknown(equations, len(trials)), None
    injections = equations.injections(trials)
    uncertain = equations.uncertain_radius(trials.case)
    forcing = solve_forcing(response, injections, accuracy)
    discs = enclose(response, injections, forcing, uncertain)
    bounds = bounds_over(equations, trials.case, easing, discs)
    if accuracy > FINE and _may_turn(bounds, discs.found):
        discs = enclose(response, injections, solve_forcing(response, injections, FINE, forcing), uncertain)
        bounds = bounds_over(equations, trials.case, easing, discs)
    return bounds, discs


def _may_turn(bounds: RowBounds, found: Mask) -> bool:
    """Whether a trial is neither proved to keep its limits, nor proved to break one."""
    is_clear = (bounds.excess <= _CLEAR).all(axis=0)
    doubted = found & ~is_clear
    lowest = 2 * bounds.nominal[:, doubted] - bounds.excess[:, doubted]
    return not (lowest > _HOPELESS).any(axis=0).all()


def bounds_over(equations: SeriesEquations, cases: Indices, easing: Reals | None, discs: Discs) -> RowBounds:
    """(S7) A row lies within |C| times the radius of y of its value at the centre."""
    limits = equations.problem.limits
    y = equations.quantities(discs.measured, cases)
    y_radius = equations.quantities(discs.measured_radius)
    nominal = excess_at(equations.series, cases, y, easing)
    excess = nominal + limits.abs_C @ y_radius
    if easing is not None:
        excess[ratio_rows(limits)] += easing_radius(limits, easing, y_radius)
    excess[:, ~discs.found] = np.inf
    return RowBounds(discs.found.copy(), y, nominal, excess)


def prove_singly(
    equations: SeriesEquations, trials: Trials, easing: Reals | None, bounds: RowBounds, which: Indices
) -> None:
    """Give these trials the proof of a single point, and put its bounds in the place of the ones that they have."""
    for k in which:
        point = equations.point_of(trials[k : k + 1])
        if point is None:
            continue
        if easing is not None:
            limits = point.problem.limits
            eased = limits.eased(easing[:, k] * limits.divisor(point.y), point.y)
            point = point.under(replace(point.problem, limits=eased))
        excess = prove_point(point)
        if excess is not None:
            own = RowBounds(np.array([True]), point.y[:, None], point.values[:, None], excess[:, None])
            bounds.put(np.array([k]), own)


def excess_at(series: Series, cases: Indices, y: Reals, easing: Reals | None = None) -> Reals:
    """Each row less its bound in each of these cases.

    `easing`, as rows by cases, raises the bounds. On a ratio it is multiplied by the denominator, as the row itself is.
    """
    limits = series.problem.limits
    excess = limits.C @ y
    excess -= limits.bound[:, None] if series.bound is None else columns(series.bound, cases)
    if easing is not None:
        excess -= easing * limits.divisor(y) if len(ratio_rows(limits)) else easing
    return excess


def ratio_rows(limits: Limits) -> Indices:
    return np.flatnonzero(limits.kind == LimitKind.UNBALANCE)


def easing_radius(limits: Limits, easing: Reals, y_radius: Reals) -> Reals:
    """(S7) The easing of each ratio moves with its denominator."""
    ratios = ratio_rows(limits)
    if not len(ratios):
        return easing[ratios]
    return np.abs(easing[ratios]) * limits.divisor(y_radius)[ratios]
