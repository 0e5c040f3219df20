"""What choosing the positions costs in time, beside a call that keeps them, and what it gains."""

import copy
from functools import partial

import pandapower as pp

import pp_polyrestrict as pr
from tests.support import feeders
from tests.support.judge import losses
from tests.support.tapped import tap_changer

from .measure import header, measure, row


def _with_free_taps(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """CIGRE's transformers come with no tap changer, and SimBench's with no type."""
    net = copy.deepcopy(net)
    cells = tap_changer(9, 1.5) if net.trafo.tap_max.isna().all() else {"tap_changer_type": "Ratio"}
    net.trafo = net.trafo.assign(**cells | {"controllable": True})
    return net


def positions() -> None:
    header("Net", "Study", "Free taps", "Moved", "Plain call", "In plain calls", "Cost", "With free taps", "Gain")
    builders = {name: feeders.FEEDERS[name] for name in ("cigre_mv", "mv_oberrhein")} | feeders.LARGE_FEEDERS
    for name, builder in builders.items():
        for kind in feeders.STUDIES:
            free = _with_free_taps(feeders.study(builder, kind))
            kept = copy.deepcopy(free)
            kept.trafo["controllable"] = False
            plain, chosen = (measure(partial(pr.runopp, net)) for net in (kept, free))
            before, after, found = plain.value.cost, chosen.value.cost, chosen.value.positions["trafo"]
            whole, of = (losses(kept), "losses") if kind == "losses" else (abs(before), "cost")
            times = f"{plain.seconds:.2f} s", f"{chosen.seconds / plain.seconds:.1f}"
            costs = f"{before:.4f}", f"{after:.4f}", f"{100 * (before - after) / whole:.2f} % of the {of}"
            row(name, kind, len(found), (found != free.trafo.tap_pos).sum(), *times, *costs)
