"""Nets with single-phase customers, and their judge: pp.runpp_3ph alone."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

P, Q = [f"p_{x}_mw" for x in "abc"], [f"q_{x}_mvar" for x in "abc"]
VM = [f"vm_{x}_pu" for x in "abc"]
GRID = {"s_sc_max_mva": 30.0, "rx_max": 0.4, "x0x_max": 1.0, "r0x0_max": 0.4}


def add_line(net, start, end, km, max_i_ka=0.2):
    zero = {"r0_ohm_per_km": 1.1, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 150.0}
    return pp.create_line_from_parameters(
        net, start, end, km, 0.3, 0.08, 250, max_i_ka, max_loading_percent=100, **zero
    )


def add_unit(net, table, bus, phases, max_p_mw, max_q_mvar=None, price=-1.0, **cells):
    """An idle unit that may use `max_p_mw` on each of the phases."""
    unit = getattr(pp, f"create_{table}")(net, bus, **cells)
    for x in phases:
        net[table].loc[unit, [f"min_p_{x}_mw", f"max_p_{x}_mw"]] = 0.0, max_p_mw
        if max_q_mvar is not None:
            net[table].loc[unit, [f"min_q_{x}_mvar", f"max_q_{x}_mvar"]] = -max_q_mvar, max_q_mvar
    known = net[table].get("controllable", pd.Series(False, net[table].index)).eq(True)
    net[table]["controllable"] = known | (net[table].index == unit)
    pp.create_poly_cost(net, unit, table, cp1_eur_per_mw=price)
    return unit


def street(buses=3, vector_group="Dyn", sn_mva=1.0):
    """The grid at bus 0, a transformer to bus 1, and a chain of cables with a load on phase b at its end."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    for vn_kv in (20.0, *[0.4] * buses):
        pp.create_bus(net, vn_kv, min_vm_pu=0.92, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0, vm_pu=1.01, **GRID)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.25, 20.0, 0.4, 1.2, 4.0, 0.6, 0.3, 150.0 if vector_group == "Dyn" else 0.0,
        vector_group=vector_group, vk0_percent=4.0, vkr0_percent=1.2, mag0_percent=100.0, mag0_rx=0.0,
        si0_hv_partial=0.9, max_loading_percent=100.0,
    )  # fmt: skip
    for bus in range(2, buses + 1):
        add_line(net, bus - 1, bus, 0.15)
    pp.create_asymmetric_load(net, buses, p_b_mw=0.004, q_b_mvar=0.001)
    return net


def random_net(seed):
    """A tree with a loop, an open line, a fused bus and a shunt. Its loads and units are wye, delta and balanced."""
    rng = np.random.default_rng(seed)
    net = street(2, ("Dyn", "YNyn")[seed % 2], sn_mva=float(rng.choice([0.1, 1.0, 100.0])))
    net.ext_grid["va_degree"] = rng.uniform(-20, 20)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.0, "tap_changer_type": "Ratio"}
    net.trafo = net.trafo.assign(tap_pos=rng.integers(-1, 2), **taps)
    last = int(rng.integers(6, 12)) + 40 * (seed % 3 == 2)  # large enough for the network to be reduced
    for bus in range(3, last + 1):
        pp.create_bus(net, 0.4, min_vm_pu=0.92, max_vm_pu=1.06)
        add_line(net, *rng.permutation([rng.integers(max(1, bus - 8), bus), bus]), rng.uniform(0.1, 1.0) / last)
    add_line(net, 2, last, 0.2)
    pp.create_switch(net, last - 1, add_line(net, 1, last - 1, 0.3), "l", closed=False)
    pp.create_switch(net, 3, pp.create_bus(net, 0.4, max_vm_pu=1.055), "b")
    pp.create_shunt(net, 4, q_mvar=-0.003)

    def bus():
        return int(rng.integers(2, last + 2))

    for kind in ("wye", "delta", "wye"):
        powers = dict(zip(P + Q, rng.uniform(0, 0.004, 6) * np.repeat([1, 0.3], 3), strict=True))
        pp.create_asymmetric_load(net, bus(), type=kind, scaling=rng.uniform(0.5, 1), **powers)
        pp.create_load(net, bus(), 0.003, 0.001, type=kind)
    for phases, kind in (("a", "wye"), ("bc", "wye"), ("c", "delta")):
        add_unit(net, "asymmetric_sgen", bus(), phases, 0.06, 0.01, -rng.uniform(1, 2), type=kind)
    add_unit(net, "asymmetric_load", bus(), "b", 0.05, price=-rng.uniform(1, 2), q_b_mvar=0.001)
    plant = pp.create_sgen(net, bus(), 0.0, type="wye", controllable=True, min_p_mw=0.0, max_p_mw=0.1)
    pp.create_poly_cost(net, plant, "sgen", cp1_eur_per_mw=-1.0)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=0.3)
    if seed % 4 < 2:
        net.bus["max_unbalance_percent"] = 1.0
    return net


def ieee_feeder(table="asymmetric_sgen"):
    """The IEEE European LV feeder, with 7 kW of PV or charging on each customer's own phase."""
    net = pn.ieee_european_lv_asymmetric()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    customers = net.asymmetric_load.copy()
    for bus, column in zip(customers.bus, customers[P].idxmax(axis=1), strict=True):
        add_unit(net, table, bus, column[2], 0.007, 0.0023 if table == "asymmetric_sgen" else None)
    return net


def replayed(net, setpoints=None):
    """A solved copy. Its base is small, since pp.runpp_3ph stops at a fixed mismatch in per unit."""
    net = copy.deepcopy(net)
    for (et, element), row in () if setpoints is None else setpoints.iterrows():
        cells = row.dropna()[["vm_pu"]] if et == "ext_grid" else row.dropna()
        net[et] = net[et].astype(dict.fromkeys(cells.index, float))
        net[et].loc[element, [*cells.index, "scaling"]] = [*cells, 1.0]
    net.sn_mva = 1e-3
    pp.runpp_3ph(net, max_iteration=200, numba=False)
    return net


def excess(solved):
    """The most by which a limit is broken, in pu of voltage or as a share of 100 %. NaN if a voltage is missing."""
    bus, vm = solved.bus, solved.res_bus_3ph[VM]
    parts = [vm.max(axis=1) - bus.max_vm_pu, bus.min_vm_pu - vm.min(axis=1)]
    parts += [(solved.res_bus_3ph.unbalance_percent - bus.get("max_unbalance_percent", np.inf)) / 100]
    parts += [(solved[f"res_{t}_3ph"].loading_percent - solved[t].max_loading_percent) / 100 for t in ("line", "trafo")]
    return np.nan if vm.isna().any(axis=None) else pd.concat(parts).max()


def cost(solved):
    """Of the linear prices on P."""
    rows = solved.poly_cost.itertuples()
    return sum(r.cp1_eur_per_mw * solved[f"res_{r.et}_3ph"].loc[r.element].filter(regex="^p_").sum() for r in rows)


def with_plant(net, bus, phase, p_mw):
    net = copy.deepcopy(net)
    pp.create_asymmetric_sgen(net, bus, **{f"p_{x}_mw": p_mw / len(phase) for x in phase})
    return net
