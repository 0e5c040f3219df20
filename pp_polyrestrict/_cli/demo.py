"""The study that the command line's demo solves."""

import pandapower as pp
import pandapower.networks
import pandapower.topology
import pandas as pd


def curtailment_study() -> pp.pandapowerNet:
    """mv_oberrhein on a sunny day, with three times its PV. All of it may be curtailed, and can give reactive power."""
    net = pandapower.networks.mv_oberrhein("generation")
    available = 3 * net.sgen.p_mw
    net.sgen = net.sgen.assign(p_mw=available, scaling=1.0, controllable=True, min_p_mw=0.0, max_p_mw=available)
    net.sgen = net.sgen.assign(min_q_mvar=-0.33 * available, max_q_mvar=0.33 * available)
    pp.create_poly_costs(net, net.sgen.index, "sgen", cp1_eur_per_mw=-1.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def path_to_highest_voltage(net: pp.pandapowerNet) -> pd.Series:
    """The km from the substation of each bus on the way there, in a net with results."""
    graph = pandapower.topology.create_nxgraph(net, include_trafos=False)
    to_end = pandapower.topology.calc_distance_to_bus(net, net.res_bus.vm_pu.idxmax(), g=graph)
    start = next(bus for bus in net.trafo.lv_bus if bus in to_end.index)
    km = pandapower.topology.calc_distance_to_bus(net, start, g=graph)
    return km[(km + to_end[km.index] - to_end[start]).abs() < 1e-9].sort_values()
