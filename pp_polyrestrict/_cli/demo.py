"""The study that the command line's demo solves."""

import pandapower as pp
import pandapower.networks
import pandapower.topology
import pandas as pd

_PV_GROWTH = 3  # enough to break both voltage and loading limits
_Q_PER_P = 0.33  # a power factor of 0.95 at full output
_ROUNDING_KM = 1e-9


def curtailment_study() -> pp.pandapowerNet:
    """mv_oberrhein on a sunny day, with three times its PV. All of it may be curtailed, and can give reactive power."""
    net = pandapower.networks.mv_oberrhein("generation")
    available = _PV_GROWTH * net.sgen.p_mw
    net.sgen = net.sgen.assign(
        p_mw=available,
        scaling=1.0,
        controllable=True,
        min_p_mw=0.0,
        max_p_mw=available,
        min_q_mvar=-_Q_PER_P * available,
        max_q_mvar=_Q_PER_P * available,
    )
    pp.create_poly_costs(net, net.sgen.index, "sgen", cp1_eur_per_mw=-1.0)
    net.bus["min_vm_pu"] = 0.95
    net.bus["max_vm_pu"] = 1.05
    net.line["max_loading_percent"] = 100.0
    net.trafo["max_loading_percent"] = 100.0
    return net


def path_to_highest_voltage(net: pp.pandapowerNet) -> pd.Series:
    """The km from the substation of each bus on the way there, in a net with results."""
    graph = pandapower.topology.create_nxgraph(net, include_trafos=False)
    to_end = pandapower.topology.calc_distance_to_bus(net, net.res_bus.vm_pu.idxmax(), g=graph)
    substation = next(bus for bus in net.trafo.lv_bus if bus in to_end.index)
    km = pandapower.topology.calc_distance_to_bus(net, substation, g=graph)
    detour = km + to_end[km.index] - to_end[substation]
    return km[detour.abs() < _ROUNDING_KM].sort_values()
