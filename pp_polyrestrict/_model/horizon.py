"""Many time steps as one problem, on a network that has a separate copy of itself for each step.

So one power flow, one proof and one program serve all the steps, whichever the equations are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .problem import Problem
from .stack import Stack, stack
from .storage import Storage


@dataclass(frozen=True, eq=False)
class Horizon:
    """The steps share one balanced network. Only the energy in storage joins them."""

    steps: Sequence[Problem]
    storage: Storage

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def stack(self) -> Stack:
        return stack(self.steps, shared=False)

    @cached_property
    def y_entries(self) -> Array:
        """Where each step's y lies in that of the whole, as steps by entries."""
        return self.stack.y_entries.table

    @cached_property
    def u_entries(self) -> Array:
        return self.stack.u_entries.table

    @cached_property
    def storage_entries(self) -> Array:
        """Where the storage's active powers lie in u."""
        return self.u_entries[:, self.storage.unit]

    @cached_property
    def row_step(self) -> Array:
        """The step of each limit row."""
        return np.repeat(np.arange(len(self)), [len(step.limits) for step in self.steps])

    def joined(self, setpoints: Sequence[Array]) -> Array:
        """The u of the whole, from that of each step."""
        u = np.empty(self.u_entries.size)
        u[self.u_entries] = setpoints
        return u

    @cached_property
    def problem(self) -> Problem:
        """Its cost is the sum of the steps' costs. It knows nothing of the energy."""
        return self.stack.problem

    @cached_property
    def power_range(self) -> tuple[Array, Array]:
        """The storage's own limits on its power, and no more than would empty or fill it in one step."""
        units, storage = self.problem.units, self.storage
        lower, upper = units.lower[self.storage_entries], units.upper[self.storage_entries]
        return np.clip(storage.power(-storage.most), lower, upper), np.clip(storage.power(storage.most), lower, upper)

    @cached_property
    def _viable(self) -> tuple[Array, Array]:
        return self.storage.viable(*self.power_range)

    def project(self, u: Array) -> Array:
        """Move u inside the units' own limits, those on the energy included."""
        units, entries = self.problem.units, self.storage_entries
        u = units.project(u)
        u[entries] = p = self.storage.limited(u[entries], *self._viable)
        # At its rating a storage has to give way in Q, as its P is now settled.
        most_q = np.sqrt(np.maximum(units.rating[entries] ** 2 - p**2, 0.0))
        u[len(units) + entries] = np.clip(u[len(units) + entries], -most_q, most_q)
        return units.project(u)

    def keeps_energy(self, u: Array) -> bool:
        return self.storage.holds(u[self.storage_entries])
