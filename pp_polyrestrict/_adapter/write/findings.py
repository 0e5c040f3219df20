"""What a study assumed or left out, where its answer depends on that."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._errors import InvalidNetError, UnsupportedNetError
from ..._model.arrays import Array
from ..check.ignored import ignored_cells
from ..check.schema import PHASE_TABLES
from ..notes import Finding, calling_modules
from ..read.columns import Columns
from ..read.demand import phase_powers
from ..read.profiles import Profiles
from ..read.reading import Reading
from ..read.voltage_limits import ASSUMED_VM_PU
from .findings_3ph import phase_findings

_ASSUMED = "The net has no voltage limits, so {} to {} pu was assumed. Set net.bus.min_vm_pu and max_vm_pu.".format(
    *ASSUMED_VM_PU
)
_UNSUPPLIED = (
    "{figure} MW of load is unsupplied, as no slack reaches it: {names}. Connect it, or take it out of service."
)
_CONTROLLERS = (
    "The answer ignores {names}, and need not hold once a controller has acted. "
    "Run the controllers first and take them out of service, or make what they set controllable."
)
_UNLIMITED = (
    "A limit is missing on the power of {names}, so only the net holds it back, however small the unit is. "
    "Set min_p_mw, max_p_mw, min_q_mvar and max_q_mvar."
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
_UNRATED = "The answer loads {names} to as much as {figure} %, as nothing limits that. Set max_loading_percent."
_MAYBE_UNRATED = "The region may load {names} above 100 %, as nothing limits that. Set max_loading_percent."
_EMPTY = "The answer discharges {names}, which is empty. Set its min_p_mw to 0, or let pr.schedule track its energy."
_FULL = "The answer charges {names}, which is full. Set its max_p_mw to 0, or let pr.schedule track its energy."
_UNTRACKED = "Each time step is solved on its own, so the energy in {names} is not tracked. Use pr.schedule for that."
_UNEQUAL_SHARE = 1e-3  # of an element's power


def unsupplied(reading: Reading) -> dict[str, float]:
    """The active power in MW of each consumer in service that no slack reaches."""
    columns, found = reading.columns, {}
    dead = columns.index("bus")[reading.source.grid.bus_node < 0]
    powers = {"load": ["p_mw"], "motor": ["pn_mech_mw"], "asymmetric_load": ["p_a_mw", "p_b_mw", "p_c_mw"]}
    powers |= {table: ["ps_mw", "pz_mw"] for table in ("ward", "xward")}
    for table, names in powers.items() if len(dead) else ():
        power = np.sum([columns(table, name) for name in names], axis=0) * columns(table, "scaling", 1.0)
        if table == "motor":
            power = power * columns(table, "loading_percent") / columns(table, "efficiency_percent")
        for row in np.flatnonzero(np.isin(columns(table, "bus"), dead) & columns(table, "in_service").astype(bool)):
            found[f"{table} {columns.index(table)[row]}"] = float(power[row])
    return found


def net_findings(reading: Reading, chosen: str = "pq") -> Iterator[Finding]:
    """What is known before the study has an answer. `chosen` says which of the units' powers it varies."""
    source, units = reading.source, reading.problem.units
    if reading.voltage.assumed:
        yield Finding(_ASSUMED)
    yield from map(Finding, ignored_cells(reading.columns.net, reading.columns.replaced))
    if dead := unsupplied(reading):
        yield Finding(_UNSUPPLIED, tuple(dead), sum(dead.values()))
    # Under run_control and run_timeseries the controllers do act, between the calls.
    if source.controllers and "pandapower.control.run_control" not in calling_modules():
        yield Finding(_CONTROLLERS, source.controllers)
    endless = np.isinf(units.upper - units.lower)[: 2 * len(units)].reshape(2, -1)
    holding = source.sources.held & (source.source_unit >= 0)
    endless[1, source.source_unit[holding]] = np.isinf(source.sources.q_limits(reading.columns)[:, holding]).any(axis=0)
    endless[1, source.holding_units] &= not source.purpose.enforce_sn_mva or np.isnan(
        source.sources.column(reading.columns, "sn_mva")[holding]
    )
    if (lacking := endless[[part in chosen for part in "pq"]].any(axis=0)).any():
        yield Finding(_UNLIMITED, source.layout.names(lacking))
    if source.purpose.holding == "always" and not source.sources.held.all():
        yield Finding(_GIVEN_Q, source.sources.names(reading.columns, ~source.sources.held))
    if source.purpose.three_phase:
        yield from phase_findings(reading)
    elif names := _unequal(reading):
        yield Finding(_UNEQUAL, names)


def split_findings(reading: Reading) -> Iterator[Finding]:
    """For a region. `pp.runpp` splits a bus's Q by the ranges, which keeps those but no rating or power factor."""
    sources = reading.source.sources
    tied = np.isfinite(sources.column(reading.columns, "cos_phi_fixed"))
    tied |= np.isfinite(sources.column(reading.columns, "sn_mva")) & reading.source.purpose.enforce_sn_mva
    if (rows := tied & ~sources.held & (np.bincount(sources.node)[sources.node] > 1)).any():
        yield Finding(OTHER_Q, sources.names(reading.columns, rows))


def series_findings(reading: Reading, series: Profiles, chosen: str = "pq") -> Iterator[Finding]:
    """The same for a time series. Its first step stands in for the tables, since a profile can supply a limit."""
    with contextlib.suppress(InvalidNetError, UnsupportedNetError):  # that step will be reported as invalid
        reading = reading.source.at(next(series.replacements(reading.columns), {}))
    yield from net_findings(reading, chosen)
    yield from map(Finding, series.notes)


def _unequal(reading: Reading) -> tuple[str, ...]:
    """The asymmetric elements at buses whose phases do not even out, and those whose phases could be chosen."""
    columns, names = reading.columns, list[str]()
    live = {table: np.flatnonzero(reading.source.grid.element_node[table] >= 0) for table in PHASE_TABLES}
    if not any(map(len, live.values())):
        return ()
    total, size = np.zeros((len(reading.problem.network), 3), complex), np.zeros(len(reading.problem.network))
    for sign, (table, rows) in zip((1, -1), live.items(), strict=True):
        power, node = phase_powers(columns, table)[:, rows].T, reading.source.grid.element_node[table][rows]
        np.add.at(total, node, sign * power)
        np.add.at(size, node, np.abs(power).sum(axis=1))
    unequal = np.abs(total - total.mean(axis=1, keepdims=True)).max(axis=1) > _UNEQUAL_SHARE * size
    for table, rows in live.items():
        named = unequal[reading.source.grid.element_node[table][rows]] | columns(table, "controllable", False)[rows]
        names += [f"{table} {label}" for label in columns.index(table)[rows[named]]]
    return tuple(names)


def answer_findings(reading: Reading, y: Array, energy: bool = True) -> Iterator[Finding]:
    """What the quantities y of an answer show. Several answers may stand in columns."""
    y, unrated = y.reshape(len(y), -1), reading.unrated
    loading = unrated.values(np.fmax.reduce(unrated.excess(y), axis=1, initial=-0.5))
    if len(rows := np.flatnonzero(loading > 100 + 1e-4)):
        rows = rows[np.argsort(-loading[rows], kind="stable")]
        names = dict.fromkeys(f"{unrated.et[row]} {unrated.element[row]}" for row in rows)
        yield Finding(_UNRATED, tuple(names), round(loading[rows[0]], 1))
    layout = reading.source.layout
    if energy and len(units := np.flatnonzero(layout.et == "storage")):
        empty, full = (flags[layout.position[units]] for flags in _empty_and_full(reading.columns))
        power = y[reading.problem.quantities.u[units]] / (reading.problem.unit_scale[units, None] + 1e-300)
        for text, wrong in ((_EMPTY, empty & (power < -1e-5).any(axis=1)), (_FULL, full & (power > 1e-5).any(axis=1))):
            if wrong.any():
                yield Finding(text, layout.names(units[wrong]))


def unsearched_findings(reading: Reading, y: Array, rows: Array) -> Iterator[Finding]:
    """For the rows of `unrated` that a region could overload, unless its points y already show an overload."""
    unrated = reading.unrated
    if len(rows) and not any(finding.text == _UNRATED for finding in answer_findings(reading, y, energy=False)):
        yield Finding(_MAYBE_UNRATED, tuple(dict.fromkeys(f"{unrated.et[k]} {unrated.element[k]}" for k in rows)))


def _empty_and_full(columns: Columns) -> tuple[Array, Array]:
    soc, most = columns("storage", "soc_percent"), columns("storage", "max_e_mwh")
    return (soc <= 0) | (soc / 100 * most <= columns("storage", "min_e_mwh") * (1 + 1e-9)), soc >= 100


def untracked_energy(reading: Reading) -> Iterator[Finding]:
    layout = reading.source.layout
    if (layout.et == "storage").any():
        yield Finding(_UNTRACKED, layout.names(layout.et == "storage"))
