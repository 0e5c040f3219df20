"""Pictures of a net."""

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from .._adapter.read.geometry import bus_links, bus_positions, distance_km
from .._adapter.read.reading import Purpose, read
from .._errors import OptionError
from .._model.arrays import Array
from ._axes import BLUE, ORANGE, RED, axes, legend_above

_MARKERS = {
    "vm_pu": ("o", "ended by a voltage limit"),
    "loading_percent": ("s", "ended by a loading limit"),
    "unbalance_percent": ("v", "ended by the unbalance"),
}
_PHASE_STYLES = {"": (BLUE, "."), "a": (BLUE, "."), "b": (ORANGE, "x"), "c": ("#009e73", "+")}


def voltage_profile(
    net: pp.pandapowerNet,
    *,
    ax: Axes | None = None,
    label: str = "voltage",
    color: str | None = None,
    three_phase: bool | None = None,
) -> Axes:
    """The voltages along the feeder, with their limits. Call it again on the same axes to compare.

    It draws `net.res_bus`, or the phases in `net.res_bus_3ph` if only those are filled or `three_phase` is set.
    """
    curves = {"": _results(net, "res_bus", "vm_pu")}
    if three_phase or (three_phase is None and np.isnan(curves[""]).all()):
        curves = {phase: _results(net, "res_bus_3ph", f"vm_{phase}_pu") for phase in "abc"}
    if np.isnan(list(curves.values())).all():
        raise OptionError("The net has no results to draw. Run pr.runopp or pp.runpp first.")
    reading, ax = read(net, Purpose(costs=False, holding="always")), axes(ax)
    node, links = reading.source.grid.bus_node, bus_links(reading)
    km = np.append(distance_km(reading), np.nan)[node]
    if "limits" not in ax.get_legend_handles_labels()[1]:
        for name, limits in zip(("limits", None), reading.voltage.vm, strict=True):
            limit = np.where((limits > 0) & np.isfinite(limits), limits, np.nan)[node]
            level = links[limit[links[:, 0]] == limit[links[:, 1]]]
            ax.add_collection(LineCollection(list(np.column_stack([km, limit])[level]), colors=RED, linewidths=1.2))
            ax.plot(km, limit, "_", color=RED, markersize=5, label=name)
    for phase, vm in curves.items():
        own, marker = _PHASE_STYLES[phase]
        ax.add_collection(LineCollection(list(np.column_stack([km, vm])[links]), colors=color or own, linewidths=0.9))
        ax.plot(km, vm, marker, color=color or own, markersize=4, label=f"{label}, phase {phase}" if phase else label)
    ax.set(xlabel="distance from the slack (km)", ylabel="voltage (pu)")
    legend_above(ax)
    return ax


def _results(net: pp.pandapowerNet, table: str, column: str) -> Array:
    return net.get(table, pd.DataFrame()).reindex(index=net.bus.index, columns=[column])[column].to_numpy(float)


def hosting_capacity(net: pp.pandapowerNet, capacity: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.hosting_capacity` on the net's map, or on a drawing of its tree if it has no coordinates."""
    reading, ax = read(net, Purpose(costs=False, holding="always")), axes(ax, (7.5, 6.0))
    xy, is_map = bus_positions(reading)
    ax.add_collection(LineCollection(list(xy[bus_links(reading)]), colors="#999999", linewidths=0.8, zorder=1))
    capacity = capacity.reindex(reading.columns.index("bus"))
    p_mw, limit = capacity.p_mw.to_numpy(), capacity.limit.fillna("")
    shown = np.isfinite(p_mw) & (reading.source.grid.bus_node >= 0)
    if not shown.any():
        raise OptionError(
            "capacity has no finite figure for a bus of this net. Pass the result of pr.hosting_capacity."
        )
    low, high = p_mw[shown].min(), p_mw[shown].max()
    norm = LogNorm(low, high) if high > 10 * low > 0 else Normalize(low, high)
    kinds = [(limit.str.contains(end).to_numpy(), *style) for end, style in _MARKERS.items()]
    kinds.append((~np.logical_or.reduce([kind[0] for kind in kinds]), "D", "ended otherwise"))
    for rows, marker, label in kinds:
        if (rows := rows & shown).any():
            dots = ax.scatter(
                xy[rows, 0],
                xy[rows, 1],
                c=p_mw[rows],
                s=np.clip(5000 / len(xy), 6, 70),
                marker=marker,
                norm=norm,
                zorder=2,
            )
            ax.plot([], [], marker, color="#555555", label=label)
    at_slack = np.isin(reading.source.grid.bus_node, reading.problem.network.tree.roots)
    ax.plot(*xy[at_slack].T, "^", color=RED, fillstyle="none", markersize=13, label="slack")
    bar = ax.figure.colorbar(dots, ax=ax, label="hosting capacity (MW)", shrink=0.8)
    if isinstance(norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_aspect("equal" if is_map else "auto", adjustable="datalim")
    ax.set_axis_off()
    legend_above(ax)
    return ax
