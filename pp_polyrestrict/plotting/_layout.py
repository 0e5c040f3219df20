"""Where a legend goes, and the room that it and the labels need."""

from typing import Literal

from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, ScaledTranslation

_GAP_INCHES = 0.05  # between a label and what is next to it
_TITLE_INCHES = 0.28  # kept free at the top of the figure, for a title that is set later
_MOST_MARGIN = 0.4  # of the figure, however long the labels are
_MOST_SPACE = 1.0  # between two panels, as a share of one
_ROUNDS = 3  # of making room. A wider space narrows the panels, and is measured by them
_OVER_MARGIN = 1.1  # times the width that axes have before a layout engine widens them
_TITLE_REST = "title rest"  # a mark on the artist, by which a later call knows it


def legend_above(ax: Axes, marker_scale: float = 1.0) -> None:
    """This puts the legend outside the data, since a feeder can fill any corner."""
    if ax.get_legend_handles_labels()[1]:
        width = ax.bbox.width * (1.0 if _has_fixed_margins(ax) else _OVER_MARGIN)
        legend = _fit_legend(ax, "lower left", (0.0, 1.0), width, marker_scale)
        _lift_title(ax, legend.get_window_extent().y1 - ax.bbox.y1)
    _make_room(ax)


def legend_below(ax: Axes) -> None:
    """This is for a map, which has no axis there. The legend keeps to the map's place, and so clear of a colour bar."""
    _fit_legend(ax, "upper center", (0.5, 0.0), place(ax).width, 1.0)
    _make_room(ax)


def is_above(ax: Axes, other: Axes) -> bool:
    one, two = place(ax), place(other)
    return ax.figure is other.figure and one.y0 >= two.y1 and one.x0 < two.x1 and two.x0 < one.x1


def _is_left_of(ax: Axes, other: Axes) -> bool:
    one, two = place(ax), place(other)
    return one.x1 <= two.x0 and one.y0 < two.y1 and two.y0 < one.y1


def place(ax: Axes) -> Bbox:
    """The pixels that the axes may fill. A map that is true to scale fills only a part of them."""
    return ax.get_position(original=True).transformed(ax.figure.transSubfigure)


def width_inches(ax: Axes) -> float:
    return ax.bbox.width / ax.figure.dpi


def _fit_legend(
    ax: Axes,
    side: Literal["lower left", "upper center"],
    anchor: tuple[float, float],
    most_width: float,
    marker_scale: float,
) -> Legend:
    """The legend gets as many columns as fit. A wider one would squeeze its axes, or run into the next ones."""
    _, labels = ax.get_legend_handles_labels()
    for columns in range(len(labels), 0, -1):
        legend = ax.legend(
            ncols=columns,
            loc=side,
            bbox_to_anchor=anchor,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handlelength=1.5,
            handletextpad=0.4,
            borderaxespad=0.2,
            markerscale=marker_scale,
        )
        if legend.get_window_extent().width <= most_width:
            break
    return legend


def _lift_title(ax: Axes, pixels: float) -> None:
    """Matplotlib puts a title above all inset axes, so hidden ones keep it off the legend, even if it is set later."""
    for child in ax.get_children():
        if child.get_gid() == _TITLE_REST:
            child.remove()
    lift = ScaledTranslation(0.0, pixels / ax.figure.dpi, ax.figure.dpi_scale_trans)
    ax.inset_axes((0.0, 0.0, 1.0, 1.0), transform=ax.transAxes + lift, visible=False, gid=_TITLE_REST)


def _has_fixed_margins(ax: Axes) -> bool:
    """Whether the axes lie in a grid of subplots that no layout engine looks after."""
    engine = ax.figure.get_layout_engine()
    is_idle = engine is None or (isinstance(engine, PlaceHolderLayoutEngine) and engine.adjust_compatible)
    return is_idle and ax.get_subplotspec() is not None


def _make_room(ax: Axes) -> None:
    """This widens those margins and spaces of the figure that are too narrow for the legend and the labels."""
    if not _has_fixed_margins(ax):
        return
    for _ in range(_ROUNDS):
        wider = _wider_margins(ax)
        if not wider:
            return
        ax.figure.subplots_adjust(**wider)


def _wider_margins(ax: Axes) -> dict[str, float]:
    """The arguments of `subplots_adjust` that have to change. Each goes a gap beyond what is needed."""
    figure = ax.figure
    frame = figure.bbox
    now = figure.subplotpars
    gap = _GAP_INCHES * figure.dpi
    own = _with_labels(ax)
    others = [other for other in figure.axes if other is not ax and other.get_visible()]
    sideways = [_with_labels(other).x1 - own.x0 for other in others if _is_left_of(other, ax)]
    upwards = [own.y1 - _with_labels(other).y0 for other in others if is_above(other, ax)]
    downwards = [_with_labels(other).y1 - own.y0 for other in others if is_above(ax, other)]
    top = own.y1 + (0.0 if ax.get_title() else _TITLE_INCHES * figure.dpi)

    wider = {}
    if not sideways and own.x0 < frame.x0:
        wider["left"] = min(now.left + (frame.x0 - own.x0 + gap) / frame.width, max(now.left, _MOST_MARGIN))
    if not downwards and own.y0 < frame.y0:
        wider["bottom"] = min(now.bottom + (frame.y0 - own.y0 + gap) / frame.height, max(now.bottom, _MOST_MARGIN))
    if not upwards and top > frame.y1:
        wider["top"] = max(now.top - (top - frame.y1 + gap) / frame.height, min(now.top, 1 - _MOST_MARGIN))
    for name, overlaps, size in (
        ("wspace", sideways, place(ax).width),
        ("hspace", upwards + downwards, place(ax).height),
    ):
        if overlaps and max(overlaps) > -gap / 2 and getattr(now, name) < _MOST_SPACE:
            wider[name] = min(getattr(now, name) + (max(overlaps) + gap) / size, _MOST_SPACE)
    return wider


def _with_labels(ax: Axes) -> Bbox:
    return ax.get_tightbbox() or ax.bbox
