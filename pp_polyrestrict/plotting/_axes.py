"""What the pictures share."""

from typing import Literal, TypeAlias

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

# From the palette of Okabe and Ito, whose colours stay apart in each kind of colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
SKY = "#56b4e9"
RED = "#d55e00"
COLORS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
GREY = "#c8c8c8"
DARK = "#333333"

MOST_NAMES = 45  # of buses or units in one picture. More would run into each other

_KILO_BELOW_MW = 0.2  # the ticks would else have three decimals
_TICK_DIGITS = 9  # which drops the noise of a float
# How wide a legend may be, as a share of its axes. Above them it may reach over the margin, and below a map under the
# colour bar.
_WIDTH_ABOVE = 1.1
_WIDTH_BELOW = 1.4

_Corner: TypeAlias = Literal["lower left", "upper left"]


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def legend_above(ax: Axes, marker_scale: float = 1.0) -> None:
    """This puts the legend outside the data, since a feeder can fill any corner."""
    _fit_legend(ax, "lower left", 1.0, _WIDTH_ABOVE * ax.bbox.width, marker_scale)


def legend_below(ax: Axes) -> None:
    """This is for a map, which has no axis there."""
    width = ax.get_position(original=True).width * ax.figure.bbox.width
    _fit_legend(ax, "upper left", 0.0, _WIDTH_BELOW * width, 1.0)


def _fit_legend(ax: Axes, corner: _Corner, height: float, most_width: float, marker_scale: float) -> None:
    """The legend gets as many columns as fit. A wider one would squeeze its axes, or run into the next ones."""
    _, labels = ax.get_legend_handles_labels()
    for columns in range(len(labels), 0, -1):
        legend = ax.legend(
            ncols=columns,
            loc=corner,
            bbox_to_anchor=(0, height),
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handletextpad=0.4,
            borderaxespad=0.2,
            markerscale=marker_scale,
        )
        if legend.get_window_extent().width <= most_width:
            return


def power_prefix(axis: Axis, largest_mw: float) -> str:
    """This labels the ticks in kW if the powers are small, and returns "k" or "M". The data stay in MW."""
    in_kilo = largest_mw < _KILO_BELOW_MW

    def tick_text(mw: float, _: int) -> str:
        value = round(mw * 1000 if in_kilo else mw, _TICK_DIGITS) + 0  # the sum turns -0.0 into 0.0
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")

    axis.set_major_formatter(FuncFormatter(tick_text))
    return "k" if in_kilo else "M"
