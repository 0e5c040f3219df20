import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path

import pp_polyrestrict as pr

from .support.judge import confirmed
from .support.pitfalls import curtailed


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
