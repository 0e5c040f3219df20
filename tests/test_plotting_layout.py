"""Nothing in a plot runs into anything else or out of the figure, measured on the artists' boxes."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.plots import CALLS, LIMITS, arguments, capacities


@pytest.fixture(autouse=True)
def _no_windows():
    yield
    plt.close("all")


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
    return [tick.label1 for at, tick in ticks if low <= at <= high]


def boxes(ax):
    """The box of each text of the axes, and of its legend, by name."""
    texts = [ax.title, *ax.texts]
    for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
        texts += [axis.label, axis.offsetText, *tick_labels(axis)]
    found = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_visible() and text.get_text()]
    return found + ([("legend", ax.get_legend().get_window_extent())] if ax.get_legend() else [])


def faults(figure):
    figure.draw_without_rendering()
    found = []
    every = []
    for ax in figure.axes:
        is_bar = ax.get_label() == "<colorbar>"
        own = [("colour bar", ax.get_tightbbox())] if is_bar else boxes(ax)
        every += own
        others = [other for other in figure.axes if other is not ax and other.get_label() != "<colorbar>"]
        found += [(name, "axes") for name, box in own for other in others if box.fully_overlaps(other.bbox)]
        found += [(name, "data") for name, box in own if name == "legend" and box.fully_overlaps(ax.bbox)]
    frame = figure.bbox.padded(1)
    found += [(name, "edge") for name, box in every if not (frame.contains(*box.min) and frame.contains(*box.max))]
    pairs = itertools.combinations(every, 2)
    return found + [(one, other) for (one, box), (other, next_box) in pairs if box.fully_overlaps(next_box)]


def two_panels(plot, given, layout):
    rows = 3 if plot == "schedule" else 1
    figure, panels = plt.subplots(rows, 2, figsize=(9.0, 6.5 if rows == 3 else 4.5), layout=layout)
    for ax in panels.T:
        getattr(pr.plotting, plot)(*given, ax=ax, **CALLS[plot])
        np.ravel(ax)[0].set_title("A title that is set afterwards")
    return figure


@pytest.mark.slow
@pytest.mark.parametrize("plot", CALLS)
def test_a_plot_alone(plot):
    ax = getattr(pr.plotting, plot)(*arguments(plot), **CALLS[plot])
    assert faults(np.ravel(ax)[0].figure) == []


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("plot", CALLS)
def test_two_panels_with_titles(plot, layout):
    assert faults(two_panels(plot, arguments(plot), layout)) == []


@pytest.mark.parametrize("layout", [None, pytest.param("constrained", marks=pytest.mark.slow)])
@pytest.mark.parametrize("stretch", [0.1, pytest.param(10.0, marks=pytest.mark.slow)], ids=["flat", "tall"])
def test_the_legend_of_a_map_keeps_clear_of_the_colour_bar(stretch, layout):
    net = pn.case9()
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{bus % 3}, {bus // 3 * stretch}]}}' for bus in net.bus.index]
    figure = two_panels("hosting_capacity", (net, capacities(net)), layout)
    assert len(figure.axes[0].get_legend().get_texts()) == len(LIMITS) + 1
    assert faults(figure) == []


def test_a_second_curve_takes_no_more_room_than_its_legend_needs():
    net = pr.networks.three_node()
    pp.runpp(net, numba=False)
    figure, ax = plt.subplots()
    ax.set_title("A title that was there before")
    first = pr.plotting.voltage_profile(net, ax=ax, label="first").get_position().bounds
    assert pr.plotting.voltage_profile(net, ax=ax, label="second").get_position().bounds == pytest.approx(first)
    assert faults(figure) == [] and len(ax.child_axes) == 1
    figure.tight_layout()
    assert faults(figure) == [] and ax.get_position().width > first[2]


def test_the_panels_of_a_schedule_share_their_time_even_if_the_axes_do_not():
    _, panels = plt.subplots(3)
    pr.plotting.schedule(*arguments("schedule"), ax=panels)
    assert len({(*ax.get_xlim(), *ax.bbox.intervalx, *ax.get_xticks()) for ax in panels}) == 1


def test_long_names_of_units_stay_in_the_figure():
    index = pd.MultiIndex.from_product([["asymmetric_sgen", "storage"], range(10)])
    table = pd.DataFrame({"min_p_mw": 0.0, "max_p_mw": 1.0, "min_limit": "", "max_limit": ""}, index)
    assert faults(pr.plotting.envelopes(table, ax=plt.subplots()[1]).figure) == []
