"""Prove connections in every case: by groups from the largest down, and each case that is left on its own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._equations.series.equations import Trials
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from .baseline import GROUP_SIZES, Baseline
from .groups import Disc, Groups, in_runs, worst_with
from .trials import never_late, prove_worst_rows

_LEAST_MEMBERS = 2  # a group with fewer cases left to prove saves nothing


class Breaches(NamedTuple):
    """The trials that are not proved to keep their limits."""

    trials: Trials
    excess: Reals  # of the worst row of each. inf where no solution is proved


@dataclass(frozen=True, eq=False)
class Screen:
    """It remembers the last power that it has proved for each connection in each case, and proves none twice."""

    baseline: Baseline
    _proved: dict[int, Reals] = field(default_factory=dict, init=False)

    def breaches(self, connections: Indices, powers: Reals, is_late: Callable[[], bool] = never_late) -> Breaches:
        """Those of each connection on its own, at finite powers that are given as connections by cases.

        A power of 0 is for the baseline to prove. Once `is_late` says so, every trial that is left is a breach.
        """
        is_open = self._left_by_groups(connections, powers, self.is_open(connections, powers))
        place, case = np.nonzero(is_open)
        trials = Trials(case, connections[place], powers[place, case])
        worst = prove_worst_rows(self.baseline.equations, trials, self.baseline.easing_in, is_late).excess
        fails = ~(worst <= TOLERANCE)
        proved = powers.copy()
        proved[place[fails], case[fails]] = 0.0
        self._proved.update(zip(connections.tolist(), proved, strict=True))
        return Breaches(trials[fails], worst[fails])

    def is_open(self, connections: Indices, powers: Reals) -> Mask:
        """Whether each of these powers has yet to be proved."""
        is_open = powers != 0
        for place, connection in enumerate(connections.tolist()):
            is_open[place] &= powers[place] != self._proved.get(connection, 0.0)
        return is_open

    def _left_by_groups(self, connections: Indices, powers: Reals, is_open: Mask) -> Mask:
        """Those of the open cases that no group clears."""
        baseline = self.baseline
        if not baseline.levels:
            return is_open
        order = baseline.order
        powers = powers.T[order]
        left = is_open.T[order]
        for size, groups in reversed(list(zip(GROUP_SIZES, baseline.levels, strict=True))):
            members = in_runs(left, size)
            group, place = np.nonzero(members.sum(axis=1) >= _LEAST_MEMBERS)
            own = in_runs(powers, size)[group, :, place]
            least = np.where(members[group, :, place], own, np.inf).min(axis=1)
            most = np.where(members[group, :, place], own, -np.inf).max(axis=1)
            is_clear = np.zeros((len(groups), len(connections)), bool)
            is_clear[group, place] = self._clears(groups, group, connections[place], least, most)
            left &= ~np.repeat(is_clear, size, axis=0)[: len(left)]
        return left[np.argsort(order)].T

    def _clears(self, groups: Groups, group: Indices, connection: Indices, least: Reals, most: Reals) -> Mask:
        """Whether each connection is proved in all of its group, at every power from `least` to `most`."""
        equations = self.baseline.equations
        clears = np.empty(len(group), bool)
        middle = (least + most)[:, None] / 2
        half_width = (most - least)[:, None] / 2
        for block in equations.blocks(len(group)):
            per_unit = equations.fed_by_connections[connection[block]]
            fed = Disc(per_unit * middle[block], np.abs(per_unit) * half_width[block])
            clears[block] = worst_with(equations, groups.take(group[block]), fed) <= TOLERANCE
        return clears
