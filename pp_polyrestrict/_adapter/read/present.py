"""The net as `pp.runpp` finds it, where its tables alone do not say that. These change a tidy copy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp

from .. import private
from ..check.cells import scratch_copy
from ..check.controllers import Controllers, Followers, followers_of
from .columns import Columns
from .demand import scaled_rows
from .network import Grid

# For the power flow that finds the gens' present Q. numba would take longer to compile than it saves.
_PRESENT_Q_SOLVER = {"numba": False, "max_iteration": 30, "tolerance_mva": 1e-9}
_Q_RESULTS = {"gen": ("q_mvar",), "dcline": ("q_from_mvar", "q_to_mvar")}


def leave_undispatched(work: pp.pandapowerNet) -> None:
    """Mend the cells where a unit's present power is not what a dispatch would start from."""
    options = work["user_pf_options"]
    if options.get("enforce_p_lims") or options.get("enforce_q_lims"):  # a fixed sgen is read with its power clipped
        work["sgen"] = work.sgen.assign(controllable=False)
    if len(work.dcline):  # pp.runpp counts 0 as backwards
        work["dcline"] = work.dcline.assign(p_mw=work.dcline.p_mw.replace(0.0, -np.finfo(float).tiny))


def add_followers(columns: Columns, control: Controllers, options: dict[str, Any]) -> None:
    """Tell the columns whose Q a controller sets."""
    if not control.plants:
        return
    columns.followers = followers_of(columns.net, control.plants, private.clips_sgens(options, "enforce_q_lims"))
    if not (columns.dispatch and columns.limits):
        _fix_followers(columns.net, columns.followers)
        columns.forget_tables()


def _fix_followers(work: pp.pandapowerNet, followers: Iterable[Followers]) -> None:
    """Make the units under a controller fixed, so that it sees their `p_mw` and `scaling` as they are."""
    for own in followers:
        controllable = work[own.table].controllable.to_numpy().copy()
        controllable[own.rows] = False
        work[own.table] = work[own.table].assign(controllable=controllable)


def fix_scaled_units(work: pp.pandapowerNet, grid: Grid, options: dict[str, Any]) -> None:
    """Make the units beside a voltage-dependent load fixed, so that they follow the voltage with it."""
    for table, rows in scaled_rows(grid, Columns(work), options).items():
        work[table] = work[table].assign(controllable=work[table].controllable & ~rows)


def add_present_q(work: pp.pandapowerNet, options: dict[str, Any]) -> None:
    """A gen's table gives a voltage, not a reactive power. Ask pandapower which power that takes, if any does."""
    solved = scratch_copy(work)
    try:
        private.runpp(solved, **options, **_PRESENT_Q_SOLVER)
    except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):
        return
    for table, names in _Q_RESULTS.items():
        if len(work[table]):
            found = {name: np.nan_to_num(solved[f"res_{table}"][name].to_numpy(float)) for name in names}
            work[table] = work[table].assign(**found)
