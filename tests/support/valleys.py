"""Nets on which short steps creep."""

import copy

import numpy as np
import pandapower as pp

from .judge import violations


def tight_ring(buses, seed, spare):
    """A ring with chords, and a dispatch that fits: the ratings and the gens' Q limits lie just beyond its flows."""
    rng = np.random.default_rng(seed)
    chords = np.arange(0, buses - 4, 4)
    gens = np.arange(2, buses, 3)
    start = np.r_[np.arange(buses), chords]
    end = np.r_[(np.arange(buses) + 1) % buses, chords + 3]
    length_km = np.round(np.exp(rng.uniform(np.log(0.2), np.log(100), len(start))), 1)

    net = pp.create_empty_network(sn_mva=100.0)
    pp.create_buses(net, buses, 220.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, start, end, length_km, 0.04, 0.3, 10.0, 2.0, max_loading_percent=100.0)
    demand = np.round(rng.uniform(0.2, 1.8, buses - 1) * 60)
    pp.create_loads(net, np.arange(1, buses), demand, 0.2 * demand)
    share = demand.sum() / (len(gens) + 1)
    pp.create_gens(net, gens, share, min_p_mw=0.0, max_p_mw=4 * share, controllable=True)
    pp.create_poly_costs(net, net.gen.index, "gen", cp1_eur_per_mw=np.round(rng.uniform(10, 60, len(gens))))
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=35.0)

    witness = copy.deepcopy(net)
    witness.gen["p_mw"] *= rng.uniform(0.3, 1.7, len(gens))
    witness.gen["vm_pu"] = rng.uniform(0.99, 1.03, len(gens))
    pp.runpp(witness, numba=False)
    for each in (net, witness):
        each.line["max_i_ka"] = witness.res_line.i_ka * (1 + spare)
        each.gen["max_q_mvar"] = witness.res_gen.q_mvar + 100 * spare
        each.gen["min_q_mvar"] = each.gen.max_q_mvar - 200
    pp.runpp(witness, numba=False)
    assert not violations(witness)
    return net, witness
