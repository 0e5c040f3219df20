"""For each site of a new connection, the state after one outage that leaves it the most room.

Every such state supplies the same vertices as the plan without the connection, and is proved without it. The sizes
here are estimates that choose among states. The search for capacities then proves each site in its own state.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Mask, Reals
from ..deadline import Deadline
from ..hosting.brackets import Brackets, Measured
from .planning import Planner
from .search import state_with_same_supply
from .states import Case, State

_SHORTFALL = 1e-3  # of a size. A state that comes this near is not improved on
_LEAST_GAIN = 5e-3  # of a size, that a further state has to bring
_LEAST_GAIN_OF_MOST = 2e-4  # likewise, of the size that would be enough
_MOST_STEPS = 10  # of the climb for one site
_LEAST_STRIDE = 0.1  # a climb ends when even a step of this share of the way to the size that is asked for fails
_TOKEN_MW = 1e-7  # far below any load, and above the rounding of a sum of loads


@dataclass(frozen=True, eq=False)
class Plant:
    """The new connection, at each site on its own."""

    vertices: Indices  # by site
    demand: complex  # for a power of 1
    shares: Reals  # of its size, by the number of the case
    most_change_pu: float | None  # of any voltage


class Room(NamedTuple):
    state: State
    sizes: Reals  # by site, up to what was asked of it. 0 where nothing was


def with_idle_buses(planner: Planner, plan: State, deadline: Deadline) -> State:
    """A proved state that also supplies the buses without load that a tie reaches, as a connection may go there."""
    cases = planner.cases
    token_mw = _TOKEN_MW * planner.space.damage.graph.is_bus
    planner.cases = [replace(case, load_mw=case.load_mw + token_mw) for case in cases]
    best = planner.plan(deadline, plan).best
    return plan if best is None else best.state


def roomiest_states(planner: Planner, plan: State, plant: Plant, most: Reals, deadline: Deadline) -> list[Room]:
    """States in which each site can have its `most`, or as near to that as is found. The first is the plan."""
    is_asked = plan.supply.is_live[plant.vertices] & np.isfinite(most) & (most > 0)
    search = _Search(planner, plant, np.where(is_asked, most, 0.0), deadline, [])
    planner.correct(plan)
    search.add(plan)
    search.rooms[0].sizes[~is_asked] = most[~is_asked]
    if plant.most_change_pu is not None:
        search.add_other_ties()
    is_open = is_asked.copy()
    while len(short := np.flatnonzero(is_open & search.is_short)) and not deadline.has_passed():
        site = int(short[(search.best[short] / most[short]).argmin()])
        search.improve(site)
        is_open[site] = False
    return search.rooms


@dataclass(eq=False)
class _Search:
    planner: Planner
    plant: Plant
    most: Reals
    deadline: Deadline
    rooms: list[Room]

    @property
    def best(self) -> Reals:
        return np.max([np.zeros(len(self.most)), *(room.sizes for room in self.rooms)], axis=0)

    @property
    def is_short(self) -> Mask:
        return self.best < (1 - _SHORTFALL) * self.most

    def add(self, state: State) -> None:
        sizes = np.zeros(len(self.most))
        sizes[self.is_short] = self._sizes(state, np.flatnonzero(self.is_short))
        self.rooms.append(Room(state, sizes))

    def add_if_proved(self, state: State) -> None:
        is_proved = self.planner.submit(state).is_proved
        self.planner.learn(state)
        if is_proved:
            self.add(state)

    def add_other_ties(self) -> None:
        """The search for transfers cannot see the voltage change, which each state measures from its own voltages."""
        plan = self.rooms[0].state
        space = self.planner.space
        for state in map(space.state, space.untouched.supply.pickups(plan.supply.is_live)):
            is_alike = state is not plan and np.array_equal(state.supply.is_live, plan.supply.is_live)
            if is_alike and self.is_short.any() and state.fits(self.planner.cases):
                self.add_if_proved(state)

    def improve(self, site: int) -> None:
        """Climb by the estimate towards a state that takes all that is asked. Only the last one goes to the gate.

        A long step saves many short ones, but is only tried once a short one has shown that there is a way up.
        """
        start = max(self.rooms, key=lambda room: room.sizes[site])
        state = start.state
        size = start.sizes[site]
        most = self.most[site]
        tried = {*self.planner.verdicts, self.rooms[0].state.flips}
        stride = 0.0  # as a share of the way that is left
        for _ in range(_MOST_STEPS):
            gain = max(_LEAST_GAIN * size, _LEAST_GAIN_OF_MOST * most, stride * (most - size))
            cases = self._with_plant(site, min(size + gain, most))
            found = state_with_same_supply(state, cases, tried, self.deadline)
            reached = 0.0 if found is None else self._sizes(found, np.array([site]))[0]
            if found is not None and reached > size:
                state = found
                size = reached
                stride = stride or 1.0
            elif stride > _LEAST_STRIDE:
                stride /= 2
            else:
                break
            if size >= (1 - _SHORTFALL) * most:
                break
        if state is not start.state:
            self.add_if_proved(state)

    def _sizes(self, state: State, sites: Indices) -> Reals:
        """The size at which each of these sites first reaches a limit in any case, or its `most`."""
        sizes = self.most[sites]
        for case in self.planner.cases:
            left = np.flatnonzero(sizes)
            if self.plant.shares[case.number] and len(left):
                sizes[left] = self._sizes_in(state, case, sites[left], sizes[left])
        return sizes

    def _with_plant(self, site: int, size: float) -> list[Case]:
        cases = []
        for case in self.planner.cases:
            power = case.loads.power.copy()
            power[self.plant.vertices[site]] += size * self.plant.shares[case.number] * self.plant.demand
            cases.append(replace(case, loads=case.loads._replace(power=power)))
        return cases

    def _sizes_in(self, state: State, case: Case, sites: Indices, most: Reals) -> Reals:
        """The size at which each site first reaches a limit in this case, or its `most`."""
        plant = self.plant
        before = state.solved(case)
        network = state.whole.network

        def excess(measured: Reals) -> Reals:
            rows = np.maximum(state.deficits(case, measured), -np.finfo(np.float32).max)  # as the dark have -inf
            if plant.most_change_pu is None:
                return rows
            change = np.abs(measured - before.measured)[: len(network)].max(axis=0)
            return np.vstack([rows, change - plant.most_change_pu])

        def measure(which: Indices, sizes: Reals) -> Measured:
            power = np.repeat(case.loads.power, len(which), axis=1)
            added = sizes * plant.shares[case.number] * plant.demand
            power[plant.vertices[sites[which]], np.arange(len(which))] += added
            flow = state.wiring.flow(case.loads._replace(power=power), before.flow.V)
            return Measured(excess(state.wiring.measured(flow.V, flow.drawn[network.held])), flow.solved)

        at_zero = excess(before.measured)[:, 0]
        if (at_zero > 0).any():  # by the error of the estimate
            return np.zeros(len(sites))
        brackets = Brackets(at_zero, most, np.full(len(sites), np.inf), guess=most, enough=most)
        brackets.close(measure, self.deadline)
        return brackets.low
