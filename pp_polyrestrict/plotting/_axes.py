"""What the pictures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

# From the palette of Okabe and Ito, whose colours stay apart in each kind of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"
COLORS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
GREY, DARK = "#c8c8c8", "#333333"

_KILO_BELOW_MW = 0.2


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def legend_above(ax: Axes, marker_scale: float = 1.0) -> None:
    """Outside the data, since a feeder can fill any corner."""
    _legend(ax, "lower left", 1.0, 1.1 * ax.bbox.width, marker_scale)


def legend_below(ax: Axes) -> None:
    """For a map, which has no axis there. It may reach under the colour bar."""
    room = ax.get_position(original=True).width * ax.figure.bbox.width
    _legend(ax, "upper left", 0.0, 1.4 * room, 1.0)


def _legend(ax: Axes, corner: str, height: float, room: float, marker_scale: float) -> None:
    """With as many columns as fit. A legend wider than its axes would squeeze them, or run into the next ones."""
    style: dict[str, Any] = {"loc": corner, "bbox_to_anchor": (0, height), "frameon": False, "fontsize": "small"}
    style |= {"columnspacing": 1.2, "handletextpad": 0.4, "borderaxespad": 0.2, "markerscale": marker_scale}
    for columns in range(len(ax.get_legend_handles_labels()[1]), 0, -1):
        if ax.legend(ncols=columns, **style).get_window_extent().width <= room:
            return


def power_prefix(axis: Axis, largest_mw: float) -> str:
    """Label the ticks in kW if the powers are small, and return "k" or "M". The data stay in MW."""
    factor = 1000 if largest_mw < _KILO_BELOW_MW else 1
    axis.set_major_formatter(
        FuncFormatter(lambda mw, _: f"{round(mw * factor, 9) + 0:g}".replace("-", "\N{MINUS SIGN}"))
    )
    return "M" if factor == 1 else "k"
