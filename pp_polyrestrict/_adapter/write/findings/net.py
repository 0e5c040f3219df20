"""What the tables show before a study has an answer."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...._errors import InvalidNetError, UnsupportedNetError
from ...check.curves import read_curves
from ...check.ignored import ignored_cells
from ...check.schema import PHASE_TABLES
from ...notes import Finding, calling_modules
from ...read.consumers import CONSUMERS, consumption_mw
from ...read.demand import SIGN, phase_powers
from ...read.findings import reading_findings
from ...read.limits.voltage import ASSUMED_VM_PU
from ...read.profiles import Profiles
from ...read.reading import Reading
from ...read.switches import controllable_switches
from .three_phase import phase_findings

_ASSUMED = "The net has no voltage limits, so {} to {} pu was assumed. Set net.bus.min_vm_pu and max_vm_pu.".format(
    *ASSUMED_VM_PU
)
_UNSUPPLIED = (
    "{figure} MW of load is unsupplied, as no slack reaches it: {names}. Connect it, or take it out of service."
)
_CONTROLLERS = (
    "The answer ignores {names}, and need not hold once a controller has acted. "
    "Pass run_control=True to have it hold with them."
)
_SWITCHES_KEPT = (
    "This study keeps the present state of {names}, though marked controllable. To run it at the best open points, "
    "call pr.runopp(net).apply(net) first, and set net.switch.controllable to False."
)
_UNEQUAL = (
    "The phases of {names} are unequal, but this study sums them, so a single phase can still break a limit. "
    "Use pr.runopp_3ph, or three_phase=True."
)
_GIVEN_Q = (
    "The answer holds only while {names} keeps its reactive power or its power factor, but pp.runpp has it hold its "
    "voltage. Give it a range of Q and no cos_phi_fixed, or replace it by a controllable sgen."
)
OTHER_Q = (
    "The answer needs the given reactive power of {names}. After apply, pp.runpp holds the voltage instead, and finds "
    "another reactive power. Replace each by a controllable sgen, or give it a range of Q and a bus of its own."
)
_UNREAD_CURVE = "The capability curve of {names} cannot be read, so it is not checked. pr.runopp names the fault."
_UNTRACKED = "Each time step is solved on its own, so the energy in {names} is not tracked. Use pr.schedule for that."

_UNEQUAL_SHARE = 1e-3  # of the power at a bus. Less is what typing a third of a power leaves


def net_findings(reading: Reading, chosen: str = "pq") -> Iterator[Finding]:
    """What is known before the study has an answer. `chosen` says which of the units' powers it varies."""
    source = reading.source
    if reading.voltage.assumed:
        yield Finding(_ASSUMED)
    yield from map(Finding, ignored_cells(reading.columns.net, reading.columns.replaced))
    if consumers := unsupplied(reading):
        yield Finding(_UNSUPPLIED, tuple(consumers), sum(consumers.values()))
    # Under run_control and run_timeseries the controllers do act, between the calls.
    if source.controllers and "pandapower.control.run_control" not in calling_modules():
        yield Finding(_CONTROLLERS, source.controllers)
    if not source.purpose.switches and (kept := controllable_switches(reading.columns)).any():
        yield Finding(_SWITCHES_KEPT, reading.columns.names("switch", kept))
    yield from reading_findings(reading, chosen)
    if source.purpose.holding == "always" and not source.sources.held.all():
        yield Finding(_GIVEN_Q, source.sources.names(reading.columns, ~source.sources.held))
    if source.purpose.three_phase:
        yield from phase_findings(reading)
    elif names := _unequal_elements(reading):
        yield Finding(_UNEQUAL, names)


def unread_cells(reading: Reading) -> Iterator[Finding]:
    """A list of broken limits leaves these out: cells that only look as if they counted, and unreadable curves."""
    yield from map(Finding, ignored_cells(reading.columns.net, reading.columns.replaced))
    yield from reading.source.control.findings
    faults: list[str] = []
    read_curves(reading.columns.net, True, faults, [])
    if faults:
        elements = tuple(fault.partition(":")[0] for fault in faults)
        yield Finding(_UNREAD_CURVE, elements)


def series_findings(reading: Reading, series: Profiles, chosen: str = "pq") -> Iterator[Finding]:
    """The same for a time series. Its first step stands in for the tables, since a profile can supply a limit."""
    with contextlib.suppress(InvalidNetError, UnsupportedNetError):  # that step will be reported as invalid
        reading = reading.source.at(next(series.replacements(reading.columns), {}))
    yield from net_findings(reading, chosen)
    yield from map(Finding, series.notes)


def split_findings(reading: Reading) -> Iterator[Finding]:
    """In a region, `pp.runpp` splits a bus's Q by the ranges, which keeps those but no power factor."""
    sources = reading.source.sources
    has_power_factor = np.isfinite(sources.column(reading.columns, "cos_phi_fixed"))
    shares_its_bus = np.bincount(sources.node)[sources.node] > 1
    affected = has_power_factor & shares_its_bus & ~sources.held
    if affected.any():
        yield Finding(OTHER_Q, sources.names(reading.columns, affected))


def untracked_energy(reading: Reading) -> Iterator[Finding]:
    """A study of separate time steps needs this."""
    layout = reading.source.layout
    is_storage = layout.et == "storage"
    if is_storage.any():
        yield Finding(_UNTRACKED, layout.names(is_storage))


def unsupplied(reading: Reading) -> dict[str, float]:
    """The active power in MW of each consumer in service that no slack reaches."""
    columns = reading.columns
    dead_buses = columns.index("bus")[reading.source.grid.bus_node < 0]
    if not len(dead_buses):
        return {}
    found = {}
    for table in CONSUMERS:
        p_mw = consumption_mw(table, partial(columns, table))
        cut_off = np.isin(columns(table, "bus"), dead_buses) & columns(table, "in_service").astype(bool)
        for row in np.flatnonzero(cut_off):
            found[f"{table} {columns.index(table)[row]}"] = float(p_mw[row])
    return found


def _unequal_elements(reading: Reading) -> tuple[str, ...]:
    """The asymmetric elements at the buses whose phases do not even out."""
    columns = reading.columns
    nodes = {table: reading.source.grid.element_node[table] for table in PHASE_TABLES}
    if not any((node >= 0).any() for node in nodes.values()):
        return ()
    demand = np.zeros((len(reading.problem.network), 3), complex)
    size = np.zeros(len(demand))
    for table, node in nodes.items():
        live = node >= 0
        power = phase_powers(columns, table)[:, live].T
        np.add.at(demand, node[live], SIGN[table] * power)
        np.add.at(size, node[live], np.abs(power).sum(axis=1))
    spread = np.abs(demand - demand.mean(axis=1, keepdims=True)).max(axis=1)
    is_unequal = spread > _UNEQUAL_SHARE * size
    names = []
    for table, node in nodes.items():
        named = (node >= 0) & is_unequal[node]
        names += [f"{table} {label}" for label in columns.index(table)[named]]
    return tuple(names)
