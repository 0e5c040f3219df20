"""The OPF on pandapower's transmission cases, against pp.runopp and IPOPT. Times are the processor's."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_polyrestrict as pr

from . import ipopt
from .measure import geometric_mean, header, measure, row

_CASES = ("case14", "case24_ieee_rts", "case30", "case39", "case118", "iceland")
_RATING_FACTOR = 3.0  # as shipped, the ratings of case1354pegase leave no dispatch


def _pandapower_cost(net: pp.pandapowerNet) -> float:
    try:
        pp.runopp(net)
    except pp.OPFNotConverged:
        return np.nan
    return net.res_cost


def transmission() -> None:
    header("Case", "Buses", "pr.runopp", "pp.runopp", "Times as fast", "Cost, over that of pp.runopp")
    ratios = []
    for name in _CASES:
        net = getattr(pn, name)()
        theirs = measure(partial(_pandapower_cost, copy.deepcopy(net)), repeats=2)
        ours = measure(partial(pr.runopp, net), repeats=2)
        if np.isnan(theirs.value):
            row(name, len(net.bus), f"{ours.seconds:.2f} s", "no answer", "", "")
            continue
        ratios.append(theirs.seconds / ours.seconds)
        times = (f"{run.seconds:.2f} s" for run in (ours, theirs))
        row(name, len(net.bus), *times, f"{ratios[-1]:.1f}", f"{ours.value.cost / theirs.value:.6f}")
    row("Geometric mean", "", "", "", f"{geometric_mean(ratios):.1f}", "")

    net = pn.case1354pegase()
    for table in (net.line, net.trafo):
        table["max_loading_percent"] *= _RATING_FACTOR
    ours = measure(partial(pr.runopp, net), repeats=1)
    theirs = measure(partial(ipopt.solve, net), repeats=1)
    solved = theirs.value
    solve_s = theirs.seconds * solved.solve_s / (solved.build_s + solved.solve_s)
    header("Case", "pr.runopp", "IPOPT's solve", "Ratio", "Cost, over IPOPT's")
    row(
        f"case1354pegase, with {_RATING_FACTOR:g} times its ratings",
        f"{ours.seconds:.1f} s",
        f"{solve_s:.1f} s",
        f"{ours.seconds / solve_s:.1f}",
        f"{ours.value.cost / solved.cost:.6f}",
    )
