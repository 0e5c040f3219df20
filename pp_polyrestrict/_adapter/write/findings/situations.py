"""What the cases and the outages show before a study has an answer."""

from collections.abc import Iterator

import numpy as np

from ...._model.arrays import Indices
from ...check.schema import N_MINUS_1, PHASE_TABLES, UNIT_TABLES
from ...notes import Finding
from ...read.columns import Columns
from ...read.situations.emergency import unread_emergency_columns
from ...read.situations.outages import Outage
from ...read.situations.severing import supplied_after
from ...read.switches import controllable_switches
from ...situations import Situations
from .net import net_findings

_CUT_OFF = (
    "An outage cuts off part of the net: {names}. What it cuts off is unsupplied, and binds nothing after it. "
    "Leave that outage out, or give that part a second supply."
)
_NOTHING_LEFT = (
    "The outage of {names} leaves no branch supplied, which pp.runpp_3ph cannot solve. "
    "So the limits at the ext_grid's own bus are not proved after it."
)
_UNREAD = (
    f"The column {{names}} limits nothing. The limits after an outage are {', '.join(N_MINUS_1)}, "
    "in net.bus, line, trafo and trafo3w."
)
_SERVED = (*UNIT_TABLES, *PHASE_TABLES, "motor", "ward", "xward")


def situation_findings(situations: Situations, chosen: str = "pq") -> Iterator[Finding]:
    """The first situation stands in for the tables, since a case can supply a limit."""
    yield from net_findings(situations.reading(0), chosen)
    if situations.profiles is not None:
        yield from map(Finding, situations.profiles.notes)
    outages = (*situations.outages, *situations.left_out)
    if outages:
        base = situations.base
        waits_for_a_state = base.source.purpose.switches and controllable_switches(base.columns).any()
        if not waits_for_a_state:
            yield from cut_off_findings(situations)
        found = {
            _NOTHING_LEFT: tuple(outage.name for outage in situations.left_out),
            _UNREAD: tuple(unread_emergency_columns(situations.base.columns)),
        }
        yield from (Finding(text, names) for text, names in found.items() if names)


def cut_off_findings(situations: Situations) -> Iterator[Finding]:
    """What the outages cut off, in the switching state of these situations."""
    outages = (*situations.outages, *situations.left_out)
    if outages and (names := tuple(_losses(situations, outages))):
        yield Finding(_CUT_OFF, names)


def _losses(situations: Situations, outages: tuple[Outage, ...]) -> Iterator[str]:
    """Each outage that cuts off an element, with what it cuts off."""
    columns = situations.base.columns
    grid = situations.base.source.grid
    nodes = {}
    for table in _SERVED:
        if len(columns.index(table)):
            node = grid.bus_node[columns.index("bus").get_indexer(columns(table, "bus"))]
            nodes[table] = np.where(columns(table, "in_service"), node, -1)
    for outage in outages:
        is_dark = np.append(~supplied_after(grid, outage), False)  # the extra entry is for -1
        lost = {table: np.flatnonzero(is_dark[node]) for table, node in nodes.items()}
        parts = [_elements(columns, table, rows) for table, rows in lost.items() if len(rows)]
        if parts:
            yield f"{outage.name} ({', '.join(parts)})"


def _elements(columns: Columns, table: str, rows: Indices) -> str:
    """One is named, and several are counted."""
    return f"{table} {columns.index(table)[rows[0]]}" if len(rows) == 1 else f"{len(rows)} {table}s"
