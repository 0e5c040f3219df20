"""The net in any switching state, against pandapower's own conversion of that state."""

import numpy as np
import pandapower as pp
import pandapower.topology as top
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Outage, Purpose, read_net, read_situations, read_switches
from tests.support.rings import CABLE, loops, ring, substation, switched


def voltages(reading):
    point = reading.formulation.power_flow(reading.present)
    return np.append(np.sqrt(point.y[reading.problem.quantities.v]), np.nan)[reading.source.grid.bus_node]


@pytest.mark.parametrize("neglect", [False, True])
def test_each_state_has_the_voltages_and_the_loops_of_pandapower(neglect):
    net = substation()
    pp.create_gen(net, 3, 0.5, vm_pu=1.0, controllable=False)
    pp.create_gen(net, 6, 0.2, vm_pu=1.005, controllable=False)
    options = {"neglect_open_switch_branches": neglect}
    source = read_net(net, Purpose(), options).source
    switches = read_switches(source)
    random = np.random.default_rng(int(neglect))
    for trial in range(12):
        closed = random.random(len(switches.rows)) < 0.65
        state = switched(net, closed)
        assert switches.graph.adds_loop(closed) == bool(loops(state))
        outage = Outage("line", 8, 0) if trial % 3 == 0 else None
        state.line.loc[8, "in_service"] = outage is None
        pp.runpp(state, **options, numba=False)
        found = voltages(switches.source_at(source, closed, outage).at({}))
        np.testing.assert_allclose(found, state.res_bus.vm_pu, atol=1e-7)
        supplied = switches.graph.supplied(closed, outage and switches.edges_of("line", 0))
        assert set(net.bus.index[~supplied[switches.whole.bus_node]]) == top.unsupplied_buses(state)


def test_an_outage_of_a_switched_net_keeps_each_gen_at_its_own_voltage():
    net = ring([0.5] * 5, [3.0] * 6, open_at=5)
    pp.create_line(net, 0, 5, 9.0, CABLE, in_service=True)
    pp.create_switch(net, 0, 6, "l", closed=False)
    pp.create_line(net, 2, 3, 4.0, CABLE)
    net.switch["controllable"] = True
    pp.create_gen(net, 1, 0.5, vm_pu=0.99, controllable=False)
    pp.create_gen(net, 4, 0.2, vm_pu=1.01, controllable=False)
    source = read_net(net, Purpose(holding="always")).source
    closed = np.arange(7) % 6 != 0
    base = read_switches(source).source_at(source, closed).at({})
    situations = read_situations(base, outages={"line": {"index": [7, 1]}})
    for number, line in enumerate([7, 1], start=1):
        state = switched(net, closed)
        state.line.loc[line, "in_service"] = False
        pp.runpp(state, numba=False)
        np.testing.assert_allclose(voltages(situations.reading(number)), state.res_bus.vm_pu, atol=1e-7)


def test_a_state_may_supply_a_gen_that_is_dark_at_present():
    net = ring([0.5] * 3, [3.0] * 4, open_at=3)
    net.switch.loc[2, "closed"] = False
    pp.create_gen(net, 3, 0.2, vm_pu=1.01, controllable=False)
    source = read_net(net, Purpose(holding="always")).source
    closed = np.array([True, True, True, False])
    state = switched(net, closed)
    pp.runpp(state, numba=False)
    found = voltages(read_switches(source).source_at(source, closed).at({}))
    np.testing.assert_allclose(found, state.res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize(
    ("switch", "column", "value", "text"),
    [(90, "element", 2, "switch 90: it is controllable, but its two buses differ"), (78, "bus", 6, "not an end")],
)
def test_a_switch_that_is_sound_only_as_it_stands_is_named(switch, column, value, text):
    net = substation()
    net.switch.loc[switch, column] = value
    with pytest.raises(pr.InvalidNetError, match=text):
        read_switches(read_net(net, Purpose()).source)
