"""Nets for the tests of bounds and of infeasibility."""

import copy

import numpy as np
import pandapower as pp

from pp_polyrestrict._adapter import Purpose, read_net

from .random_nets import empty_net

BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}


def add_line(net, start, end, z, **more):
    return pp.create_line_from_parameters(net, start, end, 1.0, z.real, z.imag, 0.0, 99.0, **more)


def chain(vn_kv, impedances, vm_pu=1.0, **limits):
    """An ext_grid at bus 0, and a line of r + ix ohms to each further bus."""
    net = copy.deepcopy(empty_net())
    for _ in range(len(impedances) + 1):
        pp.create_bus(net, vn_kv, **limits)
    pp.create_ext_grid(net, 0, vm_pu)
    for bus, z in enumerate(impedances):
        add_line(net, bus, bus + 1, z)
    return net


def add_plant(net, bus, max_p_mw, price=-1.0, **limits):
    limits = {"min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0} | limits
    plant = pp.create_sgen(net, bus, 0.0, controllable=True, max_p_mw=max_p_mw, **limits)
    pp.create_poly_cost(net, plant, "sgen", price)
    return plant


def sagging(load_mw=4.0):
    """At 4 MW, the plant can lift the far end to 0.95 pu. At 8 MW it cannot."""
    net = chain(20.0, [4 + 4j, 4 + 4j], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_load(net, 2, load_mw, 0.0)
    add_plant(net, 2, 3.0, price=5.0)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    return net


def tie_with_a_q_band(load_mw):
    """A tie between two grids. With the far one at 1.0 pu, the near one feeds 79 Mvar, which is within its band."""
    net = chain(110.0, [0.5 + 2j] * 3, vm_pu=1.04, **BAND)
    pp.create_ext_grid(net, 3, 1.04, controllable=True)
    pp.create_load(net, 1, load_mw, load_mw / 3)
    net.ext_grid["min_q_mvar"] = [70.0, np.nan]
    net.ext_grid["max_q_mvar"] = [90.0, np.nan]
    return net


def tapped_tie(plant_mw):
    """A tap that drives power from a cheap grid into a dear one, past one small plant."""
    net = chain(110.0, [], **BAND)
    pp.create_buses(net, 3, 20.0, **BAND)
    pp.create_ext_grid(net, 3, 1.0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 63.0, 110.0, 20.0, 0.3, 12.0, 0.0, 0.0, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-2,
        tap_max=0, tap_step_percent=5.0, tap_changer_type="Ratio",
    )  # fmt: skip
    net.trafo["controllable"] = True
    for bus in (1, 2):
        add_line(net, bus, bus + 1, 0.1 + 0.1j)
    add_plant(net, 2, plant_mw, price=0.0)
    for ext_grid, price in enumerate((30.0, 60.0)):
        pp.create_poly_cost(net, ext_grid, "ext_grid", price)
    return net


def rated_gen_on_a_ring():
    """The gen can give 99.87 MW and 4.95 Mvar, which is 99.993 of its 100 MVA."""
    net = chain(110.0, [1 + 4j, 1 + 4j], min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 0, 2, 1 + 4j)
    pp.create_load(net, 2, 150.0, 20.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 200.0, "min_q_mvar": 4.9, "max_q_mvar": 50.0}
    pp.create_gen(net, 1, 50.0, vm_pu=1.0, sn_mva=100.0, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "gen", -100.0)
    return net


def reading_of(net):
    return read_net(net, Purpose(enforce_sn_mva=True))


def variables_at(relaxation, point):
    """x by its definition, from the voltages."""
    at = relaxation.variables
    branches = point.problem.network.branches
    inner = point.V[branches.ends[0]] / branches.tap
    current = (inner - point.V[branches.ends[1]]) / branches.impedance[0]
    x = np.empty(at.size)
    x[at.v] = np.abs(point.V) ** 2
    x[at.P] = (inner * current.conj()).real
    x[at.Q] = (inner * current.conj()).imag
    x[at.l] = np.abs(current) ** 2
    x[at.u] = point.u[point.problem.units.free]
    x[at.vm] = np.abs(point.V[relaxation.current_buses])
    return x
