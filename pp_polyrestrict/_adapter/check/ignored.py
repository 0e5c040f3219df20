"""Cells that look as if they counted, though neither `pp.runpp` nor this package gives them any effect."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandapower as pp

from ..._errors import name_some
from ..._model.arrays import Array
from .. import private
from .schema import TABLES, TAP_SIDES
from .values import flag, numbers, plain_name

_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal", "Tabular")
# pandapower's short-circuit and contingency studies have limits of their own.
_LIMIT = re.compile(r"(min|max)_(?!ik|.*nminus1)")

_Found = Iterator[tuple[str, Array, str]]  # the table, its rows, and what to say


def ignored_cells(net: pp.pandapowerNet, varied: Mapping[tuple[str, str], Array]) -> list[str]:
    """The text of a warning for each kind, in a tidy net. `varied` holds the columns that a profile replaces."""
    notes = []
    for name, rows, text in (*_unread(net), *_unrated_lines(net, varied), *_old_load_shares(net), *_idle_taps(net)):
        if rows.any() and (rows := rows & np.asarray(net[name].get("in_service", True), bool)).any():
            notes.append(f"{name_some(name, net[name].index[rows])}: {text}")
    return notes


def _unread(net: pp.pandapowerNet) -> _Found:
    """Limits and choices in a table that has no such thing, or under a name that is nearly right."""
    for name, table in TABLES.items():
        frame = net[name]
        for column in _unread_limits(name, tuple(frame.columns.tolist())) if len(frame.index) else ():
            cure = f"The limits in net.{name} are {', '.join(table.limits)}" if table.limits else "Drop the column"
            yield name, np.isfinite(numbers(frame[column].to_numpy())[0]), f"{column!r} limits nothing. {cure}."
        if name in ("motor", "ward", "xward") and len(frame.index) and "controllable" in frame:
            rows = np.array([flag(cell) == 1 for cell in frame["controllable"]])
            yield name, rows, "its power stays fixed, though it is marked controllable. Replace it by a load."


@functools.lru_cache(maxsize=256)
def _unread_limits(name: str, columns: tuple[Any, ...]) -> tuple[Any, ...]:
    unread = (column for column in columns if column not in TABLES[name].columns)
    return tuple(column for column in unread if _LIMIT.match(plain_name(column)))


def _unrated_lines(net: pp.pandapowerNet, varied: Mapping[tuple[str, str], Array]) -> _Found:
    line = net["line"]
    if "max_loading_percent" in line:
        rating = varied.get(("line", "max_i_ka"), line["max_i_ka"].values if "max_i_ka" in line else np.nan)
        rows = np.isfinite(line["max_loading_percent"].values) & np.isnan(rating)
        yield "line", rows, "max_loading_percent limits nothing, as max_i_ka is empty. Give the rating."


def _old_load_shares(net: pp.pandapowerNet) -> _Found:
    for kind in "zi" if private.SPLIT_LOAD_SHARES else ():
        old, new = f"const_{kind}_percent", [f"const_{kind}_{part}_percent" for part in "pq"]
        if old in net.load:
            rows = (net.load[old].to_numpy() != 0) & ~net.load[new].to_numpy().any(axis=1)
            yield "load", rows, f"this version of pandapower does not read {old}. Put it in {' and '.join(new)}."


def _idle_taps(net: pp.pandapowerNet) -> _Found:
    for name, sides in TAP_SIDES.items():
        frame = net[name]
        if not len(frame):
            continue
        if "tap_dependent_impedance" in frame and "tap_dependency_table" in frame:
            rows = frame.tap_dependent_impedance.to_numpy() & ~frame.tap_dependency_table.to_numpy()
            text = "pandapower ignores tap_dependent_impedance beside the column tap_dependency_table. Drop the latter."
            yield name, rows, text
        for tap in ("tap", "tap2"):
            columns = [f"{tap}_{part}" for part in ("pos", "neutral", "side", "changer_type")]
            if all(column in frame for column in columns):
                position, neutral, side, kind = (frame[column].values for column in columns)
                # An empty type is how pandapower says that there is no tap changer.
                moved = (np.abs(position - neutral) > 0) & np.array([cell is not None for cell in kind])
                for column, cells, words in ((columns[2], side, sides), (columns[3], kind, _TAP_CHANGERS)):
                    text = f"{tap}_pos has no effect, as {column} is none of {', '.join(words)}. Correct it."
                    yield name, moved & np.array([cell not in words for cell in cells]), text
