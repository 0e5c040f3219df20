"""The situations in a working set, as one stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._adapter import Positions, Reading, Situations, limit_table
from ..._equations.choice import formulate
from ..._equations.interface import Formulation, Point
from ..._model.arrays import Indices, Reals
from ..._model.problem import Problem
from ..._model.stack import Stack, stack


@dataclass(frozen=True, eq=False)
class Members:
    """They share all set-points, and only the first has a cost.

    The first is situation 0, which has no outage, so its u holds every set-point. Members are only ever added at the
    end, so that the limit rows of the others keep their numbers.
    """

    situations: Situations
    numbers: tuple[int, ...] = (0,)

    @classmethod
    def of(cls, cases: "Reading | Members") -> "Members":
        """A reading is a working set with one member."""
        return cases if isinstance(cases, Members) else cls(Situations(cases))

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def are_all(self) -> bool:
        return len(set(self.numbers)) == len(self.situations)

    def extend(self, numbers: Sequence[int]) -> "Members":
        return replace(self, numbers=(*self.numbers, *numbers))

    @cached_property
    def readings(self) -> tuple[Reading, ...]:
        return tuple(self.situations.reading(number) for number in self.numbers)

    @property
    def first(self) -> Reading:
        return self.readings[0]

    @cached_property
    def stack(self) -> Stack:
        problems = [reading.problem for reading in self.readings]
        if len(self) == 1:
            return stack(problems)
        weights = np.arange(len(self)) == 0
        layout = self.first.problem.units.layout
        is_chosen = np.zeros(layout.voltages, bool)
        is_chosen[layout.voltage_of_port] = self.first.voltage.controllable
        return stack(problems, chosen_voltages=is_chosen, weights=weights.astype(float))

    @property
    def problem(self) -> Problem:
        return self.stack.problem

    @cached_property
    def formulation(self) -> Formulation:
        """The members have one set of set-points between them, so a step in those alone is small."""
        formulation = self.first.formulation if len(self) == 1 else formulate(self.problem)
        return formulation if len(self.situations) == 1 else formulation.with_dense_steps()

    @cached_property
    def present(self) -> Reals:
        """The set-points in the net's own tables, with each member's fixed voltages."""
        if len(self.situations) == 1 and self.first is self.situations.base:
            return self.first.present
        present = self.stack.u_entries.join([reading.present for reading in self.readings])
        powers = self.first.problem.units.layout.powers
        present[self.stack.u_entries[0][powers]] = self.situations.base.present[powers]
        return present

    def setpoints_of_first(self, u: Reals) -> Reals:
        return u if len(self) == 1 else u[self.stack.u_entries[0]]

    def setpoints_from_first(self, own: Reals) -> Reals:
        """The u of the whole, from that of the first member."""
        if len(self) == 1:
            return own
        u = self.present.copy()
        u[self.stack.u_entries[0]] = own
        return u

    def quantities_of(self, member: int, point: Point) -> Reals:
        """One member's y, from a point of the whole."""
        if len(self) == 1:
            return point.y
        measured = self.stack.islands.measured[member]
        return np.append(point.y[measured], self.stack.setpoints_of(member, point.u))

    def point_of(self, member: int, point: Point) -> Point:
        """One member's power flow, from that of the whole. It is on the member's own equations."""
        if len(self) == 1:
            return point
        u = self.stack.setpoints_of(member, point.u)
        V = point.V[self.stack.islands.nodes[member]]
        return self.readings[member].formulation.point_at(u, V, self.quantities_of(member, point))

    def on(self, base: Reading) -> "Members":
        """The same members, for the same net at other positions."""
        situations = self.situations
        if base is situations.base:
            return self
        is_one_reading = len(situations) == 1 and not situations.has_outages
        return replace(self, situations=replace(situations, base=base) if is_one_reading else situations.on(base))

    def at_positions(self, positions: Positions, setting: Indices) -> "Members":
        """The same members at this setting. These must be at the present one."""
        return self.on(positions.reading_at(self.situations.base, setting))

    def stack_at(self, positions: Positions, setting: Indices) -> Stack:
        """The stack of `at_positions`, which one situation gets at other taps without a new reading."""
        if len(self.situations) == 1 and not self.situations.has_outages:
            return stack([positions.problem_at(self.first, setting)])
        return self.at_positions(positions, setting).stack

    def limit_table(
        self, rows: Indices, excess: Reals, prices: Reals | None = None, y: Reals | None = None
    ) -> pd.DataFrame:
        """The table of these rows of the stack, with the `case` and the `outage` of each."""
        if not self.first.labels:
            return limit_table(self.problem.limits, rows, excess, prices, y)
        return self.situations.limit_table(self.numbers, self.problem.limits, rows, excess, prices, y)
