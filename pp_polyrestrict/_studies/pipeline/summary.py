"""How a result prints: a headline, a few indented lines, and its notes.

It is plain text, which a terminal, a notebook and a git host all show alike.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._adapter import situation_name
from ..._model.arrays import Reals

BINDING = 1e-5  # a limit row with less slack than this binds. Searches stop a little inside their limits
MOST_ROWS = 6  # of any one list, so that a summary fits on a screen
NONE_BINDS = "No limit of the net binds."

_WIDTH = 100
_INDENT = "  "
_LONGEST_NOTE = 3 * _WIDTH
_NOISE_DECIMALS = 6  # further digits are the solver's noise


def summary(headline: str, *parts: str, notes: Sequence[str] = ()) -> str:
    """The headline, with each part that is not empty and then the notes below it."""
    note_lines = listed("Notes:", [f"- {shortened(note)}" for note in notes])
    body = "\n".join(part for part in (*parts, note_lines) if part)
    return f"{headline}\n{textwrap.indent(body, _INDENT)}".rstrip()


def scope(options: Mapping[str, Any], powers: str = "these powers") -> str:
    """The line that says what a proof covers. `powers` is such as "these ranges", for a result that is no one point."""
    if options.get("uncertainty") is not None:
        powers += " with the uncertainty"
    controllers = "each state in which the controllers rest" if options.get("run_control") else "no controllers"
    if options.get("q_model") is not None and not options.get("run_control"):
        controllers = "no controllers but the new unit's own curve"
    devices = "these switches and unregulated taps" if options.get("run_control") else "these taps and switches"
    if options.get("resupply"):
        devices = "these unregulated taps" if options.get("run_control") else "these taps"
    return f"The proof covers {powers}{_situations(options)}, {devices}, and {controllers}."


def _situations(options: Mapping[str, Any]) -> str:
    """The cases and the outages, from the options of a call or from those that its result keeps."""
    cases = options.get("cases")
    outages = options.get("outages")
    text = ""
    if cases is not None:
        text += f" in {cases if isinstance(cases, str) else counted_cases(cases)}"
    if isinstance(outages, str):
        text += ", before and after the outage of any one line or transformer"
    elif outages is not None:
        names = list({f"{et} {int(float(label))}": None for et, given in outages.items() for label in given["index"]})
        which = f"the outage of {names[0]}" if len(names) == 1 else f"any one of {len(names)} outages"
        text += f", before and after {which}"
    if outages is not None and options.get("resupply"):
        text += " and the switching that follows"
    return text


def counted_cases(cases: Mapping[Any, pd.DataFrame]) -> str:
    """The number of rows that the profiles have, such as "6 cases"."""
    return counted(max((len(frame) for frame in cases.values() if frame.shape[1]), default=0), "case")


def listed(heading: str, rows: Sequence[str]) -> str:
    """The first few rows under a heading, or nothing if there are none."""
    if not rows:
        return ""
    lines = [heading]
    for row in rows[:MOST_ROWS]:
        lines.append(textwrap.fill(row, _WIDTH - len(_INDENT), initial_indent=_INDENT, subsequent_indent=2 * _INDENT))
    if len(rows) > MOST_ROWS:
        lines.append(f"{_INDENT}and {len(rows) - MOST_ROWS} more")
    return "\n".join(lines)


def shortened(text: str) -> str:
    return textwrap.shorten(text, _LONGEST_NOTE, placeholder=" ...")


def counted(count: int, noun: str, plural: str = "") -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count} {plural or noun + 's'}"


def figure(value: float) -> str:
    """The value to four digits, but with no exponent if it is large, and with no noise around zero."""
    if abs(value) >= 1000:
        return f"{value:.0f}"
    rounded = round(float(value), _NOISE_DECIMALS) + 0.0  # the sum turns -0.0 into 0.0
    return f"{rounded:.4g}"


def span(label: str, values: Reals | pd.DataFrame | pd.Series, unit: str = "") -> str:
    """A line such as "Voltage: 0.98 to 1.05 pu", or nothing if all values are missing."""
    known = np.asarray(values, float)
    known = known[~np.isnan(known)]
    if not len(known):
        return ""
    lowest = figure(known.min())
    highest = figure(known.max())
    ends = lowest if lowest == highest else f"{lowest} to {highest}"
    return f"{label}: {ends} {unit}".rstrip()


def setpoints(heading: str, table: pd.DataFrame) -> str:
    """The powers of a set-point table, summed over the phases and over the units of each element type."""
    rows = []
    for et, units in table.groupby(level=0, sort=False):
        p_mw = np.nansum(units.filter(regex="^p_").to_numpy(float))
        q_mvar = np.nansum(units.filter(regex="^q_").to_numpy(float))
        name = _group_name(str(et), units.index.get_level_values(1))
        rows.append(f"{name}: {figure(p_mw)} MW, {figure(q_mvar)} Mvar")
    return listed(heading, rows)


def powers_in_time(heading: str, tables: Sequence[pd.DataFrame]) -> str:
    """The range over time of each element type's total P. `tables` are steps by (et, element), one for each phase."""
    if not tables:
        return ""
    powers = pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
    rows = []
    for et in powers.columns.unique(0):
        own = powers.loc[:, powers.columns.get_level_values(0) == et]
        name = _group_name(et, own.columns.unique(1))
        rows.append(span(name, own.sum(axis=1, min_count=1), "MW"))
    return listed(heading, [row for row in rows if row])


def _group_name(et: str, elements: pd.Index) -> str:
    if len(elements) == 1:
        return f"{et} {elements[0]}"
    return f"{et}, {len(elements)} units in all"


def _position_column(et: str) -> str:
    return {"shunt": "step", "switch": "closed"}.get(et, "tap_pos")


def position_name(et: str, element: int) -> str:
    return f"{et} {element} {_position_column(et)}"


def positions(chosen: pd.Series) -> str:
    """Most switches are closed, so only the open ones are named."""
    is_switch = chosen.index.get_level_values(0) == "switch"
    rows = [f"{et} {element}: {_position_column(et)} = {value}" for (et, element), value in chosen[~is_switch].items()]
    if is_switch.any():
        opened = [str(element) for _, element in chosen.index[is_switch & (chosen == 0)]]
        rows.insert(0, shortened(f"open switches: {', '.join(opened) or 'none'}"))
    return listed("Chosen positions:", rows)


def _on_phase(row: Any) -> str:
    return f" on phase {row.phase}" if getattr(row, "phase", "") else ""


def _in_situation(row: Any) -> str:
    return f" {situation_name(row._asdict())}".rstrip()


def binding(table: pd.DataFrame) -> str:
    """The limits in the `binding` table of one point."""
    rows = [
        f"{row.et} {row.element}: {row.column} = {row.limit:g}{_on_phase(row)}{_in_situation(row)}"
        for row in table.itertuples()
    ]
    is_ranked = "price" in table and table.price.notna().sum() > 1
    heading = "Limits that bind, the dearest first:" if is_ranked else "Limits that bind:"
    return listed(heading, rows) or NONE_BINDS


def binding_counts(table: pd.DataFrame) -> dict[str, int]:
    """How often each limit stands in the `binding` table of many points. The most frequent comes first."""
    labels = [name for name in ("et", "element", "column", "phase") if name in table]
    sizes = table.groupby(labels, sort=False).size().sort_values(ascending=False, kind="stable")
    rows = sizes.reset_index(name="points").itertuples()
    return {f"{row.et} {row.element} {row.column}{_on_phase(row)}": int(row.points) for row in rows}


def often_binding(counts: Mapping[str, int], noun: str, plural: str = "") -> str:
    rows = [f"{name}, at {counted(count, noun, plural)}" for name, count in counts.items()]
    return listed("Limits that bind:", rows) or NONE_BINDS
