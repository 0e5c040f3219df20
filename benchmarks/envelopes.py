"""Operating envelopes: how near the true limit they come, and what they cost in calls of pp.runpp."""

import itertools
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr
from tests.support import feeders

from .measure import geometric_mean, header, measure, row

KINDS = {"curtailment": "PV", "charging": "Chargers", "mixed": "Both"}


def _power_flow_seconds(net: pp.pandapowerNet) -> float:
    pp.runpp(net)
    return measure(partial(pp.runpp, net), repeats=5).seconds


def _table(builders: dict) -> None:
    calls, shares = {}, {}
    for name, kind in itertools.product(builders, KINDS):
        net = feeders.envelope_study(builders[name], kind)
        seconds, run = _power_flow_seconds(net), measure(partial(pr.operating_envelopes, net))
        share = min(p_mw / net[et].max_p_mw[element] for (et, element), p_mw in run.value.max_p_mw.items())
        calls[name, kind] = run.seconds / seconds
        shares[name, kind] = 100 * share / feeders.REFERENCE["envelope_share"][f"{name}/{kind}"]
    header("Net", *(f"{title}: share" for title in KINDS.values()), *(f"{title}: calls" for title in KINDS.values()))
    for name in builders:
        row(name, *(f"{shares[name, kind]:.1f} %" for kind in KINDS), *(f"{calls[name, kind]:.1f}" for kind in KINDS))
    print(
        f"\n{geometric_mean(list(calls.values())):.1f} calls in geometric mean, and {max(calls.values()):.0f} at worst."
    )


def envelopes() -> None:
    _table(feeders.FEEDERS)


def mesh_envelopes() -> None:
    names = ("case33bw_closed", "cigre_mv_closed", "cigre_mv_with_chp", "mv_oberrhein_closed")
    _table({name: feeders.MESHES[name] for name in names})


def large_envelopes() -> None:
    header("Units", "Buses", "Number of units", "Time", "Calls of pp.runpp", "Memory")
    for kind, title in KINDS.items():
        net = feeders.envelope_study(feeders.LARGE_FEEDERS["simbench_mvlv_rural"], kind)
        seconds, run = _power_flow_seconds(net), measure(partial(pr.operating_envelopes, net), repeats=1)
        figures = f"{run.seconds:.1f} s", f"{run.seconds / seconds:.0f}", f"{run.megabytes:.0f} MB"
        row(title, len(net.bus), len(run.value), *figures)


def envelope_profiles() -> None:
    """A day of quarter hours, over which the loads go from 50 to 90 % and back."""
    header("Net", *(f"{title}: calls of pp.runpp per step" for title in KINDS.values()))
    day = 0.7 - 0.2 * np.cos(np.linspace(0, 2 * np.pi, 96))
    for name in ("cigre_mv", "case33bw", "simbench_lv_rural3"):
        cells = []
        for kind in KINDS:
            net = feeders.envelope_study(feeders.FEEDERS[name], kind)
            loads = net.load.p_mw[~net.load.controllable]
            profiles = {("load", "p_mw"): pd.DataFrame(np.outer(day, loads), columns=loads.index)}
            run = measure(partial(pr.run_profiles, net, profiles, study="envelopes", progress=False), repeats=1)
            assert (run.value.steps.status == "solved").all()
            cells.append(f"{run.seconds / len(day) / _power_flow_seconds(net):.1f}")
        row(name, *cells)
