"""The map of a hosting capacity."""

import warnings
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm, Normalize

from .._adapter import Purpose, bus_positions, read_net
from .._errors import OptionError, PolyrestrictWarning
from .._model.arrays import Mask, Reals
from ._axes import DARK, axes
from ._inputs import CAPACITY, NET, check_input
from ._map import add_colour_bar, draw_branches, finish_map, name_places


class _Ending(NamedTuple):
    """How the buses are drawn whose `limit` holds a word."""

    word: str
    marker: str
    label: str


_ENDINGS = (  # the first that fits counts
    _Ending("_vm_", "o", "ended by a voltage limit"),
    _Ending("voltage_change", "P", "ended by the voltage change"),
    _Ending("loading", "s", "ended by a loading limit"),
    _Ending("ext_grid", "*", "ended by an exchange limit"),
    _Ending("unbalance_percent", "v", "ended by the unbalance"),
    _Ending("", "D", "ended otherwise"),
)
_NOT_STUDIED = "time limit"  # such a bus has 0 MW, which is no finding to give a colour
_MOST_NUMBERS = 45  # of buses. More would hide the map
_LOGARITHMIC_FROM = 10  # the ratio of the largest capacity to the least
# In square points. The dots share an area, within these sizes.
_AREA_OF_ALL_DOTS = 4500
_DOT_AREAS = (6, 80)
_LEAST_AREA_WITH_RIM = 10


def hosting_capacity(net: pp.pandapowerNet, capacity: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.hosting_capacity` on the net's map, or on a drawing of its tree if it has no coordinates.

    A bus's colour is its capacity, and its shape the kind of limit that ends it. A few buses are also numbered.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> ax = pr.plotting.hosting_capacity(net, pr.hosting_capacity(net))
    """
    check_input("hosting_capacity", "net", net, NET)
    check_input("hosting_capacity", "capacity", capacity, CAPACITY)
    reading = read_net(net, Purpose(costs=False, holding="always"))
    node = reading.source.grid.bus_node
    strangers = capacity.index.difference(reading.columns.index("bus"))
    capacity = capacity[~capacity.index.duplicated()].reindex(reading.columns.index("bus"))
    is_left = capacity.limit.eq(_NOT_STUDIED).to_numpy()
    shown = np.isfinite(capacity.p_mw.to_numpy()) & (node >= 0) & ~is_left
    if not shown.any():
        raise OptionError(
            "capacity has no finite figure for a bus of this net. Pass the result of pr.hosting_capacity."
        )
    if len(strangers):
        message = f"The net lacks {len(strangers)} of the table's buses, such as {strangers[0]}. Is it the right net?"
        warnings.warn(message, PolyrestrictWarning, stacklevel=2)
    xy, is_map = bus_positions(reading)
    ax = axes(ax, (7.0, 5.0))
    draw_branches(ax, reading, xy)
    dots = _draw_capacities(ax, xy[shown], capacity[shown])
    if is_left.any():
        ax.plot(*xy[is_left].T, "x", color="#777777", markersize=4, label="not studied in time")
    add_colour_bar(ax, dots, "hosting capacity", capacity.p_mw[shown].to_numpy())
    finish_map(ax, reading, xy, is_map)
    if shown.sum() <= _MOST_NUMBERS:
        _number_buses(ax, capacity.index[shown], xy[shown])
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
    name_places(ax, [", ".join(names) for names in names_at.values()], np.array(list(names_at)), _MOST_NUMBERS)
