"""Where a three-phase answer differs from what a plain `pp.runpp_3ph` shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp

from ..._model.arrays import Array, sparse
from ..check.phases import TYPED_TABLES, has_type
from ..check.schema import PHASE_POWERS, POWER_LIMITS
from ..notes import Finding
from ..read.columns import limit_names
from ..read.demand import load_shares
from ..read.reading import Reading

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
    columns, net = reading.columns, reading.columns.net
    supplied = columns.index("bus")[reading.source.grid.bus_node >= 0]

    def names(rows: dict[str, Any]) -> tuple[str, ...]:
        live = {table: columns(table, "in_service") & np.isin(columns(table, "bus"), supplied) for table in rows}
        return tuple(f"{table} {label}" for table in rows for label in columns.index(table)[live[table] & rows[table]])

    layout, one_sided = reading.source.layout, []
    for group in layout.groups:
        empty = [np.isnan(columns(group.et, name)[group.rows]) for name in limit_names(group.phase)]
        one_sided.append(((empty[0] != empty[1]) | (empty[2] != empty[3])) & (group.node >= 0))
    found = {
        _UNTYPED: names({t: ~(has_type(net[t], "wye") | has_type(net[t], "delta")) for t in TYPED_TABLES}),
        _LEFT_OUT: names(
            {
                "storage": True,
                "motor": True,
                "ward": (columns("ward", "ps_mw") != 0) | (columns("ward", "qs_mvar") != 0),
            }
        ),
        _CONSTANT_POWER: names({"load": load_shares(columns, {}).any(axis=(0, 1))}),
        _PINNED: _pinned_slacks(reading),
        _POSITIONS: _controllable_positions(reading),
        _ONE_LIMIT: layout.names(np.concatenate(one_sided)),
    }
    return (Finding(text, elements) for text, elements in found.items() if elements)


def _pinned_slacks(reading: Reading) -> tuple[str, ...]:
    voltage = reading.voltage
    pinned = voltage.held_node[np.equal(*voltage.vm[:, voltage.held_node])]
    return tuple(f"bus {label}" for label in voltage.element[0, pinned])


def _controllable_positions(reading: Reading) -> tuple[str, ...]:
    """Only an OPF would have chosen them."""
    columns, tables = reading.columns, ("trafo", "shunt") if reading.source.purpose.costs else ()
    chosen = {table: columns(table, "controllable") & columns(table, "in_service") for table in tables}
    return tuple(f"{table} {label}" for table, rows in chosen.items() for label in columns.index(table)[rows])


def exchange_findings(reading: Reading, y: Array, solved: pp.pandapowerNet) -> Iterator[Finding]:
    columns, prices = reading.columns, reading.source.prices
    matters = np.logical_or.reduce([np.isfinite(columns("ext_grid", name)) for name in POWER_LIMITS])
    if prices is not None:
        matters[prices.position[prices.et == "ext_grid"]] = True
    if not matters.any():
        return
    parts = [reading.powers.of("ext_grid", part) for part in (0, 1)]
    ours = np.array([sparse(entries, (len(offset), len(y))) @ y + offset for entries, offset in parts])
    theirs = solved.res_ext_grid_3ph[list(PHASE_POWERS)].to_numpy(float).T.reshape(2, 3, -1).sum(axis=1)
    difference = np.hypot(*(ours - theirs))
    if (differs := matters & (difference > 1e-6 * np.maximum(np.hypot(*ours), 1.0))).any():
        labels = tuple(f"ext_grid {label}" for label in columns.index("ext_grid")[differs])
        yield Finding(_EXCHANGE, labels, float(f"{difference[differs].max():.2g}"))
