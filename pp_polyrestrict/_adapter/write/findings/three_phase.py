"""Where a three-phase answer differs from what a plain `pp.runpp_3ph` shows."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp

from ...._model.arrays import Mask, Reals
from ...check.phases import TYPED_TABLES, has_type
from ...check.schema import POWER_LIMITS
from ...notes import Finding
from ...read.columns import limit_names
from ...read.demand import load_shares
from ...read.reading import Reading
from ..exchange import exchanges_3ph

_UNTYPED = (
    'A plain pp.runpp_3ph will differ, as it leaves out {names}, whose type is neither "wye" nor "delta". '
    'Here they count as wye. Set their type to "wye".'
)
_LEFT_OUT = (
    "A plain pp.runpp_3ph will differ, as it leaves out the power of {names}. Here they count as balanced wye "
    "elements. To replay the answer, put a load of type wye beside each."
)
_CONSTANT_POWER = (
    "The const_z and const_i shares of {names} have no effect: as in pp.runpp_3ph, every load keeps its power. "
    "Set them to 0."
)
_ONE_LIMIT = "A power of {names} has a limit on one side only, so its present value is the other. Set both limits."
_PINNED = (
    "The voltage limits of {names} leave no room, but an ext_grid holds only the positive sequence, so any unbalance "
    "at its bus breaks them. Widen them."
)
_POSITIONS = "A three-phase study keeps the present position of {names}. Set controllable to False, or use runopp."
_EXCHANGE = (
    "res_ext_grid_3ph differs by {figure} MVA from the exchange of {names} that is priced and limited here. "
    "pp.runpp_3ph leaves out the elements on an ext_grid's own bus, and misreports its zero sequence."
)


def phase_findings(reading: Reading) -> Iterator[Finding]:
    """What is known before a three-phase study has an answer."""
    elements = {
        _UNTYPED: _untyped_elements(reading),
        _LEFT_OUT: _left_out_elements(reading),
        _CONSTANT_POWER: _voltage_dependent_loads(reading),
        _PINNED: _pinned_slacks(reading),
        _POSITIONS: _controllable_positions(reading),
        _ONE_LIMIT: _half_limited_units(reading),
    }
    return (Finding(text, tuple(names)) for text, names in elements.items() if names)


def _live_names(reading: Reading, table: str, rows: Mask | bool = True) -> list[str]:
    """The names of these rows, as far as they are in service and supplied."""
    columns = reading.columns
    supplied = columns.index("bus")[reading.source.grid.bus_node >= 0]
    live = columns(table, "in_service") & np.isin(columns(table, "bus"), supplied)
    return [f"{table} {label}" for label in columns.index(table)[live & rows]]


def _untyped_elements(reading: Reading) -> list[str]:
    names = []
    for table in TYPED_TABLES:
        elements = reading.columns.net[table]
        is_typed = has_type(elements, "wye") | has_type(elements, "delta")
        names += _live_names(reading, table, ~is_typed)
    return names


def _left_out_elements(reading: Reading) -> list[str]:
    has_constant_power = (reading.columns("ward", "ps_mw") != 0) | (reading.columns("ward", "qs_mvar") != 0)
    wards = _live_names(reading, "ward", has_constant_power)
    return [*_live_names(reading, "storage"), *_live_names(reading, "motor"), *wards]


def _voltage_dependent_loads(reading: Reading) -> list[str]:
    return _live_names(reading, "load", np.count_nonzero(load_shares(reading.columns, {}), axis=(0, 1)) > 0)


def _pinned_slacks(reading: Reading) -> list[str]:
    voltage = reading.voltage
    lowest, highest = voltage.vm[:, voltage.held_node]
    pinned = voltage.held_node[lowest == highest]
    return [f"bus {label}" for label in voltage.element[0, pinned]]


def _controllable_positions(reading: Reading) -> list[str]:
    if not reading.source.purpose.costs:  # only an OPF would have chosen them
        return []
    columns = reading.columns
    names = []
    for table in ("trafo", "shunt"):
        chosen = columns(table, "controllable") & columns(table, "in_service")
        names += [f"{table} {label}" for label in columns.index(table)[chosen]]
    return names


def _half_limited_units(reading: Reading) -> list[str]:
    layout = reading.source.layout
    half_limited = []
    for group in layout.groups:
        empty = [np.isnan(reading.columns(group.et, name)[group.rows]) for name in limit_names(group.phase)]
        no_min_p, no_max_p, no_min_q, no_max_q = empty
        half_limited.append(((no_min_p != no_max_p) | (no_min_q != no_max_q)) & (group.node >= 0))
    return list(layout.names(np.concatenate(half_limited)))


def exchange_findings(reading: Reading, y: Reals, solved: pp.pandapowerNet) -> Iterator[Finding]:
    """The ext_grids with a limit or a price whose exchange pandapower reports otherwise."""
    columns = reading.columns
    matters = np.any([np.isfinite(columns("ext_grid", name)) for name in POWER_LIMITS], axis=0)
    prices = reading.source.prices
    if prices is not None:
        matters[prices.table_row[prices.et == "ext_grid"]] = True
    if not matters.any():
        return
    exchanges = exchanges_3ph(reading, y, solved)
    differs = matters & exchanges.differs
    if differs.any():
        names = tuple(f"ext_grid {label}" for label in columns.index("ext_grid")[differs])
        yield Finding(_EXCHANGE, names, float(f"{exchanges.difference_mva[differs].max():.2g}"))
