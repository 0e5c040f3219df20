"""How a region reads a set-point table.

A region gives each gen its P and its Q. `pp.runpp` gives it its P and its voltage, and so may a table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._adapter import Reading, setpoint_table, setpoint_vector
from ..._equations.interface import Point
from ..._errors import OptionError
from ..._model.arrays import Reals

_ROUNDING = 1e-7  # of a set-point's typical size: how far a power flow may miss the Q of a gen at its limit


@dataclass(frozen=True, eq=False)
class Meaning:
    """One way to read a table."""

    u: Reals | None  # None if the table's voltages have no power flow
    # The power flow at the table's voltages, if u comes from those. One Q can belong to several voltages, so whatever
    # is proved of u holds for the table only if it is proved of this solution.
    by_voltage: Point | None = None


@dataclass(frozen=True, eq=False)
class TableReader:
    """It turns tables into the set-points of one reading."""

    reading: Reading

    @cached_property
    def holding(self) -> Reading | None:
        """This is the same net with its gens holding their voltage, if it has any that can."""
        source = self.reading.source
        if source.sources.held.all() or source.purpose.holding == "always":
            return None
        other = source.read_again(replace(source.purpose, holding="always"))
        return None if np.array_equal(other.source.sources.held, source.sources.held) else other

    def meanings(self, table: pd.DataFrame, what: str, near: Point | None = None) -> list[Meaning]:
        """Read the table by its Q, and then by its voltages, as far as it has those."""
        if self.holding is None:
            return [Meaning(setpoint_vector(self.reading, table, what))]
        try:
            by_power = [Meaning(setpoint_vector(self.reading, table, what))]
        except OptionError:
            by_power = []
        try:
            u = setpoint_vector(self.holding, table, what)
        except OptionError:
            if not by_power:
                raise
            return by_power
        point = (
            self.holding.formulation.power_flow(u, near) if (self.holding.problem.units.held_v(u) > 0).all() else None
        )
        return [*by_power, Meaning(self.powers_of(point), point)]

    def powers_of(self, point: Point | None) -> Reals | None:
        """The result is the reading's set-points for a power flow in which the gens hold their voltage."""
        if point is None or self.holding is None:
            return None
        problem = self.reading.problem
        u = setpoint_vector(self.reading, setpoint_table(self.holding, point.y), "the power flow")
        inside = problem.units.project(u)
        return np.where(np.abs(u - inside) < _ROUNDING * problem.unit_scale, inside, u)
