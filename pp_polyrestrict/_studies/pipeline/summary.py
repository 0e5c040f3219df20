"""How a result prints: a headline, a few indented lines, and its notes.

It is plain text, which a terminal, a notebook and a git host all show alike.
"""

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..._adapter.write.limits import limit_name
from ..._model.arrays import Array
from ..._model.limits import Limits

BINDING = 1e-5  # in the units of the limit rows
MOST_ROWS = 6
_WIDTH = 100


def summary(headline: str, *parts: str, notes: Sequence[str] = ()) -> str:
    """Empty parts are left out."""
    body = "\n".join(part for part in (*parts, listed("Notes:", [f"- {shortened(note)}" for note in notes])) if part)
    return f"{headline}\n{textwrap.indent(body, '  ')}".rstrip()


def listed(heading: str, rows: Sequence[str]) -> str:
    """The first few rows under a heading, or nothing if there are none."""
    more = [f"and {len(rows) - MOST_ROWS} more"] if len(rows) > MOST_ROWS else []
    lines = (textwrap.fill(row, _WIDTH - 2, initial_indent="  ", subsequent_indent="    ") for row in rows[:MOST_ROWS])
    return "\n".join([heading, *lines, *(f"  {text}" for text in more)]) if rows else ""


def shortened(text: str) -> str:
    return textwrap.shorten(text, 3 * _WIDTH, placeholder=" ...")


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def figure(value: float) -> str:
    """Four digits, but no exponent for a large value, and no noise of the solver's around zero."""
    return f"{value:.0f}" if abs(value) >= 1000 else f"{round(float(value), 6) + 0.0:.4g}"


def span(label: str, values: Array | pd.DataFrame | pd.Series, unit: str = "") -> str:
    """Such as "Voltage: 0.98 to 1.05 pu", or nothing if all values are missing."""
    known = np.asarray(values, float)
    known = known[~np.isnan(known)]
    ends = dict.fromkeys(map(figure, (known.min(), known.max()) if len(known) else ()))
    return f"{label}: {' to '.join(ends)} {unit}".rstrip() if ends else ""


def setpoints(heading: str, table: pd.DataFrame) -> str:
    """The powers, summed over the phases and over the units of each table."""
    rows = []
    for et, units in table.groupby(level=0, sort=False):
        p_mw, q_mvar = (np.nansum(units.filter(regex=f"^{part}_").to_numpy(float)) for part in "pq")
        name = _name(str(et), units.index.get_level_values(1))
        rows.append(f"{name}: {figure(p_mw)} MW, {figure(q_mvar)} Mvar")
    return listed(heading, rows)


def powers_in_time(heading: str, tables: Sequence[pd.DataFrame]) -> str:
    """The range over time of each table's total P. `tables` are steps by (et, element), one for each phase."""
    powers, rows = pd.concat([table.reset_index(drop=True) for table in tables], axis=1), []
    for et in powers.columns.unique(0):
        own = powers.loc[:, powers.columns.get_level_values(0) == et]
        rows.append(span(_name(et, own.columns.unique(1)), own.sum(axis=1, min_count=1), "MW"))
    return listed(heading, [row for row in rows if row])


def _name(et: str, elements: pd.Index) -> str:
    return f"{et} {elements[0]}" if len(elements) == 1 else f"{et}, {len(elements)} units in all"


def position_name(et: str, element: int) -> str:
    return f"{et} {element} {'step' if et == 'shunt' else 'tap_pos'}"


def positions(chosen: pd.Series) -> str:
    rows = [f"{et} {element}: {'step' if et == 'shunt' else 'tap_pos'} = {k}" for (et, element), k in chosen.items()]
    return listed("Chosen positions:", rows)


def binding(table: pd.DataFrame) -> str:
    """The limits in a result's `binding` table."""
    rows = [
        f"{row.et} {row.element}: {row.column} = {row.limit:g}"
        + (f" on phase {row.phase}" if getattr(row, "phase", "") else "")
        for row in table.itertuples()
    ]
    order = ", the dearest first" if table.price.notna().sum() > 1 else ""
    return listed(f"Limits that bind{order}:", rows) or "No limit of the net binds."


def count_binding(points: Iterable[tuple[Limits, Array]]) -> dict[str, int]:
    """At how many of these points, given by their limits and quantities, each limit binds. The most often first."""
    counts = Counter[str]()
    for limits, y in points:
        rows = np.flatnonzero(limits.excess(y) > -BINDING).tolist()
        counts.update(dict.fromkeys((limit_name(limits, row) for row in rows), 1))  # a branch has a row for each end
    return dict(counts.most_common())


def often_binding(counts: dict[str, int], noun: str, plural: str = "") -> str:
    rows = [f"{name}, at {counted(count, noun, plural)}" for name, count in counts.items()]
    return listed("Limits that bind:", rows) or "No limit of the net binds."
