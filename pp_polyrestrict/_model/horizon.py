"""Many time steps as one problem: a stack of cases that share no set-point, tied by energy and a peak.

So one power flow and one program serve all the time steps, with whatever phases and uncertain demand they have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Indices, Reals, Sparse, sparse, stacked
from .cost import Cost
from .energy import StoredEnergy
from .needs import NeededEnergy, Needs
from .problem import Problem
from .stack import Stack, stack
from .storage import Interval, Storage


@dataclass(frozen=True, eq=False)
class Peak:
    """A price on the highest import of all time steps. A horizon that only exports pays nothing."""

    imported: Sparse  # one row, on the y of a time step
    price: float


@dataclass(frozen=True, eq=False)
class Horizon:
    """The time steps have the same network and the same units."""

    steps: Sequence[Problem]
    storage: Storage
    needs: Needs = field(default_factory=Needs.none)
    peak: Peak | None = None

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def _uncoupled(self) -> Stack:
        return stack(self.steps, shared=False)

    @cached_property
    def energy(self) -> StoredEnergy:
        return StoredEnergy(self.storage, self._uncoupled.sharing.units, self.storage_entries)

    @cached_property
    def needed(self) -> NeededEnergy:
        """No need gets more than it wants. Any may get less, as in a shortage."""
        needs = self.needs
        entries = self.u_entries[needs.step, self.steps[0].units.layout.p[needs.unit]]
        return NeededEnergy(needs, self._uncoupled.sharing.units, entries, np.zeros(len(needs.wanted)))

    @cached_property
    def stack(self) -> Stack:
        stored = self._uncoupled.coupled(self.energy)
        return stored.coupled(self.needed) if len(self.needed) else stored

    def stack_promising(self, least: Reals) -> Stack:
        """The same stack, in which each need gets at least this energy."""
        return self.stack.coupled(self.needed.at_least(least)) if least.any() else self.stack

    @cached_property
    def problem(self) -> Problem:
        """The problem of the whole. Its cost is the sum of the time steps' costs, and that of the peak."""
        problem = self.stack.problem
        if self.peak is None:
            return problem
        size = problem.quantities.size
        imports = self.stack.y_entries.side_by_side([self.peak.imported] * len(self))
        no_import = sparse([], (1, size))
        return replace(problem, cost=problem.cost + Cost.largest(stacked([imports, no_import], size), self.peak.price))

    def promising(self, least: Reals) -> Problem:
        """The same problem, in which each need gets at least this energy."""
        return replace(self.problem, couplings=(self.energy, self.needed.at_least(least)))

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
