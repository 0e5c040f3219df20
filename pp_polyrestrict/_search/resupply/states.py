"""How far a switching state is from its limits, by the estimate.

To compare limits of all kinds, each excess is turned into the power that would have to go to end it: the *deficit*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._equations.estimate import Flow, Loads, Whole, Wiring
from ..._model.arrays import Indices, Mask, Reals
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem
from .supply import Damage, Flips, Supply

DECIMALS = 9  # of a load in MW. Sums that differ by less are equal

_LEAST_DISTANCE = 1e-9  # in pu of impedance. No load moves a slack's voltage
_FIRST_TIGHTENING = 0.04  # of a voltage's departure from no load. Each further one doubles it
_MOST_TIGHTENING = 0.7


class Bounds(NamedTuple):
    """Limits on single entries of `Wiring.measured`: outwards * (entry - bound) <= 0."""

    entry: Indices
    outwards: Reals
    bound: Reals


@dataclass(frozen=True, eq=False)
class Case:
    """One case, on the net with every switch closed."""

    number: int
    loads: Loads
    load_mw: Reals  # by vertex: what counts if it is dark
    bounds: Bounds  # those of `rows` come first
    rows: Indices  # of the problem's limits
    unit: Reals  # for each of those, the user's units in one of the entry's
    name: Indices  # for each of those, a number that the rows of one limit share

    @staticmethod
    def of(number: int, problem: Problem, u: Reals, load_mw: Reals) -> "Case":
        limits = problem.limits
        at = problem.quantities
        rows = np.flatnonzero(limits.leading.entry < at.measured)
        entry = limits.leading.entry[rows]
        coefficient = limits.leading.coefficient[rows]
        bound = (limits.bound - problem.limits_on_setpoints @ u)[rows] / coefficient
        is_squared = entry < at.P[0]
        bound[is_squared] = np.sqrt(bound[is_squared])
        unit = np.full(len(rows), problem.network.base_mva)
        unit[is_squared] = limits.limit[rows][is_squared] / bound[is_squared]
        labels = np.rec.fromarrays([limits.et[rows], limits.element[rows], limits.column[rows]])
        demand = problem.demand
        power = demand.power + problem.units.demand @ u
        held_vm = np.sqrt(u[problem.units.layout.held])
        return Case(
            number=number,
            loads=Loads(power[:, None], demand.current[:, None], demand.impedance[:, None], held_vm),
            load_mw=load_mw,
            bounds=Bounds(entry, np.sign(coefficient), bound),
            rows=rows,
            unit=unit,
            name=np.unique(labels, return_inverse=True)[1],
        )

    def corrected(self, measured: Reals, beyond: Reals) -> "Case":
        """The case whose bounds make the estimate of one state true.

        `beyond` says for each of the problem's rows how far the true power flow passes its limit, in the user's units.
        It is NaN where that is not known.
        """
        entry, outwards, bound = Bounds._make(values[: len(self.rows)] for values in self.bounds)
        estimated = np.full(len(self.rows), -np.inf)
        np.maximum.at(estimated, self.name, outwards * (measured[entry] - bound) * self.unit)
        error = np.nan_to_num(beyond[self.rows] - estimated[self.name]) / self.unit
        bound = np.append(bound - outwards * error, self.bounds.bound[len(self.rows) :])
        return replace(self, bounds=self.bounds._replace(bound=bound))

    def tightened(self, vertex: int, vm: float, no_load_vm: float) -> "Case":
        """For a fault that the estimate cannot see, the voltage where it shows must come nearer to no load's."""
        earlier = len(self.bounds.entry) - len(self.rows)
        share = min(_FIRST_TIGHTENING * 2**earlier, _MOST_TIGHTENING)
        added = (vertex, 1.0 if vm > no_load_vm else -1.0, vm + share * (no_load_vm - vm))
        return replace(self, bounds=Bounds(*map(np.append, self.bounds, added)))


class Rank(NamedTuple):
    """The less, the better."""

    dark_mw: float
    operations: int
    shed_mw: float  # the part of the dark load that the outage itself had left supplied


class Space:
    """The states after one outage. Each is solved once for each set of loads."""

    def __init__(self, whole: Whole, damage: Damage) -> None:
        self.whole = whole
        self.damage = damage
        self._states: dict[Flips, State] = {}

    def state(self, flips: Flips) -> "State":
        if flips not in self._states:
            supply = Supply(self.damage, flips)
            self._states[flips] = self._states.setdefault(supply.flips, State(self, supply))
        return self._states[flips]

    @cached_property
    def untouched(self) -> "State":
        return self.state(frozenset())


class Solved(NamedTuple):
    loads: Loads
    flow: Flow
    measured: Reals  # in one column


class State:
    """A switching state with its equations."""

    def __init__(self, space: Space, supply: Supply) -> None:
        self.whole = space.whole
        self.space = space
        self.supply = supply
        self.flips = supply.flips
        self._solved: dict[int, Solved] = {}
        self._deficit: dict[Case, float] = {}

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.whole, self.supply.is_attached, self.supply.is_live)

    def solved(self, case: Case) -> Solved:
        known = self._solved.get(case.number)
        if known is None or known.loads is not case.loads:
            flow = self.wiring.flow(case.loads, None if known is None else known.flow.V)
            measured = self.wiring.measured(flow.V, flow.drawn[self.whole.network.held])
            known = self._solved[case.number] = Solved(case.loads, flow, measured)
        return known

    @cached_property
    def _power_per_excess(self) -> Reals:
        """By measured entry. A voltage moves by the power times the impedance on the way to it."""
        supply = self.supply
        length = np.append(np.abs(self.whole.impedance), 0.0)[supply.feeding]  # the extra entry serves the slacks
        factor = np.ones(len(self.whole.node_of_entry))
        factor[supply.vertex] = 1 / np.maximum(supply.tree.above(length), _LEAST_DISTANCE)
        return factor

    def deficits(self, case: Case, measured: Reals) -> Reals:
        """The bounds by the columns of `measured`, in per unit. One that is kept is negative, and -inf in the dark."""
        entry, outwards, bound = case.bounds
        is_live = self.supply.is_live[self.whole.node_of_entry[entry]]
        deficits = measured[entry]
        deficits -= (bound + outwards * TOLERANCE)[:, None]
        deficits *= (outwards * self._power_per_excess[entry])[:, None]
        deficits[~is_live] = -np.inf
        return deficits

    def deficit(self, cases: list[Case]) -> float:
        """The largest overall deficit of any case."""
        for case in cases:
            if case not in self._deficit:
                self._deficit[case] = float(self.overall(case, self.deficits(case, self.solved(case).measured))[0])
        return max(self._deficit[case] for case in cases)

    def overall(self, case: Case, deficits: Reals) -> Reals:
        """For each column, the power that has to go to end all deficits. What goes below a vertex counts for it too."""
        supply = self.supply
        rows = np.flatnonzero((deficits > 0).any(axis=1))
        place = self._place_of_entry[case.bounds.entry[rows]]
        order = np.argsort(-place, kind="stable")
        # Going backwards along the tree, the stack holds what has to go in each subtree that is finished.
        stack: list[tuple[int, Reals]] = []
        for row, own, end in zip(
            rows[order].tolist(), place[order].tolist(), supply.tree.end[place[order]].tolist(), strict=True
        ):
            below: Reals | float = 0.0
            while stack and stack[-1][0] < end:
                below = below + stack.pop()[1]
            stack.append((own, np.maximum(deficits[row], below)))
        return sum((power for _, power in stack), np.zeros(deficits.shape[1]))

    @cached_property
    def _place_of_entry(self) -> Indices:
        """A branch counts at its lower end, and a tie that might close at its own."""
        supply = self.supply
        place = supply.place[self.whole.node_of_entry]
        currents = place[len(supply.place) :][: supply.is_attached.size].reshape(2, -1)
        currents[:, supply.conducts] = currents.max(axis=0)[supply.conducts]
        return place

    def fits(self, cases: list[Case]) -> bool:
        return self.supply.is_radial and not self.deficit(cases) and all(self.solved(c).flow.solved[0] for c in cases)

    def rank(self, cases: list[Case]) -> Rank:
        is_dark = ~self.supply.is_live
        is_shed = is_dark & self.space.untouched.supply.is_live
        dark_mw, shed_mw = (most_load(cases, vertices) for vertices in (is_dark, is_shed))
        return Rank(dark_mw, self.supply.operations, shed_mw)


def most_load(cases: list[Case], vertices: Mask) -> float:
    """The load at the vertices of this mask, in the case in which it is largest."""
    return float(np.round(max(case.load_mw @ vertices for case in cases), DECIMALS))
