"""Pictures of a net."""

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter

from .._adapter.read.geometry import bus_links, bus_positions, distance_km
from .._adapter.read.reading import Purpose, Reading, read
from .._errors import OptionError
from .._model.arrays import Array
from ._axes import BLUE, COLORS, DARK, axes, legend_above, legend_below, power_prefix

_MARKERS = {
    "vm_pu": ("o", "ended by a voltage limit"),
    "loading_percent": ("s", "ended by a loading limit"),
    "unbalance_percent": ("v", "ended by the unbalance"),
}
_PROFILE_MARKERS = "os^Dv"  # so that the curves differ in more than their colour
_PROFILE, _LIMITS = "voltage profile", "voltage limits"  # marks on the artists, by which a later call knows them
_MOST_NAMED_BUSES = 45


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
    curves = {} if three_phase else {"": _results(net, "res_bus", "vm_pu")}
    if three_phase or three_phase is None:
        curves |= {phase: _results(net, "res_bus_3ph", f"vm_{phase}_pu") for phase in "abc"}
    if not (curves := {phase: vm for phase, vm in curves.items() if not np.isnan(vm).all()}):
        raise OptionError("The net has no results to draw. Run pr.runopp or pp.runpp first.")
    reading, ax = read(net, Purpose(costs=False, holding="always")), axes(ax)
    km, links = np.append(distance_km(reading), np.nan)[reading.source.grid.bus_node], bus_links(reading)
    if not any(line.get_gid() == _LIMITS for line in ax.lines):
        _draw_limits(ax, reading, km)
    size = np.clip(40 / np.sqrt(len(km)), 1.5, 4)
    for phase, vm in curves.items():
        taken = [line.get_color() for line in ax.lines if line.get_gid() == _PROFILE]
        own = min(COLORS, key=taken.count) if color == BLUE else color
        marker = _PROFILE_MARKERS[len(taken) % len(_PROFILE_MARKERS)]
        name = f"{label}, phase {phase}" if phase else label
        ax.add_collection(LineCollection(list(np.column_stack([km, vm])[links]), colors=own, linewidths=0.9))
        ax.plot(km, vm, marker, color=own, markersize=size, label=name, gid=_PROFILE)
    ax.set(xlabel="distance from the slack (km)", ylabel="voltage (pu)")
    legend_above(ax, marker_scale=5 / size)
    return ax


def _results(net: pp.pandapowerNet, table: str, column: str) -> Array:
    return net.get(table, pd.DataFrame()).reindex(index=net.bus.index, columns=[column])[column].to_numpy(float)


def _draw_limits(ax: Axes, reading: Reading, km: Array) -> None:
    """A line where the buses share a limit. Where they differ it would mislead, so each gets a dash."""
    label = "assumed limits" if reading.voltage.assumed else "limits"
    for limits in reading.voltage.vm:
        limit = np.where(np.isfinite(km), limits[reading.source.grid.bus_node], np.nan)
        places = {value: km[limit == value] for value in np.unique(limit[np.isfinite(limit) & (limit > 0)])}
        shared = sum(np.ptp(at) > 0 for at in places.values()) == 1
        for value, at in places.items():
            x, style = ([at.min(), at.max()], "--") if shared and np.ptp(at) > 0 else (at, "_")
            ax.plot(x, np.full(len(x), value), style, color=DARK, linewidth=1.0, markersize=9, label=label, gid=_LIMITS)
            label = ""


def hosting_capacity(net: pp.pandapowerNet, capacity: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.hosting_capacity` on the net's map, or on a drawing of its tree if it has no coordinates.

    A bus's colour is its capacity, and its shape the kind of limit that ends it. A small net has its buses numbered.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> ax = pr.plotting.hosting_capacity(net, pr.hosting_capacity(net))
    """
    reading = read(net, Purpose(costs=False, holding="always"))
    (xy, is_map), node = bus_positions(reading), reading.source.grid.bus_node
    capacity = capacity[~capacity.index.duplicated()].reindex(reading.columns.index("bus"))
    p_mw, limit = capacity.p_mw.to_numpy(), capacity.limit.fillna("")
    shown = np.isfinite(p_mw) & (node >= 0)
    if not shown.any():
        raise OptionError(
            "capacity has no finite figure for a bus of this net. Pass the result of pr.hosting_capacity."
        )
    ax = axes(ax, (7.0, 5.0))
    ax.add_collection(LineCollection(list(xy[bus_links(reading)]), colors="#999999", linewidths=0.8, zorder=1))
    low, high = p_mw[shown].min(), p_mw[shown].max()
    norm = LogNorm(low, high) if high > 10 * low > 0 else Normalize(low, high)
    size = np.clip(4500 / shown.sum(), 6, 80)
    kinds = [(limit.str.contains(end).to_numpy(), *style) for end, style in _MARKERS.items()]
    kinds.append((~np.logical_or.reduce([kind[0] for kind in kinds]), "D", "ended otherwise"))
    for rows, marker, label in kinds:
        if (rows := rows & shown).any():
            # The rim keeps yellow visible on white.
            rim = {"edgecolors": DARK, "linewidths": 0.3 * (size > 10)}
            dots = ax.scatter(xy[rows, 0], xy[rows, 1], size, p_mw[rows], marker=marker, norm=norm, **rim)
            ax.plot([], [], marker, color="#777777", label=label)
    at_slack = np.isin(node, reading.problem.network.tree.roots)
    ax.plot(*xy[at_slack].T, "^", color="black", fillstyle="none", markersize=13, label="slack")
    if len(xy) <= _MOST_NAMED_BUSES:
        _number_buses(ax, capacity.index[shown], xy[shown])
    _colour_bar(ax, dots, high)
    ax.set_aspect("equal" if is_map else "auto")
    ax.set_axis_off()
    legend_below(ax)
    return ax


def _number_buses(ax: Axes, buses: pd.Index, xy: Array) -> None:
    names: dict[tuple[float, float], list[str]] = {}
    for bus, (x, y) in zip(buses, xy, strict=True):
        names.setdefault((x, y), []).append(str(bus))
    for place, together in names.items():
        ax.annotate(", ".join(together), place, (5, 5), textcoords="offset points", fontsize="small")


def _colour_bar(ax: Axes, dots: PathCollection, largest_mw: float) -> None:
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.85, pad=0.02)
    if isinstance(dots.norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.set_label(f"hosting capacity ({power_prefix(bar.ax.yaxis, largest_mw)}W)")
