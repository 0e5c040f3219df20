"""A year's curtailment with Q fixed, counted in calls of pp.runpp. Times are the processor's."""

import copy
from functools import partial

import numpy as np
import pandapower as pp

import pp_polyrestrict as pr

from .measure import header, measure, row
from .years import simbench_year

_CODE = "1-MV-rural--0-sw"
_PLANT_FACTOR = 0.95  # on the plants' profiles, so that about one step in twelve is curtailed
_EVERY_DAYS = 15  # one day in so many stands for the year
_CURTAILED_MW = 1e-6


def _rural_days() -> tuple[pp.pandapowerNet, dict]:
    net, year, _ = simbench_year(_CODE)
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_costs(net, net.sgen.index, "sgen", cp1_eur_per_mw=-1.0)
    year["sgen", "max_p_mw"] = _PLANT_FACTOR * year.pop(("sgen", "p_mw")).clip(lower=0.0)
    return net, {key: frame[np.arange(len(frame)) // 96 % _EVERY_DAYS == 0] for key, frame in year.items()}


def curtailment() -> None:
    net, days = _rural_days()
    available = days["sgen", "max_p_mw"].sum(axis=1)
    one_call = measure(partial(pp.runpp, copy.deepcopy(net)), repeats=30).seconds
    header("cross_check_every", "Steps", "Curtailed", "Time per step", "In calls of pp.runpp")
    for every in (24, 0):
        run = measure(partial(pr.run_profiles, net, days, cross_check_every=every, progress=False), repeats=1)
        curtailed = (available + run.value.steps.cost > _CURTAILED_MW).mean()
        seconds = run.seconds / len(available)
        row(every, len(available), f"{100 * curtailed:.1f} %", f"{1e3 * seconds:.1f} ms", f"{seconds / one_call:.3f}")
