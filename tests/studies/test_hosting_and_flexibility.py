import numpy as np
import pandapower as pp
import pytest
from scipy.spatial import ConvexHull

import pp_polyrestrict as pr

from ..support import feeders
from ..support.ac_solver import exchange_extremes
from ..support.judge import confirmed, hosting_by_bisection
from ..support.pitfalls import bus_at, curtailed, mv_feeder
from ..support.random_nets import random_net


@pytest.mark.parametrize(
    ("build", "buses", "kind", "power_factor"),
    [
        (lambda: feeders.study(feeders.FEEDERS["mv_oberrhein"], "charging"), [147, 39], "generation", 1.0),
        (lambda: feeders.study(feeders.FEEDERS["cigre_lv"], "charging"), [5, 40], "load", 0.9),
        (lambda: random_net(2), slice(2, 4), "generation", -0.95),
    ],
)
@pytest.mark.slow
def test_hosting_capacity_against_bisection(build, buses, kind, power_factor):
    net = build()
    found = pr.hosting_capacity(net, kind=kind, power_factor=power_factor).p_mw
    found = found.iloc[buses] if isinstance(buses, slice) else found.loc[buses]
    true = hosting_by_bisection(net, found.index, kind, power_factor, 18, 1.7 * found.max())
    assert (found <= true * (1 + 1e-4)).all() and (found >= 0.999 * true).all()


def test_a_voltage_that_rises_and_falls_back():
    net, buses = mv_feeder([10.0])
    net.line[["x_ohm_per_km", "c_nf_per_km", "max_loading_percent"]] = 0.9, 0.0, np.nan
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.058  # the voltage peaks at 1.0588
    r, x, v = 10 * net.line.r_ohm_per_km[0] / 400, 9 / 400, 1.058**2
    p_mw, limit = pr.hosting_capacity(net, buses).iloc[0]
    assert p_mw == pytest.approx(np.roots([r**2 + x**2, -2 * r * v, v**2 - v]).min(), rel=2e-4)
    assert limit == "bus 1 max_vm_pu"


def test_hosting_capacity_at_odd_buses():
    net = curtailed()
    dead = bus_at(net, 20.0)
    table = pr.hosting_capacity(net, [0, dead])
    assert table.to_numpy().tolist() == [[np.inf, "none"], [0.0, "not supplied"]]
    net.ext_grid["min_p_mw"] = -3.0
    pp.runpp(net, numba=False)
    p_mw, limit = pr.hosting_capacity(net, [0]).iloc[0]
    assert p_mw == pytest.approx(net.res_ext_grid.p_mw[0] + 3.0, rel=2e-4) and limit == "ext_grid 0 min_p_mw"
    with pytest.raises(pr.OptionError, match="bus 9"):
        pr.hosting_capacity(net, [9])
    net.sgen["p_mw"] = 6.0
    with pytest.raises(pr.InfeasibleError, match="bus 2"):
        pr.hosting_capacity(net)


@pytest.mark.parametrize("name", ["case33bw", "cigre_mv"])
@pytest.mark.slow
def test_the_flexibility_area_against_another_solver(name):
    net = feeders.study(feeders.FEEDERS[name], "curtailment")
    area = pr.flexibility_area(net, directions=12)
    assert area.area >= 0.98 * ConvexHull(exchange_extremes(net, np.arange(12) * 30)).volume
    p_mw, q_mvar = area.vertices.p_mw.to_numpy(), area.vertices.q_mvar.to_numpy()
    assert area.area == pytest.approx((p_mw @ np.roll(q_mvar, -1) - q_mvar @ np.roll(p_mw, -1)) / 2)
    for dispatch, *vertex in zip(area.dispatches, p_mw, q_mvar, strict=True):
        np.testing.assert_allclose(confirmed(net, dispatch, in_place=True).res_ext_grid.iloc[0], vertex, atol=1e-6)


def test_a_flexibility_area_of_one_point():
    net = curtailed()
    net.sgen["controllable"] = False
    area = pr.flexibility_area(net, directions=4, ext_grid=0)
    pp.runpp(net, numba=False)
    assert area.area == 0
    np.testing.assert_allclose(area.vertices[["p_mw", "q_mvar"]], net.res_ext_grid, atol=1e-6)
