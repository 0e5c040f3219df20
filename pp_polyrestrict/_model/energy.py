"""The energy in storage, as a coupling between the set-points of a horizon's time steps.

What a storage gains in a time step is concave in its net power, with a kink at zero. Where the direction of the power
is open, the block takes the convex hull of that curve, which lets a program waste energy by charging and discharging
at once. Where it does so, the direction is fixed. The gain is then linear, and exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Indices, Mask, Reals, Sparse, picking, scaled, sparse, take
from .coupling import Block, BlockStep, Constraints, Coupling, Variables
from .storage import Interval, Storage
from .units import Units

CHARGING = 1
DISCHARGING = -1
EITHER = 0

_SOLVER_ERROR = 1e-5  # relative, in a step of size 1. Less waste than this is none
_IDLE = 1e-6  # of its range. A smaller power has no direction


@dataclass(frozen=True, eq=False)
class StoredEnergy(Coupling):
    """Each storage's energy stays within its limits. Arrays are by time step and storage."""

    storage: Storage
    units: Units  # of the whole horizon
    entries: Indices  # where the storage's active powers lie in u
    direction: Indices | int = EITHER  # that the block allows. It has no bearing on `holds`

    @cached_property
    def power_range(self) -> Interval:
        """The storage's own limits on its power, and no more than would empty or fill it in one time step."""
        lower = self.units.lower[self.entries]
        upper = self.units.upper[self.entries]
        emptying = self.storage.power(-self.storage.capacity)
        filling = self.storage.power(self.storage.capacity)
        return Interval(np.clip(emptying, lower, upper), np.clip(filling, lower, upper))

    @cached_property
    def has_kink(self) -> Mask:
        """Where a storage has losses, and may take either direction."""
        lower, upper = self.power_range
        return (lower < 0) & (upper > 0) & (self.storage.efficiency < 1)

    def holds(self, u: Reals) -> bool:
        return self.storage.holds(u[self.entries])

    def project(self, u: Reals) -> Reals:
        u = u.copy()
        u[self.entries] = self.storage.clip(u[self.entries], self.viable_energy)
        return self.units.yielding_q(u, self.entries)

    @cached_property
    def viable_energy(self) -> Interval:
        return self.storage.viable(*self.power_range)

    @cached_property
    def _power_scale(self) -> Reals:
        largest = np.abs(self.power_range).max(axis=(0, 1))
        return np.where(largest > 0, largest, self.storage.capacity)

    def _flat(self, values: Reals | Indices | float) -> Reals:
        """Return a value for each time step and storage, in the order of the block's variables."""
        return np.broadcast_to(values, self.entries.shape).ravel()

    @cached_property
    def _stored_change(self) -> Sparse:
        """The change in what each time step stores, as rows on the changes in energy: de[t] - retention de[t - 1]."""
        every = np.arange(self.entries.size)
        later = every[len(self.storage) :]
        carried_over = (later, later - len(self.storage), -self._flat(self.storage.retention)[later])
        return sparse([(every, every, 1.0), carried_over], (len(every), len(every)))

    def linearised(self, u: Reals) -> Block:
        """Return the block whose variables are the changes in the energy at the end of each time step."""
        storage = self.storage
        energy = storage.energy(u[self.entries])
        changes = Variables(
            scale=self._flat(self._power_scale),
            lower=self._flat(storage.least - energy),
            upper=self._flat(storage.most - energy),
        )

        efficiency = self._flat(storage.efficiency)
        direction = self._flat(self.direction)
        lower = self._flat(self.power_range.lower)
        upper = self._flat(self.power_range.upper)
        has_kink = self.has_kink.ravel()
        is_open = has_kink & (direction == EITHER)

        # The hull is the triangle under the lines for charging and for discharging, and above the chord of the range.
        chord_slope = (upper * efficiency - lower / efficiency) / np.where(has_kink, upper - lower, 1.0)
        chord_intercept = upper * (efficiency - chord_slope)
        hull = [
            self._below_line(u, is_open, efficiency),
            self._below_line(u, is_open, 1 / efficiency),
            self._below_line(u, is_open, chord_slope, chord_intercept, side=-1.0),
        ]
        charges = np.where(has_kink, direction == CHARGING, lower >= 0)
        on_own_line = self._below_line(u, ~is_open, np.where(charges, efficiency, 1 / efficiency))

        is_fixed = has_kink & ~is_open
        fixed = self.entries.ravel()[is_fixed]
        sign = direction[is_fixed].astype(float)
        keeps_direction = Constraints(setpoints=picking(fixed, len(u), -sign), bound=sign * u[fixed])
        return Block(
            variables=changes,
            equal=[on_own_line],
            at_most=[*hull, keeps_direction],
            kinks=self.entries.ravel(),
        )

    def _below_line(
        self, u: Reals, where: Mask, slope: Reals, intercept: Reals | float = 0.0, side: float = 1.0
    ) -> Constraints:
        """Return the rows  stored <= slope p + intercept  after the step, or the opposite for a side of -1."""
        rows = np.flatnonzero(where)
        p = u[self.entries]
        distance = slope * p.ravel() + intercept - self.storage.stored(p).ravel()
        return Constraints(
            variables=scaled(take(self._stored_change, rows), np.full(len(rows), side)),
            setpoints=picking(self.entries.ravel()[rows], len(u), -side * slope[rows]),
            bound=side * distance[rows],
        )

    def tightened(self, step: BlockStep, *, for_good: bool) -> "StoredEnergy | None":
        """Fix the direction in each time step that wastes energy, or for good in all those of its storage."""
        storage = self.storage
        p = step.end[self.entries]
        true_change = storage.stored(p) - storage.stored(step.start[self.entries])
        modelled_change = (self._stored_change @ step.variables).reshape(p.shape)
        is_open = np.broadcast_to(self.direction == EITHER, p.shape)
        error = _SOLVER_ERROR * step.size

        # Waste does no harm unless the storage would overflow without it.
        overflows = (storage.energy(p) > storage.most + error * storage.capacity).any(axis=0)
        wastes = is_open & overflows & (true_change - modelled_change > error * self._power_scale)
        if not wastes.any():
            return None
        to_fix = is_open & wastes.any(axis=0) if for_good else wastes
        return replace(self, direction=np.where(to_fix, np.where(p >= 0, CHARGING, DISCHARGING), self.direction))

    def convex_around(self, u: Reals) -> "StoredEnergy":
        """Fix each direction as u has it."""
        return replace(self, direction=self.direction_at(u))

    def direction_at(self, u: Reals) -> Indices:
        p = u[self.entries]
        is_idle = np.abs(p) <= _IDLE * (self.power_range.upper - self.power_range.lower)
        return np.where(is_idle, EITHER, np.where(p > 0, CHARGING, DISCHARGING))
