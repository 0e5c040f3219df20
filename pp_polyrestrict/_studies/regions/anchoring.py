"""The operating point that a region is built around, and how a region reads a set-point table.

A region gives each gen its P and its Q. `pp.runpp` gives it its P and its voltage, and so may a table.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._adapter.read.reading import Reading, read
from ..._adapter.write.limits import limit_table
from ..._adapter.write.setpoints import entry_labels, setpoint_table, setpoint_vector
from ..._equations.choice import is_radial
from ..._equations.interface import Point
from ..._errors import InfeasibleError, OptionError
from ..._model.arrays import Array
from ..._proofs import feasible_point, is_feasible, proved_point
from ..._search.optimise import nearest_feasible
from ..pipeline.failures import explained, infeasible


@dataclass(frozen=True, eq=False)
class TableReader:
    reading: Reading

    @cached_property
    def holding(self) -> Reading | None:
        """The same net with its gens holding their voltage, if it has any that can."""
        source = self.reading.source
        if source.sources.held.all():
            return None
        other = read(source.columns.net, replace(source.purpose, holding="always"), source.options)
        return None if np.array_equal(other.source.sources.held, source.sources.held) else other

    def meanings(self, table: pd.DataFrame, what: str, near: Point | None = None) -> list[Array | None]:
        """The set-points u by the table's Q and by its voltages, where it has those. None for no power flow."""
        if self.holding is None:
            return [setpoint_vector(self.reading, table, what)]
        found: list[Array | None] = []
        for reading in (self.reading, self.holding):
            try:
                u = setpoint_vector(reading, table, what)
            except OptionError:
                if not found and reading is self.holding:
                    raise
            else:
                found.append(u if reading is self.reading else self.by_power(reading.formulation.power_flow(u, near)))
        return found

    def by_power(self, point: Point | None) -> Array | None:
        """The set-points u for a power flow in which the gens hold their voltage."""
        if point is None or self.holding is None:
            return None
        u = setpoint_vector(self.reading, setpoint_table(self.holding, point.y), "the power flow")
        # A gen's Q comes out of a power flow, whose rounding must not take it past a limit.
        inside = self.reading.problem.units.project(u)
        return np.where(np.abs(u - inside) < 1e-7 * self.reading.problem.unit_scale, inside, u)


def anchor_around(tables: TableReader, around: pd.DataFrame | None) -> Point:
    """The given set-points, which must be feasible. With none, the feasible ones nearest to those in the net."""
    reading, holding, near = tables.reading, tables.holding, None
    problem = reading.problem
    if around is None:
        # On a meshed net, many gens that are given their Q make a power flow hard to find from afar.
        if holding is not None and not is_radial(problem.network):
            with explained(holding):
                near = nearest_feasible(holding.formulation, holding.present)
            if (u := tables.by_power(near)) is not None and (found := feasible_point(reading.formulation, u, near)):
                return found
        with explained(reading):
            return nearest_feasible(reading.formulation, reading.present)
    if holding is not None:
        with contextlib.suppress(OptionError):
            near = holding.formulation.power_flow(setpoint_vector(holding, around, "around"))
    given = tables.meanings(around, "around", near)[0]
    if given is None:
        raise infeasible(reading, None, "`around` is not feasible. There")
    u = problem.units.project(given)
    outside = problem.beyond_units(given)
    if len(outside):
        names = ", ".join("{} {} {}".format(*label) for label in entry_labels(reading, outside[:10]))
        text = f"`around` is not feasible: it is beyond the units' own limits for {names}. Move it within them."
        raise InfeasibleError(
            text, around, limit_table(problem.limits, np.zeros(0, int), np.zeros(len(problem.limits)))
        )
    anchor = proved_point(reading.formulation, u, near)
    if anchor is None or not is_feasible(anchor):
        raise infeasible(reading, anchor, "`around` is not feasible. There", u=u)
    return anchor
