"""Cells that look as if they counted, though neither `pp.runpp` nor this package gives them any effect."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp

from ..._errors import name_some
from ..._model.arrays import Array
from .. import private
from .schema import TAP_SIDES

_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal", "Tabular")


def ignored_cells(net: pp.pandapowerNet) -> list[str]:
    """The text of a warning for each kind, in a tidy net."""
    notes = []
    for name, rows, text in (*_unrated_lines(net), *_old_load_shares(net), *_idle_taps(net)):
        if (rows := rows & net[name].in_service.to_numpy()).any():
            notes.append(f"{name_some(name, net[name].index[rows])}: {text}")
    return notes


_Found = Iterator[tuple[str, Array, str]]  # the table, its rows, and what to say


def _unrated_lines(net: pp.pandapowerNet) -> _Found:
    line = net.line
    if "max_loading_percent" in line:
        rating = line.max_i_ka.to_numpy() if "max_i_ka" in line else np.nan
        rows = np.isfinite(line.max_loading_percent.to_numpy()) & np.isnan(rating)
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
                position, neutral, side, kind = (frame[column].to_numpy() for column in columns)
                # An empty type is how pandapower says that there is no tap changer.
                moved = (np.abs(position - neutral) > 0) & np.array([cell is not None for cell in kind])
                for column, cells, words in ((columns[2], side, sides), (columns[3], kind, _TAP_CHANGERS)):
                    text = f"{tap}_pos has no effect, as {column} is none of {', '.join(words)}. Correct it."
                    yield name, moved & np.array([cell not in words for cell in cells]), text
