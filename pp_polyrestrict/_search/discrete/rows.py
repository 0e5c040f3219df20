"""Which limit rows go into the program that proposes positions."""

import numpy as np

from ..._model.arrays import Array
from ..program.working_set import limit_groups
from .effects import Effects

_REACHED = 0.3  # an entry reaches the rows that it moves by this share of the most that it moves any of their kind


class WatchedRows:
    """Rows of one kind, in one part of the reduced network and behind one tap, move alike. The worst stands for all."""

    def __init__(self, effects: Effects, room: Array) -> None:
        problem, limits = effects.point.problem, effects.point.problem.limits
        down, up = (limits.C @ change for change in effects.changes)
        self.bends = np.where(effects.known.all(axis=0), (down + up) / 2, 0.0)  # the rise per squared step
        self.watched, zone = np.zeros(len(limits), bool), np.zeros(len(limits), int)
        for kind in np.unique(limits.family):
            own = np.flatnonzero(limits.family == kind)
            size = np.abs(up[own] - down[own])
            reached = size > _REACHED * size.max(axis=0)
            zone[own] = np.where(reached, reached.sum(axis=0), np.inf).argmin(axis=1)
            # To begin with, the row that each entry would break first.
            self.watched[own[np.where(reached, room[own, None] / (size + 1e-12), np.inf).argmin(axis=0)]] = True
        self.group = limit_groups(problem, zone)
