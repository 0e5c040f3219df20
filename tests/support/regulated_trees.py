"""Seeded radial nets with regulators and Q(U) curves."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelCosphiVCurve, QModelQVCurve

from pp_polyrestrict._adapter import Purpose, read_net

from .random_nets import empty_net, set_shares

SUBSTATIONS = ("single", "parallel", "three_windings", "in_a_row", "fixed")


def q_of_u(low, high, most=0.33):
    return QModelQVCurve({"vm_points_pu": [2 - high, 2 - low, low, high], "q_points_pu": [most, 0.0, 0.0, -most]})


def cos_phi_of_u(low, high):
    return QModelCosphiVCurve({"vm_points_pu": [2 - high, 2 - low, low, high], "cosphi_points": [0.9, 1, 1, -0.9]})


def _transformer(net, upper, lower, mva, side, steps, vk_percent=12.0):
    kv = net.bus.vn_kv
    return pp.create_transformer_from_parameters(
        net, upper, lower, mva, kv[upper], 1.01 * kv[lower], 0.5, vk_percent, mva, 0.2 + 10 / mva / vk_percent,
        shift_degree=150, tap_side=side, tap_neutral=0, tap_pos=1, tap_min=-steps, tap_max=steps, tap_step_percent=1.0,
        tap_changer_type="Ratio", max_loading_percent=100.0,
    )  # fmt: skip


def regulated_tree(seed, substation, band=0.0, slope=0.03, model=q_of_u, buses=7):
    """A 20 kV feeder of 20 MVA with three plants on curves, of which the last two are controllable.

    Each regulator holds a band of this width, or one voltage. Each curve falls over a voltage range of `slope`.
    """
    rng = np.random.default_rng([seed, SUBSTATIONS.index(substation)])
    net = copy.deepcopy(empty_net())
    net.sn_mva = float(rng.choice([1.0, 100.0]))
    slack = pp.create_bus(net, 110.0)
    nodes = list(pp.create_buses(net, buses, 20.0))
    pp.create_ext_grid(net, slack, vm_pu=rng.uniform(0.99, 1.05))
    side = ["hv", "lv"][seed % 2]
    steps = rng.choice([2, 9])
    regulated = []
    if substation == "three_windings":
        tertiary = pp.create_bus(net, 10.0)
        pp.create_load(net, tertiary, 3.0, 1.0)
        pp.create_transformer3w_from_parameters(
            net, slack, nodes[0], tertiary, 110.0, 20.0, 10.0, 30.0, 20.0, 10.0, 11.0, 9.0, 10.0, 0.3, 0.3, 0.3, 20.0,
            0.1, tap_side=["hv", "mv"][seed % 2], tap_neutral=0, tap_pos=1, tap_min=-steps, tap_max=steps,
            tap_step_percent=1.0, tap_changer_type="Ratio", max_loading_percent=100.0,
        )  # fmt: skip
        regulated.append((0, {"element": "trafo3w", "side": "mv"}, 1.025))
    else:
        target = rng.uniform(1.0, 1.03)
        for mva, vk_percent in [(12.0, 8.0), (8.0, 14.0)] if substation == "parallel" else [(20.0, 12.0)]:
            trafo = _transformer(net, slack, nodes[0], mva, side, steps, vk_percent)
            regulated += [] if substation == "fixed" else [(trafo, {}, target)]

    for k, bus in enumerate(nodes[1:], 1):
        upper = nodes[rng.integers(max(k - 2, 0), k)]
        if substation == "in_a_row" and k == 2:
            regulated.append((_transformer(net, nodes[1], bus, 20.0, rng.choice(["hv", "lv"]), 3, 5.0), {}, 1.015))
            continue
        r = rng.uniform(0.3, 1.2)
        pp.create_line_from_parameters(net, upper, bus, 1.0, r, r * rng.uniform(0.6, 2), 300.0, 0.3)
    pp.create_loads(net, nodes, rng.uniform(0, 0.8, buses), rng.uniform(0, 0.3, buses), controllable=False)
    set_shares(net, net.load.index[-buses], const_z=30.0, const_i=50.0)

    limits = {"min_p_mw": 0.0, "max_p_mw": 5.0, "min_q_mvar": -5.0, "max_q_mvar": 5.0}
    for k, bus in enumerate([rng.choice(nodes[1:]), *nodes[-2:]]):
        plant = pp.create_sgen(net, bus, rng.uniform(0.5, 2.5), sn_mva=5.0, controllable=k > 0, **limits)
        knee = rng.uniform(1.01, 1.04)
        DERController(net, [plant], q_model=model(knee, knee + slope), max_q_error=1e-10)
    for index, where, target in regulated:
        if band:
            DiscreteTapControl(net, index, target - band / 2, target + band / 2, **where)
        else:
            ContinuousTapControl(net, index, target, tol=1e-10, **where)
    net.bus["min_vm_pu"] = 0.94
    net.bus["max_vm_pu"] = 1.07
    net.line["max_loading_percent"] = 100.0
    return net


def read_controlled(net):
    return read_net(net, Purpose(costs=False), {"run_control": True})


@functools.cache
def controlled_equations(substation, seed=0, slope=0.03, model=q_of_u):
    """Those of a `regulated_tree` whose regulators have bands of 2 %."""
    return read_controlled(regulated_tree(seed, substation, 0.02, slope, model)).formulation


def changed(equations, **fields):
    return equations.under(replace(equations.problem, **fields))


def with_gain(equations, share):
    """The equations with every curve's size multiplied by this share."""
    droops = equations.problem.droops
    return changed(
        equations, droops=tuple(replace(d, size=share * d.size, on_setpoints=share * d.on_setpoints) for d in droops)
    )


def some_setpoints(equations, seed):
    units = equations.problem.units
    return units.project(np.random.default_rng(seed).uniform(units.lower, units.upper))
