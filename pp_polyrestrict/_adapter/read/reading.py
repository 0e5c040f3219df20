"""Net to problem. This is the one place where a study reads the user's net."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from ..._equations.choice import formulation_for
from ..._equations.interface import Formulation
from ..._errors import InvalidNetError, OptionError, UnsupportedNetError
from ..._model.arrays import Indices, Mask, Reals
from ..._model.cost import Cost
from ..._model.limits import Limits
from ..._model.problem import Problem
from ..._model.quantities import Quantities
from ..._model.setpoints import SetpointLayout
from .. import private
from ..check.cells import scratch_copy, working_copy
from ..check.controllers import Controllers, controllers_in_service, read_controllers
from ..check.curves import read_curves
from ..check.faults import model_options, net_faults, net_refusals
from ..check.keywords import RUN_CONTROL
from ..check.phases import phase_options, phase_refusals, tidy_sequence_data
from ..check.schema import TABLES
from ..notes import Finding
from .columns import Columns, Key, PhaseColumns
from .costs import PriceList, read_cost, read_prices, unbounded_faults
from .demand import node_shares, read_demand, scaled_rows
from .followers import droop_groups, follower_refusals, units_of
from .layout import Layout
from .limits import NetLimits, limit_faults, moves_limits
from .limits.voltage import VoltageLimits, VoltageRange
from .narrowing import narrowed_elements
from .network import Grid, build_grid, build_phase_grid
from .powers import Powers
from .present import add_followers, add_present_q, fix_scaled_units, leave_undispatched
from .purpose import Purpose
from .regulators import Regulation, regulate
from .sources import Sources, find_sources
from .units import read_units, unit_faults

# The options that steer pandapower's own solver. They decide whether the user's plain call finds an answer again.
_SOLVER_OPTIONS = ("init", "init_vm_pu", "init_va_degree", "algorithm", "max_iteration", "tolerance_mva")
_NO_CONTROLLERS = Controllers()
_NO_REGULATION = Regulation()


class IntactVoltages(NamedTuple):
    """In a rewired net u keeps the intact net's layout, and so an entry for the voltage of a gen that is cut off."""

    voltage_of_port: Indices  # for each port that is still held, its place among the intact net's
    ranges: VoltageRange  # the intact net's, with the limits that hold after an outage

    def filling(self, held_vm: VoltageRange) -> VoltageRange:
        """The ranges of all the voltages, from those of the ports that are still held."""
        ranges = np.array(self.ranges)
        ranges[:, self.voltage_of_port] = held_vm
        return VoltageRange(*ranges)


@dataclass(frozen=True, eq=False)
class Source:
    """What is read from a net once, whatever its profiles do later."""

    purpose: Purpose
    columns: Columns  # of the tidy net
    as_given: pp.pandapowerNet  # the same with the user's own tables, which must not be written to
    controllers: tuple[str, ...]  # those in service that the study ignores
    options: dict[str, Any]  # those of the power flow that change the model
    grid: Grid
    sources: Sources
    layout: Layout
    prices: PriceList | None  # None for the studies that have no use for costs
    shares: Reals  # of voltage dependence, in each node's fixed demand
    solver_options: dict[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()  # on the rows that were left out
    intact: IntactVoltages | None = None  # only after an outage or switching
    control: Controllers = _NO_CONTROLLERS  # those that it models
    regulation: Regulation = _NO_REGULATION

    @cached_property
    def setpoints(self) -> SetpointLayout:
        regulation = self.regulation
        targets = regulation.targets[regulation.leaders]
        if self.intact is not None:
            return SetpointLayout(
                len(self.layout), len(self.intact.ranges.present), self.intact.voltage_of_port, targets
            )
        held = len(self.grid.network.held)
        if not regulation.controls:
            return SetpointLayout.of(len(self.layout), held)
        return SetpointLayout(len(self.layout), held + len(regulation.controls), np.arange(held), targets)

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.with_layout(self.grid.network, self.setpoints)

    @cached_property
    def formulate(self) -> Callable[[Problem], Formulation]:
        return formulation_for(self.grid.network)

    @cached_property
    def source_unit(self) -> Indices:
        """For each source, its unit, or -1 if it is none."""
        return self.layout.unit_of(self.sources)

    @cached_property
    def holding_units(self) -> Indices:
        """The units that hold a voltage."""
        return self.source_unit[self.sources.held & (self.source_unit >= 0)]

    @cached_property
    def droop_units(self) -> Mask:
        """The units whose Q follows their voltage. Their q in u is 0."""
        has_droop = np.zeros(len(self.layout) + 1, bool)  # the extra entry takes the -1 of the fixed elements
        for followers in self.columns.followers:
            has_droop[units_of(self.layout, followers)] = followers.has_droop
        return has_droop[:-1]

    @cached_property
    def scaled_units(self) -> Mask:
        """The units that keep their power here, though `pp.runpp` scales it with the voltage."""
        scaled = np.zeros(len(self.layout), bool)
        for table, rows in scaled_rows(self.grid, self.columns, self.options).items():
            own = self.layout.et == table
            scaled[own] = rows[self.layout.table_row[own]]
        return scaled

    @cached_property
    def limits(self) -> NetLimits:
        """The limits in the tables serve every time step whose profiles leave them alone."""
        return NetLimits(self.powers(self.columns), self.purpose.fixed_voltages, self.purpose.enforce_sn_mva)

    def voltage_ranges(self, limits: NetLimits) -> VoltageRange:
        """The ranges of all the voltages in u. A regulator's target is fixed in the middle of its band."""
        held_vm = limits.voltage.held_vm()
        if self.intact is not None:
            return self.intact.filling(held_vm)
        if not self.regulation.controls:
            return held_vm
        targets = np.sqrt(self.regulation.bands.mean(axis=0))
        return VoltageRange(*(np.append(part, targets) for part in held_vm))

    def voltages_for(self, ports: Indices) -> IntactVoltages:
        """The voltages of a rewired net, whose held ports are these of ours. One that is -1 gets a new entry."""
        ranges = self.voltage_ranges(self.limits)
        is_new = ports < 0
        voltage_of_port = self.setpoints.voltage_of_port[ports]
        if is_new.any():
            voltage_of_port[is_new] = len(ranges.present) + np.arange(is_new.sum())
            ranges = VoltageRange(*np.pad(ranges, [(0, 0), (0, int(is_new.sum()))]))
        return IntactVoltages(voltage_of_port, ranges)

    def to_read_again(self) -> tuple[pp.pandapowerNet, dict[str, Any]]:
        """A net and the options of its power flow, from which `read_net` gives this model and these controllers."""
        net = scratch_copy(self.columns.net)
        if self.control:
            net["controller"] = self.control.table()
        return net, {**self.options, RUN_CONTROL: bool(self.control)}

    def read_again(self, purpose: Purpose) -> "Reading":
        """The same net and controllers, for another purpose."""
        net, options = self.to_read_again()
        return read_net(net, purpose, options)

    def check_bounded(self, varying: Iterable[Key]) -> None:
        """Raise the error for a cost that the tables leave unbounded, unless a column that varies could bound it."""
        if any(table == "poly_cost" or column.startswith(("min_", "max_")) for table, column in varying):
            return
        if self.prices is None or not self.prices.given:
            return
        if faults := list(unbounded_faults(self.prices, self.columns, self.purpose.enforce_sn_mva)):
            raise InvalidNetError(faults)

    def powers(self, columns: Columns) -> Powers:
        return Powers(self.grid, columns, self.options, self.layout, self.sources, self.quantities, self.setpoints)

    def at(self, replaced: Mapping[Key, Reals]) -> "Reading":
        """The problem with some columns replaced."""
        columns = self.columns.replacing(replaced)
        faults = list(unit_faults(columns, self.purpose.enforce_sn_mva)) if replaced else []
        has_own_limits = moves_limits(columns, replaced)
        if has_own_limits:
            faults += limit_faults(columns)
        if faults:
            raise InvalidNetError(faults)
        return _assemble(self, columns, [], has_own_limits)


@dataclass(frozen=True, eq=False)
class Reading:
    """A problem, and all that is needed to speak of it in pandapower's terms."""

    source: Source
    columns: Columns
    problem: Problem
    present: Reals  # the set-points in the tables, which may lie beyond the units' limits
    limits: NetLimits
    powers: Powers
    labels: Mapping[str, Any] = field(default_factory=dict)  # the `case` and the `outage` of a situation
    uncertainty: Any = None  # the option that gave the problem its uncertain demand

    @cached_property
    def formulation(self) -> Formulation:
        return self.source.formulate(self.problem)

    @property
    def voltage(self) -> VoltageLimits:
        return self.limits.voltage

    @property
    def unrated(self) -> Limits:
        return self.limits.unrated


def read_net(net: pp.pandapowerNet, purpose: Purpose, options: Mapping[str, Any] | None = None) -> Reading:
    """Read a net without changing it, or raise an error that lists every fault.

    `options` are those of the power flow, and come before the net's own `user_pf_options`.
    """
    findings: list[Finding] = []
    options = dict(options or {})
    runs_control = options.pop(RUN_CONTROL, False) and purpose.controllers
    columns, prices = _read_tables(net, purpose, options, findings)
    work = columns.net

    refusals = list(net_refusals(work))
    model = private.known_options(model_options(work))
    solver = {name: value for name, value in work["user_pf_options"].items() if name in _SOLVER_OPTIONS}
    work["user_pf_options"] = {}  # they would override what is passed to pandapower
    control = read_controllers(net, work, purpose.three_phase, refusals) if runs_control else _NO_CONTROLLERS
    add_followers(columns, control, model)
    if control.taps:  # while a regulator's voltage varies within its band, a gen holds its own
        purpose = replace(purpose, holding="always")
    if purpose.three_phase:
        refusals += phase_refusals(work, model)
        model = phase_options(model)
        grid = build_phase_grid(work, model, refusals)
    else:
        grid = build_grid(work, model, refusals)

    grid, sources = find_sources(grid, columns, purpose.holding, purpose.enforce_sn_mva)
    refusals += sources.refusals(columns, model)
    regulation = Regulation(control.taps, first_target=len(grid.network.held))
    grid, regulation = regulate(regulation, grid, columns, sources, refusals)
    if not (purpose.dispatch and purpose.limits):
        fix_scaled_units(work, grid, model)
        columns.forget_tables()
    if not sources.held.all():
        add_present_q(work, model)
        columns.forget_tables()
    source = Source(
        purpose=purpose,
        columns=columns,
        as_given=_as_given(net, work),
        controllers=() if runs_control else tuple(listed.name for listed in controllers_in_service(net)),
        options=model,
        grid=grid,
        sources=sources,
        layout=Layout.of(grid, columns),
        prices=prices,
        shares=node_shares(grid, columns, sources, model, refusals),
        solver_options=solver,
        findings=tuple(findings),
        control=control,
        regulation=regulation,
    )
    return _assemble(source, columns, refusals)


def _read_tables(
    net: pp.pandapowerNet, purpose: Purpose, options: Mapping[str, Any], findings: list[Finding]
) -> tuple[Columns, PriceList | None]:
    """Tidy a copy of the net, and raise one error for all the faults that its tables alone show."""
    if not isinstance(net, pp.pandapowerNet):
        raise OptionError(f"Expected a pandapower net, not {type(net).__name__}. Load a file with pp.from_json first.")
    faults: list[str] = []
    work = working_copy(net, faults)
    work["user_pf_options"].update(options)
    if not purpose.dispatch:
        leave_undispatched(work)
    if purpose.three_phase:
        tidy_sequence_data(work, faults)
    curves = read_curves(work, purpose.limits, faults, findings)
    kind = PhaseColumns if purpose.three_phase else Columns
    columns = kind(work, purpose.limits, purpose.dispatch, curves)

    faults += net_faults(work)
    faults += unit_faults(columns, purpose.enforce_sn_mva)
    faults += limit_faults(columns)
    prices = read_prices(work, faults, findings) if purpose.costs else None
    if prices is not None and prices.given and not purpose.over_time:
        faults += unbounded_faults(prices, columns, purpose.enforce_sn_mva)
    if faults:
        raise InvalidNetError(faults)
    return columns, prices


def _as_given(net: pp.pandapowerNet, work: pp.pandapowerNet) -> pp.pandapowerNet:
    given = scratch_copy(work)
    given.update({name: net[name] for name in TABLES})
    return given


def _assemble(source: Source, columns: Columns, refusals: list[str], has_own_limits: bool = False) -> Reading:
    """Build the problem from these columns. `refusals` holds what is already known, and is raised with the rest."""
    grid = source.grid
    at = source.quantities
    powers = source.powers(columns)
    limits = replace(source.limits, powers=powers) if has_own_limits else source.limits
    if limits.faults:
        raise InvalidNetError(limits.faults)
    refusals += limits.refusals
    refusals += follower_refusals(powers, source.shares)

    held_vm = source.voltage_ranges(limits)
    units, present = read_units(
        grid, columns, source.layout, source.setpoints, source.holding_units, held_vm, source.purpose.enforce_sn_mva
    )
    demand = read_demand(grid, columns, source.options, source.shares)
    prices = source.prices
    if prices is not None and prices.given:
        cost = read_cost(prices.at(columns), powers, units, refusals)
    else:
        cost = Cost.linear(np.zeros(at.size))
    if refusals:
        raise UnsupportedNetError(refusals)

    problem = Problem(
        grid.network,
        at,
        demand,
        units,
        limits.rows,
        cost,
        uncertain=source.regulation.as_uncertainty(grid.network, source.setpoints.voltages),
        droops=tuple(group.droops for group in droop_groups(powers)),
        reactive_range=limits.voltage.reactive_range,
        narrowed=narrowed_elements(columns, limits),
    )
    if prices is not None and not prices.given:  # pp.runopp's objective
        problem = replace(problem, cost=Cost.linear(problem.infeed()))
    return Reading(source, columns, problem, present, limits, powers)
