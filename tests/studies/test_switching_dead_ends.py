"""A cable to a bus that is switched off stays as it is, even where its charging current would lower the losses."""

import pandapower as pp
import pytest

import pp_polyrestrict as pr
from tests.support.rings import CABLE, ring


@pytest.mark.parametrize("in_service", [False, True])
@pytest.mark.parametrize(("closed", "km"), [(False, 8.0), pytest.param(True, 80.0, marks=pytest.mark.slow)])
def test_the_switch_of_a_cable_to_an_unsupplied_bus_stays(in_service, closed, km):
    net = ring([1.0, 1.0, 1.0], [3.0] * 4, open_at=2)
    far = pp.create_bus(net, 20.0, in_service=in_service)
    cable = pp.create_line(net, 2, far, km, CABLE)
    near = pp.create_switch(net, 2, cable, "l", closed=closed)
    if in_service:
        pp.create_switch(net, far, cable, "l", closed=False)
    net.switch["controllable"] = net.switch.index == near
    assert pr.runopp(net).positions["switch"][near] == closed

    infeed_mw = {}
    for state in (closed, not closed):
        net.switch.loc[near, "closed"] = state
        pp.runpp(net, numba=False)
        infeed_mw[state] = net.res_ext_grid.p_mw.sum()
    assert infeed_mw[not closed] < infeed_mw[closed] - 1e-4
