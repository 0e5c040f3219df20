"""The cost of an OPF's iterates."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._studies.opf.result import OPFResult
from ._axes import DARK, axes
from ._inputs import OPF, check_input
from ._layout import legend_above


def convergence(result: OPFResult, *, ax: Axes | None = None, label: str = "feasible iterates") -> Axes:
    """The cost by iteration, and the lower bound if the result has one.

    With `cases` or `outages`, only the iterates that were proved in all of them are drawn.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.convergence(pr.runopp(pr.networks.three_node(), bound=True))
    """
    check_input("convergence", "result", result, OPF)
    ax = axes(ax)
    ax.plot(result.history.index, result.history.cost, "o-", markersize=4, label=label)
    if result.lower_bound is not None:
        ax.axhline(result.lower_bound, color=DARK, linestyle="--", linewidth=1.0, label="lower bound (relaxation)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)  # a factor or an offset would stand in the legend
    has_situations = "case" in result.binding or "outage" in result.binding  # the history then lacks the other iterates
    ax.set(
        xlabel="iterates that hold in all cases" if has_situations else "iteration",
        ylabel="cost (in the unit of res_cost)",
    )
    legend_above(ax)
    return ax
