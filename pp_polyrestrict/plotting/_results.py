"""Pictures of results."""

import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._model.arrays import Array
from .._studies.flexibility import FlexibilityArea
from .._studies.opf.result import OPFResult
from .._studies.regions.region import Region
from ._axes import BLUE, DARK, GREY, ORANGE, SKY, axes, legend_above, power_prefix
from ._cut import Axis, cut_through

_QUANTITY = {"p_mw": "P ({}W)", "q_mvar": "Q ({}var)"}
_MOST_NAMES = 45
_LETTERS_PER_INCH = 13
_ENDS = {  # the words in a limit's name, and the colour
    "ended by a voltage limit": ("vm_pu|voltage", BLUE),
    "ended by a loading or exchange limit": ("loading|ext_grid|q_mvar", ORANGE),
    "ended by the unbalance": ("unbalance", SKY),
    "its whole range": ("", GREY),
}


def convergence(result: OPFResult, *, ax: Axes | None = None, label: str = "feasible iterates") -> Axes:
    """The cost by iteration, and the lower bound if the result has one.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.convergence(pr.runopp(pr.networks.three_node(), bound=True))
    """
    ax = axes(ax)
    ax.plot(result.history.index, result.history.cost, "o-", markersize=4, label=label)
    if result.lower_bound is not None:
        ax.axhline(result.lower_bound, color=DARK, linestyle="--", linewidth=1.0, label="lower bound (relaxation)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="cost (in the unit of res_cost)")
    legend_above(ax)
    return ax


def region_slice(region: Region, x: Axis, y: Axis, *, ax: Axes | None = None, resolution: int = 150) -> Axes:
    """The region over the true feasible set, for two set-points, with all others held at the anchor.

    If the anchor lies on several limits, both may be no more than a line or a point. The legend then says so.

    Args:
        region: From `pr.restriction`.
        x, y: An (et, element) for that unit's P, or an (et, element, "p_mw" or "q_mvar").
        ax: Where to draw.
        resolution: The true set is found by a power flow at each point of a grid this wide.

    Example:
        >>> import pp_polyrestrict as pr
        >>> region = pr.restriction(pr.networks.three_node())
        >>> ax = pr.plotting.region_slice(region, ("load", 0), ("load", 1), resolution=40)
    """
    cut, ax = cut_through(region, x, y, resolution), axes(ax, (6.0, 4.8))
    if (cut.excess < 0).mean() > 0.002:
        ax.contourf(cut.x, cut.y, cut.excess, levels=[-np.inf, 0.0], colors=["#dddddd"])
        ax.fill([], [], color="#dddddd", label="feasible (power flow)")
    across, along = ((cut.outline - cut.anchor) / [np.ptp(cut.x), np.ptp(cut.y)]).T
    share = abs(across @ np.roll(along, 1) - along @ np.roll(across, 1)) / 2
    label = "proved region" if share > 1e-3 else "proved region (no room in this cut)"
    ax.fill(*cut.outline.T, facecolor=(BLUE, 0.45), edgecolor=BLUE, linewidth=1.5, label=label)
    ax.plot(*cut.anchor, "o", color="black", label="anchor")
    ax.use_sticky_edges = False
    ax.update_datalim([(cut.x[0], cut.y[0]), (cut.x[-1], cut.y[-1])])
    ax.margins(0.03)
    for axis, values, (et, element, column) in zip((ax.xaxis, ax.yaxis), (cut.x, cut.y), cut.labels, strict=True):
        axis.set_label_text(f"{et} {element}: {_QUANTITY[column].format(power_prefix(axis, abs(values).max()))}")
    legend_above(ax)
    return ax


def envelopes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.operating_envelopes`: a bar for each unit, or each phase in use.

    Each side of zero has the colour of what ends it.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.envelopes(pr.operating_envelopes(pr.networks.three_node()))
    """
    bars = _bars(table)
    ax, place = axes(ax, (float(np.clip(0.12 * len(bars) + 2, 7, 10)), 4.0)), np.arange(len(bars))
    low, high = bars.low.to_numpy(float), bars.high.to_numpy(float)
    middle, ax.use_sticky_edges = np.clip(0.0, low, high), bool((low == 0).all())
    sides = pd.DataFrame({"place": np.tile(place, 2), "bottom": np.append(middle, low), "top": np.append(high, middle)})
    sides["end"] = [_end(limit) for limit in (*bars.max_limit, *bars.min_limit)]
    for label, (_, color) in _ENDS.items():
        if len(rows := sides[(sides.end == label) & (sides.top > sides.bottom)]):
            ax.bar(rows.place, rows.top - rows.bottom, bottom=rows.bottom, color=color, label=label)
    if (shut := low == high).any():
        ax.plot(place[shut], low[shut], "x", color=DARK, markersize=5, label="no room", clip_on=False)
    ax.axhline(0, color="black", linewidth=0.8)
    _name_bars(ax, bars)
    prefix = power_prefix(ax.yaxis, np.abs([low, high]).max(initial=0.0))
    ax.set(ylabel=f"allowed P, in the unit's own sign ({prefix}W)", xlim=(-1, len(bars)))
    legend_above(ax)
    return ax


def _bars(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (et, element), unit in table.iterrows():
        ranges = {f" {x}": (unit.get(f"min_p_{x}_mw", np.nan), unit.get(f"max_p_{x}_mw", np.nan)) for x in "abc"}
        ranges = {phase: ends for phase, ends in ranges.items() if np.nan_to_num(ends).any()}
        for phase, ends in (ranges or {"": (unit.get("min_p_mw", 0.0), unit.get("max_p_mw", 0.0))}).items():
            rows.append((et, f"{element}{phase}", *np.nan_to_num(ends), unit.min_limit, unit.max_limit))
    return pd.DataFrame(rows, columns=["et", "unit", "low", "high", "min_limit", "max_limit"])


def _end(limit: str) -> str:
    return next(label for label, (words, _) in _ENDS.items() if re.search(words, limit))


def _name_bars(ax: Axes, bars: pd.DataFrame) -> None:
    """A table's name is written once if it is the only one."""
    alike = bars.et.nunique() == 1
    names = (bars.unit if alike else bars.et + " " + bars.unit).iloc[:: len(bars) // _MOST_NAMES + 1]
    level = [name.replace(" ", "\n") for name in names] if alike else list(names)
    widest = max((len(line) for name in level for line in name.splitlines()), default=0)
    crowded = len(names) * (widest + 1) > _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    ax.set_xticks(names.index, names if crowded else level, rotation=90 * crowded, fontsize="small")
    ax.set_xlabel(bars.et.iloc[0] + (" and its phase" if bars.unit.str.contains(" ").any() else "") if alike else "")


def flexibility_area(area: FlexibilityArea, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.flexibility_area`. A vertex's number is its place in `area.dispatches`.

    The edges are dashed, since only the vertices are proved.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.flexibility_area(pr.flexibility_area(pr.networks.sce47_peak(), directions=6))
    """
    ax, corners = axes(ax, (6.0, 4.8)), area.vertices[["p_mw", "q_mvar"]].to_numpy()
    ax.plot(*corners.T, "o", color=BLUE, markersize=5, label="proved vertices", zorder=3)
    ax.fill(*corners.T, facecolor=(BLUE, 0.12), edgecolor=BLUE, linestyle="--", label="between them (not proved)")
    ax.plot(*area.start, "D", color=ORANGE, markeredgecolor="black", markersize=8, label="start", zorder=2.5)
    _number_vertices(ax, corners)
    ax.margins(0.1)
    ax.grid(color="#e8e8e8")
    ax.set_axisbelow(True)
    for line, (low, high) in ((ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())):
        if low < 0 < high:
            line(0, color="#888888", linewidth=0.8, zorder=1)
    p, q = (power_prefix(axis, np.abs(corners).max()) for axis in (ax.xaxis, ax.yaxis))
    ax.set_xlabel(f"P from the grid ({p}W); export is negative")
    ax.set_ylabel(f"Q from the grid ({q}var)")
    legend_above(ax)
    return ax


def _number_vertices(ax: Axes, corners: Array) -> None:
    """Outside the polygon. A number that would touch an earlier one is left out."""
    size = np.ptp(corners, axis=0)
    places = (corners - corners.min(axis=0) - size / 2) / np.where(size > 0, size, 1.0)
    taken: list[int] = []
    for k, place in enumerate(places):
        if all(np.hypot(*(place - places[other])) > 0.07 for other in taken):
            taken.append(k)
            offset = 11 * place / (np.hypot(*place) or 1.0)
            ax.annotate(
                str(k), corners[k], offset, textcoords="offset points", ha="center", va="center", fontsize="small"
            )
