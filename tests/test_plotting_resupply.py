"""The map of the outages that are not made good."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.resupply import feeders


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def table(dark_mw, limits):
    index = pd.MultiIndex.from_product([["line"], range(len(limits))], names=["et", "element"])
    return pd.DataFrame({"unsupplied_mw": dark_mw, "limit": limits}, index)


def test_each_outage_that_leaves_load_dark_is_marked_at_its_branch():
    net = feeders()
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{bus}, {bus % 2}]}}' for bus in net.bus.index]
    ax = pr.plotting.resupply(net, table([1.5, 0.0, 0.5, np.nan], ["line 3 max_loading_percent", "", "no tie", "x"]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "open tie",
        "no tie reaches the load",
        "a limit keeps load dark",
        "no plan",
        "slack",
    ]
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("line 0", (0.5, 0.5)), ("line 2", (2.5, 0.5))]


def test_a_net_whose_outages_are_all_made_good_says_so():
    assert "every outage good" in pr.plotting.resupply(feeders(), table([0.0], [""])).get_title()


def test_the_table_of_another_net_is_refused():
    with pytest.raises(pr.OptionError, match="not a result of"):
        pr.plotting.resupply(pr.networks.three_node(), table([0.0] * 12, [""] * 12))
