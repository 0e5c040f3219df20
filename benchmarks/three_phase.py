"""The three-phase studies on the IEEE European LV feeder, beside pp.runpp_3ph."""

import copy
from functools import partial

import numpy as np
import pandapower as pp

import pp_polyrestrict as pr
from tests.support.unbalanced import excess, ieee_feeder

from .measure import header, measure, row

_BISECTED = 5  # customers. Bisection takes about as long for each, so its time for all of them follows


def _bisection(net: pp.pandapowerNet, buses: list[int]) -> np.ndarray:
    """On phase a, to 0.5 % from a bracket of 128 kW, with numba."""
    net = copy.deepcopy(net)
    new, found = pp.create_asymmetric_sgen(net, buses[0]), []
    for bus in buses:
        net.asymmetric_sgen.at[new, "bus"], low, high = bus, 0.0, 0.128
        while high - low > 5e-3 * high:
            net.asymmetric_sgen.at[new, "p_a_mw"] = middle = (low + high) / 2
            try:
                pp.runpp_3ph(net)
                low, high = (middle, high) if excess(net) <= 0 else (low, middle)
            except pp.LoadflowNotConverged:
                high = middle
        found.append([low, high])
    return np.array(found).T


def three_phase() -> None:
    nets = {"PV": ieee_feeder("asymmetric_sgen"), "chargers": ieee_feeder("asymmetric_load")}
    plain = partial(pp.runpp_3ph, copy.deepcopy(nets["PV"]))
    plain()  # numba compiles
    unit = measure(plain).seconds
    header("Study", "Units", "Time", "In calls of pp.runpp_3ph")
    studies = {"OPF": pr.runopp_3ph, "Envelopes": partial(pr.operating_envelopes, three_phase=True)}
    for study, call in studies.items():
        for name, net in nets.items():
            seconds = measure(partial(call, copy.deepcopy(net))).seconds
            row(study, name, f"{seconds:.2f} s", f"{seconds / unit:.1f}")

    net, buses = nets["PV"], nets["PV"].asymmetric_load.bus.tolist()
    some = buses[:: len(buses) // _BISECTED][:_BISECTED]
    ours = measure(partial(pr.hosting_capacity, net, buses, three_phase=True, phase="a"))
    theirs = measure(partial(_bisection, net, some), repeats=1)
    p_mw, (low, high) = ours.value.p_mw[some].to_numpy(), theirs.value
    header("Customers", "pr.hosting_capacity", f"Bisection, scaled up from {len(some)}", "Within its last bracket")
    row(
        len(buses),
        f"{ours.seconds:.2f} s",
        f"{theirs.seconds * len(buses) / len(some) / ours.seconds:.0f}x",
        f"{((p_mw >= 0.999 * low) & (p_mw <= 1.001 * high)).sum()} of {len(some)}",
    )
