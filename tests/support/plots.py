"""Something for each plot to draw, with as full a legend as it can have."""

import dataclasses
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_polyrestrict as pr

CALLS = {plot: {} for plot in pr.plotting.__all__} | {"region_slice": {"resolution": 10}}
LIMITS = ["bus 1 max_vm_pu", "bus 1 max_voltage_change_pu", "line 1 max_loading_percent", "ext_grid 0 min_p_mw", "x"]


def capacities(net):
    count = len(net.bus)
    return pd.DataFrame({"p_mw": np.geomspace(0.05, 30, count), "limit": np.resize(LIMITS, count)}, net.bus.index)


def envelopes(limits, count):
    columns = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_limit": "", "max_limit": np.resize(limits, count)}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([["sgen"], range(count)]))


def battery_plan():
    net = pr.networks.two_node(flexible=True)
    limits = {"min_p_mw": -0.02, "max_p_mw": 0.02, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 1, 0.0, max_e_mwh=0.04, soc_percent=50.0, controllable=True, **limits)
    prices = pd.DataFrame({0: [40.0, 120.0, 80.0]}, pd.date_range("2030-01-20 16:00", periods=3, freq="6h"))
    return pr.schedule(net, {("poly_cost", "cp1_eur_per_mw"): prices}, progress=False)


@cache
def arguments(plot):
    net = pr.networks.three_node()
    match plot:
        case "connection":
            return (pr.connection(net, 2, 7.0),)
        case "convergence":
            result = pr.runopp(net)
            history = result.history.assign(cost=1e6 * result.history.cost)  # for wide labels
            return (dataclasses.replace(result, history=history, lower_bound=-1e7),)
        case "envelopes":
            return (envelopes(["bus 1 max_vm_pu", "line 1 max_loading_percent", "sgen 0 max_p_mw", "time limit"], 150),)
        case "flexibility_area":
            return (pr.flexibility_area(pr.networks.two_node(flexible=True), directions=4),)
        case "hosting_capacity":
            net = pn.case33bw()
            return net, capacities(net)
        case "region_slice":
            return pr.restriction(net), ("load", 0), ("load", 1)
        case "resupply":
            net = pn.create_cigre_network_mv()
            net.switch["controllable"] = True
            limits = np.resize(["no tie", "line 1 max_loading_percent", "time limit"], len(net.line))
            index = pd.MultiIndex.from_product([["line"], net.line.index])
            return net, pd.DataFrame({"unsupplied_mw": net.line.index * 1.0, "limit": limits}, index)
        case "schedule":
            return (battery_plan(),)
    pp.runpp(net, numba=False)
    return (net,)
