import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.unbalanced import street


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def test_the_voltage_profile_shows_each_phase(ax):
    net = street()
    pp.runpp_3ph(net, numba=False)
    lines = {line.get_label(): line for line in pr.plotting.voltage_profile(net, ax=ax).lines}
    for phase in "abc":
        expected = [[0, 0, 0.15, 0.3], net.res_bus_3ph[f"vm_{phase}_pu"]]
        np.testing.assert_allclose(lines[f"voltage, phase {phase}"].get_data(), expected)


def test_the_map_knows_a_limit_on_one_phase(ax):
    capacity = pd.DataFrame(
        {"p_mw": 0.01, "limit": ["bus 3 max_vm_pu on phase a", "bus 3 max_unbalance_percent"]}, [2, 3]
    )
    labels = pr.plotting.hosting_capacity(street(), capacity, ax=ax).get_legend_handles_labels()[1]
    assert labels == ["ended by a voltage limit", "ended by the unbalance", "slack"]


def test_envelopes_have_a_bar_for_each_phase_in_use(ax):
    index = pd.MultiIndex.from_tuples([("sgen", 0), ("asymmetric_sgen", 4)])
    table = pd.DataFrame({"min_p_mw": [0, np.nan], "max_p_mw": [3, np.nan], "min_limit": "", "max_limit": ""}, index)
    for phase, most in zip("abc", (1, 0, 2), strict=True):
        table[f"min_p_{phase}_mw"], table[f"max_p_{phase}_mw"] = [np.nan, 0], [np.nan, most]
    pr.plotting.envelopes(table, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [3, 1, 2]
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        "sgen 0",
        "asymmetric_sgen 4 a",
        "asymmetric_sgen 4 c",
    ]
