"""Pictures of results."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._studies.flexibility import FlexibilityArea
from .._studies.region import Region
from .._studies.result import OPFResult
from .._studies.slices import Axis, slice_of
from ._axes import BLUE, GREY, ORANGE, RED, axes, legend_above

_QUANTITY = {"p_mw": "P (MW)", "q_mvar": "Q (Mvar)"}
_MOST_NAMES = 60


def convergence(result: OPFResult, *, ax: Axes | None = None, label: str = "feasible iterates") -> Axes:
    """The cost by iteration, and the lower bound if the result has one."""
    ax = axes(ax)
    ax.plot(result.history.index, result.history.cost, "o-", markersize=4, label=label)
    if result.lower_bound is not None:
        ax.axhline(result.lower_bound, color=RED, linestyle="--", label="lower bound (relaxation)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="cost")
    legend_above(ax)
    return ax


def region_slice(region: Region, x: Axis, y: Axis, *, ax: Axes | None = None, resolution: int = 150) -> Axes:
    """The region over the true feasible set, for two set-points, with all others held at the anchor.

    Args:
        region: From `pr.restriction`.
        x, y: An (et, element) for that unit's P, or an (et, element, "p_mw" or "q_mvar").
        ax: Where to draw.
        resolution: The true set is found by a power flow at each point of a grid this wide.
    """
    cut, ax = slice_of(region, x, y, resolution), axes(ax, (6.0, 5.0))
    ax.contourf(cut.x, cut.y, cut.excess, levels=[-np.inf, 0.0], colors=[GREY])
    ax.fill([], [], color=GREY, label="feasible (power flow)")
    ax.fill(*cut.outline.T, facecolor=BLUE, edgecolor=BLUE, alpha=0.5, label="proved region")
    ax.plot(*cut.anchor, "o", color="black", label="anchor", clip_on=False)
    xlabel, ylabel = (f"{et} {element}: {_QUANTITY[column]}" for et, element, column in cut.labels)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend_above(ax)
    return ax


def envelopes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.operating_envelopes`: a bar for each unit, or each phase in use, coloured by what ends it."""
    table = _bars(table)
    ax, place = axes(ax, (float(np.clip(0.17 * len(table) + 2, 7, 12)), 4.5)), np.arange(len(table))
    limits = table.min_limit + " " + table.max_limit
    by_voltage = limits.str.contains("vm_pu|voltage|unbalance").to_numpy(bool)
    by_net = limits.str.contains("loading|ext_grid|q_mvar").to_numpy(bool) & ~by_voltage
    kinds = {"voltage limit": (by_voltage, BLUE), "loading or exchange limit": (by_net, ORANGE)}
    for label, (rows, color) in {**kinds, "own range": (~by_voltage & ~by_net, GREY)}.items():
        if rows.any():
            ax.bar(
                place[rows],
                (table.max_p_mw - table.min_p_mw)[rows],
                bottom=table.min_p_mw[rows],
                color=color,
                label=label,
            )
    every = len(table) // _MOST_NAMES + 1
    ax.set_xticks(place[::every], table.index[::every], rotation=90, fontsize="small")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(ylabel="allowed P, in the unit's own sign (MW)", xlim=(-1, len(table)))
    legend_above(ax)
    return ax


def _bars(table: pd.DataFrame) -> pd.DataFrame:
    """The ranges and the limits of the envelopes, by the name of each bar."""
    rows = {}
    for (et, element), unit in table.iterrows():
        ranges = {f" {x}": (unit.get(f"min_p_{x}_mw", np.nan), unit.get(f"max_p_{x}_mw", np.nan)) for x in "abc"}
        ranges = {phase: ends for phase, ends in ranges.items() if np.nan_to_num(ends).any()}
        for phase, ends in (ranges or {"": (unit.get("min_p_mw", 0.0), unit.get("max_p_mw", 0.0))}).items():
            rows[f"{et} {element}{phase}"] = (*np.nan_to_num(ends), unit.min_limit, unit.max_limit)
    return pd.DataFrame(list(rows.values()), list(rows), ["min_p_mw", "max_p_mw", "min_limit", "max_limit"])


def flexibility_area(area: FlexibilityArea, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.flexibility_area`."""
    ax, p_mw, q_mvar = axes(ax, (6.0, 5.0)), area.vertices.p_mw, area.vertices.q_mvar
    ax.fill(p_mw, q_mvar, facecolor=BLUE, edgecolor=BLUE, alpha=0.25, label="their polygon")
    ax.plot(p_mw, q_mvar, "o", color=BLUE, markersize=4, label="proved vertices")
    ax.plot(*area.start, "x", color="black", label="start")
    ax.set(xlabel="P from the grid (MW)", ylabel="Q from the grid (Mvar)")
    legend_above(ax)
    return ax
