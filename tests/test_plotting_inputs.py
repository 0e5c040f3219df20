"""A plot says so if it is given the wrong thing, and claims no more than its result does."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.plots import CALLS, arguments, capacities, envelopes
from .support.unbalanced import add_unit, street

MAPS = ("hosting_capacity", "resupply")


@pytest.fixture(autouse=True)
def _no_windows():
    yield
    plt.close("all")


def result_for(plot):
    return arguments(plot)[plot in MAPS]


def draw(plot, given):
    own = list(arguments(plot))
    own[plot in MAPS] = given
    return getattr(pr.plotting, plot)(*own)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_each_plot_names_the_one_that_suits_another_result():
    plt.close("all")
    for plot, other in itertools.permutations(CALLS, 2):
        with pytest.raises(pr.OptionError, match=rf"^pr.plotting.{plot} takes .* Draw that with pr.plotting.{other}\("):
            draw(plot, result_for(other))
    assert not plt.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize("plot", CALLS)
def test_what_no_plot_draws_is_refused(plot):
    for given in (None, "text", result_for("connection").steps, result_for("convergence").setpoints):
        with pytest.raises(pr.OptionError, match="no plot draws"):
            draw(plot, given)


def test_the_error_says_what_was_wanted_what_was_given_and_what_draws_that():
    with pytest.raises(pr.OptionError) as error:
        pr.plotting.envelopes(capacities(pr.networks.three_node()))
    assert str(error.value) == (
        "pr.plotting.envelopes takes the table of pr.operating_envelopes as `table`, but got the table of "
        "pr.hosting_capacity. Draw that with pr.plotting.hosting_capacity(net, capacity)."
    )


@pytest.mark.slow
@pytest.mark.parametrize("plot", MAPS)
def test_swapped_arguments_are_refused(plot):
    with pytest.raises(pr.OptionError, match="takes a pandapower net as `net`"):
        getattr(pr.plotting, plot)(*reversed(arguments(plot)))


def test_several_axes_and_a_bare_number_are_refused():
    with pytest.raises(pr.OptionError, match="one matplotlib Axes"):
        pr.plotting.convergence(result_for("convergence"), ax=plt.subplots(2)[1])
    with pytest.raises(pr.OptionError, match="must each name a set-point"):
        pr.plotting.region_slice(result_for("region_slice"), 0, 1)


def test_the_capacities_of_a_larger_net_are_warned_of():
    with pytest.warns(pr.PolyrestrictWarning, match="lacks 30 of the table's buses, such as 3"):
        pr.plotting.hosting_capacity(pr.networks.three_node(), result_for("hosting_capacity"))


def test_one_capacity_gets_no_made_up_scale():
    net = pr.networks.three_node()
    _, bar = pr.plotting.hosting_capacity(net, capacities(net).tail(1)).figure.axes
    assert bar.get_yticks().tolist() == [30.0]


def test_the_end_of_a_proof_is_no_voltage_limit():
    assert legend(pr.plotting.envelopes(envelopes(["voltage stability"], 1))) == ["ended otherwise"]


def test_what_a_time_limit_left_is_not_blamed_on_the_net():
    net, plans = arguments("resupply")
    labels = legend(pr.plotting.resupply(net, plans.assign(limit="time limit")))
    assert labels == ["open tie", "the search ended early", "slack"]
    result = result_for("connection")
    cut_short = dataclasses.replace(result, steps=result.steps.assign(limit="time limit"))
    assert legend(pr.plotting.connection(cut_short))[2].startswith("curtailed or not studied")


def test_a_schedule_drops_no_price_and_says_what_it_lacks():
    plan = result_for("schedule")
    prices = pd.DataFrame(np.arange(24).reshape(3, 8), plan.prices.index, envelopes([""], 8).index)
    top, _, bottom = pr.plotting.schedule(dataclasses.replace(plan, prices=prices, soc_percent=plan.soc_percent[[]]))
    assert len(top.lines) == 8 and legend(top)[-1] == "others"
    assert [text.get_text() for text in bottom.texts] == ["no storage or energy need"]


@pytest.mark.slow
def test_a_slice_along_phases_names_them_and_says_that_its_loads_are_nominal():
    net = street()
    add_unit(net, "asymmetric_sgen", 3, "ac", 0.02, 0.01)
    region = pr.restriction(net, three_phase=True, uncertainty=0.1)
    along = [("asymmetric_sgen", 0, column) for column in ("p_a_mw", "q_c_mvar")]
    ax = pr.plotting.region_slice(region, *along, resolution=10)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("asymmetric_sgen 0: P a (kW)", "asymmetric_sgen 0: Q c (kvar)")
    assert legend(ax)[0] == "feasible at the nominal powers"
