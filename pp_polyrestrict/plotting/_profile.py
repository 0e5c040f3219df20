"""The voltages along a feeder."""

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._adapter import Purpose, Reading, bus_links, distance_km, read_net
from .._errors import OptionError
from .._model.arrays import Indices, Reals
from ._axes import BLUE, COLORS, DARK, axes
from ._inputs import NET, check_input
from ._layout import legend_above

_MARKERS = "os^Dv"  # so that the curves differ in more than their colour
# Marks on the artists, by which a later call knows them.
_CURVE = "voltage profile"
_LIMITS = "voltage limits"
# In points. A marker's area shrinks with the number of buses, within these sizes.
_SIZE_OF_ONE_BUS = 40.0
_MARKER_SIZES = (1.5, 4.0)
_SIZE_IN_LEGEND = 5.0


def voltage_profile(
    net: pp.pandapowerNet,
    *,
    ax: Axes | None = None,
    label: str = "voltage",
    color: str = BLUE,
    three_phase: bool | None = None,
) -> Axes:
    """The voltages along the feeder, with their limits. Call it again on the same axes to compare.

    Args:
        net: A net with results. In a meshed one, a bus's distance is that along its path of least impedance.
        ax: Where to draw.
        label: The curve's name in the legend.
        color: With the default, each further curve on the axes gets another.
        three_phase: Draw the phases in `net.res_bus_3ph`, or else `net.res_bus`. If not given, each that is filled.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> result = pr.runopp(net)
        >>> ax = pr.plotting.voltage_profile(net, label="most load")
    """
    check_input("voltage_profile", "net", net, NET)
    curves = _curves(net, three_phase)
    if not curves:
        raise OptionError("The net has no results to draw. Run pr.runopp or pp.runpp first.")
    reading = read_net(net, Purpose(costs=False, holding="always"))
    node = reading.source.grid.bus_node
    km = np.where(node >= 0, distance_km(reading)[node], np.nan)
    ax = axes(ax)
    if not any(line.get_gid() == _LIMITS for line in ax.lines):
        _draw_limits(ax, reading, km)
    links = bus_links(reading)
    size = float(np.clip(_SIZE_OF_ONE_BUS / np.sqrt(len(km)), *_MARKER_SIZES))
    for phase, vm_pu in curves.items():
        name = f"{label}, phase {phase}" if phase else label
        _draw_curve(ax, np.column_stack([km, vm_pu]), links, name, color, size)
    ax.set(xlabel="distance from the slack (km)", ylabel="voltage (pu)")
    ax.ticklabel_format(axis="y", useOffset=False)  # an offset would stand in the legend
    legend_above(ax, marker_scale=_SIZE_IN_LEGEND / size)
    return ax


def _curves(net: pp.pandapowerNet, three_phase: bool | None) -> dict[str, Reals]:
    """The voltages that are asked for and filled, by phase, or under "" for the balanced ones."""
    curves = {}
    if not three_phase:
        curves[""] = _result_column(net, "res_bus", "vm_pu")
    if three_phase or three_phase is None:
        curves |= {phase: _result_column(net, "res_bus_3ph", f"vm_{phase}_pu") for phase in "abc"}
    return {phase: vm_pu for phase, vm_pu in curves.items() if not np.isnan(vm_pu).all()}


def _result_column(net: pp.pandapowerNet, table: str, column: str) -> Reals:
    results = net.get(table, pd.DataFrame())
    return results.reindex(index=net.bus.index, columns=[column])[column].to_numpy(float)


def _draw_curve(ax: Axes, points: Reals, links: Indices, name: str, color: str, size: float) -> None:
    taken = [line.get_color() for line in ax.lines if line.get_gid() == _CURVE]
    if color == BLUE:
        color = min(COLORS, key=taken.count)
    marker = _MARKERS[len(taken) % len(_MARKERS)]
    ax.add_collection(LineCollection(list(points[links]), colors=color, linewidths=0.9))
    ax.plot(*points.T, marker, color=color, markersize=size, label=name, gid=_CURVE)


def _draw_limits(ax: Axes, reading: Reading, km: Reals) -> None:
    """A limit that the buses share is a line. Where they differ a line would mislead, so each bus gets a dash."""
    label = "assumed limits" if reading.voltage.assumed else "limits"
    for by_node in reading.voltage.vm:
        by_bus = np.where(np.isfinite(km), by_node[reading.source.grid.bus_node], np.nan)
        values = np.unique(by_bus[np.isfinite(by_bus) & (by_bus > 0)])
        places = {value: km[by_bus == value] for value in values}
        spread_out = [value for value in values if np.ptp(places[value]) > 0]
        for value, x in places.items():
            style = "_"
            if spread_out == [value]:
                style = "--"
                x = np.array([x.min(), x.max()])
            ax.plot(x, np.full(len(x), value), style, color=DARK, linewidth=1.0, markersize=9, label=label, gid=_LIMITS)
            label = ""
