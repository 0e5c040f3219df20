"""One step's convex program for a whole horizon: that of its network, with the energy in storage.

What a storage gains in a time step is concave in its net power, with a kink at zero. Where the direction of the power
is open, the program takes the convex hull of that curve, which lets it waste energy by charging and discharging at
once. Where it does so, the direction is fixed and the program solved again. The gain is then linear, and exact.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Rows, Sparse, picking, scaled, sparse, widened
from ..._model.horizon import Horizon
from ..._model.problem import Unbounded
from ..solvers.conic import Program, minimise
from .condensing import condensed, state_response
from .step import Objective, Proposal, StepProgram
from .working_set import propose

_WASTE = 1e-5  # of a storage's power, in a step of size 1. Less is the solver's own error
_IDLE = 1e-7  # an interior-point answer stops this near the kink, in the same units
_ROUNDS = 3  # of fixing only the directions that waste, before all are fixed


@dataclass(frozen=True, eq=False)
class HorizonProposal(Proposal):
    waste: Array  # by step and storage, as a share of the storage's power


@dataclass(frozen=True, eq=False, kw_only=True)
class HorizonProgram(StepProgram):
    horizon: Horizon
    # By step and storage: 1 may only charge, -1 only discharge, 0 either. `propose_without_waste` adds to it.
    direction: Array = field(repr=False)

    @cached_property
    def _response(self) -> Sparse | None:
        return state_response(self.model, len(self.point.problem.units.free))

    @cached_property
    def _power(self) -> Array:
        return self.point.u[self.horizon.storage_entries]

    @cached_property
    def _power_scale(self) -> Array:
        largest = np.abs(self.horizon.power_range).max(axis=(0, 1))
        return np.where(largest > 0, largest, self.horizon.storage.most)

    @cached_property
    def _energy(self) -> Array:
        return self.horizon.storage.energy(self._power)

    def _energy_rows(self, first: int) -> tuple[Rows, list[Rows], Sparse]:
        """Equations and inequalities on the changes in energy, which are the variables from `first` on.

        Also the change in what each step stores, as rows on the variables.
        """
        storage, shape, direction = self.horizon.storage, self._power.shape, self.direction.ravel()
        k, width = np.arange(self._power.size), first + self._power.size

        def each(values: Array) -> Array:
            return np.broadcast_to(values, shape).ravel()

        p, now, eta = each(self._power), each(storage.stored(self._power)), each(storage.efficiency)
        scale, later = self.size * each(self._power_scale), k[len(storage) :]
        earlier = (later, first + later - len(storage), -(each(storage.retention) * scale)[later])
        gain = sparse([(k, first + k, scale), earlier], (len(k), width))
        dp = widened(self.du[self.horizon.storage_entries.ravel()][:, :first], width)

        def below(rows: Array, slope: Array, intercept: Array | float = 0.0, side: float = 1.0) -> Rows:
            """What is stored lies below this line in the power, or above it for a side of -1."""
            room = (slope * p + intercept - now) * side / scale
            return scaled(gain - scaled(dp, slope), side / scale)[rows], room[rows]

        lower, upper = map(each, self.horizon.power_range)
        kinked = (lower < 0) & (upper > 0) & (eta < 1)
        hull, fixed = kinked & (direction == 0), kinked & (direction != 0)
        charges = np.where(kinked, direction > 0, lower >= 0)
        chord = (upper * eta - lower / eta) / np.where(kinked, upper - lower, 1.0)
        room = np.concatenate([each(storage.most - self._energy), each(self._energy - storage.least)]) / np.tile(
            scale, 2
        )
        size = np.maximum(room, 1.0)
        at_most = [
            (picking(first + np.tile(k, 2), width, np.repeat([1.0, -1.0], len(k)) / size), room / size),
            below(hull, eta),
            below(hull, 1 / eta),
            below(hull, chord, upper * (eta - chord), -1.0),
            (scaled(dp, -direction / scale)[fixed], (direction * p / scale)[fixed]),
        ]
        return below(~hull, np.where(charges, eta, 1 / eta)), at_most, gain

    def solve(self, objective: Objective, rows: Array, room: Array) -> HorizonProposal | None:
        """Raises Unbounded with a direction in u."""
        network = self.program(objective, rows, room)
        expand = picking(np.arange(len(network.linear)), len(network.linear))
        if self._response is not None:
            network, expand = condensed(network, self._response)
        first = len(network.linear)
        equal, at_most, gain = self._energy_rows(first)
        linear = np.append(network.linear, np.zeros(self._power.size))
        whole = Program(linear, [*network.equal, equal], [*network.at_most, *at_most], network.cones, network.quadratic)
        try:
            found = minimise(whole)
        except Unbounded as ray:
            raise Unbounded(self.du @ (expand @ ray.direction[:first])[: self.width]) from None
        if found is None:
            return None
        proposal = self.proposal(replace(found, x=expand @ found.x[:first]), objective, rows, room)
        storage, p = self.horizon.storage, proposal.u[self.horizon.storage_entries]
        p = np.where(np.abs(p) < _IDLE * self.size * self._power_scale, 0.0, p)
        proposal.u[self.horizon.storage_entries] = p
        waste = storage.stored(p) - storage.stored(self._power) - (gain @ found.x).reshape(p.shape)
        return HorizonProposal(**vars(proposal), waste=waste / self._power_scale)


def propose_without_waste(
    program: HorizonProgram, objective: Objective, room: Array, working: Array | None
) -> tuple[Proposal | None, Array]:
    """As `propose`, while fixing directions in the program until the answer wastes no energy."""
    horizon, direction, rounds = program.horizon, program.direction, 0
    while True:
        proposal, working = propose(program, objective, room, working, overshoot=0.03)
        if not isinstance(proposal, HorizonProposal):
            return None, working
        p = proposal.u[horizon.storage_entries]
        wastes = (proposal.waste > _WASTE * program.size) & (direction == 0)
        # Waste does no harm unless the storage would overflow without it.
        overflow = (horizon.storage.energy(p) / horizon.storage.most - 1).max(axis=0)
        wastes &= overflow > _WASTE * program.size
        if not wastes.any():
            return proposal, working
        rounds += 1
        fix = wastes if rounds <= _ROUNDS else wastes.any(axis=0) & (direction == 0)
        direction[fix] = np.where(p >= 0, 1, -1)[fix]
