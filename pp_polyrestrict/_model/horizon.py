"""Many time steps as one problem, on a network that has a separate copy of itself for each step.

So one power flow, one proof and one program serve all the steps, whichever the equations are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Sparse
from .cost import Cost, Lines
from .network import Branches, Network
from .problem import Problem
from .quantities import Quantities
from .storage import Storage
from .tree import Tree


@dataclass(frozen=True, eq=False)
class Horizon:
    """The steps share one balanced network. Only the energy in storage joins them."""

    steps: Sequence[Problem]
    storage: Storage

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def y_entries(self) -> Array:
        """Where each step's y lies in that of the whole, as steps by entries."""
        first = self.steps[0]
        network, units, slacks = first.network, len(first.units), len(first.network.tree.roots)
        held = [slacks, len(network.held) - slacks]
        sizes = [len(network), *[len(network.branches)] * 2, slacks, *held, units, units, *held]
        blocks = np.split(np.arange(len(self) * sum(sizes)), len(self) * np.cumsum(sizes[:-1]))
        return np.hstack([block.reshape(len(self), size) for block, size in zip(blocks, sizes, strict=True)])

    @cached_property
    def u_entries(self) -> Array:
        measured = self.steps[0].quantities.measured
        return self.y_entries[:, measured:] - len(self) * measured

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
        first, buses = self.steps[0], len(self.steps[0].network)
        units, limits = [step.units for step in self.steps], [step.limits for step in self.steps]
        network = _copies(first.network, len(self))
        all_units = _concatenated(
            units,
            node=_numbered_on([unit.node for unit in units], buses),
            demand=_side_by_side([unit.demand for unit in units], self.u_entries),
            lower=self.joined([unit.lower for unit in units]),
            upper=self.joined([unit.upper for unit in units]),
        )
        all_limits = _concatenated(
            limits,
            C=_side_by_side([rows.C for rows in limits], self.y_entries),
            node=_numbered_on([rows.node for rows in limits], buses),
        )
        demand, at = _concatenated([step.demand for step in self.steps]), Quantities.of(network, len(all_units))
        return Problem(network, at, demand, all_units, all_limits, self._cost())

    def _cost(self) -> Cost:
        costs = [step.cost for step in self.steps]
        curves = [cost.lines for cost in costs]
        lines: Lines = _concatenated(
            curves,
            curve=_numbered_on([part.curve for part in curves], [part.curves for part in curves]),
            term=_numbered_on([part.term for part in curves], [len(cost.offset) for cost in costs]),
        )
        C = _side_by_side([cost.C for cost in costs], self.y_entries)
        return _concatenated(costs, C=C, constant=sum(cost.constant for cost in costs), lines=lines)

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


def _concatenated(parts: Sequence[Any], **given: Any) -> Any:
    """One value of the parts' class. Each field that is not given is theirs, end to end."""
    names = [field.name for field in fields(parts[0]) if field.name not in given]
    return replace(parts[0], **given, **{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})


def _numbered_on(numbers: Sequence[Array], counts: int | Sequence[int]) -> Array:
    """End to end, with each part's numbers going on after all the things that the parts before it count."""
    each = np.broadcast_to(counts, len(numbers))
    return np.concatenate(numbers) + np.repeat(np.cumsum(each) - each, [len(part) for part in numbers])


def _side_by_side(blocks: Sequence[Sparse], columns: Array) -> Sparse:
    """The blocks below each other, each moved to its own row of `columns`."""
    pointers = np.append(0, np.cumsum(np.concatenate([np.diff(block.indptr) for block in blocks])))
    indices = np.concatenate([own[block.indices] for block, own in zip(blocks, columns, strict=True)])
    data = np.concatenate([block.data for block in blocks])
    return sp.csr_matrix((data, indices, pointers), (len(pointers) - 1, columns.size))


def _copies(network: Network, count: int) -> Network:
    first, parent, slacks = len(network) * np.arange(count)[:, None], network.tree.parent, len(network.tree.roots)
    branches = network.branches
    return Network(
        network.base_mva,
        Tree(np.where(parent < 0, -1, first + parent).ravel()),
        Branches(
            np.array([(first + end).ravel() for end in branches.ends]),
            *(np.tile(values, count) for values in (branches.impedance, branches.end_shunt, branches.tap)),
        ),
        np.tile(network.shunt, count),
        np.tile(network.slack_angle, count),
        np.concatenate([(first + ports).ravel() for ports in np.split(network.held, [slacks])]),
    )
