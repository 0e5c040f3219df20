"""Small nets with controllable taps and shunts, and brute force over their positions with pp.runpp."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd

from .judge import controllable, cost, run_pf, violations
from .random_nets import empty_net

COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}


def tap_changer(reach, percent, side="hv", position=0, degree=0.0, kind="Ratio"):
    return {
        "tap_side": side, "tap_neutral": 0, "tap_min": -reach, "tap_max": reach, "tap_pos": position,
        "tap_step_percent": percent, "tap_step_degree": degree, "tap_changer_type": kind, "controllable": True,
    }  # fmt: skip


def set_cells(net, table, label, cells):
    for column, value in cells.items():
        values = (
            net[table][column].astype(object) if column in net[table] else pd.Series(None, net[table].index, object)
        )
        values.at[label] = value
        net[table][column] = values.infer_objects()


def add_unit(net, table, bus, max_p_mw, max_q_mvar=0.0, price=-1.0):
    limits = {"min_p_mw": 0.0, "max_p_mw": max_p_mw, "min_q_mvar": -max_q_mvar, "max_q_mvar": max_q_mvar}
    unit = getattr(pp, f"create_{table}")(net, bus, 0.0, controllable=True, **limits)
    pp.create_poly_cost(net, unit, table, cp1_eur_per_mw=price)


def add_street(net, bus, std_type, length_km, sections, load_mw):
    buses = pp.create_buses(net, sections, net.bus.vn_kv.at[bus], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines(net, [bus, *buses[:-1]], buses, length_km / sections, std_type, max_loading_percent=100.0)
    pp.create_loads(net, buses, load_mw / sections, q_mvar=0.3 * load_mw / sections, controllable=False)
    return buses


def village(tap, load_mw=0.05, trafos=1):
    """An MV/LV station with a quiet street, buses 2 to 5, and a busy one, buses 6 to 9."""
    net = copy.deepcopy(empty_net())
    mv, lv = pp.create_buses(net, 2, [20.0, 0.4], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, mv, vm_pu=1.02)
    for k in range(trafos):
        pp.create_transformer(net, mv, lv, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0, index=3 + k)
    net.trafo = net.trafo.assign(**tap)
    add_street(net, lv, "NAYY 4x150 SE", 0.8, 4, 0.008)
    add_street(net, lv, "NAYY 4x150 SE", 0.5, 4, load_mw)
    return net


def sunny_village(tap=None, max_p_mw=0.15, **options):
    net = village(tap or tap_changer(4, 1.5), **options)
    add_unit(net, "sgen", 5, max_p_mw)
    return net


def random_tapped(seed, reach=2):
    """Two taps in series and a capacitor bank, on a feeder or a ring. The cost is the import."""
    rng, net = np.random.default_rng(seed), copy.deepcopy(empty_net())
    net.sn_mva = float(rng.choice([1.0, 100.0]))
    hv, mv, lv = pp.create_buses(net, 3, [110.0, 20.0, 0.4], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, hv, vm_pu=rng.uniform(0.98, 1.04))
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    long = add_street(net, mv, "94-AL1/15-ST1A 20.0", rng.uniform(5, 20), 3, rng.uniform(1, 4))
    short = add_street(net, mv, "NA2XS2Y 1x240 RM/25 12/20 kV", 6.0, 2, rng.uniform(1, 6))
    add_street(net, lv, "NAYY 4x150 SE", 0.4, 2, rng.uniform(0.02, 0.15))
    if seed % 2:
        pp.create_line(net, long[1], short[1], 8.0, "94-AL1/15-ST1A 20.0", max_loading_percent=100.0)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", max_loading_percent=100.0, index=7)
    pp.create_transformer(net, long[-1], lv, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0, index=2)
    for label, own in ((7, reach), (2, reach - 1)):
        side, position = str(rng.choice(["hv", "lv"])), int(rng.integers(-own, own + 1))
        set_cells(net, "trafo", label, tap_changer(own, rng.uniform(1.2, 2.5), side, position, rng.choice([0, 30.0])))
    pp.create_shunt(net, rng.choice(long), -rng.uniform(0.3, 0.9), 0.001, 21.0, int(rng.integers(0, 3)), reach)
    net.shunt["controllable"] = True
    return net


def ranges(net):
    return {
        (et, label): range(int(row.max_step) + 1) if et == "shunt" else range(int(row.tap_min), int(row.tap_max) + 1)
        for et in COLUMN
        for label, row in net[et].loc[controllable(net, et)].iterrows()
    }


def each_combination(net):
    """The positions, and one copy of the net that is moved to each in turn with nothing left to choose."""
    allowed, net = ranges(net), copy.deepcopy(net)
    for et in COLUMN:
        net[et]["controllable"] = False
    for positions in itertools.product(*allowed.values()):
        for (et, label), position in zip(allowed, positions, strict=True):
            net[et].at[label, COLUMN[et]] = position
        yield positions, net


def brute_force(net):
    """The cost at all positions that keep the limits, for a net with no controllable unit."""
    return {positions: cost(there) for positions, there in each_combination(net) if not violations(run_pf(there))}
