import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from .support.unbalanced import add_unit, street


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


def test_a_schedule_shows_the_sum_of_a_units_phases():
    net = street()
    add_unit(net, "asymmetric_sgen", 3, "ac", 0.002)
    limits = {("asymmetric_sgen", "max_p_a_mw"): pd.DataFrame({0: [0.001, 0.003]})}
    _, powers, _ = pr.plotting.schedule(pr.schedule(net, limits, step_h=1.0, three_phase=True, progress=False))
    lines = {line.get_label(): line for line in powers.lines}
    np.testing.assert_allclose(lines["asymmetric_sgen 0"].get_ydata(), [0.003, 0.005, 0.005], rtol=1e-5)
    plt.close(powers.figure)


def test_what_a_time_limit_cut_short_does_not_pass_for_a_finding(ax):
    capacity = pd.DataFrame({"p_mw": [0.01, 0.0], "limit": ["bus 3 max_vm_pu", "time limit"]}, [2, 3])
    pr.plotting.hosting_capacity(street(), capacity, ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["ended by a voltage limit", "not studied in time", "slack"]
    assert ax.collections[-1].get_array().tolist() == [0.01]
    ax.clear()
    ranges = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_limit": "sgen 0 min_p_mw", "max_limit": "time limit"}
    pr.plotting.envelopes(pd.DataFrame(ranges, pd.MultiIndex.from_tuples([("sgen", 0)])), ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["ended otherwise"]
