import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from matplotlib.path import Path

import pp_polyrestrict as pr

from .support.judge import confirmed
from .support.pitfalls import curtailed
from .support.unbalanced import street


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def drawn(ax, label):
    (artist,) = (artist for artist in ax.get_children() if artist.get_label() == label)
    return artist


def test_voltage_profile_and_convergence(ax):
    net = curtailed()
    with pytest.raises(pr.OptionError, match="no results"):
        pr.plotting.voltage_profile(net)
    result = pr.runopp(net, bound=True)
    assert pr.plotting.voltage_profile(net, ax=ax) is ax
    np.testing.assert_allclose(drawn(ax, "voltage").get_data(), [[0, 6, 12], net.res_bus.vm_pu])
    pr.plotting.convergence(result, ax=ax)
    assert drawn(ax, "lower bound (relaxation)").get_ydata()[0] == result.lower_bound


def test_a_slice_shows_feasible_points_of_the_region(ax):
    net = pr.networks.three_node()
    region = pr.restriction(net)
    pr.plotting.region_slice(region, ("load", 0), ("load", 1), ax=ax, resolution=30)
    outline = drawn(ax, "proved region").get_xy()
    assert Path(outline).contains_point((8.0, 0.0)) and ax.get_xlabel() == "load 0: P (MW)"
    for p_mw in outline[::20]:
        confirmed(net, region.anchor.assign(p_mw=p_mw))


def test_envelopes_hosting_and_flexibility(ax):
    net = curtailed()
    envelopes, capacity, area = (
        pr.operating_envelopes(net),
        pr.hosting_capacity(net),
        pr.flexibility_area(net, directions=4),
    )
    assert pr.plotting.envelopes(envelopes, ax=ax).patches[0].get_height() == envelopes.max_p_mw.item()
    pr.plotting.flexibility_area(area, ax=ax)
    np.testing.assert_allclose(drawn(ax, "proved vertices").get_xdata(), area.vertices.p_mw)
    colours = [dots.get_array() for dots in pr.plotting.hosting_capacity(net, capacity, ax=ax).collections[1:]]
    assert sorted(np.concatenate(colours)) == sorted(capacity.p_mw[1:])


def ring():
    """The CIGRE medium-voltage net with its switches closed, two plants and a battery."""
    net = pn.create_cigre_network_mv()
    net.switch["closed"], net.load["scaling"] = True, 0.5
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    limits = {"controllable": True, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_sgens(net, [6, 11], p_mw=1.0, min_p_mw=0.0, max_p_mw=100.0, **limits)
    pp.create_storage(net, 14, 0.0, max_e_mwh=4.0, min_p_mw=-1.0, max_p_mw=1.0, **limits)
    return net


@pytest.fixture(scope="module")
def meshed():
    net = ring()
    return net, pr.runopp(net, bound=True)


PLOTS = {
    "voltage_profile": lambda net, result: (net,),
    "convergence": lambda net, result: (result,),
    "envelopes": lambda net, result: (pr.operating_envelopes(net, rule="equal"),),
    "hosting_capacity": lambda net, result: (net, pr.hosting_capacity(net)),
    "flexibility_area": lambda net, result: (pr.flexibility_area(net, directions=6),),
}


@pytest.mark.parametrize("name", PLOTS)
def test_on_a_mesh_the_legend_is_whole_and_clear_of_the_data_and_no_labels_touch(name, meshed):
    ax = getattr(pr.plotting, name)(*PLOTS[name](*meshed))
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox) and all(ax.figure.bbox.contains(*corner) for corner in legend.corners())
    for texts in (ax.texts, ax.get_xticklabels() if ax.axison else []):
        boxes = [text.get_window_extent() for text in texts]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert not ax.axison or ax.get_ylabel().endswith(")")
    plt.close(ax.figure)


def test_the_profile_of_a_mesh_has_every_branch(ax, meshed):
    net = meshed[0]
    (links,) = pr.plotting.voltage_profile(net, ax=ax).collections
    ends = [*net.line[["from_bus", "to_bus"]].to_numpy(), *net.trafo[["hv_bus", "lv_bus"]].to_numpy()]
    assert {frozenset(net.res_bus.vm_pu[pair]) for pair in ends} <= {frozenset(s[:, 1]) for s in links.get_segments()}


def test_a_second_profile_gets_a_colour_and_a_marker_of_its_own(ax, meshed):
    for label in ("first", "second"):
        pr.plotting.voltage_profile(meshed[0], ax=ax, label=label)
    first, second = drawn(ax, "first"), drawn(ax, "second")
    assert first.get_color() != second.get_color() and first.get_marker() != second.get_marker()
    assert ax.get_legend_handles_labels()[1] == ["limits", "first", "second"]


def test_a_slice_is_framed_by_the_feasible_set_and_not_by_the_units_ranges(ax):
    net = ring()
    region = pr.restriction(net)
    pr.plotting.region_slice(region, ("sgen", 0), ("sgen", 1), ax=ax, resolution=20)
    outline = drawn(ax, "proved region").get_xy()
    for p_mw in outline[::30]:
        confirmed(net, region.anchor.assign(p_mw=[*p_mw, 0.0]))
    net.sgen["p_mw"] = ax.get_xlim()[1], 0.0
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() > 1.05 and ax.get_xlim()[1] < 25


def test_each_side_of_an_envelope_has_its_own_colour_and_small_powers_are_in_kw(ax):
    row = {"min_p_mw": -0.004, "max_p_mw": 0.01, "min_limit": "bus 3 max_vm_pu", "max_limit": "storage 0 max_p_mw"}
    pr.plotting.envelopes(pd.DataFrame(row, pd.MultiIndex.from_tuples([("storage", 0)])), ax=ax)
    bars = {bars.get_label(): (bars[0].get_y(), bars[0].get_height()) for bars in ax.containers}
    assert bars == {"ended by a voltage limit": (-0.004, 0.004), "its whole range": (0.0, 0.01)}
    assert ax.get_ylabel().endswith("(kW)") and ax.yaxis.get_major_formatter()(0.01) == "10"


def test_older_balanced_results_do_not_hide_the_phases(ax):
    net = street()
    pp.runpp(net, numba=False)
    pp.runpp_3ph(net, numba=False)
    for three_phase, count in ((None, 4), (True, 3), (False, 1)):
        ax.clear()
        labels = pr.plotting.voltage_profile(net, ax=ax, three_phase=three_phase).get_legend_handles_labels()[1]
        assert sum(label.startswith("voltage") for label in labels) == count
