"""Every case of a series with nothing connected: its proved solution, and the limits that the rules set from it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from ..._equations.series.forcing import FINE, ROUGH
from ..._equations.series.likeness import order_by_likeness
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE, LimitKind
from ..._model.rules import Rules
from .discs import Discs
from .groups import Disc, Groups
from .hulls import clear_by_hulls
from .rows import RowBounds, bounds_over, no_easing, prove_many, prove_singly, ratio_rows, worst_rows
from .trials import never_late

GROUP_SIZES = (16, 64, 256)  # cases. Each level has a quarter of the groups of the one below

_TIGHT = TOLERANCE / 10  # how near to a solution's own value a value must be proved, to set a limit


@dataclass(frozen=True, eq=False)
class Before:
    """The limit rows that are broken with nothing connected, before any rule eases them."""

    rows: Indices
    excess: Reals  # the worst of each
    case: Indices  # where that is
    count: Indices  # of the cases that break each


@dataclass(frozen=True, eq=False)
class Baseline:
    """Only `prove_baseline` makes one."""

    equations: SeriesEquations
    worst: Reals  # by case: a bound on its worst row, under the rules. inf where no solution is proved
    before: Before
    easing: Reals | None  # cases by rows, as `excess_at` takes it
    order: Indices  # of the cases. Each group is a run in it
    levels: tuple[Groups, ...]  # one for each of GROUP_SIZES, or none

    @property
    def is_broken(self) -> Mask:
        return ~(self.worst <= TOLERANCE)

    def easing_in(self, cases: Indices) -> Reals | None:
        """Rows by these cases."""
        return None if self.easing is None else self.easing[cases].T


class _Block(NamedTuple):
    bounds: RowBounds  # against the net's own limits
    shifts: Reals | None  # how far the rules move those
    groups: Groups | None


def prove_baseline(equations: SeriesEquations, rules: Rules, traits: Reals) -> Baseline:
    """Prove each case. Cases with like `traits` share a group."""
    limits = equations.problem.limits
    count = len(equations.series)
    has_groups = equations.response is not None and count > GROUP_SIZES[0]
    order = order_by_likeness(traits, GROUP_SIZES) if has_groups else np.arange(count)
    worst = np.full(count, np.inf)
    if rules.leave_kept_limits:
        worst = clear_by_hulls(equations, Trials.unconnected(np.arange(count)), no_easing, never_late).excess
    left = order[worst[order] == np.inf]
    easing = None if rules.are_plain else np.zeros((count, len(limits)))
    tally = _Tally(len(limits))
    smallest = []
    for block in equations.blocks(len(left), GROUP_SIZES[0]):
        cases = left[block]
        with np.errstate(invalid="ignore"):  # where no solution is proved
            bounds, shifts, groups = _prove_block(equations, rules, cases, has_groups)
            excess = bounds.excess if shifts is None else bounds.excess - shifts
        worst[cases] = worst_rows(excess, bounds.solved)
        if easing is not None and shifts is not None:
            easing[cases] = np.nan_to_num(shifts / limits.divisor(bounds.y)).T
        tally.add(cases, bounds)
        if groups is not None:
            smallest.append(groups)

    return Baseline(equations, worst, tally.before(), easing, order, _levels(smallest))


def _levels(smallest: list[Groups]) -> tuple[Groups, ...]:
    if not smallest:
        return ()
    levels = [Groups.join(smallest)]
    for smaller, larger in pairwise(GROUP_SIZES):
        levels.append(levels[-1].merge(larger // smaller))
    return tuple(levels)


def _prove_block(equations: SeriesEquations, rules: Rules, cases: Indices, has_groups: bool) -> _Block:
    """(B1) A value sets a limit only if it is proved to within _TIGHT, or comes from the proof of the single case."""
    trials = Trials.unconnected(cases)
    bounds, discs = prove_many(equations, trials, accuracy=ROUGH if rules.are_plain else FINE)
    shifts = _shifts(equations, rules, bounds)
    if shifts is None:
        doubted = bounds.undecided()
    else:
        is_loose = (bounds.excess - bounds.nominal > _TIGHT) & (shifts != 0)
        doubted = bounds.undecided(shifts) | is_loose.any(axis=0)
        if rules.no_worse:  # only the proof of the single case can bring these back
            bounds.solved[is_loose.any(axis=0)] = False
    if doubted.any():
        prove_singly(equations, trials, None, bounds, np.flatnonzero(doubted))
        shifts = _shifts(equations, rules, bounds)

    # (B2) A voltage that is not known to within the tolerance is no reference for a change.
    changes = equations.problem.limits.kind == LimitKind.VOLTAGE_CHANGE
    bounds.solved[:] &= (bounds.excess[changes] - bounds.nominal[changes] <= TOLERANCE).all(axis=0)
    if discs is None or not has_groups:
        return _Block(bounds, shifts, None)
    easing = None if shifts is None else shifts / equations.problem.limits.divisor(bounds.y)
    return _Block(bounds, shifts, single_cases(equations, cases, discs, easing).merge(GROUP_SIZES[0]))


def _shifts(equations: SeriesEquations, rules: Rules, bounds: RowBounds) -> Reals | None:
    if rules.are_plain:
        return None
    return rules.shifts(equations.problem.limits, bounds.y, bounds.excess)


def single_cases(equations: SeriesEquations, cases: Indices, discs: Discs, easing: Reals | None) -> Groups:
    """A group for each case. Its rows are bounded over its discs, as only those enclose the solution that is moved."""
    response = equations.response
    assert response is not None
    limits = equations.problem.limits
    injections = equations.injections(Trials.unconnected(cases))
    uncertain = equations.uncertain_radius(cases)
    return Groups(
        power=Disc.exact(injections.power) if uncertain is None else Disc(injections.power, np.abs(uncertain)),
        current=None if injections.current is None else Disc.exact(injections.current),
        impedance=None if injections.impedance is None else Disc.exact(injections.impedance),
        state=Disc(discs.state, discs.forcing_radius @ response.state.modulus),
        phasors=Disc(discs.phasors, discs.phasor_radius),
        excess=bounds_over(equations, cases, easing, discs).excess.T,
        easing=np.abs(easing.T) if easing is not None and len(ratio_rows(limits)) else None,
    )


class _Tally:
    """Adds up `Before`, a block at a time."""

    def __init__(self, rows: int) -> None:
        self._excess = np.full(rows, -np.inf)
        self._case = np.zeros(rows, int)
        self._count = np.zeros(rows, int)

    def add(self, cases: Indices, bounds: RowBounds) -> None:
        is_broken = (bounds.excess > TOLERANCE) & bounds.solved
        self._count += is_broken.sum(axis=1)
        rows = np.flatnonzero(is_broken.any(axis=1))
        excess = np.where(is_broken[rows], bounds.excess[rows], -np.inf)
        is_worse = excess.max(axis=1) > self._excess[rows]
        self._excess[rows[is_worse]] = excess.max(axis=1)[is_worse]
        self._case[rows[is_worse]] = cases[excess.argmax(axis=1)[is_worse]]

    def before(self) -> Before:
        rows = np.flatnonzero(self._count)
        return Before(rows, self._excess[rows], self._case[rows], self._count[rows])
