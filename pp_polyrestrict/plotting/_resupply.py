"""The map of the outages that switching does not make good."""

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize

from .._adapter import Purpose, Reading, branch_buses, bus_positions, read_net, tie_buses
from .._errors import OptionError
from .._model.arrays import Reals
from .._studies.resupply.plans import NO_TIE
from ._axes import BLUE, DARK, axes
from ._inputs import NET, PLANS, check_input
from ._map import BRANCH_COLOR, add_colour_bar, draw_branches, finish_map, name_places

_COLORS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.3, 1.0)))  # without the palest, which white would swallow
_MOST_LABELS = 5  # of the outages that leave the most load dark
_MOST_TRIED = 15  # for those labels. One further down would pass for one of the worst
_UNFINISHED = ("search ended", "time limit")  # more load might be supplied than such a row says
_OTHER_NET = "plans is not a result of pr.resupply for this net. Pass the net that it was made for."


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
    check_input("resupply", "net", net, NET)
    check_input("resupply", "plans", plans, PLANS)
    reading = read_net(net, Purpose(costs=False, holding="always"))
    xy, is_map = bus_positions(reading)
    segments = _segments(reading, plans, xy)
    middles = segments.mean(axis=1)
    dark_mw = plans.unsupplied_mw.to_numpy(float)
    ax = axes(ax, (7.0, 5.0))
    draw_branches(ax, reading, xy)
    if len(ties := xy[tie_buses(reading)]):
        ax.add_collection(LineCollection(list(ties), colors=BLUE, linewidths=1.0, linestyles=":", zorder=1))
        ax.plot(
            *ties.mean(axis=1).T, "o", color=BLUE, markerfacecolor="white", markersize=4, label="open tie", zorder=4
        )

    if (dark_mw > 0).any():
        _draw_dark_load(ax, segments, dark_mw, plans.limit)
    elif not np.isnan(dark_mw).any():
        ax.set_title("Switching makes every outage good", fontsize="medium")
    if np.isnan(dark_mw).any():
        ax.plot(*middles[np.isnan(dark_mw)].T, "X", color="black", markersize=7, label="no plan", zorder=4)
    finish_map(ax, reading, xy, is_map)
    _name_the_worst(ax, plans.index, middles, dark_mw)
    return ax


def _segments(reading: Reading, plans: pd.DataFrame, xy: Reals) -> Reals:
    """The two ends of each outage's branch, as (outages, 2, 2)."""
    buses = branch_buses(reading, plans.index)
    if (buses < 0).any():
        raise OptionError(_OTHER_NET)
    return xy[buses]


def _draw_dark_load(ax: Axes, segments: Reals, dark_mw: Reals, limits: pd.Series) -> None:
    has_no_tie = limits.eq(NO_TIE).to_numpy()
    is_unfinished = limits.isin(_UNFINISHED).to_numpy()
    most_mw = float(np.nanmax(dark_mw))
    scale = ScalarMappable(Normalize(0.0, most_mw), _COLORS)
    for rows, marker, area, label in (
        (has_no_tie, "o", 14, "no tie reaches the load"),
        (~has_no_tie & ~is_unfinished, "s", 36, "a limit keeps load dark"),
        (is_unfinished, "D", 30, "the search ended early"),
    ):
        own = np.flatnonzero(rows & (dark_mw > 0))
        own = own[np.argsort(dark_mw[own], kind="stable")]  # the worst lie on top
        if len(own):
            colors = scale.to_rgba(dark_mw[own])
            ax.add_collection(LineCollection(list(segments[own]), colors=colors, linewidths=2.5, zorder=2))
            x, y = segments[own].mean(axis=1).T
            ax.scatter(x, y, area, colors, marker=marker, edgecolors=DARK, linewidths=0.4, zorder=3)
            ax.plot([], [], marker, color=BRANCH_COLOR, label=label)
    add_colour_bar(ax, scale, "load left dark by the outage", np.array([0.0, most_mw]))


def _name_the_worst(ax: Axes, outages: pd.Index, middles: Reals, dark_mw: Reals) -> None:
    worst = np.argsort(-dark_mw, kind="stable")[: (dark_mw > 0).sum()]
    on_map = worst[np.isfinite(middles[worst]).all(axis=1)][:_MOST_TRIED]
    name_places(ax, ["{} {}".format(*outages[row]) for row in on_map], middles[on_map], _MOST_LABELS)
