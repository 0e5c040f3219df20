"""Copies of a net with an answer in their tables, for pandapower to solve."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ...._model.arrays import Complexes
from ... import private
from ...check.cells import scratch_copy
from ...check.schema import POWER_LIMITS, TABLES
from ...read.reading import Reading
from ..inputs import apply_setpoints

_ONLY_READ = ("bus", "line", "switch", "load")  # by pandapower. They are large, and so not copied without need
_REACTANCES = {"line": ("x_ohm_per_km",), "impedance": ("xft_pu", "xtf_pu")}
_NEGLIGIBLE_REACTANCE = 1e-11  # in ohm per km or in pu. It moves no voltage by a visible amount


class NewPlant(NamedTuple):
    """A plant that a study connects, and that is in no table."""

    bus: int
    demand_mva: Complexes  # by phase


def replay_of(reading: Reading, net: pp.pandapowerNet, setpoints: pd.DataFrame) -> pp.pandapowerNet:
    """A copy of the net as `apply` leaves it, with the columns that a time step or a case replaces."""
    replay = scratch_copy(net)
    private.compact_result_templates(replay)
    written = {*setpoints.index.get_level_values(0), *(table for table, _ in reading.columns.replaced)}
    for table in TABLES:
        if table in written or (table not in _ONLY_READ and len(replay[table])):
            replay[table] = replay[table].copy()
    for (table, column), values in reading.columns.replaced.items():
        replay[table][column] = values
    apply_setpoints(replay, setpoints)
    options = reading.source.options
    clips = options.get("enforce_p_lims") or options.get("enforce_q_lims")
    if clips and not reading.source.purpose.limits:
        _lift_power_limits(reading, replay)
    return replay


def _lift_power_limits(reading: Reading, replay: pp.pandapowerNet) -> None:
    """`validate` takes set-points beyond their limits as they are, so pandapower must not clip them."""
    sources = reading.source.sources
    letting_go = sources.table_row[reading.limits.letting_go & (sources.et == "gen")]
    holds = ~np.isin(np.arange(len(replay.gen)), letting_go)
    for table in ("sgen", "gen"):
        controllable = reading.columns(table, "controllable")
        for column in POWER_LIMITS:
            if column in replay[table]:
                is_gen_q = table == "gen" and "_q_" in column
                replay[table][column] = replay[table][column].mask(holds if is_gen_q else controllable)


def add_rows(net: pp.pandapowerNet, table: str, rows: pd.DataFrame) -> None:
    """The rows go in service after the last of a table, under new labels. The table is replaced, not written to."""
    own = net[table]
    first_label = int(pd.to_numeric(own.index).max()) + 1 if len(own) else 0
    rows = rows.assign(scaling=1.0, in_service=True).set_axis(first_label + np.arange(len(rows)))
    net[table] = pd.concat([own, rows]) if len(own) else rows


def has_zero_reactance(net: pp.pandapowerNet) -> bool:
    return any((net[table][column].to_numpy() == 0).any() for table in _REACTANCES for column in _REACTANCES[table])


def with_reactance(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy that pandapower's DC start can take, which divides by each reactance."""
    reactive = scratch_copy(net)
    for table, columns in _REACTANCES.items():
        nonzero = {column: net[table][column].replace(0.0, _NEGLIGIBLE_REACTANCE) for column in columns}
        reactive[table] = net[table].assign(**nonzero)
    return reactive
