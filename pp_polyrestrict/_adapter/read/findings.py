"""What reading a net assumed about its units, or left out."""

from collections.abc import Iterator

import numpy as np

from ..._model.arrays import Mask
from ..check.schema import PHASE_TABLES
from ..notes import Finding
from .capability import Chart
from .followers import beyond_q_limits
from .limits.curves import supplied_charts
from .reading import Reading, Source

_UNLIMITED = (
    "A limit is missing on the power of {names}, so only the net holds it back, however small the unit is. "
    "Set min_p_mw, max_p_mw, min_q_mvar and max_q_mvar."
)
_FLAGS_FILLED_IN = (
    " An sgen with no limits may not be meant as controllable: pp.create_sgen(controllable=True) turns the empty flags "
    "of all other sgens, such as SimBench's, to True. If so, set net.sgen.controllable to False for those, or fill "
    "that column with False before you add a plant."
)
_UNSUPPLIED = (
    "No slack reaches {names}, so it is unsupplied and gets zero power, though it is controllable and whatever its "
    "limits say. Connect it, or take it out of service."
)
_HELD_FIXED = (
    "A balanced study keeps the power of {names} as it is, though it is controllable. "
    "Use pr.runopp_3ph or three_phase=True, or set controllable to False."
)
_SCALED = (
    "The answer holds while {names} keeps its power, but pp.runpp will differ: it scales all that a bus draws by that "
    "bus's voltage-dependent loads. To replay the answer, give each such unit a bus of its own behind a short line, "
    "and no const_z or const_i share."
)
_CURVE_ENDS = (
    "The P limits of {names} reach beyond its capability curve, so its P stays between the curve's first and last "
    "point. Add a point, or narrow min_p_mw and max_p_mw."
)
_CURVE_CUT = (
    "min_q_mvar or max_q_mvar of {names} cuts into its capability curve. Both are kept here, where pandapower takes "
    "the curve alone. Leave those two empty to use the whole curve."
)
_BEYOND_Q_LIMITS = (
    "The Q of {names} follows its DERController, which can take it beyond min_q_mvar or max_q_mvar. The answer does "
    "not keep those. Widen them, or pass enforce_q_lims=True to have an sgen's curve clipped there."
)
_OVERRULED = (
    "The vm_pu of {names} is not used, as another source holds the same bus at a different voltage. pp.runpp rejects "
    "such a net. Give them one vm_pu."
)
_SAME_POWER_MW = 1e-9  # a limit that is this close to a curve's end was meant to be on it


def reading_findings(reading: Reading, chosen: str = "pq") -> Iterator[Finding]:
    """`chosen` says which of the units' powers the study varies."""
    source = reading.source
    yield from source.findings
    yield from source.control.findings
    yield from _missing_limits(reading, chosen)
    found = {_CURVE_CUT: tuple(_cut_curves(reading))}
    if source.purpose.fixed_voltages:
        found[_OVERRULED] = source.sources.names(reading.columns, source.sources.is_overruled(reading.columns))
    if source.purpose.dispatch and source.purpose.limits:
        found[_UNSUPPLIED] = source.layout.names(source.layout.node < 0)
        found[_HELD_FIXED] = _asymmetric_units(reading)
        found[_BEYOND_Q_LIMITS] = tuple(_curves_beyond_q_limits(reading))
        found[_CURVE_ENDS] = tuple(_short_curves(reading))
    yield from (Finding(text, names) for text, names in found.items() if names)
    yield from scaled_unit_findings(source)


def scaled_unit_findings(source: Source) -> Iterator[Finding]:
    """Which units share a bus with a voltage-dependent load depends on the state of the switches."""
    if source.purpose.dispatch and source.purpose.limits and source.scaled_units.any():
        yield Finding(_SCALED, source.layout.names(source.scaled_units))


def _missing_limits(reading: Reading, chosen: str) -> Iterator[Finding]:
    units = reading.problem.units
    layout = reading.source.layout
    endless = np.isinf(units.upper - units.lower)
    lacking = np.zeros(len(units), bool)
    if "p" in chosen:
        lacking |= endless[units.layout.p]
    if "q" in chosen:
        lacking |= endless[units.layout.q] | _holds_with_endless_q(reading)
    # A study that chooses P within the unit's own limits must say why a plant has none, before it fails for that.
    has_no_p_limit = np.isinf(units.lower[units.layout.p]) & np.isinf(units.upper[units.layout.p])
    suspect = has_no_p_limit & (layout.et == "sgen") & reading.source.purpose.dispatch & reading.source.purpose.limits
    if (lacking | suspect).any():
        text = _UNLIMITED + _FLAGS_FILLED_IN if suspect.any() else _UNLIMITED
        yield Finding(text, layout.names(lacking | suspect))


def _holds_with_endless_q(reading: Reading) -> Mask:
    """The units that hold a voltage with a Q that no limit, rating or curve ends."""
    source = reading.source
    sources = source.sources
    columns = reading.columns
    endless = np.isinf(sources.q_limits(columns)).any(axis=0) & ~sources.has_curve(columns)
    if source.purpose.enforce_sn_mva:
        endless &= ~np.isfinite(sources.column(columns, "sn_mva"))
    found = np.zeros(len(source.layout), bool)
    found[source.source_unit[endless & sources.held & (source.source_unit >= 0)]] = True
    return found


def _curves_beyond_q_limits(reading: Reading) -> Iterator[str]:
    columns = reading.columns
    for followers in columns.followers:
        if not followers.is_clipped:
            yield from columns.names(followers.table, beyond_q_limits(columns, followers))


def _asymmetric_units(reading: Reading) -> tuple[str, ...]:
    columns = reading.columns
    names: tuple[str, ...] = ()
    for table in PHASE_TABLES:
        if table not in columns.unit_tables and len(columns.index(table)):
            names += columns.names(table, columns(table, "controllable") & columns(table, "in_service"))
    return names


def _supplied_charts(reading: Reading) -> Iterator[tuple[str, int, Chart]]:
    return ((table, row, chart) for table, row, chart in supplied_charts(reading.powers) if chart is not None)


def _short_curves(reading: Reading) -> Iterator[str]:
    """The elements with a limit on P that their chart does not reach."""
    columns = reading.columns
    for table, row, chart in _supplied_charts(reading):
        below = -np.inf < columns(table, "min_p_mw")[row] < chart.p_low - _SAME_POWER_MW
        above = np.inf > columns(table, "max_p_mw")[row] > chart.p_high + _SAME_POWER_MW
        moves = columns(table, "controllable")[row] or columns(table, "slack", False)[row]
        if moves and (below or above):
            yield f"{table} {columns.index(table)[row]}"


def _cut_curves(reading: Reading) -> Iterator[str]:
    """The elements with a limit on Q that forbids some of their chart."""
    columns = reading.columns
    for table, row, chart in _supplied_charts(reading):
        cuts_low = columns(table, "min_q_mvar")[row] > chart.q_low + _SAME_POWER_MW
        cuts_high = columns(table, "max_q_mvar")[row] < chart.q_high - _SAME_POWER_MW
        is_kept = table == "gen" or columns.dispatch  # an sgen's own limits bound only a Q that is chosen
        if is_kept and (cuts_low or cuts_high):
            yield f"{table} {columns.index(table)[row]}"
