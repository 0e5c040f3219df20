"""Many time steps as one problem: a stack of cases that share no set-point, tied by the energy in storage.

So one power flow and one program serve all the time steps, with whatever phases and uncertain demand they have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from .arrays import Indices, Reals
from .energy import StoredEnergy
from .problem import Problem
from .stack import Stack, stack
from .storage import Interval, Storage


@dataclass(frozen=True, eq=False)
class Horizon:
    """The time steps have the same network and the same units."""

    steps: Sequence[Problem]
    storage: Storage

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def _uncoupled(self) -> Stack:
        return stack(self.steps, shared=False)

    @cached_property
    def energy(self) -> StoredEnergy:
        return StoredEnergy(self.storage, self._uncoupled.sharing.units, self.storage_entries)

    @cached_property
    def stack(self) -> Stack:
        return self._uncoupled.coupled(self.energy)

    @property
    def problem(self) -> Problem:
        """The problem of the whole. Its cost is the sum of the time steps' costs."""
        return self.stack.problem

    @cached_property
    def y_entries(self) -> Indices:
        """Where each time step's y lies in that of the whole, as time steps by entries."""
        return self.stack.y_entries.table

    @cached_property
    def u_entries(self) -> Indices:
        """Likewise for u."""
        return self._uncoupled.u_entries.table

    @cached_property
    def storage_entries(self) -> Indices:
        """Where the storage's active powers lie in u."""
        return self.u_entries[:, self.steps[0].units.layout.p[self.storage.unit]]

    @property
    def power_range(self) -> Interval:
        return self.energy.power_range

    def joined(self, setpoints: Sequence[Reals]) -> Reals:
        """Return the u of the whole, from that of each time step."""
        return self._uncoupled.u_entries.join(setpoints)

    def project(self, u: Reals) -> Reals:
        """Move u inside the units' own limits, those on the energy included."""
        return self.problem.project(u)

    def keeps_energy(self, u: Reals) -> bool:
        return self.energy.holds(u)
