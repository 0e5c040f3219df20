"""The operating point that a region is built around."""

import contextlib

import numpy as np
import pandas as pd

from ..._adapter import entry_labels, limit_table, setpoint_vector
from ..._equations.choice import is_radial
from ..._equations.interface import Point
from ..._errors import InfeasibleError, OptionError
from ..._model.arrays import Indices
from ..._proofs import feasible_point, is_feasible
from ..._search.optimise import nearest_feasible
from ..pipeline.failures import explained, infeasible
from .tables import TableReader

_NOT_FEASIBLE = "`around` is not feasible. There"
_MOST_NAMES = 10  # in one message


def find_anchor(tables: TableReader, around: pd.DataFrame | None) -> Point:
    """The anchor is at the given set-points, which must be feasible, or else the feasible ones nearest to the net's."""
    return _nearest_to_present(tables) if around is None else _given_anchor(tables, around)


def _nearest_to_present(tables: TableReader) -> Point:
    reading = tables.reading
    holding = tables.holding
    # On a meshed net, many gens that are given their Q make a power flow hard to find from afar.
    if holding is not None and not is_radial(reading.problem.network):
        with explained(holding):
            near = nearest_feasible(holding.formulation, holding.present)
        u = tables.powers_of(near)
        found = None if u is None else feasible_point(reading.formulation, u, near)
        if found is not None and not len(reading.problem.beyond_units(found.u)):
            return found
    with explained(reading):
        return nearest_feasible(reading.formulation, reading.present)


def _given_anchor(tables: TableReader, around: pd.DataFrame) -> Point:
    reading = tables.reading
    near = None
    if tables.holding is not None:
        with contextlib.suppress(OptionError):  # the table has no voltages
            near = tables.holding.formulation.power_flow(setpoint_vector(tables.holding, around, "around"))
    meaning = tables.meanings(around, "around", near)[0]
    if meaning.u is None:
        raise infeasible(reading, None, _NOT_FEASIBLE)  # its voltages have no power flow
    if len(outside := reading.problem.beyond_units(meaning.u)):
        raise _beyond_units(tables, around, outside)
    if meaning.by_voltage is not None and tables.holding is not None:
        # Its Q may well be feasible, but on another branch of the power flow than the voltages that were asked for.
        outside = tables.holding.problem.beyond_units(meaning.by_voltage.u)
        if len(outside):
            raise _beyond_units(TableReader(tables.holding), around, outside)

    u = reading.problem.units.project(meaning.u)
    anchor = reading.formulation.power_flow(u, near)
    if anchor is None or not is_feasible(anchor):
        raise infeasible(reading, anchor, _NOT_FEASIBLE, u=u)
    return anchor


def _beyond_units(tables: TableReader, around: pd.DataFrame, entries: Indices) -> InfeasibleError:
    limits = tables.reading.problem.limits
    labels = entry_labels(tables.reading, entries[:_MOST_NAMES])
    names = ", ".join(f"{et} {element} {column}" for et, element, column in labels)
    text = f"`around` is not feasible: it is beyond the units' own limits for {names}. Move it within them."
    return InfeasibleError(text, around, limit_table(limits, np.zeros(0, int), np.zeros(len(limits))))
