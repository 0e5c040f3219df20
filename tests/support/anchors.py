"""Small nets in which the polytopes' proofs are tight, their anchors, and an expansion's conditions by definition."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from pp_polyrestrict._adapter import Purpose, read_net, with_uncertainty
from pp_polyrestrict._equations.radial.formulation import TreePoint
from pp_polyrestrict._proofs.nodal.remainders import NodalExpansion
from pp_polyrestrict._proofs.polytopes.expansion import Inputs
from pp_polyrestrict._proofs.radial.remainders import RadialExpansion

from .random_nets import RANDOM_NETS, empty_net, set_shares

WIDE = {"min_p_mw": -50.0, "max_p_mw": 50.0, "min_q_mvar": -50.0, "max_q_mvar": 50.0}


def chain(meshed, impedances=(0.1 + 0.05j, 0.02 + 0.01j)):
    """Ohms are per unit. A line that differs by direction, a hair's breadth, sends a net to the nodal equations."""
    net = copy.deepcopy(empty_net())
    pp.create_buses(net, len(impedances) + 1, 1.0, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 0, **WIDE)
    for bus, z in enumerate(impedances):
        if meshed and bus:
            pp.create_impedance(net, bus, bus + 1, z.real, z.imag, 1.0, rtf_pu=z.real * (1 + 1e-9))
        else:
            pp.create_line_from_parameters(net, bus, bus + 1, 1.0, z.real, z.imag, 3e5, 0.8, max_loading_percent=100.0)
    return net


def add_unit(net, bus, p_mw=0.0):
    pp.create_load(net, bus, p_mw, controllable=True, min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)


def one_unit(meshed):
    net = chain(meshed)
    add_unit(net, 2)
    return net


def fixed_load(meshed):
    net = chain(meshed)
    add_unit(net, 1)
    pp.create_load(net, 2, 0.6, 0.3, controllable=False)
    return net


def constant_current(meshed):
    """A plant of constant power makes up for the load, so at the anchor no power flows there."""
    net = chain(meshed)
    add_unit(net, 1)
    set_shares(net, pp.create_load(net, 2, 4.0, 2.0, controllable=False), const_i=100.0)
    pp.create_bus(net, 1.0)
    pp.create_line_from_parameters(net, 2, 3, 1.0, 1e-4, 1e-4, 0.0, 99.0)
    pp.create_sgen(net, 3, 4.0, 2.0, controllable=False)
    return net


def chosen_slack_voltage(meshed):
    net = chain(meshed)
    net.ext_grid["controllable"] = True
    pp.create_load(net, 2, 0.01, controllable=False)
    return net


def held_voltage(meshed):
    net = chain(False, (0.01 + 0.1j, 0.01 + 0.1j))
    add_unit(net, 1)
    pp.create_gen(net, 2, 0.0, controllable=False, min_q_mvar=-5.0, max_q_mvar=5.0)
    return net


def uncertain_load(meshed):
    return fixed_load(meshed)


TIGHT = [(net, meshed) for net in (one_unit, fixed_load, constant_current, uncertain_load) for meshed in (False, True)]
TIGHT += [(chosen_slack_voltage, False), (chosen_slack_voltage, True), (held_voltage, True)]


def anchor_of(net, uncertainty=None):
    reading = with_uncertainty(read_net(net, Purpose(costs=False, holding="never")), uncertainty)
    return reading.formulation.power_flow(reading.problem.units.project(reading.present))


@cache
def tight_anchor(build, meshed):
    anchor = anchor_of(build(meshed), 0.3 if build is uncertain_load else None)
    assert isinstance(anchor, TreePoint) != meshed
    return anchor


@cache
def random_anchor(kind, seed):
    return anchor_of(RANDOM_NETS[kind](seed), 0.1 if seed % 2 else None)


def expansion_kind(anchor):
    return RadialExpansion if isinstance(anchor, TreePoint) else NodalExpansion


def true_quantities(anchor, t):
    """The result is y at these inputs, from the power flow."""
    inputs = Inputs.of(anchor.problem)
    extra = inputs.shift + inputs.demand @ t
    return anchor.formulation.power_flows((anchor.u + inputs.setpoints @ t)[:, None], extra[:, None], anchor)[1][:, 0]


def least_remainders(expansion, bound, t):
    """The result is the least h that P2 gives back, or None if there is none."""
    factors = expansion.factors
    h = np.zeros(bound.weights.shape[0])
    for _ in range(500):
        before = h
        h = bound.weights @ (np.abs(factors.slope @ t) + factors.offset + factors.gain @ h) ** 2
        if h.max() > 1e6:
            return None
        if np.allclose(h, before, rtol=1e-13, atol=0):
            break
    return h


def excesses(conditions, t, h):
    """The result bounds each condition, with the circles as they are."""

    def value(rows):
        return rows.constant + rows.slope @ t + rows.gain @ h

    found = [value(conditions.flat)]
    for circles in conditions.circles:
        turns = np.exp(2j * np.pi * np.arange(-90, 90) / 180)
        outwards = np.exp(-1j * np.angle(circles.centre + circles.slope @ t))
        found.append(np.max([value(circles.along(outwards * turn)) for turn in turns], axis=0))
    return np.concatenate(found)


def no_limit_in_reach(meshed):
    net = one_unit(meshed)
    net.bus["min_vm_pu"] = 0.1
    net.bus["max_vm_pu"] = 3.0
    net.line["max_i_ka"] = 99.0
    net.load["max_p_mw"] = 9.0
    return net


def near_collapse(meshed):
    """The line carries at most 1.97 MW."""
    net = no_limit_in_reach(meshed)
    net.load["p_mw"] = 1.9
    return net
