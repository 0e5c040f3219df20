"""Net to problem. This is the one place where a study reads the user's net."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp

from ..._equations.choice import formulation_for
from ..._equations.interface import Formulation
from ..._errors import InvalidNetError, OptionError, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.cost import Cost
from ..._model.limits import Limits
from ..._model.problem import Problem
from ..._model.quantities import Quantities
from .. import private
from ..check.cells import flag, scratch_copy, working_copy
from ..check.faults import invalid, model_options, unsupported
from ..check.phases import phase_options, phase_refusals, tidy_sequence_data
from ..check.schema import TABLES
from .columns import Columns, PhaseColumns
from .cost_rows import PriceList, read_prices, unbounded_faults
from .demand import node_shares, read_demand
from .layout import Layout
from .limits import NetLimits, limit_faults, moves_limits
from .network import Grid, build_grid
from .objective import read_cost
from .phases import build_phase_grid
from .powers import Powers
from .present import leave_undispatched
from .sources import Holding, Sources, find_sources
from .units import read_units, unit_faults
from .voltage_limits import VoltageLimits


@dataclass(frozen=True)
class Purpose:
    """What a study needs of a net."""

    costs: bool = True
    limits: bool = True
    enforce_sn_mva: bool = False
    holding: Holding = "where_useful"
    fixed_voltages: bool = False  # keep each controllable slack and gen at its present voltage
    three_phase: bool = False
    dispatch: bool = True  # whether any set-point is chosen


@dataclass(frozen=True, eq=False)
class Source:
    """What is read from a net once, whatever its profiles do later."""

    purpose: Purpose
    columns: Columns  # of the tidy net
    as_given: pp.pandapowerNet  # the same with the user's own tables, which must not be written to
    controllers: tuple[str, ...]  # those in service
    options: dict[str, Any]
    grid: Grid
    sources: Sources
    layout: Layout
    prices: PriceList | None  # None for the studies that have no use for costs
    shares: Array

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.of(self.grid.network, len(self.layout))

    @cached_property
    def formulate(self) -> Callable[[Problem], Formulation]:
        return formulation_for(self.grid.network)

    @cached_property
    def source_unit(self) -> Array:
        return self.layout.unit_of(self.sources)

    @cached_property
    def holding_units(self) -> Array:
        """The units that hold a voltage."""
        return self.source_unit[self.sources.held & (self.source_unit >= 0)]

    @cached_property
    def limits(self) -> NetLimits:
        """Those in the tables. They serve every time step whose profiles leave them alone."""
        return NetLimits(self.powers(self.columns), self.purpose.fixed_voltages, self.purpose.enforce_sn_mva)

    def powers(self, columns: Columns) -> Powers:
        return Powers(self.grid, columns, self.options, self.layout, self.sources, self.quantities)

    def at(self, replaced: Mapping[tuple[str, str], Array]) -> "Reading":
        """The problem with some columns replaced."""
        columns = self.columns.replacing(replaced)
        faults = [*unit_faults(columns, self.purpose.enforce_sn_mva)]
        if faults := faults + ([*limit_faults(columns)] if moves_limits(columns) else []):
            raise InvalidNetError(faults)
        return _assemble(self, columns, [])


@dataclass(frozen=True, eq=False)
class Reading:
    """A problem, and all that is needed to speak of it in pandapower's terms."""

    source: Source
    columns: Columns
    problem: Problem
    present: Array  # the set-points in the tables, which may lie beyond the units' limits
    limits: NetLimits
    powers: Powers

    @cached_property
    def formulation(self) -> Formulation:
        return self.source.formulate(self.problem)

    @property
    def voltage(self) -> VoltageLimits:
        return self.limits.voltage

    @property
    def unrated(self) -> Limits:
        return self.limits.unrated


def read(net: pp.pandapowerNet, purpose: Purpose, options: Mapping[str, Any] | None = None) -> Reading:
    """Read a net without changing it, or raise an error that lists every fault.

    `options` are those of the power flow, and come before the net's own `user_pf_options`.
    """
    if not isinstance(net, pp.pandapowerNet):
        raise OptionError(f"Expected a pandapower net, not {type(net).__name__}. Load a file with pp.from_json first.")
    faults: list[str] = []
    work = working_copy(net, faults)
    if any("is not a table" in fault for fault in faults):
        raise InvalidNetError(faults)
    work["user_pf_options"] = {**(work.get("user_pf_options") or {}), **(options or {})}
    if not purpose.dispatch:
        leave_undispatched(work)
    if purpose.three_phase:
        tidy_sequence_data(work, faults)
    columns = (PhaseColumns if purpose.three_phase else Columns)(work, limits=purpose.limits)
    faults += [*invalid(work), *unit_faults(columns, purpose.enforce_sn_mva), *limit_faults(columns)]
    prices = read_prices(work, faults) if purpose.costs else None
    if prices is not None and prices.given:
        faults += unbounded_faults(prices, columns, purpose.enforce_sn_mva)
    if faults:
        raise InvalidNetError(faults)
    refusals, options = list(unsupported(work)), private.known_options(model_options(work))
    work["user_pf_options"] = {}
    if purpose.three_phase:
        refusals, options = [*refusals, *phase_refusals(work, options)], phase_options(options)
    grid = (build_phase_grid if purpose.three_phase else build_grid)(work, options, refusals)
    grid, sources = find_sources(grid, columns, purpose.holding)
    if not sources.held.all():
        _add_present_q(work, options)
    shares, layout = node_shares(grid, columns, options, refusals), Layout.of(grid, columns)
    source = Source(
        purpose, columns, _as_given(net, work), _controllers(net), options, grid, sources, layout, prices, shares
    )
    return _assemble(source, columns, refusals)


def _as_given(net: pp.pandapowerNet, work: pp.pandapowerNet) -> pp.pandapowerNet:
    given = scratch_copy(work)
    given.update({name: net[name] for name in TABLES})
    return given


def _controllers(net: pp.pandapowerNet) -> tuple[str, ...]:
    table = net.get("controller")
    if table is None or not len(table):
        return ()
    rows = zip(table.index, table["object"], table["in_service"], strict=True)
    return tuple(f"controller {label} ({type(kind).__name__})" for label, kind, used in rows if flag(used) != 0)


def _add_present_q(work: pp.pandapowerNet, options: dict[str, Any]) -> None:
    """A gen's table gives a voltage, not a reactive power. Ask pandapower which power that takes, if any does."""
    solved = scratch_copy(work)
    try:
        private.runpp(solved, **options, numba=False, max_iteration=30, tolerance_mva=1e-9)
    except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):
        return
    for table, names in (("gen", ["q_mvar"]), ("dcline", ["q_from_mvar", "q_to_mvar"])):
        found = {name: np.nan_to_num(solved[f"res_{table}"][name].to_numpy(float)) for name in names}
        work[table] = work[table].assign(**found) if len(work[table]) else work[table]


def _assemble(source: Source, columns: Columns, refusals: list[str]) -> Reading:
    grid, purpose, at = source.grid, source.purpose, source.quantities
    powers = source.powers(columns)
    limits = replace(source.limits, powers=powers) if moves_limits(columns) else source.limits
    if faults := [*limits.voltage.faults(), *source.sources.faults(columns)]:
        raise InvalidNetError(faults)
    held_vm = limits.voltage.held_vm()
    units, present = read_units(grid, columns, source.layout, source.holding_units, held_vm, purpose.enforce_sn_mva)
    demand = read_demand(grid, columns, source.options, source.shares)
    cost = Cost.linear(np.zeros(at.size))
    if source.prices is not None and source.prices.given:
        cost = read_cost(source.prices.at(columns), powers, units, refusals)
    if refusals:
        raise UnsupportedNetError(refusals)
    problem = Problem(grid.network, at, demand, units, limits.rows, cost)
    if source.prices is not None and not source.prices.given:  # pp.runopp's objective
        problem = replace(problem, cost=Cost.linear(problem.infeed()))
    return Reading(source, columns, problem, present, limits, powers)
