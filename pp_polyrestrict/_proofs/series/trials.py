"""The worst limit row of each of any number of trials."""

from collections.abc import Callable

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from .hulls import clear_by_hulls
from .rows import Easing, WorstRows, no_easing, prove_trials, worst_rows


def never_late() -> bool:
    return False


def prove_worst_rows(
    equations: SeriesEquations,
    trials: Trials,
    easing_in: Easing = no_easing,
    is_late: Callable[[], bool] = never_late,
) -> WorstRows:
    """Hulls clear what they can, and the rest is proved in blocks. Once `is_late` says so, what is left is unknown."""
    worst = clear_by_hulls(equations, trials, easing_in, is_late)
    left = np.flatnonzero(worst.excess == np.inf)
    for block in equations.blocks(len(left)):
        if is_late():
            break
        own = left[block]
        bounds = prove_trials(equations, trials[own], easing_in(trials.case[own]))
        worst.excess[own] = worst_rows(bounds.excess, bounds.solved)
        if len(bounds.excess):
            worst.row[own] = np.where(bounds.solved, bounds.excess.argmax(axis=0), -1)
    return worst
