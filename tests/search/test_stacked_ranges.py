"""Envelopes, hosting capacity and fair shares on two load cases and an outage, against pp.runpp in each case."""

import copy
import itertools

import pandapower as pp
import pytest
import scipy.sparse as sp

from pp_polyrestrict._adapter import read_net
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._search.envelopes.origin import find_origin
from pp_polyrestrict._search.envelopes.sizing import find_envelope
from pp_polyrestrict._search.fairness import flexible_units, share_fairly
from pp_polyrestrict._search.hosting.capacities import find_capacities
from pp_polyrestrict._search.run import Budget
from pp_polyrestrict._studies.envelopes import envelope_purpose

from ..support.judge import run_pf, violations
from ..support.pitfalls import MV_CABLE, NO_Q, mv_feeder, plant

LIGHT, HEAVY, OUTAGE = range(3)


def three_cases(is_ring):
    """The outage opens the ring, or else cuts off the last bus with its plant."""
    net, buses = mv_feeder([4.0, 4.0, 4.0], vm_pu=1.01)
    if is_ring:
        pp.create_line(net, buses[2], 0, 7.0, MV_CABLE, max_loading_percent=100.0)
    pp.create_load(net, buses[1], 1.0, 0.3, controllable=False)
    pp.create_load(net, buses[0], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=20.0, **NO_Q)
    plant(net, buses[2], 20.0)
    nets = [copy.deepcopy(net) for _ in range(3)]
    nets[LIGHT].load.at[0, "scaling"] = 0.2
    nets[HEAVY].load.at[0, "scaling"] = 3.0
    nets[OUTAGE].line.at[net.line.index[-1], "in_service"] = False
    readings = [read_net(case, envelope_purpose()) for case in nets]
    cases = stack([reading.problem for reading in readings], shared=True)
    return nets, readings, cases, cases.u_entries.join([reading.present for reading in readings])


def holds(net, load_mw, plant_mw):
    net.load.at[1, "p_mw"] = load_mw
    net.sgen.at[0, "p_mw"] = plant_mw
    net.load["controllable"] = False  # so that its own limits are not judged
    return not violations(run_pf(net))


@pytest.mark.parametrize(("is_ring", "rule"), [(False, "proportional"), (True, "max_total")])
def test_envelopes_hold_in_every_case(is_ring, rule):
    """Each range is so wide that 2 % more breaks a limit, in the case that it is named after."""
    nets, _, cases, present = three_cases(is_ring)
    envelope = find_envelope(cases, find_origin(formulate(cases.problem), present), rule)
    assert envelope.certificate.stack is cases
    load_mw, plant_mw = envelope.certificate.claim.high * nets[0].sn_mva
    for net, load_on, plant_on in itertools.product(nets, (0, 1), (0, 1)):
        assert holds(net, load_on * load_mw, plant_on * plant_mw)
    ends_load, ends_plant = cases.problem.limits.case[envelope.draft.ended_by[2:]]
    assert (ends_load, ends_plant) == ((OUTAGE, OUTAGE) if is_ring else (HEAVY, LIGHT))
    assert not holds(nets[ends_load], 1.02 * load_mw, 0.0)
    assert not holds(nets[ends_plant], 0.0, 1.02 * plant_mw)


@pytest.mark.parametrize(("is_ring", "sign"), [(False, -1.0), (True, 1.0)])
def test_hosting_capacity_holds_in_every_case(is_ring, sign):
    nets, readings, cases, present = three_cases(is_ring)
    buses = [1, 3]
    demands = sp.lil_matrix((len(buses), len(cases.problem.demand.power)), dtype=complex)
    for case, reading in enumerate(readings):
        for k, node in enumerate(reading.source.grid.bus_node[buses]):
            if node >= 0:
                demands[k, cases.islands.ports[case][node]] = sign
    base = formulate(cases.problem).power_flow(present)
    for bus, capacity in zip(buses, find_capacities(cases, base, demands.tocsr()), strict=True):
        for net in nets:
            net.load.at[1, "bus"] = bus  # the idle charger stands in for the new unit
        p_mw = sign * capacity.power * nets[0].sn_mva
        assert all(holds(net, p_mw, 0.0) for net in nets)
        assert not holds(nets[cases.problem.limits.case[capacity.ended_by]], 1.001 * p_mw, 0.0)


@pytest.mark.slow
def test_fair_shares_hold_in_every_case():
    """With no cost, both units are flexible. Neither can have 1 % more."""
    nets, _, cases, present = three_cases(is_ring=False)
    start = formulate(cases.problem).power_flow(present)
    run = share_fairly(start, flexible_units(start), Budget(), 1e-5)
    load_mw, plant_mw = cases.problem.units.power(run.answer.u).real * nets[0].sn_mva
    assert all(holds(net, load_mw, plant_mw) for net in nets)
    assert not all(holds(net, 1.01 * load_mw, plant_mw) for net in nets)
    assert not all(holds(net, load_mw, 1.01 * plant_mw) for net in nets)
