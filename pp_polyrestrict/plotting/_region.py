"""A region beside the true feasible set."""

import numpy as np
from matplotlib.axes import Axes

from .._studies.regions.region import Region
from ._axes import BLUE, axes, power_prefix
from ._cut import Axis, Cut, cut_through
from ._inputs import REGION, check_input
from ._layout import legend_above

_FEASIBLE = "#dddddd"
# As shares of the picture. Less than this is a line or a point, which has no area to fill.
_LEAST_FEASIBLE_SHARE = 2e-3
_LEAST_REGION_SHARE = 1e-3


def region_slice(region: Region, x: Axis, y: Axis, *, ax: Axes | None = None, resolution: int = 150) -> Axes:
    """The region over the true feasible set, for two set-points, with all others held at the anchor.

    If the anchor lies on several limits, both may be no more than a line or a point. The legend then says so.

    Args:
        region: From `pr.restriction`.
        x, y: An (et, element) for that unit's P, or an (et, element, column) with a column of the set-point
            table, such as "q_mvar" or "p_a_mw".
        ax: Where to draw.
        resolution: The true set is found by a power flow at each point of a grid this wide.

    Example:
        >>> import pp_polyrestrict as pr
        >>> region = pr.restriction(pr.networks.three_node())
        >>> ax = pr.plotting.region_slice(region, ("load", 0), ("load", 1), resolution=40)
    """
    check_input("region_slice", "region", region, REGION)
    cut = cut_through(region, x, y, resolution)
    ax = axes(ax, (6.0, 4.8))
    if (cut.excess < 0).mean() > _LEAST_FEASIBLE_SHARE:
        ax.contourf(cut.x, cut.y, cut.excess, levels=[-np.inf, 0.0], colors=[_FEASIBLE])
        ax.fill([], [], color=_FEASIBLE, label=_feasible_label(region))
    label = "proved region" if _share_of_picture(cut) > _LEAST_REGION_SHARE else "proved region (no room in this cut)"
    ax.fill(*cut.outline.T, facecolor=(BLUE, 0.45), edgecolor=BLUE, linewidth=1.5, label=label)
    ax.plot(*cut.anchor, "o", color="black", label="anchor")
    ax.use_sticky_edges = False
    ax.update_datalim([(cut.x[0], cut.y[0]), (cut.x[-1], cut.y[-1])])
    ax.margins(0.03)
    for axis, values, (et, element, column) in zip((ax.xaxis, ax.yaxis), (cut.x, cut.y), cut.labels, strict=True):
        prefix = power_prefix(axis, np.abs(values).max())
        axis.set_label_text(f"{et} {element}: {_power_name(column, prefix)}")
    legend_above(ax)
    return ax


def _feasible_label(region: Region) -> str:
    """The grey set is that of one power flow at each point, while the region may have to hold for a whole range."""
    if region.options.get("uncertainty") is not None:
        return "feasible at the nominal powers"
    return "feasible (power flow)"


def _power_name(column: str, prefix: str) -> str:
    """The column "p_mw" gives "P (MW)", and "q_a_mvar" gives "Q a (Mvar)"."""
    power, *phase_or_end, _ = column.split("_")
    return " ".join([power.upper(), *phase_or_end, f"({prefix}W)" if power == "p" else f"({prefix}var)"])


def _share_of_picture(cut: Cut) -> float:
    """The area within the region's outline, by the shoelace formula, over that of the frame."""
    frame = np.array([np.ptp(cut.x), np.ptp(cut.y)])
    x, y = ((cut.outline - cut.anchor) / frame).T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)
