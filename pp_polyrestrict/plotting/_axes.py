"""What the pictures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

BLUE, ORANGE, GREY, RED = "#0072b2", "#e69f00", "#c8c8c8", "#b2182b"


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.2)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def legend_above(ax: Axes) -> None:
    """Outside the data, since a feeder can fill any corner."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1.0,
        handletextpad=0.4,
    )
