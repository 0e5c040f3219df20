"""What the maps of a net share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Bbox

from .._adapter import Reading, bus_links
from .._model.arrays import Reals
from ._axes import power_prefix
from ._layout import legend_below, place

BRANCH_COLOR = "#999999"

_MARGIN = 0.07  # of the net's extent, which holds the marks and names at its edge
_LEAST_SIDE = 0.4  # of the view, as a share of its other side. A net along one line would leave its names no room
_NAME_OFFSET = 5  # in points, from the place that is named
_NAME_PAD = 1.5  # in pixels, around a name
_SIDES = ((1, 1), (0, 1), (0, -1), (-1, 1), (1, -1), (-1, -1))  # where a name may stand, the best first
_ALIGNMENTS = {1: "left", 0: "center", -1: "right"}
_BAR_DIGITS = 3  # of the only tick, where all values are the same


def draw_branches(ax: Axes, reading: Reading, xy: Reals) -> None:
    ax.add_collection(LineCollection(list(xy[bus_links(reading)]), colors=BRANCH_COLOR, linewidths=0.8, zorder=1))


def add_colour_bar(ax: Axes, scale: ScalarMappable, name: str, values_mw: Reals) -> None:
    """The map stays in the middle of its place, where its legend has the most room."""
    bar = ax.figure.colorbar(scale, ax=ax, shrink=0.85, pad=0.03, panchor=False)
    if isinstance(scale.norm, LogNorm):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    elif np.ptp(values_mw) == 0:  # matplotlib would make up a range around it
        bar.set_ticks([float(f"{values_mw[0]:.{_BAR_DIGITS}g}")])
    bar.set_label(f"{name} ({power_prefix(bar.ax.yaxis, values_mw.max())}W)")


def finish_map(ax: Axes, reading: Reading, xy: Reals, is_to_scale: bool) -> None:
    """This adds the slacks and the legend, and fixes the view."""
    at_slack = np.isin(reading.source.grid.bus_node, reading.problem.network.tree.roots)
    ax.plot(*xy[at_slack].T, "^", color="black", fillstyle="none", markersize=13, label="slack")
    if is_to_scale:
        middle = ax.dataLim.get_points().mean(axis=0)
        reach = _LEAST_SIDE * max(ax.dataLim.size) / 2
        ax.update_datalim([middle - reach, middle + reach])
    ax.margins(_MARGIN)
    ax.set_aspect("equal" if is_to_scale else "auto")
    ax.set_axis_off()
    legend_below(ax)


def name_places(ax: Axes, names: Sequence[str], xy: Reals, most: int) -> None:
    """Each name takes the first free side of its place on the finished map, or is left out if it finds none."""
    ax.apply_aspect()
    room = Bbox.from_extents(place(ax).x0, ax.bbox.y0, place(ax).x1, ax.bbox.y1)
    taken: list[Bbox] = []
    pixels = ax.transData.transform(xy)
    for own, (name, (x, y)) in enumerate(zip(names, xy, strict=True)):
        if len(taken) == most:
            return
        for right, up in _SIDES:
            text = ax.annotate(
                name,
                (x, y),
                (right * _NAME_OFFSET, up * _NAME_OFFSET),
                textcoords="offset points",
                ha=_ALIGNMENTS[right],
                va="baseline" if up > 0 else "top",
                fontsize="small",
                bbox={"facecolor": "white", "alpha": 0.6, "edgecolor": "none", "pad": 0},
                in_layout=False,
            )
            box = text.get_window_extent().padded(_NAME_PAD)
            distances = np.hypot(*(pixels - pixels.clip(box.min, box.max)).T)
            is_clear = distances[own] <= distances.min() + _NAME_PAD  # or it would seem to name another place
            is_inside = room.contains(*box.min) and room.contains(*box.max)
            if is_clear and is_inside and not any(map(box.overlaps, taken)):
                taken.append(box)
                break
            text.remove()
