"""The hosting map of a net with regulators and Q(U) curves, beside bisection with `run_control`."""

import copy
import time
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController

import pp_polyrestrict as pr
from tests.support.controlled import headroom, q_of_u

from .measure import header, measure, row

_SAMPLED_BUSES = 6  # bisection of all would take many minutes


def _oberrhein() -> pp.pandapowerNet:
    net = pn.mv_oberrhein("generation")
    net.bus["min_vm_pu"] = 0.95
    net.bus["max_vm_pu"] = 1.06
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen["controllable"] = False
    net.sgen["sn_mva"] = net.sgen.p_mw
    DiscreteTapControl(net, list(net.trafo.index), np.full(2, 1.005), np.full(2, 1.025))
    DERController(net, net.sgen.index, q_model=q_of_u(1.03, 1.07))
    return net


def _bisection(net: pp.pandapowerNet, bus: int) -> float:
    """To 0.1 % from a bracket of 32 MW, with numba. Each power flow starts from the last voltages, taps and Q."""
    net = copy.deepcopy(net)
    new = pp.create_sgen(net, bus, 0.0)
    pp.runpp(net)
    low = 0.0
    high = 32.0
    while high - low > 1e-3 * high:
        net.sgen.at[new, "p_mw"] = middle = (low + high) / 2
        pp.runpp(net, run_control=True, init="results", max_iter=100)
        low, high = (middle, high) if headroom(net) >= 0 else (low, middle)
    return low


def controllers() -> None:
    net = _oberrhein()
    pp.runpp(net)
    plain = measure(partial(pr.hosting_capacity, net))
    ours = measure(partial(pr.hosting_capacity, net, run_control=True))
    buses = np.random.default_rng(0).choice(net.bus.index[net.bus.vn_kv < 110], _SAMPLED_BUSES, replace=False)
    began = time.process_time()
    found = np.array([_bisection(net, bus) for bus in buses])
    theirs_s = (time.process_time() - began) * len(net.bus) / len(buses)
    shares = ours.value.p_mw.loc[buses].to_numpy() / found
    header(
        "Buses", "Without controllers", "With them", "Factor", "Bisection", "Times as fast", "Share of its capacities"
    )
    row(
        len(net.bus),
        f"{plain.seconds:.2f} s",
        f"{ours.seconds:.2f} s",
        f"{ours.seconds / plain.seconds:.1f}",
        f"{theirs_s:.0f} s",
        f"{theirs_s / ours.seconds:.0f}",
        f"{shares.min():.2f} to {shares.max():.2f}",
    )
