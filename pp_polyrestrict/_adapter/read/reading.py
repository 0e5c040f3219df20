"""Net to problem."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp

from ..._errors import InvalidNetError, OptionError, PolyrestrictWarning, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.cost import Cost
from ..._model.problem import Problem
from .. import private
from ..check.cells import scratch_copy, working_copy
from ..check.faults import invalid, model_options, unsupported
from .columns import Columns
from .cost_rows import PriceList, read_prices, unbounded_faults
from .demand import node_shares, read_demand
from .limits import ASSUMED_VM_PU, VoltageLimits, limit_faults, read_limits
from .network import Grid, build_grid
from .objective import read_cost
from .units import Layout, read_units, unit_faults


@dataclass(frozen=True, eq=False)
class Source:
    """What is read from a net once, whatever its profiles do later."""

    columns: Columns
    options: dict[str, Any]
    grid: Grid
    layout: Layout
    prices: PriceList | None  # None for the studies that have no use for costs
    shares: Array
    enforce_sn_mva: bool

    def at(self, replaced: Mapping[tuple[str, str], Array]) -> "Reading":
        """The problem with some columns replaced."""
        columns = self.columns.replacing(replaced)
        if faults := [*unit_faults(columns, self.enforce_sn_mva), *limit_faults(columns)]:
            raise InvalidNetError(faults)
        return _assemble(self, columns, [])


@dataclass(frozen=True, eq=False)
class Reading:
    """A problem, and all that is needed to speak of it in pandapower's terms."""

    source: Source
    columns: Columns
    problem: Problem
    present: Array  # the set-points in the tables, which may lie beyond the units' limits
    voltage: VoltageLimits

    def unsupplied(self) -> dict[str, float]:
        """The active power in MW of each consumer in service that no slack reaches."""
        columns, found = self.columns, {}
        dead = columns.index("bus")[self.source.grid.bus_node < 0]
        for table in ("load", "motor", "asymmetric_load", "ward") if len(dead) else ():
            if table == "motor":
                power = (
                    columns(table, "pn_mech_mw")
                    * columns(table, "loading_percent")
                    / columns(table, "efficiency_percent")
                )
            else:
                names = {"load": ["p_mw"], "ward": ["ps_mw", "pz_mw"]}.get(table, ["p_a_mw", "p_b_mw", "p_c_mw"])
                power = np.sum([columns(table, name) for name in names], axis=0)
            power = power * columns(table, "scaling", 1.0)
            for row in np.flatnonzero(np.isin(columns(table, "bus"), dead) & columns(table, "in_service")):
                found[f"{table} {columns.index(table)[row]}"] = float(power[row])
        return found

    def warn(self) -> None:
        """Tell the caller of a public function what was assumed or left out."""
        if self.voltage.assumed:
            text = "The net has no voltage limits, so {} to {} pu was assumed. Set net.bus.min_vm_pu and max_vm_pu."
            warnings.warn(text.format(*ASSUMED_VM_PU), PolyrestrictWarning, stacklevel=3)
        if unsupplied := self.unsupplied():
            names = ", ".join(list(unsupplied)[:10]) + (", ..." if len(unsupplied) > 10 else "")
            text = f"{sum(unsupplied.values()):.6g} MW of load is unsupplied, as no slack reaches it: {names}."
            warnings.warn(text, PolyrestrictWarning, stacklevel=3)


def read(
    net: pp.pandapowerNet, *, with_costs: bool = True, enforce_sn_mva: bool = False, hold_slacks: bool = False
) -> Reading:
    """Read a net without changing it, or raise an error that lists every fault.

    `hold_slacks` keeps a controllable slack at its present voltage.
    """
    if not isinstance(net, pp.pandapowerNet):
        raise OptionError(f"Expected a pandapower net, not {type(net).__name__}. Load a file with pp.from_json first.")
    faults: list[str] = []
    work = working_copy(net, faults)
    if any("is not a table" in fault for fault in faults):
        raise InvalidNetError(faults)
    if hold_slacks:
        work.ext_grid["controllable"] = False
        work.gen["controllable"] &= ~work.gen.slack
    columns = Columns(work)
    faults += [*invalid(work), *unit_faults(columns, enforce_sn_mva), *limit_faults(columns)]
    prices = read_prices(work, faults) if with_costs else None
    if prices is not None and prices.given:
        faults += unbounded_faults(prices, columns, enforce_sn_mva)
    if faults:
        raise InvalidNetError(faults)
    refusals = list(unsupported(work))
    options = private.known_options(model_options(work))
    work["user_pf_options"] = {}
    grid = build_grid(work, options, refusals)
    shares = node_shares(grid, columns, options, refusals)
    source = Source(columns, options, grid, Layout.of(columns), prices, shares, enforce_sn_mva)
    if (source.layout.et == "gen").any():
        work.gen["q_mvar"] = _present_gen_q(work, options)
    return _assemble(source, columns, refusals)


def _present_gen_q(work: pp.pandapowerNet, options: dict[str, Any]) -> Array:
    """A gen's table gives a voltage, not a reactive power. Ask pandapower which power that takes, if any does."""
    solved = scratch_copy(work)
    try:
        private.runpp(solved, **options, numba=False, max_iteration=30, tolerance_mva=1e-9)
    except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):
        return np.zeros(len(work.gen))
    return np.nan_to_num(solved.res_gen.q_mvar.to_numpy())


def _assemble(source: Source, columns: Columns, refusals: list[str]) -> Reading:
    grid, base = source.grid, source.grid.feeder.base_mva
    voltage = VoltageLimits(grid, columns)
    if faults := list(voltage.faults()):
        raise InvalidNetError(faults)
    refusals += voltage.refusals()
    units, present = read_units(grid, columns, source.layout, voltage.slack_vm(), source.enforce_sn_mva)
    demand = read_demand(grid, columns, source.options, source.shares)
    if source.prices is None:
        cost = Cost.linear_in_state(np.zeros(4 * len(grid.feeder)), len(present))
    else:
        cost = read_cost(source.prices, grid, columns, source.layout, units, source.options, refusals)
    if refusals:
        raise UnsupportedNetError(refusals)
    ends = np.abs(np.concatenate([units.lower[: len(units)], units.upper[: len(units)]]))
    size_mw = base * (np.abs(demand.power).sum() + ends[np.isfinite(ends)].sum())
    limits = read_limits(grid, columns, voltage, max(size_mw, 1e-2))
    return Reading(source, columns, Problem(grid.feeder, demand, units, limits, cost), present, voltage)
