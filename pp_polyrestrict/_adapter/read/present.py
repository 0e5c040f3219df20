"""For a study that chooses no set-point: the net as `pp.runpp` finds it. These change a tidy copy."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp

from ..check.controllers import Followers
from .columns import Columns
from .demand import scaled_rows
from .network import Grid


def leave_undispatched(work: pp.pandapowerNet) -> None:
    """Mend the cells where a unit's present power is not what a dispatch would start from."""
    options = work["user_pf_options"]
    if options.get("enforce_p_lims") or options.get("enforce_q_lims"):  # a fixed sgen is read with its power clipped
        work["sgen"] = work.sgen.assign(controllable=False)
    if len(work.dcline):  # pp.runpp counts 0 as backwards
        work["dcline"] = work.dcline.assign(p_mw=work.dcline.p_mw.replace(0.0, -np.finfo(float).tiny))


def fix_followers(work: pp.pandapowerNet, followers: Iterable[Followers]) -> None:
    """Make the units under a controller fixed, so that it sees their `p_mw` and `scaling` as they are."""
    for own in followers:
        controllable = work[own.table].controllable.to_numpy().copy()
        controllable[own.rows] = False
        work[own.table] = work[own.table].assign(controllable=controllable)


def fix_scaled_units(work: pp.pandapowerNet, grid: Grid, options: dict[str, Any]) -> None:
    """Make the units beside a voltage-dependent load fixed, so that they follow the voltage with it."""
    for table, rows in scaled_rows(grid, Columns(work), options).items():
        work[table] = work[table].assign(controllable=work[table].controllable & ~rows)
