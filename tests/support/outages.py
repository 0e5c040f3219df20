"""A net in another case or after an outage, made with pandapower alone, and the secure dispatches that are measured."""

import copy
import functools
import itertools

import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd

from . import feeders
from .pitfalls import MV_CABLE, mv_feeder, plant

_USUAL_LIMITS = {
    "min_vm_nminus1_pu": "min_vm_pu",
    "max_vm_nminus1_pu": "max_vm_pu",
    "max_loading_percent_nminus1": "max_loading_percent",
}


def variant(net, cases=None, case=None, outage=None):
    """A copy in that case, and after an outage such as "line 3", with the N-1 limits in place of the usual ones."""
    net = copy.deepcopy(net)
    for (table, column), frame in {} if case is None else cases.items():
        net[table].loc[frame.columns, column] = frame.loc[case].to_numpy()
    if outage is not None:
        et, element = outage.split()
        net[et].loc[int(element), "in_service"] = False
        for table, (column, usual) in itertools.product(("bus", "line", "trafo"), _USUAL_LIMITS.items()):
            if column in net[table]:
                net[table][usual] = net[table][column].fillna(net[table][usual])
    return net


def names(outages):
    return [f"{et} {element}" for et, given in (outages or {}).items() for element in given["index"]]


def variants(net, cases=None, outages=None, as_it_stands=True):
    """Each situation's net, by (case, outage)."""
    labels = [] if cases is None else list(next(iter(cases.values())).index)
    if as_it_stands or cases is None:
        labels.insert(0, None)
    return {key: variant(net, cases, *key) for key in itertools.product(labels, [None, *names(outages)])}


def harmless(net, tables=("line", "trafo")):
    """The outages that cut off no bus."""
    dark = top.unsupplied_buses(net)

    def cuts_nothing(outage):
        return top.unsupplied_buses(variant(net, outage=outage)) == dark

    live = {et: net[et].index[net[et].in_service] for et in tables}
    return {et: {"index": [int(k) for k in live[et] if cuts_nothing(f"{et} {k}")]} for et in tables}


def random_cases(net, count, seed):
    """Each fixed load at a random share of its power."""
    fixed = net.load[~net.load.controllable]
    shares = np.random.default_rng(seed).uniform(0.6, 1.1, (count, len(fixed)))
    return {("load", "scaling"): pd.DataFrame(shares * fixed.scaling.to_numpy(), columns=fixed.index)}


@functools.cache
def _ring():
    net, buses = mv_feeder([4.0, 4.0, 4.0], vm_pu=1.01)
    pp.create_line(net, buses[2], 0, 7.0, MV_CABLE, max_loading_percent=100.0)
    pp.create_load(net, buses[1], 1.0, 0.3, controllable=False)
    plant(net, buses[2], 20.0, price=-1.0)
    return net


def ring():
    """Four buses in a ring, with a load at bus 2 and a large plant at bus 3. Line 3 is its short way to the slack."""
    return copy.deepcopy(_ring())


def closed_33(kind, load_share=1.0):
    net = feeders.study(feeders.MESHES["case33bw_closed"], kind)
    net.bus["min_vm_nminus1_pu"] = 0.88
    net.bus["max_vm_nminus1_pu"] = 1.07
    net.line["max_loading_percent_nminus1"] = 120.0
    net.load.loc[~net.load.controllable, "scaling"] = load_share
    return net, harmless(net)


def closed_cigre():
    net = feeders.study(feeders.MESHES["cigre_mv_closed"], "curtailment")
    return net, harmless(net, ("line",))


SECURE = {
    "case33bw_closed, curtailment": lambda: closed_33("curtailment"),
    "case33bw_closed, charging": lambda: closed_33("charging", 0.4),
    "cigre_mv_closed, curtailment": closed_cigre,
}
