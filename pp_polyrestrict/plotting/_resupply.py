"""The map of the outages that switching does not make good."""

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from .._adapter import Purpose, Reading, branch_buses, bus_links, bus_positions, read_net, tie_buses
from .._errors import OptionError
from .._model.arrays import Mask, Reals
from .._studies.resupply.plans import NO_TIE
from ._axes import BLUE, DARK, axes, legend_below, power_prefix

_COLORS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.3, 1.0)))  # without the palest, which white would swallow
_GREY = "#999999"
_MOST_LABELS = 5  # of the outages that leave the most load dark
_LABEL_DISTANCE = 0.06  # of the map's size. Nearer labels would run into each other
_NOT_A_RESULT = "plans is not a result of pr.resupply for this net. Pass the table that it returned."


def resupply(net: pp.pandapowerNet, plans: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.resupply` on the net's map, or on a drawing of its tree if it has no coordinates.

    A branch whose outage leaves load dark has the colour of that load. Its mark says why, and the worst are named.

    Example:
        >>> import pandapower as pp, pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> load = pp.create_load(net, 2, 0.5)
        >>> switch = pp.create_switch(net, 2, 1, "l")
        >>> net.switch["controllable"] = True
        >>> ax = pr.plotting.resupply(net, pr.resupply(net))
    """
    reading = read_net(net, Purpose(costs=False, holding="always"))
    xy, is_map = bus_positions(reading)
    segments = _segments(reading, plans, xy)
    middles = segments.mean(axis=1)
    dark_mw = plans.unsupplied_mw.to_numpy(float)
    ax = axes(ax, (7.0, 5.0))
    ax.add_collection(LineCollection(list(xy[bus_links(reading)]), colors=_GREY, linewidths=0.8, zorder=1))
    if len(ties := xy[tie_buses(reading)]):
        ax.add_collection(LineCollection(list(ties), colors=BLUE, linewidths=1.0, linestyles=":", zorder=1))
        ax.plot(*ties.mean(axis=1).T, "o", color=BLUE, markerfacecolor="white", markersize=4, label="open tie")

    if (dark_mw > 0).any():
        _draw_dark_load(ax, segments, dark_mw, plans.limit.eq(NO_TIE).to_numpy())
        _name_the_worst(ax, plans.index, middles, dark_mw, _LABEL_DISTANCE * (np.nanmax(xy, 0) - np.nanmin(xy, 0)))
    elif not np.isnan(dark_mw).any():
        ax.set_title("Switching makes every outage good", fontsize="medium")
    if np.isnan(dark_mw).any():
        ax.plot(*middles[np.isnan(dark_mw)].T, "X", color="black", markersize=7, label="no plan", zorder=4)
    at_slack = np.isin(reading.source.grid.bus_node, reading.problem.network.tree.roots)
    ax.plot(*xy[at_slack].T, "^", color="black", fillstyle="none", markersize=13, label="slack")
    ax.autoscale_view()
    ax.set_aspect("equal" if is_map else "auto")
    ax.set_axis_off()
    legend_below(ax)
    return ax


def _segments(reading: Reading, plans: pd.DataFrame, xy: Reals) -> Reals:
    """The two ends of each outage's branch, as (outages, 2, 2)."""
    is_table = isinstance(plans, pd.DataFrame) and plans.index.nlevels == 2 and {"unsupplied_mw", "limit"} <= {*plans}
    if not is_table or ((buses := branch_buses(reading, plans.index)) < 0).any():
        raise OptionError(_NOT_A_RESULT)
    return xy[buses]


def _draw_dark_load(ax: Axes, segments: Reals, dark_mw: Reals, has_no_tie: Mask) -> None:
    most_mw = float(np.nanmax(dark_mw))
    scale = ScalarMappable(Normalize(0.0, most_mw), _COLORS)
    for rows, marker, area, label in (
        (has_no_tie, "o", 14, "no tie reaches the load"),
        (~has_no_tie, "s", 36, "a limit keeps load dark"),
    ):
        own = np.flatnonzero(rows & (dark_mw > 0))
        own = own[np.argsort(dark_mw[own], kind="stable")]  # the worst lie on top
        if len(own):
            colors = scale.to_rgba(dark_mw[own])
            ax.add_collection(LineCollection(list(segments[own]), colors=colors, linewidths=2.5, zorder=2))
            x, y = segments[own].mean(axis=1).T
            ax.scatter(x, y, area, colors, marker=marker, edgecolors=DARK, linewidths=0.4, zorder=3)
            ax.plot([], [], marker, color=_GREY, label=label)
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.85, pad=0.02)
    bar.set_label(f"load left dark by the outage ({power_prefix(bar.ax.yaxis, most_mw)}W)")


def _name_the_worst(ax: Axes, outages: pd.Index, middles: Reals, dark_mw: Reals, least_distance: Reals) -> None:
    named: list[int] = []
    for row in np.argsort(-dark_mw, kind="stable")[: (dark_mw > 0).sum()].tolist():
        is_crowded = (np.abs(middles[named] - middles[row]) <= least_distance).all(axis=1).any()
        if len(named) < _MOST_LABELS and not is_crowded and np.isfinite(middles[row]).all():
            named.append(row)
            box = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1}
            name = "{} {}".format(*outages[row])
            ax.annotate(name, tuple(middles[row]), (8, 6), textcoords="offset points", fontsize="small", bbox=box)
