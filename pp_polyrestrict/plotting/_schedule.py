"""The picture of a schedule."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from .._adapter import need_steps, needed_mwh
from .._errors import OptionError
from .._studies.schedule.result import Schedule
from ._axes import COLORS, DARK, GREEN, GREY, RED, power_prefix
from ._inputs import SCHEDULE, check_input
from ._layout import is_above, legend_above, width_inches

_MOST_LINES = len(COLORS)  # of one kind, with a colour and a name each
_TOP_PERCENT = 103
_INCHES_PER_TIME = 0.7  # for the label of one tick
_TIME_TICKS = (2, 6)  # the least, and the lowest cap under which matplotlib finds an interval for any span
_MET_PERCENT = 100 - 1e-6  # a need that has more lacks only rounding


def schedule(plan: Schedule, *, ax: Sequence[Axes] | None = None) -> tuple[Axes, Axes, Axes]:
    """The prices, the powers and the charge over time, on three axes.

    The powers of all units but storage are summed for each table. So are those of many storages, and the phases
    of an asymmetric unit. Each energy need is a line beside the charge: the share of its energy that it has got, from
    its start to its end. With needs or a price on the peak, the powers include the import from the grid.

    Example:
        >>> import pandapower as pp
        >>> import pandas as pd
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.two_node(flexible=True)
        >>> limits = {"min_p_mw": -0.02, "max_p_mw": 0.02, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        >>> _ = pp.create_storage(net, 1, 0.0, max_e_mwh=0.04, soc_percent=50.0, controllable=True, **limits)
        >>> tariff = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [40.0, 120.0, 80.0]})}
        >>> prices, powers, charge = pr.plotting.schedule(pr.schedule(net, tariff, step_h=1.0, progress=False))
    """
    check_input("schedule", "plan", plan, SCHEDULE)
    if ax is None:
        ax = plt.subplots(3, figsize=(7.0, 6.0), sharex=True, layout="constrained")[1]
    if np.shape(ax) != (3,):  # type: ignore[arg-type]
        raise OptionError("ax must be three axes, for the prices, the powers and the charge. Use plt.subplots(3).")
    prices, powers, charge = ax
    edges = _edges(plan)
    _draw_prices(prices, edges, plan)
    _draw_powers(powers, edges, plan)
    _draw_charge(charge, edges, plan)
    _draw_needs(charge, edges, plan)
    if not charge.lines:
        _say(charge, "no storage or energy need")
    for panel in ax:
        _set_time_axis(panel, edges, is_labelled=not any(is_above(panel, other) for other in ax))
    for panel in ax:
        legend_above(panel)
    return prices, powers, charge


def _edges(plan: Schedule) -> pd.Index:
    """The start of each time step, and the end of the last."""
    steps = plan.steps.index
    if isinstance(steps, pd.DatetimeIndex):
        return steps.append(steps[-1:] + pd.Timedelta(hours=plan.step_h))
    return pd.Index(plan.step_h * np.arange(len(steps) + 1))


def _set_time_axis(ax: Axes, edges: pd.Index, is_labelled: bool) -> None:
    """Each panel gets the same span and ticks, since the user's axes need not share them."""
    ax.set_xlim(edges[0], edges[-1])
    if isinstance(edges, pd.DatetimeIndex):
        least, lowest_cap = _TIME_TICKS
        most = max(lowest_cap, int(width_inches(ax) / _INCHES_PER_TIME))
        locator = AutoDateLocator(edges.tz, minticks=least, maxticks=most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=edges.tz))
    elif is_labelled:
        ax.set(xlabel="time from the start (h)")
    ax.tick_params(axis="x", labelbottom=is_labelled)
    ax.xaxis.offsetText.set_visible(is_labelled)


def _say(ax: Axes, words: str) -> None:
    """This is for a panel with nothing to draw, whose scale would mean nothing."""
    ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", va="center", color=DARK, fontsize="small")
    ax.set_yticks([])


def _draw_prices(ax: Axes, edges: pd.Index, plan: Schedule) -> None:
    """Where some prices vary, the constant ones are left out. Those beyond the colours are grey."""
    varying = plan.prices.loc[:, (plan.prices.nunique() > 1).to_numpy()]
    shown = varying if varying.size else plan.prices
    for number, ((et, element), values) in enumerate(shown.items()):
        if number < _MOST_LINES:
            _draw_stairs(ax, edges, values, label=f"{et} {element}", color=COLORS[number])
        else:
            _draw_stairs(ax, edges, values, label="others" if number == _MOST_LINES else None, color=GREY, zorder=1)
    if not shown.size:
        _say(ax, "no price per MWh")
    ax.set(ylabel="price (EUR/MWh)")


def _draw_powers(ax: Axes, edges: pd.Index, plan: Schedule) -> None:
    for number, (label, values) in enumerate(_power_curves(plan)):
        style = "-" if number < _MOST_LINES else ":"
        _draw_stairs(ax, edges, values, label=label, color=COLORS[number % _MOST_LINES], linestyle=style)
    if plan.energy_needs is not None or "peak_cost" in plan.steps:
        _draw_stairs(ax, edges, plan.exchange.p_mw, label="from the grid", color=DARK, linestyle="--", linewidth=1.0)
    ax.axhline(0, color="black", linewidth=0.8)
    prefix = power_prefix(ax.yaxis, np.abs(ax.dataLim.intervaly).max())
    ax.set(ylabel=f"P, own sign ({prefix}W)")


def _draw_charge(ax: Axes, edges: pd.Index, plan: Schedule) -> None:
    for number, (element, values) in enumerate(plan.soc_percent.items()):
        if _has_many_storages(plan):
            ax.plot(edges[1:], values.to_numpy(), color=COLORS[0], alpha=0.4)
        else:
            ax.plot(edges[1:], values.to_numpy(), color=COLORS[number], label=f"storage {element}")
    ax.set(ylabel="charge (%)", ylim=(100 - _TOP_PERCENT, _TOP_PERCENT))


def _draw_needs(ax: Axes, edges: pd.Index, plan: Schedule) -> None:
    """A need that is met ends in a dot at 100 %, and one that falls short in a cross."""
    needs = plan.energy_needs
    if needs is None:
        return
    p_mw = _total_powers(plan)
    labelled = set()
    for (unit, is_inside), e_mwh in zip(need_steps(needs, plan.steps.index), needed_mwh(needs), strict=True):
        if e_mwh == 0:
            continue
        first, last = np.flatnonzero(is_inside)[[0, -1]]
        drawn_mwh = plan.step_h * (is_inside * p_mw[unit].to_numpy())[first : last + 1].cumsum()
        percent = np.append(0.0, 100 * drawn_mwh / e_mwh)
        label, color, marker = ("need, met", GREEN, "o") if percent[-1] > _MET_PERCENT else ("need, short", RED, "X")
        ax.plot(
            edges[first : last + 2],
            percent,
            color=color,
            linewidth=1.0,
            alpha=1.0 if len(needs) <= _MOST_LINES else 0.5,
            marker=marker,
            markevery=[-1],
            markersize=5,
            clip_on=bool(percent.min() < 0 or percent.max() > _TOP_PERCENT),  # a mark at the last step stays whole
            label=None if label in labelled else label,
        )
        labelled.add(label)
    ax.set(ylabel="charge, need met (%)" if plan.soc_percent.shape[1] else "need met (%)")


def _draw_stairs(ax: Axes, edges: pd.Index, values: pd.Series, **style: Any) -> None:
    ax.step(edges, np.append(values, values.iloc[-1]), where="post", **style)


def _has_many_storages(plan: Schedule) -> bool:
    return plan.soc_percent.shape[1] > _MOST_LINES


def _power_curves(plan: Schedule) -> Iterator[tuple[str, pd.Series]]:
    """Storage comes first, so that each has the colour of its charge."""
    p_mw = _total_powers(plan)
    for et in sorted(p_mw.columns.unique("et"), key=lambda et: et != "storage"):
        table = p_mw[et]
        if table.shape[1] == 1 or (et == "storage" and not _has_many_storages(plan)):
            yield from ((f"{et} {element}", values) for element, values in table.items())
        else:
            yield f"all controllable {et}", table.sum(axis=1)


def _total_powers(plan: Schedule) -> pd.DataFrame:
    """Each unit's P, summed over its phases."""
    total = plan.p_mw
    for phase in "abc":
        if f"p_{phase}_mw" in plan.phases:
            total = total.add(plan.phases[f"p_{phase}_mw"], fill_value=0.0)
    return total
