"""The rules by which the widths share what the limits allow."""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.arrays import Mask, Reals
from .filling import RESERVE, Allocation, fill, largest_sum


@dataclass(frozen=True, eq=False)
class ByRate:
    """The widths grow together, each at its rate.

    Those that lead back towards idle come last, as they use up the clearance that the origin keeps from its limits.
    """

    caps: Reals
    rates: Reals
    towards_idle: Mask

    def allocate(self, weights: Reals, bounds: Reals, widths: Reals, move_limit: float) -> Allocation:
        """No width grows by more than `move_limit` times itself. A move limit above 1 is none."""
        caps = self.caps
        last = self.towards_idle
        found = fill(weights, bounds, np.zeros(len(caps)), self.rates * ~last, caps)
        if last.any():
            start = found.widths * (1 - RESERVE * (found.widths < caps))
            second = fill(weights, bounds, start, np.where(last, self.rates, 0.0), caps)
            found = Allocation(second.widths, np.where(last, second.stopped_by, found.stopped_by))
        if move_limit > 1:
            return found
        return replace(found, widths=np.minimum(found.widths, (1 + move_limit) * widths))


@dataclass(frozen=True, eq=False)
class LargestSum:
    """The sum of the widths is as large as it can be."""

    caps: Reals
    rates: Reals  # they only say which widths are cut first, where a box has no proof at all

    def allocate(self, weights: Reals, bounds: Reals, widths: Reals, move_limit: float) -> Allocation:
        """Without a move limit, the linear program would jump from one vertex to another for ever."""
        most = self.caps
        if move_limit <= 1:
            mean = widths.sum() / max(np.count_nonzero(self.caps), 1)  # lets a width of 0 grow too
            most = np.minimum(widths + move_limit * (widths + mean), self.caps)
        return largest_sum(weights, bounds, self.caps, most)


Rule = ByRate | LargestSum


def with_cuts(rule: Rule, widths: Reals, cut_widths: Reals) -> Rule:
    """The rule, with each width that was cut capped where it was cut."""
    return replace(rule, caps=np.where(cut_widths < widths, cut_widths, rule.caps))
