"""A stack of cases, held against pandapower's power flow in each case."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from pp_polyrestrict._adapter import Purpose, read_net, setpoint_table
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Dispatch, Range, certify, proved_excess
from pp_polyrestrict._proofs.nodal import point as nodal_proof
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.start import feasible_start

from ..support import unbalanced
from ..support.judge import confirmed, controllable, cost, run_pf
from ..support.pitfalls import mv_feeder, plant
from ..support.random_nets import random_meshed_net, random_net


def variant(net, load_share=1.0, outage=None):
    net = copy.deepcopy(net)
    for table in ("load", "asymmetric_load"):
        fixed = net[table].index.difference(controllable(net, table))
        net[table].loc[fixed, "scaling"] *= load_share
    if outage is not None:
        net.line.loc[outage, "in_service"] = False
    return net


def stacked(nets, three_phase=False, **options):
    readings = [read_net(net, Purpose(holding="always", three_phase=three_phase)) for net in nets]
    return readings, stack([reading.problem for reading in readings], **options)


def optimum(whole, readings):
    present = whole.u_entries.join([reading.present for reading in readings])
    return optimise(feasible_start(formulate(whole.problem), present)).answer


def tables(whole, readings, point):
    """The set-point table of each case."""
    flows = [reading.formulation.power_flow(whole.setpoints_of(k, point.u)) for k, reading in enumerate(readings)]
    return [setpoint_table(reading, flow.y) for reading, flow in zip(readings, flows, strict=True)]


@functools.cache
def ring():
    """case33bw with one tie closed, two plants that want to feed in, and a slack whose voltage can be chosen."""
    net = pn.case33bw()
    net.line.loc[35, "in_service"] = True
    net.line["max_i_ka"] = 0.3
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.85, 1.05
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.98, 1.03
    net.ext_grid[["controllable", "min_p_mw"]] = True, -20.0
    net.poly_cost.drop(net.poly_cost.index, inplace=True)
    for bus in (17, 21):
        plant(net, bus, 6.0, price=-1.0)
    return net


def test_one_case_is_its_own_stack():
    problem = read_net(random_net(0), Purpose()).problem
    assert stack([problem]).problem is problem


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("three_phase", [False, True])
def test_each_case_keeps_its_own_power_flow_limits_and_cost(three_phase, shared):
    first = unbalanced.random_net(1) if three_phase else random_meshed_net(0)
    unrelated = unbalanced.random_net(2) if three_phase else random_net(3)
    nets = [first, variant(first, 0.5) if shared else unrelated]
    nets[1].sn_mva = nets[0].sn_mva
    readings, whole = stacked(nets, three_phase, shared=shared, weights=[2.0, 0.5])
    u = whole.problem.units.project(whole.u_entries.join([reading.present for reading in readings]))
    point = formulate(whole.problem).power_flow(u)

    alone = [reading.formulation.power_flow(whole.setpoints_of(k, u)) for k, reading in enumerate(readings)]
    for k, own in enumerate(alone):
        np.testing.assert_allclose(point.V[whole.islands.nodes[k]], own.V, atol=1e-9)
        np.testing.assert_allclose(point.y[whole.y_entries[k]], own.y, rtol=1e-7, atol=1e-8)
        np.testing.assert_allclose(proved_excess(point)[whole.problem.limits.case == k], own.values, atol=1e-7)
    assert point.cost == pytest.approx(2.0 * alone[0].cost + 0.5 * alone[1].cost)


def test_one_dispatch_holds_in_load_cases_and_outages():
    nets = [variant(ring(), 1.0), variant(ring(), 0.2)]
    nets += [variant(ring(), 0.5, outage=line) for line in (35, 10)]
    readings, whole = stacked(nets)
    answer = optimum(whole, readings)
    certify(whole, Dispatch(answer))

    found = tables(whole, readings, answer)
    solved = [confirmed(net, table) for net, table in zip(nets, found, strict=True)]
    for table in found:
        np.testing.assert_allclose(table.loc["sgen"].p_mw, found[0].loc["sgen"].p_mw)
        assert table.loc["ext_grid"].vm_pu.item() == pytest.approx(0.98)
    assert answer.cost == pytest.approx(sum(map(cost, solved)))
    # It gives away nothing: each plant ends at the voltage limit in some case.
    assert np.max([net.res_bus.vm_pu[[17, 21]] for net in solved], axis=0) == pytest.approx(1.05, abs=1e-4)


def test_one_dispatch_holds_on_three_phases():
    nets = [unbalanced.random_net(1), variant(unbalanced.random_net(1), 0.3)]
    readings, whole = stacked(nets, three_phase=True)
    answer = optimum(whole, readings)
    found = tables(whole, readings, answer)
    worst = [unbalanced.excess(unbalanced.replayed(net, table)) for net, table in zip(nets, found, strict=True)]
    assert max(worst) == pytest.approx(0.0, abs=1e-4)
    assert max(worst) < 1e-6


def test_a_unit_that_one_case_cuts_off_is_free_in_the_others():
    net = mv_feeder([1.0, 1.0])[0]
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    plant(net, net.bus.index[-1], 1.0, price=-1.0)
    readings, whole = stacked([variant(net, outage=1), net])
    answer = optimum(whole, readings)
    assert [table.p_mw.item() for table in tables(whole, readings, answer)] == pytest.approx([0.0, 1.0])
    assert answer.cost == pytest.approx(-1.0)


def test_only_some_units_are_shared():
    nets = [variant(ring(), 1.0), variant(ring(), 0.2)]
    readings, whole = stacked(nets, shared=np.array([True, False]))
    heavy, light = (table.loc["sgen"].p_mw for table in tables(whole, readings, optimum(whole, readings)))
    assert heavy[0] == pytest.approx(light[0])
    assert heavy[1] > light[1] + 0.05


def test_a_radial_case_keeps_its_own_proof_beside_a_meshed_one(monkeypatch):
    nets = [variant(ring(), 0.5), variant(ring(), 0.5, outage=35)]
    readings, whole = stacked(nets)
    origin = formulate(whole.problem).power_flow(whole.u_entries.join([reading.present for reading in readings]))
    units = whole.problem.units
    buses_seen = []

    def watched(prove):
        def watch(first, *rest):
            buses_seen.append(len(first.problem.network))
            return prove(first, *rest)

        return watch

    for name in ("prove_point", "prove_range"):
        monkeypatch.setattr(nodal_proof, name, watched(getattr(nodal_proof, name)))
    certify(whole, Dispatch(origin))
    high = np.array([0.1, 0.1])
    box = certify(whole, Range(origin, units.directions(units.layout.p), 0 * high, high)).claim
    assert buses_seen == [33, 33]

    for k, net in enumerate(nets):
        net.sgen["p_mw"] = high * net.sn_mva
        vm = run_pf(net).res_bus.vm_pu[17]
        limits = whole.problem.limits
        row = (limits.case == k) & (limits.element == 17) & (limits.column == "max_vm_pu")
        assert vm <= limits.values(box.excess)[row].item() < vm + 5e-3


def test_cases_with_no_common_range_are_refused():
    low, high = variant(ring()), variant(ring())
    low.sgen["max_p_mw"] = 1.0
    high.sgen["min_p_mw"] = 2.0
    with pytest.raises(ValueError, match="no common range"):
        _ = stacked([low, high])[1].problem


def test_a_gen_holds_one_voltage_in_every_case():
    net = variant(ring())
    pp.create_gen(net, 24, 0.5, controllable=True, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    nets = [variant(net, 1.0), variant(net, 0.6)]
    readings, whole = stacked(nets)
    found = tables(whole, readings, optimum(whole, readings))
    heavy, light = (confirmed(net, table).res_gen.iloc[0] for net, table in zip(nets, found, strict=True))
    assert heavy.vm_pu == pytest.approx(light.vm_pu)
    assert heavy.q_mvar > light.q_mvar + 0.1
