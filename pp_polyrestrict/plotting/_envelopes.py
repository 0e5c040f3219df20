"""The bars of operating envelopes."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._model.arrays import Reals
from ._axes import BLUE, DARK, GREY, ORANGE, PURPLE, SKY, axes, power_prefix
from ._inputs import ENVELOPES, check_input
from ._layout import legend_above, width_inches


class _Ending(NamedTuple):
    """How the parts of a bar are drawn whose limit's name fits a pattern."""

    pattern: str
    color: str
    label: str


_ENDINGS = (  # the first that fits counts
    _Ending("vm_pu", BLUE, "ended by a voltage limit"),
    _Ending("loading|ext_grid|q_(from_|to_)?mvar", ORANGE, "ended by loading or exchange"),
    _Ending("unbalance", SKY, "ended by the unbalance"),
    _Ending("_mw$|^$", GREY, "its whole range"),
    _Ending("", PURPLE, "ended otherwise"),
)
# In inches. The figure grows with its bars, within these widths.
_BAR_WIDTH = 0.12
_MARGINS = 2.0
_FIGURE_WIDTHS = (7.0, 10.0)
_LETTERS_PER_INCH = 13  # in the small font
_UPRIGHT_NAMES_PER_INCH = 5


def envelopes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.operating_envelopes`: a bar for each unit, or each phase in use.

    Each side of zero has the colour of what ends it.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.envelopes(pr.operating_envelopes(pr.networks.three_node()))
    """
    check_input("envelopes", "table", table, ENVELOPES)
    bars = _bars(table)
    width = float(np.clip(_BAR_WIDTH * len(bars) + _MARGINS, *_FIGURE_WIDTHS))
    ax = axes(ax, (width, 4.0))
    low = bars.low.to_numpy(float)
    high = bars.high.to_numpy(float)
    ax.use_sticky_edges = bool((low == 0).all())
    _draw_bars(ax, bars, low, high)
    shut = np.flatnonzero(low == high)
    if len(shut):
        ax.plot(shut, low[shut], "x", color=DARK, markersize=5, label="no room", clip_on=False)
    ax.axhline(0, color="black", linewidth=0.8)
    _name_bars(ax, bars)
    prefix = power_prefix(ax.yaxis, np.abs([low, high]).max(initial=0.0))
    ax.set(ylabel=f"allowed P, own sign ({prefix}W)", xlim=(-0.6, len(bars) - 0.4))
    legend_above(ax)
    return ax


def _bars(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each bar."""
    rows = []
    for (et, element), unit in table.iterrows():
        by_phase = {f"{element} {phase}": _range(unit, f"p_{phase}_mw") for phase in "abc"}
        in_use = {name: ends for name, ends in by_phase.items() if ends.any()}
        for name, (low, high) in (in_use or {str(element): _range(unit, "p_mw")}).items():
            rows.append((et, name, low, high, unit.min_limit, unit.max_limit))
    return pd.DataFrame(rows, columns=["et", "unit", "low", "high", "min_limit", "max_limit"])


def _range(unit: pd.Series, power: str) -> Reals:
    """The two ends of one of a unit's powers, which are 0 where it has none."""
    return np.nan_to_num([unit.get(f"min_{power}", 0.0), unit.get(f"max_{power}", 0.0)])


def _draw_bars(ax: Axes, bars: pd.DataFrame, low: Reals, high: Reals) -> None:
    """Each bar is split at zero, into a part that its max_limit ends and one that its min_limit ends."""
    middle = np.clip(0.0, low, high)
    place = np.tile(np.arange(len(bars)), 2)
    bottom = np.append(middle, low)
    height = np.append(high, middle) - bottom
    labels = np.array([_ending(limit).label for limit in (*bars.max_limit, *bars.min_limit)], str)
    for ending in _ENDINGS:
        parts = (labels == ending.label) & (height > 0)
        if parts.any():
            ax.bar(place[parts], height[parts], bottom=bottom[parts], color=ending.color, label=ending.label)


def _ending(limit: str) -> _Ending:
    return next(ending for ending in _ENDINGS if re.search(ending.pattern, limit))


def _name_bars(ax: Axes, bars: pd.DataFrame) -> None:
    """A table's name is written once if it is the only one. Names that do not fit side by side stand upright."""
    one_table = bars.et.nunique() == 1
    names = bars.unit if one_table else bars.et + " " + bars.unit
    inches = width_inches(ax)
    names = names.iloc[:: max(1, math.ceil(len(bars) / (_UPRIGHT_NAMES_PER_INCH * inches)))]
    in_two_lines = [name.replace(" ", "\n", 1) for name in names]
    for level_names in (list(names), in_two_lines):
        widest = max((len(line) for name in level_names for line in name.splitlines()), default=0)
        if len(names) * (widest + 1) <= _LETTERS_PER_INCH * inches:
            ax.set_xticks(names.index, level_names, rotation=0, fontsize="small")
            break
    else:
        ax.set_xticks(names.index, names, rotation=90, fontsize="small")
    title = bars.et.iloc[0] if one_table else ""
    has_phases = one_table and bars.unit.str.contains(" ").any()
    ax.set_xlabel(f"{title} and its phase" if has_phases else title)
