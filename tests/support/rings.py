"""Nets that are built as rings and run open, and pandapower's own word on a switching state."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology as top

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def ring(loads_mw, lengths_km, open_at, vm_pu=1.0):
    """A 20 kV cable that leaves the slack's bus and returns to it. Line k has switch k, and ends at load k."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, len(loads_mw) + 1, 20.0, min_vm_pu=0.95, max_vm_pu=1.05).tolist()
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    pp.create_loads(net, buses[1:], loads_mw, 0.3 * np.array(loads_mw))
    lines = pp.create_lines(net, buses, [*buses[1:], 0], lengths_km, CABLE, max_loading_percent=100.0)
    pp.create_switches(net, buses, lines, "l", closed=lines != open_at)
    net.switch["controllable"] = True
    return net


def ladder(seed, load_mw=1.0, vm_pu=1.0):
    """Three feeders of four loads, and two ties. Line k has switch k. It has too many states to try all."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_buses(net, 13, 20.0, min_vm_pu=0.96, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    starts = [0, 1, 2, 3, 0, 5, 6, 7, 0, 9, 10, 11, 4, 8]
    ends = [*range(1, 13), 8, 11]
    pp.create_lines(net, starts, ends, random.uniform(1, 6, len(ends)), CABLE, max_loading_percent=100.0)
    pp.create_switches(net, starts, net.line.index, "l", closed=net.line.index < 12)
    net.switch["controllable"] = True
    p_mw = load_mw * random.random(12) ** 2
    pp.create_loads(net, range(1, 13), p_mw, 0.3 * p_mw)
    return net


def substation():
    """Two busbars with a coupler, three transformers, a ring between the busbars, and a switch of each kind."""
    net = pp.create_empty_network()
    high = pp.create_bus(net, 110.0, index=70)
    left, right, *along = pp.create_buses(net, 6, 20.0, index=[12, 11, 3, 40, 5, 6])
    low = pp.create_bus(net, 10.0, index=2)
    net.bus["min_vm_pu"] = 0.9
    net.bus["max_vm_pu"] = 1.1
    pp.create_ext_grid(net, high, vm_pu=1.02)
    pp.create_transformer(net, high, left, "25 MVA 110/20 kV", index=4)
    pp.create_transformer(net, high, right, "25 MVA 110/20 kV", index=1)
    pp.create_transformer3w(net, high, right, low, "63/25/38 MVA 110/20/10 kV", index=9)
    net.trafo3w["shift_mv_degree"] = 150.0
    pp.create_lines(
        net, [left, *along[:2], right], [*along[:3], along[3]], [2.0, 3.0, 1.0, 2.0], CABLE, index=[8, 7, 2, 5]
    )
    pp.create_loads(net, [*along, low, right], [1.0, 0.5, 1.5, 0.3, 2.0, 1.0], 0.2)
    pp.create_shunt(net, along[2], -0.2)
    for bus, element, et, closed in [
        (left, right, "b", False),
        (left, 4, "t", True),
        (high, 1, "t", True),
        (right, 9, "t3", False),
        (along[0], 7, "l", True),
        (along[1], 7, "l", True),
        (along[2], 2, "l", True),
    ]:
        pp.create_switch(net, bus, element, et, closed=closed, index=90 - 3 * len(net.switch))
    pp.create_switch(net, along[2], along[3], "b", closed=False, z_ohm=0.1, index=0)
    net.switch["controllable"] = True
    return net


def switched(net, closed):
    """A copy whose controllable switches are in this state."""
    net = copy.deepcopy(net)
    net.switch.loc[net.switch.controllable, "closed"] = np.array(closed, bool)
    return net


def loops(net):
    """The supplied elements that lie on a loop or on a path between two slacks."""
    graph = top.create_nxgraph(net, include_trafo3ws=False)
    opened = net.switch[(net.switch.et == "t3") & ~net.switch.closed]
    for label, trafo in net.trafo3w[net.trafo3w.in_service].iterrows():
        for bus in {trafo.hv_bus, trafo.mv_bus, trafo.lv_bus} - set(opened.bus[opened.element == label]):
            graph.add_edge(f"star {label}", bus, ("winding", label, bus))
    graph.add_edges_from(("grid", bus, "slack") for bus in net.ext_grid.bus)
    graph = nx.MultiGraph(graph.subgraph(nx.node_connected_component(graph, "grid")))
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    return {key for *ends, key in graph.edges(keys=True) if frozenset(ends) not in bridges}


def allowed_states(net):
    """Each copy of the net in which the same buses are supplied, and nothing is newly on a loop."""
    dark = top.unsupplied_buses(net)
    on_loops = loops(net)
    state = copy.deepcopy(net)
    for closed in itertools.product([False, True], repeat=int(net.switch.controllable.sum())):
        state.switch.loc[net.switch.controllable, "closed"] = closed
        if top.unsupplied_buses(state) == dark and loops(state) <= on_loops:
            yield copy.deepcopy(state)


def open_at(net, *switches):
    return switched(net, ~net.switch.index[net.switch.controllable].isin(switches))


def kept(net):
    """A copy in which no switch is controllable."""
    net = copy.deepcopy(net)
    net.switch["controllable"] = False
    return net


def opened(result):
    switches = result.positions["switch"]
    return switches.index[switches == 0].tolist()


def applied(net, result):
    net = copy.deepcopy(net)
    result.apply(net)
    return net


def case33bw():
    """Baran and Wu's feeder, with a switch on each line and no costs."""
    net = pn.case33bw()
    pp.create_switches(net, net.line.from_bus, net.line.index, "l", closed=net.line.in_service)
    net.switch["controllable"] = True
    net.line["in_service"] = True
    net.poly_cost = net.poly_cost.iloc[:0]
    net.ext_grid["controllable"] = False
    return net


def mv_oberrhein():
    net = pn.mv_oberrhein()
    net.switch["controllable"] = True
    net.bus["min_vm_pu"] = 0.9
    net.bus["max_vm_pu"] = 1.1
    net.line["max_loading_percent"] = 100.0
    net.trafo["max_loading_percent"] = 100.0
    return net
