"""Cells that look as if they counted, though neither `pp.runpp` nor this package gives them any effect."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import name_some
from ..._model.arrays import Mask, Reals
from .. import private
from .schema import TABLES, TAP_SIDES
from .values import flag, numbers, plain_name

_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal", "Tabular")
# pandapower's short-circuit and contingency studies have limits of their own.
_LIMIT = re.compile(r"(min|max)_(?!ik|.*nminus1)")


class _Ignored(NamedTuple):
    table: str
    rows: Mask
    text: str


def ignored_cells(net: pp.pandapowerNet, varied: Mapping[tuple[str, str], Reals]) -> list[str]:
    """The text of a warning for each kind, in a tidy net. `varied` holds the columns that a profile replaces."""
    found = (
        *_unread_limits(net),
        *_unread_flags(net),
        *_unrated_lines(net, varied),
        *_old_load_shares(net),
        *_idle_taps(net),
    )
    notes = []
    for name, rows, text in found:
        if not rows.any():
            continue
        labels = net[name].index[rows & np.asarray(net[name].get("in_service", True), bool)]
        if len(labels):
            notes.append(f"{name_some(name, labels)}: {text}")
    return notes


def _unread_limits(net: pp.pandapowerNet) -> Iterator[_Ignored]:
    """The limits in a table that has no such thing, or under a name that is nearly right."""
    for name, table in TABLES.items():
        frame = net[name]
        if not len(frame.index):
            continue
        for column in _unread_columns(name, tuple(frame.columns.tolist())):
            cure = f"The limits in net.{name} are {', '.join(table.limits)}" if table.limits else "Drop the column"
            values, _ = numbers(frame[column].to_numpy())
            yield _Ignored(name, np.isfinite(values), f"{column!r} limits nothing. {cure}.")


@functools.lru_cache(maxsize=256)
def _unread_columns(name: str, columns: tuple[Any, ...]) -> tuple[Any, ...]:
    unread = (column for column in columns if column not in TABLES[name].columns)
    return tuple(column for column in unread if _LIMIT.match(plain_name(column)))


def _unread_flags(net: pp.pandapowerNet) -> Iterator[_Ignored]:
    for name in ("motor", "ward", "xward"):
        frame = net[name]
        if len(frame.index) and "controllable" in frame:
            rows = np.array([flag(cell) == 1 for cell in frame["controllable"]])
            yield _Ignored(name, rows, "its power stays fixed, though it is marked controllable. Replace it by a load.")


def _unrated_lines(net: pp.pandapowerNet, varied: Mapping[tuple[str, str], Reals]) -> Iterator[_Ignored]:
    line = net["line"]
    if "max_loading_percent" in line:
        in_table = line["max_i_ka"].values if "max_i_ka" in line else np.nan
        rating = varied.get(("line", "max_i_ka"), in_table)
        rows = np.isfinite(line["max_loading_percent"].values) & np.isnan(rating)
        yield _Ignored("line", rows, "max_loading_percent limits nothing, as max_i_ka is empty. Give the rating.")


def _old_load_shares(net: pp.pandapowerNet) -> Iterator[_Ignored]:
    if not private.SPLIT_LOAD_SHARES:
        return
    for kind in "zi":
        old = f"const_{kind}_percent"
        new = [f"const_{kind}_{part}_percent" for part in "pq"]
        if old in net.load:
            rows = (net.load[old].to_numpy() != 0) & ~net.load[new].to_numpy().any(axis=1)
            text = f"this version of pandapower does not read {old}. Put it in {' and '.join(new)}."
            yield _Ignored("load", rows, text)


def _idle_taps(net: pp.pandapowerNet) -> Iterator[_Ignored]:
    for name in TAP_SIDES:
        frame = net[name]
        if not len(frame):
            continue
        if "tap_dependent_impedance" in frame and "tap_dependency_table" in frame:
            rows = frame.tap_dependent_impedance.to_numpy() & ~frame.tap_dependency_table.to_numpy()
            text = "pandapower ignores tap_dependent_impedance beside the column tap_dependency_table. Drop the latter."
            yield _Ignored(name, rows, text)
        for tap in ("tap", "tap2"):
            if all(f"{tap}_{part}" in frame for part in ("pos", "neutral", "side", "changer_type")):
                yield from _misspelt_tap_changers(name, frame, tap)


def _misspelt_tap_changers(name: str, frame: pd.DataFrame, tap: str) -> Iterator[_Ignored]:
    # An empty type is how pandapower says that there is no tap changer.
    has_changer = np.array([cell is not None for cell in frame[f"{tap}_changer_type"].values])
    off_neutral = np.abs(frame[f"{tap}_pos"].values - frame[f"{tap}_neutral"].values) > 0
    for column, words in ((f"{tap}_side", TAP_SIDES[name]), (f"{tap}_changer_type", _TAP_CHANGERS)):
        misspelt = np.array([cell not in words for cell in frame[column].values])
        text = f"{tap}_pos has no effect, as {column} is none of {', '.join(words)}. Correct it."
        yield _Ignored(name, has_changer & off_neutral & misspelt, text)
