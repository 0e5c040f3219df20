"""Seeded random nets."""

import copy
import functools

import numpy as np
import pandapower as pp

from .judge import run_pf

empty_net = functools.cache(pp.create_empty_network)


def set_shares(net, load, const_z=0.0, const_i=0.0):
    """Set a load's voltage dependence, in whichever columns this pandapower has."""
    for kind, percent in (("z", const_z), ("i", const_i)):
        net.load.loc[load, [c for c in net.load if c.startswith(f"const_{kind}_")]] = percent


def random_net(seed, units=4, buses=12):
    """An LV or MV net with shunts, taps, shifts, reverse flow and odd reactances, feasible as it stands.

    Its limits lie just beyond the present state, so that the units' ranges reach well past them.
    """
    rng = np.random.default_rng(seed)
    net = copy.deepcopy(empty_net())
    net.sn_mva = float(rng.choice([0.1, 1.0, 100.0]))
    hv_kv, kv, mva = (20.0, 0.4, 0.4) if seed % 2 else (110.0, 20.0, 25.0)
    labels = rng.permutation(5 * buses)[: buses + 1].tolist()
    slack, nodes = pp.create_bus(net, hv_kv, index=labels[0]), labels[1:]
    pp.create_buses(net, buses, kv, index=nodes)
    pp.create_ext_grid(net, slack, vm_pu=rng.uniform(0.98, 1.04), va_degree=rng.uniform(-20, 20), index=3)
    shift, side = rng.choice([0, 30, 150]), rng.choice(["hv", "lv"])
    for _ in range(rng.integers(1, 3)):
        pp.create_transformer_from_parameters(
            net, slack, nodes[0], mva, hv_kv * rng.uniform(0.99, 1.01), kv * 1.02, 1.0, rng.uniform(4, 10), mva, 0.3,
            shift_degree=shift, tap_side=side, tap_neutral=0, tap_pos=int(rng.integers(-1, 2)), tap_step_percent=1.0,
            tap_changer_type="Ratio", df=rng.uniform(0.8, 1),
        )  # fmt: skip
    ohm = kv**2 / mva
    for k, bus in enumerate(nodes[1:], 1):
        ends = rng.permutation([bus, nodes[rng.integers(max(k - 3, 0), k)]])
        r = ohm * rng.uniform(0.005, 0.04)
        x = r * rng.choice([1e-9, -0.3, 0.4, 1.5])
        pp.create_line_from_parameters(
            net, *ends, 1.0, r, x, rng.uniform(0, 500), mva / kv, g_us_per_km=rng.uniform(0, 5),
            parallel=int(rng.integers(1, 3)), df=rng.uniform(0.7, 1),
        )  # fmt: skip
    size, spots = mva / buses, rng.permutation(nodes)
    pp.create_loads(net, nodes, rng.uniform(0, 0.8, buses) * size, rng.uniform(-0.1, 0.3, buses) * size, scaling=0.9)
    net.load["controllable"] = False
    if seed % 3 == 0:
        set_shares(net, nodes.index(spots[-1]), const_z=30.0, const_i=50.0)
    pp.create_sgen(net, rng.choice(nodes), rng.uniform(0, 0.6) * mva, controllable=False)
    pp.create_shunt(net, rng.choice(nodes), q_mvar=rng.normal() * size, p_mw=0.05 * size)
    for bus in rng.choice(spots[:-1], units):
        et, p, q = rng.choice(["sgen", "load", "storage"]), rng.uniform(0.2, 0.8) * mva, rng.choice([0, 0.2]) * mva
        limits = {"min_p_mw": -p if et == "storage" else 0.0, "max_p_mw": p, "min_q_mvar": -q, "max_q_mvar": q}
        extra = {"max_e_mwh": 1.0} if et == "storage" else {}
        unit = getattr(pp, f"create_{et}")(net, bus, p_mw=0.0, controllable=True, **limits, **extra)
        pp.create_poly_cost(net, unit, et, rng.normal(), cp2_eur_per_mw2=rng.choice([0, 0.5]) / mva)
    pp.create_poly_cost(net, 3, "ext_grid", rng.choice([0.0, 1.0]))
    return _with_limits_nearby(run_pf(net), rng)


def random_meshed_net(seed, units=4, buses=12):
    """A random net with loops and, by turns, a gen of each kind, a second slack, an xward and a one-way impedance."""
    net, rng = random_net(seed, units, buses), np.random.default_rng([seed, 1])
    kv, mva = net.bus.vn_kv.min(), net.trafo.sn_mva.iloc[0]
    dependent = net.load.bus[net.load.filter(like="const_").any(axis=1)]
    spots = iter(rng.permutation(net.bus.index[net.bus.vn_kv == kv].difference(dependent)).tolist())
    ohm, solved = kv**2 / mva, net.res_bus.copy()
    for _ in range(rng.integers(1, 3)):
        r = ohm * rng.uniform(0.01, 0.05)
        pp.create_line_from_parameters(net, next(spots), next(spots), 1.0, r, r * rng.uniform(0.3, 2), 100.0, mva / kv)
    if seed % 5 == 0:
        pp.create_impedance(net, next(spots), next(spots), 0.03, 0.05, mva, rtf_pu=0.035, xtf_pu=0.045)
    bus, size = net.trafo.lv_bus.iloc[0] if seed % 4 < 2 else next(spots), mva / buses
    far = pp.create_bus(net, kv)
    pp.create_line_from_parameters(net, bus, far, 1.0, 0.03 * ohm, 0.1 * ohm, 0.0, mva / kv)
    vm_pu = solved.vm_pu[bus] + rng.uniform(-0.005, 0.005)
    if seed % 4 < 2:
        pp.create_gen(net, far, size, vm_pu, controllable=seed % 4 == 0, min_p_mw=0.0, max_p_mw=0.5 * mva)
        pp.create_poly_cost(net, 0, "gen", rng.normal())
    elif seed % 4 == 2:
        pp.create_ext_grid(net, far, vm_pu, solved.va_degree[bus] + rng.uniform(-0.5, 0.5), index=5)
        pp.create_poly_cost(net, 5, "ext_grid", net.poly_cost.cp1_eur_per_mw.iloc[-1])
    else:
        pp.create_xward(net, far, size, 0.0, 0.1 * size, 0.0, 0.02 * ohm, 0.3 * ohm, vm_pu)
    run_pf(net)
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = net.res_gen.q_mvar - 0.3 * mva, net.res_gen.q_mvar + 0.3 * mva
    return _with_limits_nearby(net, rng)


def _with_limits_nearby(net, rng):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = net.res_bus.vm_pu.min() - 0.03, net.res_bus.vm_pu.max() + 0.02
    for table in ("line", "trafo"):
        net[table]["max_loading_percent"] = net[f"res_{table}"].loading_percent + rng.uniform(20, 80, len(net[table]))
    return net


# One kind of net for each formulation.
RANDOM_NETS = {"radial": random_net, "meshed": random_meshed_net}
