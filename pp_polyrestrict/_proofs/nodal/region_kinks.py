"""The kinks in a polytope. Each departure is one more uncertain input, and each argument is kept within a *domain*.

A wide domain needs wide departures, which take from the limits' slack, and a narrow one ends the polytope itself. The
inequality (K7) is in docs/method-kinks.md.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Reals
from ..._model.curve import Interval
from ..polytopes.expansion import Conditions, Majorants, Role
from .kinks import Kinks
from .region_limits import Enclosure

# These only steer the choice of a domain. Any is valid.
TRIAL_DEPARTURE = 1e-9  # it gives the slopes by the departures, and moves no probe
_SIZE_SPARE = 0.2  # keeps the anchor off the edge of a size's range
_INFLATION = 1.02
_ROUNDS = 40  # of the departures' effect on the arguments
_EXTENSIONS = np.geomspace(1.1, 300.0, 14)  # of each side of a domain, which is free as far as no departure grows
_TINY = 1e-12  # keeps a domain wider than rounding


class Domain(NamedTuple):
    """How far each kink's argument and the size of its curve may change from the anchor's."""

    arguments: Interval
    sizes: Interval


@dataclass(frozen=True, eq=False)
class RegionKinks:
    """The kinks of the tangents at an anchor."""

    kinks: Kinks
    setpoints: Reals  # the change in u for each input but the departures

    @cached_property
    def _sizes(self) -> Reals:
        """The change in each curve's size for each of those inputs."""
        return self.kinks.on_setpoints @ self.setpoints

    def departures(self, domain: Domain) -> Interval:
        """(K7) The range of each departure within the domain."""
        kinks = self.kinks
        arguments = Interval(kinks.at_anchor + domain.arguments.low, kinks.at_anchor + domain.arguments.high)
        return kinks.graphs(arguments, kinks.size[:, None] + np.column_stack(domain.sizes)).range

    def conditions(self, domain: Domain, arguments: Enclosure) -> Conditions:
        """(K7) The rows that keep the domain, for this change in the arguments, of which the real part counts."""
        moving = np.flatnonzero(self._sizes.any(axis=1))
        sizes = np.pad(self._sizes[moving], ((0, 0), (0, arguments.slope.shape[1] - self._sizes.shape[1])))
        change = np.append(arguments.constant.real, np.zeros(len(moving)))
        slope = np.vstack([arguments.slope.real, sizes])
        gain = np.pad(arguments.gain, ((0, len(moving)), (0, 0)))
        low, high = np.hstack([domain.arguments, domain.sizes.at(moving)])
        role = np.full(len(change), Role.DOMAIN)
        rows = [Majorants(change - high, slope, gain, role), Majorants(low - change, -slope, gain, role)]
        return Conditions(Majorants.joined(rows))

    def domain(self, trial: Enclosure, probes: Reals, second_order: Reals) -> Domain:
        """A domain that holds these changes in the free set-points, for all uncertain inputs.

        `trial` has the arguments, with an input of `TRIAL_DEPARTURE` for each kink.
        """

        def at_probes(slope: Reals) -> Interval:
            values = slope[:, : len(probes)] @ probes
            return Interval(values.min(axis=1, initial=0.0), values.max(axis=1, initial=0.0))

        inputs = self.setpoints.shape[1]
        slope = trial.slope.real
        uncertain = np.abs(slope[:, len(probes) : inputs]).sum(axis=1) + np.abs(trial.constant) + _TINY
        sizes = at_probes(self._sizes)
        direct = Domain(at_probes(slope).widened(uncertain + second_order), sizes.widened(_SIZE_SPARE * sizes.radius))
        return self._extended(self._closed(direct, slope[:, inputs:] / TRIAL_DEPARTURE))

    def _closed(self, direct: Domain, by_departures: Reals) -> Domain:
        """A domain that also holds what its own departures add to the arguments."""
        domain = direct
        for _ in range(_ROUNDS):
            added = self.departures(domain).image(by_departures)
            needed = Interval(direct.arguments.low + added.low, direct.arguments.high + added.high)
            if domain.arguments.holds(needed):
                break
            domain = domain._replace(arguments=Interval(_INFLATION * needed.low, _INFLATION * needed.high))
        return domain

    def _extended(self, domain: Domain) -> Domain:
        """The domain, with each end of an argument moved out as far as the same departures cover it."""
        allowed = self.departures(domain)
        ends = list(domain.arguments)
        for side, factor in product(range(2), _EXTENSIONS):
            trial = ends.copy()
            trial[side] = factor * domain.arguments[side]
            needed = self.departures(domain._replace(arguments=Interval(*trial)))
            is_covered = (allowed.low <= needed.low) & (needed.high <= allowed.high)
            ends[side] = np.where(is_covered, trial[side], ends[side])
        return domain._replace(arguments=Interval(*ends))
