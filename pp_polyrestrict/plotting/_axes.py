"""What the pictures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from .._errors import OptionError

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

_KILO_BELOW_MW = 0.2  # the ticks would else have three decimals
_TICK_DIGITS = 9  # which drops the noise of a float


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, but is of type {type(ax).__name__}. Pass one panel.")
    return ax


def power_prefix(axis: Axis, largest_mw: float) -> str:
    """This labels the ticks in kW if the powers are small, and returns "k" or "M". The data stay in MW."""
    in_kilo = largest_mw < _KILO_BELOW_MW

    def tick_text(mw: float, _: int) -> str:
        value = round(mw * 1000 if in_kilo else mw, _TICK_DIGITS) + 0  # the sum turns -0.0 into 0.0
        return f"{value:g}".replace("-", "\N{MINUS SIGN}")

    axis.set_major_formatter(FuncFormatter(tick_text))
    return "k" if in_kilo else "M"
