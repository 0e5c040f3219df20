"""The nominal power of the fixed elements, and their demand at each port."""

from typing import Any

import numpy as np

from ...._model.arrays import Complexes, Mask, Reals, sum_at
from ...._model.demand import Demand
from ...check.schema import PHASE_TABLES, UNIT_TABLES
from ...private import clips_sgens
from ..columns import Columns
from ..dclines import end_powers
from ..network import Grid

# What a table's own positive power draws from the net.
SIGN = {"load": 1.0, "sgen": -1.0, "storage": 1.0, "gen": -1.0, "asymmetric_load": 1.0, "asymmetric_sgen": -1.0}


def fixed_power(columns: Columns, table: str, options: dict[str, Any], phase: str = "") -> Complexes:
    """Each row's nominal P + iQ in MVA and its own sign, as `pp.runpp` takes it, or that of one phase.

    A controller sets the Q of some. As far as that depends on the voltage, it is a droop and no part of this.
    A replaced column may have many cases in its rows, and then the result has them too.
    """
    if table in PHASE_TABLES:
        powers = phase_powers(columns, table)
        return powers["abc".index(phase)] if phase else powers.sum(axis=0)
    p_mw = columns(table, "p_mw")
    q_mvar = np.zeros_like(p_mw) if table == "gen" else columns(table, "q_mvar")
    followers = [own for own in columns.followers if own.table == table]
    if followers:
        q_mvar = q_mvar + np.zeros_like(p_mw)
    for own in followers:
        q_mvar[..., own.rows] = own.fixed_q(p_mw[..., own.rows])
    if options.get("enforce_p_lims") and table in ("sgen", "gen"):
        p_mw = np.clip(p_mw, *_clipping_limits(columns, table, "p_mw"))
    if table == "sgen" and clips_sgens(options, "enforce_q_lims"):
        q_mvar = np.clip(q_mvar, *sgen_q_limits(columns))
        for own in followers:
            q_mvar[..., own.rows] *= not own.has_droop  # a droop is clipped as a curve
    scaling = columns(table, "scaling")
    return p_mw * scaling + 1j * (q_mvar * scaling)


def _clipping_limits(columns: Columns, table: str, power: str) -> tuple[Reals, Reals]:
    """These are part of the power flow, so they count in a study that has no limits too."""
    with_limits = columns if columns.limits else Columns(columns.net)
    return with_limits.limit(table, f"min_{power}"), with_limits.limit(table, f"max_{power}")


def sgen_q_limits(columns: Columns) -> tuple[Reals, Reals]:
    """For `pp.runpp`, a capability curve at the table's `p_mw` takes the place of the columns."""
    lowest, highest = _clipping_limits(columns, "sgen", "q_mvar")
    p_mw = columns("sgen", "p_mw")
    p_mw = p_mw if p_mw.ndim == 1 else p_mw[0]  # cases that are read together agree in it where there is a curve
    for row, curve in columns.curves.get("sgen", {}).items():
        if curve.in_power_flow:
            lowest[row], highest[row] = curve.q_range(p_mw[row])
    return lowest, highest


def phase_powers(columns: Columns, table: str) -> Complexes:
    """The P + iQ of an asymmetric table, as (phases, rows)."""
    powers = [columns(table, f"p_{phase}_mw") + 1j * columns(table, f"q_{phase}_mvar") for phase in "abc"]
    return np.array(np.broadcast_arrays(*(power * columns(table, "scaling") for power in powers)))


def read_demand(grid: Grid, columns: Columns, options: dict[str, Any], shares: Reals) -> Demand:
    """`shares` are those of `node_shares`."""
    nominal = grid.other_demand.copy()
    for table in (*UNIT_TABLES, *PHASE_TABLES):
        if len(grid.element_node[table]):
            _add_table(nominal, grid, columns, table, options)
    dcline_node = grid.element_node["dcline"]
    live = dcline_node >= 0
    if live.any():
        fixed_losses = end_powers(columns).offset[live] / grid.network.base_mva
        nominal += sum_at(dcline_node[live], fixed_losses, len(nominal))
    current, impedance = nominal.real * shares[:, 0] + 1j * nominal.imag * shares[:, 1]
    return Demand(nominal - current - impedance, current, impedance)


def fixed_rows(grid: Grid, columns: Columns, table: str) -> Mask:
    """The supplied rows whose power is part of the demand."""
    rows = grid.element_node[table] >= 0
    if table in columns.unit_tables:
        rows &= ~columns(table, "controllable") & ~columns(table, "slack", False)
    return rows


def _add_table(nominal: Complexes, grid: Grid, columns: Columns, table: str, options: dict[str, Any]) -> None:
    rows = fixed_rows(grid, columns, table)
    if not rows.any():
        return
    for phase in columns.phases_of(table):
        power = SIGN[table] * fixed_power(columns, table, options, phase)[rows] / grid.network.base_mva
        ports = grid.ports(table, phase)
        for port in ports:
            nominal += sum_at(port[rows], power / len(ports), len(nominal))
