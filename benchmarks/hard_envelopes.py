"""The dearest envelopes: on meshes that grow tenfold, and on three phases with uncertain loads."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr
from tests.support.unbalanced import ieee_feeder

from .measure import header, measure, row

_GROWTH = 10
_MESHES = ((120, 40), (200, 50), (300, 50))  # the buses of the smaller net, and those of each feeder
_LOAD_SHARES = (1.0, 0.95, 0.88, 0.9, 0.8, 0.7, 0.75, 0.85)  # of the feeder's peak, at each step
_UNBALANCE_PERCENT = (2.0, 1.3)


def _joined_feeders(buses: int, length: int) -> pp.pandapowerNet:
    """Feeders with a plant at every tenth bus. The far end of each is tied to that of the next."""
    rng = np.random.default_rng(0)
    net = pp.create_empty_network()
    pp.create_buses(net, buses + 1, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    fed = np.arange(1, buses + 1)
    ties = np.arange(length, buses + 1 - length, length)
    start = np.append(np.where(fed % length == 1, 0, fed - 1), ties)
    end = np.append(fed, ties + length)
    km = rng.uniform(0.1, 0.4, len(start))
    pp.create_lines_from_parameters(net, start, end, km, 0.2, 0.12, 200, 0.3, max_loading_percent=100.0)
    pp.create_loads(net, fed, rng.uniform(0.01, 0.05, buses), 0.005)
    pp.create_sgens(net, fed[9::10], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=3.0)
    return net


def envelope_growth() -> None:
    header("Buses", "Time", "Buses", "Time", "Ratio")
    for buses, length in _MESHES:
        small, large = (_joined_feeders(size, length) for size in (buses, _GROWTH * buses))
        before, after = (measure(partial(pr.operating_envelopes, net)).seconds for net in (small, large))
        row(len(small.bus), f"{before:.2f} s", len(large.bus), f"{after:.1f} s", f"{after / before:.0f}")


def three_phase_envelope_steps() -> None:
    """55 chargers on the IEEE feeder, with 20 % uncertainty. The first step starts cold, and is cross-checked."""
    net = ieee_feeder("asymmetric_load")
    plain = partial(pp.runpp_3ph, copy.deepcopy(net))
    plain()  # numba compiles
    unit = measure(plain).seconds
    loads = net.asymmetric_load[~net.asymmetric_load.controllable.eq(True)]
    profiles = {
        ("asymmetric_load", column): pd.DataFrame(np.outer(_LOAD_SHARES, loads[column]), columns=loads.index)
        for column in ("p_a_mw", "p_b_mw", "p_c_mw")
    }
    options = {"study": "envelopes", "three_phase": True, "uncertainty": 0.2, "progress": False}
    header("Limit on unbalance", "Time for each step", "In calls of pp.runpp_3ph")
    for percent in _UNBALANCE_PERCENT:
        net.bus["max_unbalance_percent"] = percent
        run = measure(partial(pr.run_profiles, net, profiles, **options), repeats=1)
        assert (run.value.steps.status == "solved").all()
        seconds = run.seconds / len(_LOAD_SHARES)
        row(f"{percent} %", f"{seconds:.2f} s", f"{seconds / unit:.1f}")
