"""The cost of an OPF's iterates."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._studies.opf.result import OPFResult
from ._axes import DARK, axes, legend_above


def convergence(result: OPFResult, *, ax: Axes | None = None, label: str = "feasible iterates") -> Axes:
    """The cost by iteration, and the lower bound if the result has one.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.convergence(pr.runopp(pr.networks.three_node(), bound=True))
    """
    ax = axes(ax)
    ax.plot(result.history.index, result.history.cost, "o-", markersize=4, label=label)
    if result.lower_bound is not None:
        ax.axhline(result.lower_bound, color=DARK, linestyle="--", linewidth=1.0, label="lower bound (relaxation)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="cost (in the unit of res_cost)")
    legend_above(ax)
    return ax
