"""Resupply after every outage, and the map of the load that leaves each as well supplied, in calls of `pp.runpp`."""

from functools import partial

import pandapower as pp

import pp_polyrestrict as pr
from tests.support.rings import mv_oberrhein

from .measure import header, measure, row

_CALLS = 20  # of pp.runpp, of which the fastest counts
_LIGHT = 0.6  # of the net's own load. With so little, no limit keeps load dark after the outage of a line


def _oberrhein(load_share: float = 1.0) -> pp.pandapowerNet:
    net = mv_oberrhein()
    net.load["scaling"] *= load_share
    return net


def resupply() -> None:
    header("Work on mv_oberrhein", "Load", "Outages", "Time", "Calls of pp.runpp", "Result")
    full = _oberrhein()
    call_s = measure(partial(pp.runpp, full), _CALLS).seconds

    plans = measure(partial(pr.resupply, full))
    result = f"{(plans.value.unsupplied_mw == 0).sum()} made good, {(plans.value.limit == 'no tie').sum()} with no tie"
    row("Resupply", "100 %", len(plans.value), f"{plans.seconds:.2f} s", f"{plans.seconds / call_s:.0f}", result)

    lines = {"line": {"index": full.line.index}}
    for share, outages, count in ((1.0, "all", len(plans.value)), (_LIGHT, lines, len(full.line))):
        found = measure(partial(pr.hosting_capacity, _oberrhein(share), kind="load", outages=outages, resupply=True))
        times = f"{found.seconds:.2f} s", f"{found.seconds / call_s:.0f}"
        row("N-1 map for load", f"{100 * share:.0f} %", count, *times, f"median {found.value.p_mw.median():.2f} MW")
