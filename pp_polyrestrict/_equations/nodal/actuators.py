"""What holds each voltage, and how far it can go.

The *actuator* a of a held voltage is the reactive power of a gen or the tap of a regulator. With the squared voltage v
and its target w, it is at rest where

    a = clip(a - k (v - w), least, most),

for any k that has the sign of the actuator's effect on v. So either v = w, or a is at the end that brings v nearest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Mask, Reals
from ..._model.curve import Interval
from ..._model.problem import Problem

_ROUNDING = 1e-12  # an actuator or a voltage that is this near to a change of mode may stay in either


class Mode(NamedTuple):
    """For each held voltage, the smooth equation that stands for its rest."""

    is_fixed: Mask  # whether that equation is on the actuator. Else it is on the squared voltage
    asked: Reals  # the value of the one or the other


@dataclass(frozen=True, eq=False)
class Actuators:
    """Those of the slacks, the gens and then the regulators. A slack's has no ends."""

    least: Reals
    most: Reals
    sign: Reals  # of its effect on its voltage

    @staticmethod
    def of(problem: Problem) -> "Actuators":
        regulators = problem.network.regulators
        held = len(problem.network.held)
        reactive = problem.reactive_range or Interval.unlimited(held)
        return Actuators(
            least=np.append(reactive.low, 1 / regulators.most - 1),
            most=np.append(reactive.high, 1 / regulators.least - 1),
            sign=np.append(np.ones(held), np.where(regulators.raises, -1.0, 1.0)),
        )

    @cached_property
    def has_end(self) -> Mask:
        return np.isfinite(self.least) | np.isfinite(self.most)

    def clip(self, values: Reals) -> Reals:
        """Several cases may stand in columns."""
        return np.clip(values.T, self.least, self.most).T

    def mode_at(self, values: Reals, targets: Reals) -> Mode:
        """Each actuator that has reached an end is fixed there, and each other holds its target."""
        at_least = values <= self.least + _ROUNDING
        at_most = values >= self.most - _ROUNDING
        return Mode(at_least | at_most, np.where(at_least, self.least, np.where(at_most, self.most, targets)))

    def end_towards(self, error: Reals) -> Reals:
        """The end to which each is driven by a voltage so far above its target."""
        return np.where(self.sign * error > 0, self.least, self.most)

    def is_restless(self, mode: Mode, values: Reals, error: Reals) -> Mask:
        """Which of them pass an end, or are driven away from the end that they are fixed at."""
        passes = np.abs(values - self.clip(values)) > _ROUNDING
        leaves = (np.abs(error) > _ROUNDING) & (self.end_towards(error) != mode.asked)
        return np.where(mode.is_fixed, leaves, passes)
