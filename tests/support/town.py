"""A small town's net with many kinds of element, random cases for it, and the reading of its situations."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose
from pp_polyrestrict._studies.pipeline import Study

AS_IT_IS = Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False)
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def read(net, purpose=AS_IT_IS, as_it_stands=False, holds_q=False, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.PolyrestrictWarning)
        return Study("test", {}, **options).read_situations(net, purpose, "", holds_q, as_it_stands)


def notes(net, purpose=AS_IT_IS, **options):
    study = Study("test", {}, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.PolyrestrictWarning)
        study.read_situations(net, purpose, "")
    return " ".join(study.warn())


def _town():
    net = pp.create_empty_network(sn_mva=10.0)
    limits = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
    hv = pp.create_bus(net, 110.0, index=50, **limits)
    mv = pp.create_buses(net, 8, 20.0, index=[3, 9, 4, 20, 7, 8, 11, 12], **limits)
    low = pp.create_bus(net, 10.0, **limits)
    pp.create_ext_grid(net, hv, 1.02, 10.0, max_p_mw=30.0)
    pp.create_transformer(net, hv, mv[0], "25 MVA 110/20 kV", max_loading_percent=100.0, tap_pos=1)
    pp.create_transformer3w(net, hv, mv[0], low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100.0)
    net.trafo["shift_degree"] = 0.0
    for k, (a, b) in enumerate([(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (4, 5), (1, 3), (3, 6)]):
        pp.create_line(net, mv[a], mv[b], 1.0 + k / 2, CABLE, index=10 - k, max_loading_percent=90.0)
    pp.create_switch(net, mv[3], 4, "l", closed=False)
    pp.create_switch(net, mv[6], mv[7], "b")
    pp.create_loads(net, [mv[1], mv[2], mv[5], mv[7], low], [1.0, 0.8, 0.5, 0.4, 2.0], 0.2, controllable=False)
    net.load.loc[1, [name for name in net.load if name.startswith("const_")]] = 30.0
    ranges = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -9.0, "max_q_mvar": 9.0}
    pp.create_sgen(net, mv[4], 0.7, 0.1, controllable=True, **ranges)
    pp.create_sgen(net, mv[1], 0.3, controllable=False)
    pp.create_gen(net, mv[5], 0.4, 1.005, controllable=True, **ranges, **limits)
    pp.create_gen(net, mv[3], 0.6, 1.01, controllable=False, **ranges, **limits)
    pp.create_shunt(net, mv[4], -0.2)
    pp.create_ward(net, mv[6], 0.1, 0.05, 0.02, 0.01)
    net.bus["min_vm_nminus1_pu"] = np.where(net.bus.index == 9, 0.85, np.nan)
    net.line["max_loading_nminus1_percent"] = np.where(net.line.index > 7, 130.0, np.nan)
    net.trafo["max_loading_percent_nminus1"] = 120.0
    return net


TOWN = _town()  # a ring behind two transformers, with stubs, gens, fused buses and an open switch


def random_cases(net, keys, count=3):
    random = np.random.default_rng(0)
    cases = {}
    for table, column in keys:
        spread = 0.003 if "vm" in column else 0.3
        values = net[table][column].to_numpy(float) * random.uniform(1 - spread, 1 + spread, (count, len(net[table])))
        cases[table, column] = pd.DataFrame(values, [f"c{k}" for k in range(count)], net[table].index)
    return cases


MOVING = [("load", "p_mw"), ("load", "scaling"), ("sgen", "p_mw"), ("sgen", "q_mvar"), ("gen", "p_mw")]
MOVING += [("gen", "vm_pu"), ("ext_grid", "vm_pu")]
