"""The map of a hosting capacity."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from .._adapter import Purpose, bus_links, bus_positions, read_net
from .._errors import OptionError
from .._model.arrays import Mask, Reals
from ._axes import DARK, MOST_NAMES, axes, legend_below, power_prefix


class _Ending(NamedTuple):
    """How the buses are drawn whose `limit` holds a word."""

    word: str
    marker: str
    label: str


_ENDINGS = (  # the first that fits counts
    _Ending("_vm_", "o", "ended by a voltage limit"),
    _Ending("voltage_change", "P", "ended by the voltage change"),
    _Ending("loading", "s", "ended by a loading limit"),
    _Ending("unbalance_percent", "v", "ended by the unbalance"),
    _Ending("", "D", "ended otherwise"),
)
_NOT_STUDIED = "time limit"  # such a bus has 0 MW, which is no finding to give a colour
_LOGARITHMIC_FROM = 10  # the ratio of the largest capacity to the least
# In square points. The dots share an area, within these sizes.
_AREA_OF_ALL_DOTS = 4500
_DOT_AREAS = (6, 80)
_LEAST_AREA_WITH_RIM = 10


def hosting_capacity(net: pp.pandapowerNet, capacity: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.hosting_capacity` on the net's map, or on a drawing of its tree if it has no coordinates.

    A bus's colour is its capacity, and its shape the kind of limit that ends it. A small net has its buses numbered.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> ax = pr.plotting.hosting_capacity(net, pr.hosting_capacity(net))
    """
    reading = read_net(net, Purpose(costs=False, holding="always"))
    node = reading.source.grid.bus_node
    capacity = capacity[~capacity.index.duplicated()].reindex(reading.columns.index("bus"))
    is_left = capacity.limit.eq(_NOT_STUDIED).to_numpy()
    shown = np.isfinite(capacity.p_mw.to_numpy()) & (node >= 0) & ~is_left
    if not shown.any():
        raise OptionError(
            "capacity has no finite figure for a bus of this net. Pass the result of pr.hosting_capacity."
        )
    xy, is_map = bus_positions(reading)
    ax = axes(ax, (7.0, 5.0))
    ax.add_collection(LineCollection(list(xy[bus_links(reading)]), colors="#999999", linewidths=0.8, zorder=1))
    dots = _draw_capacities(ax, xy[shown], capacity[shown])
    if is_left.any():
        ax.plot(*xy[is_left].T, "x", color="#777777", markersize=4, label="not studied in time")
    at_slack = np.isin(node, reading.problem.network.tree.roots)
    ax.plot(*xy[at_slack].T, "^", color="black", fillstyle="none", markersize=13, label="slack")
    if len(xy) <= MOST_NAMES:
        _number_buses(ax, capacity.index[shown], xy[shown])
    _add_colour_bar(ax, dots, capacity.p_mw[shown].max())
    ax.set_aspect("equal" if is_map else "auto")
    ax.set_axis_off()
    legend_below(ax)
    return ax


def _draw_capacities(ax: Axes, xy: Reals, capacity: pd.DataFrame) -> PathCollection:
    """This draws a dot for each bus, and returns some of them for the colour bar."""
    p_mw = capacity.p_mw.to_numpy()
    is_wide = p_mw.max() > _LOGARITHMIC_FROM * p_mw.min() > 0
    norm = (LogNorm if is_wide else Normalize)(p_mw.min(), p_mw.max())
    area = np.clip(_AREA_OF_ALL_DOTS / len(p_mw), *_DOT_AREAS)
    rim = 0.3 if area > _LEAST_AREA_WITH_RIM else 0.0  # it keeps yellow visible on white
    undrawn: Mask = np.ones(len(p_mw), bool)
    for ending in _ENDINGS:
        rows = undrawn & capacity.limit.fillna("").str.contains(ending.word).to_numpy()
        undrawn &= ~rows
        if rows.any():
            x, y = xy[rows].T
            dots = ax.scatter(x, y, area, p_mw[rows], marker=ending.marker, norm=norm, edgecolors=DARK, linewidths=rim)
            ax.plot([], [], ending.marker, color="#777777", label=ending.label)
    return dots


def _number_buses(ax: Axes, buses: pd.Index, xy: Reals) -> None:
    names_at: dict[tuple[float, float], list[str]] = {}
    for bus, (x, y) in zip(buses, xy, strict=True):
        names_at.setdefault((x, y), []).append(str(bus))
    for place, names in names_at.items():
        ax.annotate(", ".join(names), place, (5, 5), textcoords="offset points", fontsize="small")


def _add_colour_bar(ax: Axes, dots: PathCollection, largest_mw: float) -> None:
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.85, pad=0.02)
    if isinstance(dots.norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.set_label(f"hosting capacity ({power_prefix(bar.ax.yaxis, largest_mw)}W)")
