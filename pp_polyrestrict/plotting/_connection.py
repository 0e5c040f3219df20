"""The duration curve of a connection request."""

import math

import numpy as np
from matplotlib.axes import Axes

from .._model.arrays import Reals
from .._search.hosting.brackets import NO_TIME
from .._studies.connection.result import ConnectionResult
from .._studies.hosting.endings import WORDS
from ._axes import BLUE, DARK, ORANGE, RED, axes, power_prefix
from ._inputs import CONNECTION, check_input
from ._layout import legend_above

_FIRM_IN_VIEW = 2.0  # times the peak that is wanted. A line further up would flatten the curves


def connection(result: ConnectionResult, *, ax: Axes | None = None) -> Axes:
    """The duration curves of the power that is wanted, allowed and curtailed, with the peak of a firm plant.

    Each curve is sorted on its own, so the area between the first two is the curtailed energy.

    Example:
        >>> import pp_polyrestrict as pr
        >>> ax = pr.plotting.connection(pr.connection(pr.networks.three_node(), 2, 7.0))
    """
    check_input("connection", "result", result, CONNECTION)
    wanted_mw = result.steps.wanted_mw.to_numpy()
    allowed_mw = result.steps.p_mw.to_numpy()
    edges = np.arange(len(wanted_mw) + 1) * (result.step_h or 1.0)
    wanted = _duration_curve(wanted_mw)
    allowed = _duration_curve(allowed_mw)

    ax = axes(ax)
    ax.step(edges, wanted, where="post", color=ORANGE, linewidth=3, label="wanted")  # it shows beneath the next
    ax.step(edges, allowed, where="post", color=BLUE, label="allowed")
    if result.curtailed_share > 0:
        ax.fill_between(edges, allowed, wanted, step="post", color=ORANGE, alpha=0.3, linewidth=0)
        curtailed = _duration_curve(wanted_mw - allowed_mw)
        ax.step(edges, np.where(curtailed > 0, curtailed, np.nan), where="post", color=RED, label=_curtailed(result))
    firm_peak_mw = result.firm_mw * wanted_mw.max() / result.p_mw
    if firm_peak_mw <= _FIRM_IN_VIEW * wanted_mw.max():
        ax.axhline(firm_peak_mw, color=DARK, linestyle="--", linewidth=1, label="peak of the firm size")

    prefix = power_prefix(ax.yaxis, wanted_mw.max())
    ax.set(xlabel="duration (h)" if result.step_h else "number of cases", ylabel=f"P at bus {result.bus} ({prefix}W)")
    ax.set(xlim=(0, edges[-1]), ylim=(0, None))
    if not result.step_h:
        ax.locator_params(axis="x", integer=True)
    legend_above(ax)
    return ax


def _duration_curve(p_mw: Reals) -> Reals:
    """The largest comes first. The last is repeated, for the end of its time step."""
    falling = np.sort(p_mw)[::-1]
    return np.append(falling, falling[-1])


def _curtailed(result: ConnectionResult) -> str:
    energy = "" if math.isnan(result.curtailed_mwh) else f"{result.curtailed_mwh:.4g} MWh, "
    name = "curtailed or not studied" if result.steps.limit.eq(WORDS[NO_TIME]).any() else "curtailed"
    return f"{name}: {energy}{100 * result.curtailed_share:.3g} %"
