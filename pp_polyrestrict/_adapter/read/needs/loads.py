"""What the needs mean for their loads: no power outside their rows, and an energy within each."""

from collections.abc import Sequence

import numpy as np

from ...._model.arrays import Mask, Reals, sum_at
from ...._model.needs import Needs
from ..columns import Columns, limit_names
from ..profiles import Profiles
from ..reading import Reading
from .table import NeedTable

_ROUNDING = 1e-12  # the share by which an energy that was meant to be the least possible may lie below that


def with_no_infeed(profiles: Profiles, columns: Columns, needs: NeedTable) -> Profiles:
    """The profiles, with 0 for the least power of a load that has a need and no such limit.

    A phase of an asymmetric load that has neither limit keeps its power, as in every study.
    """
    for et in np.unique(needs.et).tolist():
        rows = np.unique(needs.table_row[needs.et == et])
        for phase in columns.phases_of(et):
            least, most, _, _ = limit_names(phase)
            is_missing = ~np.isfinite(profiles.cells(columns, (et, least), rows))
            if phase:
                is_missing &= ~np.isnan(profiles.cells(columns, (et, most), rows))
            profiles = profiles.with_zeros(columns, (et, least), rows, is_missing)
    return profiles


def idle_outside_needs(profiles: Profiles, columns: Columns, needs: NeedTable) -> Profiles:
    """The profiles, with all limits on a load's P and Q at 0 in the steps that none of its needs covers."""
    for et in np.unique(needs.et).tolist():
        own = needs.et == et
        rows, load = np.unique(needs.table_row[own], return_inverse=True)
        is_covered: Mask = np.zeros((len(rows), len(profiles.steps)), bool)
        np.logical_or.at(is_covered, load, needs.steps[own])
        for phase in columns.phases_of(et):
            for limit in limit_names(phase):
                profiles = profiles.with_zeros(columns, (et, limit), rows, ~is_covered.T)
    return profiles


def energy_of_needs(readings: Sequence[Reading], table: NeedTable, step_h: float) -> Needs:
    """The needs in the model's terms. Those of an asymmetric load count all its phases."""
    layout = readings[0].source.layout
    is_own = (table.et[:, None] == layout.et) & (table.table_row[:, None] == layout.table_row)
    need, unit = np.nonzero(is_own)
    pair, step = np.nonzero(table.steps[need])
    unit_mwh = readings[0].problem.network.base_mva * step_h
    needs = Needs(table.e_mwh / unit_mwh, need[pair], step, unit[pair])

    units = [reading.problem.units for reading in readings]
    least_mwh = unit_mwh * _sums(needs, np.array([own.lower[own.layout.p] for own in units]))
    most_mwh = unit_mwh * _sums(needs, np.array([own.upper[own.layout.p] for own in units]))
    for k in np.flatnonzero(least_mwh > (1 + _ROUNDING) * table.e_mwh)[:1].tolist():
        text = f"draws at least {least_mwh[k]:.6g} MWh in these steps, and e_mwh is {table.e_mwh[k]:.6g}"
        raise table.fault(k, f"{table.name(k)} {text}. Lower its min_p_mw, or raise e_mwh.")
    for k in np.flatnonzero(most_mwh < 0)[:1].tolist():
        raise table.fault(k, f"{table.name(k)} can only feed in during these steps. Raise its max_p_mw.")
    return needs


def _sums(needs: Needs, powers: Reals) -> Reals:
    """Each need's sum of these powers, which are by time step and unit."""
    return sum_at(needs.need, powers[needs.step, needs.unit], len(needs.wanted))
