"""The polygon of a flexibility area."""

import numpy as np
from matplotlib.axes import Axes

from .._model.arrays import Reals
from .._studies.flexibility import FlexibilityArea
from ._axes import BLUE, ORANGE, axes, power_prefix
from ._inputs import AREA, check_input
from ._layout import legend_above

_LEAST_SPACING = 0.07  # between two numbers, as a share of the polygon's extent
_NUMBER_OFFSET = 11  # in points, from its vertex


def flexibility_area(area: FlexibilityArea, *, ax: Axes | None = None) -> Axes:
    """The result of `pr.flexibility_area`. A vertex's number is its place in `area.dispatches`.

    The edges are dashed, since only the vertices are proved.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.flexibility_area(pr.flexibility_area(pr.networks.sce47_peak(), directions=6))
    """
    check_input("flexibility_area", "area", area, AREA)
    ax = axes(ax, (6.0, 4.8))
    vertices = area.vertices[["p_mw", "q_mvar"]].to_numpy()
    ax.plot(*vertices.T, "o", color=BLUE, markersize=5, label="proved vertices", zorder=3)
    ax.fill(*vertices.T, facecolor=(BLUE, 0.12), edgecolor=BLUE, linestyle="--", label="between them (not proved)")
    ax.plot(*area.start, "D", color=ORANGE, markeredgecolor="black", markersize=8, label="start", zorder=2.5)
    _number_vertices(ax, vertices)
    ax.margins(0.1)
    ax.grid(color="#e8e8e8")
    ax.set_axisbelow(True)
    for draw_line, (low, high) in ((ax.axvline, ax.get_xlim()), (ax.axhline, ax.get_ylim())):
        if low < 0 < high:
            draw_line(0, color="#888888", linewidth=0.8, zorder=1)
    largest = np.abs(vertices).max()
    ax.set_xlabel(f"P from the grid ({power_prefix(ax.xaxis, largest)}W), export < 0")
    ax.set_ylabel(f"Q from the grid ({power_prefix(ax.yaxis, largest)}var)")
    legend_above(ax)
    return ax


def _number_vertices(ax: Axes, vertices: Reals) -> None:
    """Each number stands outside the polygon. One that would touch an earlier one is left out."""
    extent = np.ptp(vertices, axis=0)
    centre = vertices.min(axis=0) + extent / 2
    places = (vertices - centre) / np.where(extent > 0, extent, 1.0)
    taken: list[Reals] = []
    for number, (vertex, place) in enumerate(zip(vertices, places, strict=True)):
        if any(np.hypot(*(place - other)) <= _LEAST_SPACING for other in taken):
            continue
        taken.append(place)
        outwards = place / (np.hypot(*place) or 1.0)
        offset = _NUMBER_OFFSET * outwards
        ax.annotate(str(number), vertex, offset, textcoords="offset points", ha="center", va="center", fontsize="small")
