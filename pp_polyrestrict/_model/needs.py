"""Energy that a load has to draw within some time steps, as a coupling between the set-points of a horizon.

Energy is in per unit times the length of a time step, so what a need gets is the sum of its active powers.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Indices, Mask, Reals, Sparse, sparse, take
from .coupling import Block, Constraints, Coupling
from .limits import TOLERANCE
from .units import Units

_ROUNDING = 1e-2 * TOLERANCE  # what the sum over the time steps may be off by, as a share of the energy that moves


@dataclass(frozen=True, eq=False)
class Needs:
    """What each need wants, and the active powers that count towards it. No power counts towards two."""

    wanted: Reals  # by need
    need: Indices  # these three are by power
    step: Indices
    unit: Indices

    @classmethod
    def none(cls) -> "Needs":
        no_power = np.zeros(0, int)
        return cls(np.zeros(0), no_power, no_power, no_power)


@dataclass(frozen=True, eq=False)
class NeededEnergy(Coupling):
    """least <= delivered <= wanted, for each need."""

    needs: Needs
    units: Units  # of the whole horizon
    entries: Indices  # where the needs' powers lie in u
    least: Reals

    def __len__(self) -> int:
        return len(self.wanted)

    @property
    def wanted(self) -> Reals:
        return self.needs.wanted

    def at_least(self, least: Reals) -> "NeededEnergy":
        return replace(self, least=least)

    @cached_property
    def sums(self) -> Sparse:
        """The delivered energies, as rows on u."""
        return sparse([(self.needs.need, self.entries, 1.0)], (len(self), self.units.layout.size))

    def delivered(self, u: Reals) -> Reals:
        return self.sums @ u

    def has_any(self, of_entries: Mask) -> Mask:
        """Find the needs that have a power among these entries of u."""
        return self.sums @ of_entries > 0

    @cached_property
    def attainable(self) -> Reals:
        """What each need wants, or less if its load's own limits allow no more."""
        return np.minimum(self.wanted, self.delivered(self.units.upper))

    def slack(self, u: Reals) -> Reals:
        """How far rounding may take each energy beyond its limits."""
        return _ROUNDING * np.maximum(self.wanted, self.delivered(np.abs(u)))

    def holds(self, u: Reals) -> bool:
        delivered = self.delivered(u)
        excess = np.maximum(self.least - delivered, delivered - self.wanted)
        return bool((excess <= self.slack(u)).all())

    def falls_short(self, u: Reals) -> Mask:
        return self.wanted - self.delivered(u) > self.slack(u)

    def project(self, u: Reals) -> Reals:
        """Spread what each need lacks over its powers. Those at a limit stay there, unless the others cannot do it."""
        p = u[self.entries]
        is_inside = (p > self.units.lower[self.entries]) & (p < self.units.upper[self.entries])
        u = self._spread(u, is_inside)
        u = self._spread(u, np.ones(len(p), bool))
        return self.units.yielding_q(u, self.entries)

    def _spread(self, u: Reals, may_move: Mask) -> Reals:
        """Each power moves in proportion to its distance from the limit that it moves towards."""
        delivered = self.delivered(u)
        lacking = np.clip(delivered, self.least, self.wanted) - delivered
        lacking[np.abs(lacking) <= self.slack(u) / 2] = 0.0

        need = self.needs.need
        limit = np.where(lacking[need] > 0, self.units.upper[self.entries], self.units.lower[self.entries])
        distance = may_move * np.minimum(np.abs(limit - u[self.entries]), np.abs(lacking[need]))
        total = np.maximum(np.bincount(need, distance, len(self)), np.abs(lacking))
        share = np.divide(lacking, total, out=np.zeros(len(self)), where=total > 0)
        u = u.copy()
        u[self.entries] += share[need] * distance
        return u

    def linearised(self, u: Reals) -> Block:
        """Return the rows of those needs that have a power to choose."""
        delivered = self.delivered(u)
        has_choice = self.has_any(self.units.upper > self.units.lower)
        exact = np.flatnonzero(has_choice & (self.least >= self.wanted))
        ranged = np.flatnonzero(has_choice & (self.least < self.wanted))
        sums = take(self.sums, ranged)
        return Block(
            equal=[Constraints(setpoints=take(self.sums, exact), bound=(self.wanted - delivered)[exact])],
            at_most=[
                Constraints(setpoints=sums, bound=(self.wanted - delivered)[ranged]),
                Constraints(setpoints=-sums, bound=(delivered - self.least)[ranged]),
            ],
        )
