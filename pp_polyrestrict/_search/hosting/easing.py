"""The limits of a net that already breaks some, when the rule is to make nothing worse."""

from dataclasses import replace

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE, LimitKind


def ease_broken_limits(base: Point, excess: Reals) -> Point:
    """The same point, with each limit that it breaks eased to its present value. `excess` is the proved one."""
    limits = base.problem.limits
    extra = np.where(excess > TOLERANCE, excess, 0.0)

    # A branch's limit has a row for each end and phase, and the worst of them is its present loading.
    loading = np.flatnonzero(limits.kind == LimitKind.LOADING)
    labels = np.rec.fromarrays([limits.case[loading], limits.et[loading], limits.element[loading]])
    _, branch = np.unique(labels, return_inverse=True)
    worst = np.zeros(len(loading))
    np.maximum.at(worst, branch, extra[loading])
    extra[loading] = worst[branch]
    return base.under(replace(base.problem, limits=limits.eased(extra, base.y)))
